"""What kind of file system a file is on, and how the job's writes are made durable."""

from __future__ import annotations

import os
import select
import stat
import struct
from functools import cache

from wpp_user.errors import SaveFailed
from wpp_user.linux.fds import closing
from wpp_user.linux.mounts import mounts
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Job
from wpp_user.text import shown

# The magic numbers of statfs(2).
PROC, NAMESPACES, HUGE_PAGES = 0x9FA0, 0x6E736673, 0x958458F6
IN_MEMORY = {0x01021994, 0x858458F6, HUGE_PAGES}
# sysfs, both cgroups, debugfs, tracefs, securityfs, selinuxfs, configfs, efivarfs, bpf, devpts, binfmt_misc
MADE_UP = {PROC, NAMESPACES, 0x62656572, 0x27E0EB, 0x63677270, 0x64626720, 0x74726163, 0x73636673}
MADE_UP |= {0xF97CFF8C, 0x62656570, 0xDE5E81E4, 0xCAFE4A11, 0x1CD1, 0x42494E4D}
UNSUPPORTED = {0x19800202: "a POSIX message queue", 0x5345434D: "secret memory", 0x444D4142: "a DMA buffer"}
DISKS = {0xEF53, 0x58465342, 0x9123683E, 0xF2F52010, 0xCA451A4E}  # ext4, XFS, btrfs, F2FS, bcachefs
OVERLAY, NFS = 0x794C7630, 0x6969

_LOCAL_WITHOUT_DEVICE = {b"zfs", b"ubifs", b"virtiofs"}


@cache
def shared_memory_device() -> int:
    """Of the kernel's own tmpfs, which holds memfds and all shared memory without a name."""
    with closing(os.memfd_create("wpp")) as fd:
        return os.fstat(fd).st_dev


class FileSystems:
    """The mount table, read again only when it has changed."""

    def __init__(self, job: Job) -> None:
        self._table = open("/proc/self/mountinfo", "rb", buffering=0)  # noqa: SIM115
        self._changes = select.poll()
        self._changes.register(self._table, select.POLLPRI)
        self._magic: dict[int, int] = {}
        self.disks = self._writable_disks()

    def refresh(self) -> bool:
        """Returns whether the table has changed."""
        if changed := bool(self._changes.poll(0)):
            self._magic.clear()
            self.disks = self._writable_disks()
        return changed

    def magic(self, device: int, path: bytes) -> int:
        if device not in self._magic:
            result = bytearray(120)
            syscall("statfs", path + b"\0", result)
            self._magic[device] = struct.unpack_from("I", result)[0]
        return self._magic[device]

    def _writable_disks(self) -> dict[int, bytes]:
        """A mount point of each local file system that can be written to, by its device."""
        with open("/proc/filesystems", "rb") as lines:
            local = {line.strip() for line in lines if not line.startswith(b"nodev")} | _LOCAL_WITHOUT_DEVICE
        disks: dict[int, bytes] = {}
        for _, device, point, type, writable in mounts():
            # Any other overlay is a container's, and its writes end up on a disk that is listed.
            is_local = type in local or (type, point) == (b"overlay", b"/")
            wanted = is_local and writable and device not in disks
            if wanted and os.access(point, os.R_OK) and _is_mount_of(point, device, type):
                disks[device] = point
        return disks


def _is_mount_of(point: bytes, device: int, type: bytes) -> bool:
    found = os.stat(point)
    # Each subvolume of btrfs has a device number of its own.
    same = found.st_dev == device or type in (b"btrfs", b"bcachefs", b"overlay")
    return same and (stat.S_ISDIR(found.st_mode) or stat.S_ISREG(found.st_mode))


def _failed(path: bytes, error: OSError) -> SaveFailed:
    return SaveFailed(f"cannot flush the job's writes to {shown(path)}: {error.strerror}.")


def flush_file(fd: int, path: bytes, whole_file_system: bool) -> None:
    """For a file that no local disk covers. Over a network or FUSE, syncfs need not reach the server."""
    try:
        if stat.S_ISREG(os.fstat(fd).st_mode):
            os.fsync(fd)
        if whole_file_system:
            syscall("syncfs", fd)
    except OSError as error:
        raise _failed(path, error) from None
