"""wpp setup: what it prints, what it installs, and what it refuses."""

import os
import stat

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import BIN, FAILED
from wpp_user.integrations.quoting import shell_words


def files_below(root):
    return {str(path.relative_to(root)): path for path in root.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        (["nut"], ["nut/wpp-shutdown"]),
        (["nut", "rack@nas"], ["nut/wpp-shutdown", "systemd/system/wpp-watch-ups.service"]),
        (["apcupsd"], ["apcupsd/doshutdown", "apcupsd/powerout"]),
        (["systemd"], ["systemd/system/wpp-sigpwr.service"]),
        (["systemd", "sleep", "5"], [f"systemd/system/wpp-{n}.service" for n in ("job-sleep", "sigpwr")]),
    ],
)
def test_it_installs_what_it_prints(job, arguments, names):
    printed = job.wpp("setup", *arguments).stdout
    job.wpp("setup", arguments[0], "--install", "--root", "root", *arguments[1:], umask=0o022)
    files = files_below(job.dir / "root/etc")
    assert sorted(files) == names
    for path in files.values():
        assert path.read_text() in printed
        assert str(BIN) in path.read_text()
        assert stat.S_IMODE(path.stat().st_mode) == (0o644 if path.suffix == ".service" else 0o755)
        if path.suffix == ".service":
            assert path.name not in job.command("systemd-analyze", "verify", "--man=no", path).stderr


def test_it_replaces_a_changed_file_only_if_forced(job):
    install = ["setup", "apcupsd", "--install", "--root", job.dir]
    job.wpp(*install)
    job.wpp(*install)
    hooks = job.dir / "etc/apcupsd"
    (hooks / "powerout").unlink()
    (hooks / "doshutdown").write_bytes(b"\xff mine")
    assert "--force" in job.wpp(*install, status=FAILED).stderr
    assert {name: path.read_bytes() for name, path in files_below(hooks).items()} == {
        "doshutdown": b"\xff mine"
    }
    job.wpp(*install, "--force")
    assert "persist" in (hooks / "doshutdown").read_text()


def test_it_says_when_it_needs_root(user_job):
    (user_job.dir / "root").mkdir(0o555)
    result = user_job.wpp("setup", "nut", "--install", "--root", "root", status=FAILED)
    assert "run this as root" in result.stderr


def test_options_are_handed_to_wpp_run(job):
    options = [
        "--every",
        "2min",
        "--budget",
        "50ms",
        "--no-drain",
        "--persist-on",
        "TERM,USR2",
        "--keep",
        "3",
    ]
    script = job.wpp("setup", "slurm", *options, "--", "./a", "--keep", "@RUN@").stdout
    assert (
        "--every=120s --budget=0.05s --no-drain --persist-on=15,12 --keep=3 -- ./a --keep @RUN@ &" in script
    )


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["systemd", "--name", "a\nb", "true"], "cannot name a unit"),
        (["systemd", "--run-as", "me\nUser=root", "true"], "is no user's name"),
        (["systemd", "--store", b"/\xff", "true"], "printable UTF-8"),
        (["systemd", "true", b"\xff"], "not UTF-8"),
        (["systemd", "--detach", "true"], "leave out --detach"),
        (["systemd", "--persist-on", "PWR", "true"], "add TERM"),
        (["systemd", "--every", "1s"], "name its program"),
        (["systemd", "--root", "somewhere"], "go with --install"),
        (["nut", "--min-runtime", "5min"], "name it"),
        (["nut", "rack@nas", "--interval", "1min"], "half of --dead-time"),
        (["slurm"], "name a program"),
        (["slurm", "--device", "/nowhere", "true"], "--stores"),
    ],
)
def test_refusals(job, arguments, complaint):
    result = job.wpp("setup", *arguments, status=2)
    assert complaint in result.stderr
    assert not result.stdout


def test_any_words_come_through_bash_unchanged(job):
    awkward = st.lists(st.sampled_from([*"'\"\\$`!*~#; \n\r\x01\x7fxaf0é\u202e", "\udcff", "\udcc3"]))
    word = awkward.map(lambda chars: os.fsencode("".join(chars))) | st.binary().map(
        lambda raw: raw.replace(b"\0", b"")
    )

    @settings(derandomize=True, deadline=None, max_examples=50, database=None)
    @given(st.lists(word, min_size=1))
    def check(words):
        line = shell_words(words)
        assert line.isprintable()
        printed = job.command("bash", "-c", rf"printf '%s\0' {line}", errors=None, stderr=None).stdout
        assert printed.split(b"\0")[:-1] == words

    check()
