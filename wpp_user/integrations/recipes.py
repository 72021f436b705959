"""What NUT, apcupsd, systemd and Slurm each need, made from the patterns in files/."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

from wpp_user.errors import UsageError
from wpp_user.integrations.quoting import plain_path, shell_words, unit_command, unit_path, unit_paths
from wpp_user.text import shown

_UNITS = b"/etc/systemd/system/"
_NUT_HOOK = b"/etc/nut/wpp-shutdown"
_UNIT_NAME = re.compile(rb"\w[\w.-]{0,199}")
_USER_NAME = re.compile(r"[\w][\w.@-]*", re.ASCII)


class File(NamedTuple):
    path: bytes
    text: str

    @property
    def mode(self) -> int:
        return 0o755 if self.text.startswith("#!") else 0o644


class Recipe(NamedTuple):
    files: list[File]
    steps: list[str]  # What is left to the user once the files are in place.


class Service(NamedTuple):
    """A job for systemd to run."""

    name: bytes
    arguments: Sequence[bytes]  # For wpp-run: options, then the program.
    directory: bytes
    store: bytes | None = None
    device: bytes | None = None
    user: str | None = None


def _file(path: bytes, pattern: str, **values: str) -> File:
    text = (resources.files(__package__) / "files" / pattern).read_text()
    # In one pass, so that nothing in a value is taken for a placeholder.
    return File(path, re.sub(r"@([A-Z]+)@", lambda found: values[found[1].lower()], text))


def _command(commands: bytes, name: bytes) -> bytes:
    return plain_path(os.path.join(commands, name))


def _hook(path: bytes, pattern: str, commands: bytes) -> File:
    return _file(path, pattern, trigger=shell_words([_command(commands, b"wpp-trigger")]))


def _enable(unit: File, *, now: bool = True) -> str:
    return f"run: systemctl enable {'--now ' * now}{os.path.basename(unit.path).decode()}"


def nut(commands: bytes, watch: Sequence[bytes]) -> Recipe:
    """`commands` is the directory of wpp's commands. `watch` has the arguments of watch-ups, if wanted."""
    files = [_hook(_NUT_HOOK, "nut-shutdown.sh", commands)]
    steps = [
        f'in upsmon.conf, set: SHUTDOWNCMD "{_NUT_HOOK.decode()} /sbin/shutdown -h +0"',
        "restart upsmon; a reload does not change SHUTDOWNCMD",
    ]
    if watch:
        command = unit_command([_command(commands, b"wpp"), b"watch-ups", *watch])
        files.append(_file(_UNITS + b"wpp-watch-ups.service", "watch-ups.service", command=command))
        steps.append(_enable(files[-1]))
    return Recipe(files, steps)


def apcupsd(commands: bytes) -> Recipe:
    events = ("powerout", "doshutdown")
    return Recipe([_hook(f"/etc/apcupsd/{e}".encode(), f"apcupsd-{e}.sh", commands) for e in events], [])


def systemd(commands: bytes, service: Service | None) -> Recipe:
    command = unit_command([_command(commands, b"wpp-trigger"), b"--all", b"persist"])
    files = [_file(_UNITS + b"wpp-sigpwr.service", "sigpwr.service", command=command)]
    steps = [_enable(files[0], now=False)]
    if service:
        files.append(_job_unit(commands, service))
        steps.append(_enable(files[-1]))
    return Recipe(files, steps)


def _job_unit(commands: bytes, service: Service) -> File:
    if not _UNIT_NAME.fullmatch(service.name):
        raise UsageError(
            f"'{shown(service.name)}' cannot name a unit; give --name with letters, digits, '_', '.' and '-'"
        )
    if service.user is not None and not _USER_NAME.fullmatch(service.user):
        raise UsageError(f"'{shown(service.user)}' is no user's name or ID")
    name = service.name.decode()
    store = service.store or b"/var/lib/wpp/" + service.name
    run = _command(commands, b"wpp-run")
    return _file(
        _UNITS + b"wpp-job-%s.service" % service.name,
        "job.service",
        name=name,
        mounts=unit_paths(filter(None, (store, service.device, run))),
        account=f"User={service.user}\n" if service.user else "",
        directory=unit_path(service.directory),
        state="" if service.store else f"StateDirectory=wpp/{name}\nStateDirectoryMode=0700\n",
        command=unit_command([run, b"--store", store, b"--resume", *service.arguments]),
    )


def slurm(commands: bytes, arguments: Sequence[bytes], stores: bytes) -> Recipe:
    """`arguments` are for wpp-run. Each job and array task gets a store of its own in `stores`."""
    script = _file(
        b"wpp-job.sbatch",
        "job.sbatch",
        run=shell_words([os.path.join(commands, b"wpp-run")]),
        stores=shell_words([stores]),
        arguments=shell_words(arguments),
    )
    return Recipe([script], ["submit it with sbatch, from a directory that all nodes share"])
