"""Who is signalled about a description, and with what: F_SETOWN and F_SETSIG."""

from __future__ import annotations

import fcntl
import os
import stat
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import msgspec

from wpp_user.linux import procfs
from wpp_user.linux.syscalls import SET_DUMPABLE, syscall
from wpp_user.state.context import Job, Restoring, Saving
from wpp_user.state.descriptors.kind import Found
from wpp_user.text import shown

SET_OWNER, GET_OWNER, _GET_USERS = 15, 16, 17
_GROUP = 2
_OWNER = struct.Struct("ii")
_NOBODY = bytes(_OWNER.size)


class Owner(msgspec.Struct, omit_defaults=True):
    type: int = 0  # Thread, process or group, as in struct f_owner_ex.
    id: int | None = None  # As the job sees it.
    signal: int = 0
    users: tuple[int, int] | None = None  # The real and effective IDs with whose rights the signal is sent.


def inner_group(saving: Saving, group: int) -> int | None:
    """What the job calls a process group: 0 is the supervisor's, None one that it has no part in."""
    if group == os.getpgrp():
        return 0
    known = (process.status.numbers("NSpgid") for process in saving.processes)
    return next((ids[-1] for ids in known if ids[0] == group), None)


def outer_group(restoring: Restoring, group: int) -> int | None:
    if group == 0:
        return os.getpgrp()
    # Its leader may be long gone.
    known = (procfs.status(process.task).numbers("NSpgid") for process in restoring.processes.values())
    return next((ids[0] for ids in known if ids[-1] == group), None)


def inner_id(job: Job, outer: int) -> int | None:
    """What the job calls one of its threads, processes or zombies; None for a stranger."""
    with suppress(*procfs.GONE):
        ancestor = outer
        while ancestor not in (job.init, 0):
            ancestor = procfs.status(ancestor).number("PPid")
        if ancestor:
            return procfs.status(outer).numbers("NSpid")[-1]
    return None


def outer_id(restoring: Restoring, inner: int) -> int:
    return restoring.init.pid if inner == restoring.init.inner else restoring.outer_ids[inner]


def capture(saving: Saving, found: Found) -> Owner | None:
    if found.flags & os.O_PATH:
        return None
    kind, outer = _OWNER.unpack(fcntl.fcntl(found.fd, GET_OWNER, _NOBODY))
    signal = fcntl.fcntl(found.fd, fcntl.F_GETSIG)
    if not outer:
        return Owner(signal=signal) if signal else None
    if stat.S_ISDIR(found.stat.st_mode):
        # The owner that F_NOTIFY sets is all that shows of it.
        raise found.refuse(f"the directory {shown(found.link)}, watched with F_NOTIFY, which cannot be saved")
    inner = inner_group(saving, outer) if kind == _GROUP else inner_id(saving.job, outer)
    return Owner(kind, inner, signal, struct.unpack("II", fcntl.fcntl(found.fd, _GET_USERS, bytes(8))))


def restore(restoring: Restoring, fd: int, owner: Owner) -> None:
    fcntl.fcntl(fd, fcntl.F_SETSIG, owner.signal)
    if owner.id is not None:
        outer = outer_group(restoring, owner.id) if owner.type == _GROUP else outer_id(restoring, owner.id)
        with _as_users(owner.users):
            fcntl.fcntl(fd, SET_OWNER, _OWNER.pack(owner.type, outer or 0))


@contextmanager
def _as_users(users: tuple[int, int] | None) -> Iterator[None]:
    """As plain system calls these change the IDs of this thread alone."""
    if not users or not any(users) or os.geteuid() != 0:
        yield
        return
    real = os.getuid()
    syscall("setresuid", *users, 0)
    try:
        yield
    finally:
        syscall("setresuid", real, 0, 0)
        syscall("prctl", SET_DUMPABLE, 1)
