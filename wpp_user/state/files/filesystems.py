"""What kind of file system a file is on."""

from __future__ import annotations

import os
import select
import struct
from functools import cache

from wpp_user.linux.fds import closing
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Job

# The magic numbers of statfs(2).
PROC, NAMESPACES, HUGE_PAGES = 0x9FA0, 0x6E736673, 0x958458F6
IN_MEMORY = {0x01021994, 0x858458F6, HUGE_PAGES}
# sysfs, both cgroups, debugfs, tracefs, securityfs, selinuxfs, configfs, efivarfs, bpf, devpts, binfmt_misc
MADE_UP = {PROC, NAMESPACES, 0x62656572, 0x27E0EB, 0x63677270, 0x64626720, 0x74726163, 0x73636673}
MADE_UP |= {0xF97CFF8C, 0x62656570, 0xDE5E81E4, 0xCAFE4A11, 0x1CD1, 0x42494E4D}
UNSUPPORTED = {0x19800202: "a POSIX message queue", 0x5345434D: "secret memory", 0x444D4142: "a DMA buffer"}
DISKS = {0xEF53, 0x58465342, 0x9123683E, 0xF2F52010, 0xCA451A4E}  # ext4, XFS, btrfs, F2FS, bcachefs
OVERLAY, NFS = 0x794C7630, 0x6969


@cache
def shared_memory_device() -> int:
    """Of the kernel's own tmpfs, which holds memfds and all shared memory without a name."""
    with closing(os.memfd_create("wpp")) as fd:
        return os.fstat(fd).st_dev


def magic_of(path: bytes) -> int:
    result = bytearray(120)
    syscall("statfs", path + b"\0", result)
    return int(struct.unpack_from("I", result)[0])


class FileSystems:
    """The kind of each device's file system, remembered until the mount table changes."""

    def __init__(self, job: Job) -> None:
        self._table = open("/proc/self/mountinfo", "rb", buffering=0)  # noqa: SIM115
        self._changes = select.poll()
        self._changes.register(self._table, select.POLLPRI)
        self._magic: dict[int, int] = {}

    def refresh(self) -> bool:
        """Returns whether the table has changed."""
        if changed := bool(self._changes.poll(0)):
            self._magic.clear()
        return changed

    def magic(self, device: int, path: bytes) -> int:
        if device not in self._magic:
            self._magic[device] = magic_of(path)
        return self._magic[device]
