"""A file or block device, driven through the command rings."""

from __future__ import annotations

import errno
import fcntl
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal

from fpga_backend import readers
from fpga_backend.access import check_owner
from fpga_backend.errors import Fault, Missing, Refused, check
from wpp_native.storage import ffi, lib

Backend = Literal["file", "mmap"]

STALL_SECONDS = 5.0
_COMMANDS = {
    lib.OP_READ: "read",
    lib.OP_WRITE: "write",
    lib.OP_FLUSH: "barrier",
    lib.OP_RESIZE: "allocate",
    lib.OP_PUNCH: "punch",
}


class Device:
    """Byte-addressed storage. A write is asynchronous, and durable only after the next barrier."""

    def __init__(
        self,
        path: bytes,
        backend: Backend = "file",
        *,
        create: bool = False,
        read_only: bool = False,
        follow_link: bool = True,
    ) -> None:
        if backend not in ("file", "mmap"):
            raise ValueError(f"no such back end: {backend!r}")
        access = os.O_RDONLY if read_only else os.O_RDWR
        self._directory = os.path.dirname(os.path.realpath(path))
        self._fd = _open(path, access, create, follow_link)
        try:
            status = os.fstat(self._fd)
            self.is_block = stat.S_ISBLK(status.st_mode)
            if not self.is_block and not stat.S_ISREG(status.st_mode):
                raise Refused("is neither a regular file nor a block device.")
            check_owner(status)
            os.set_blocking(self._fd, True)
            if not read_only:
                _lock(self._fd)
        except BaseException:
            os.close(self._fd)
            raise
        direct = self._direct = _open_direct(path, access, status) if backend == "file" else -1
        self._handle = lib.device_open(self._fd, direct, backend == "mmap", int(STALL_SECONDS * 1000))
        if not self._handle:
            for fd in {self._fd, direct} - {-1}:
                os.close(fd)
            raise Fault(lib.OP_ALLOCATE, errno.ENOMEM)

    @property
    def handle(self) -> Any:
        if self._handle is None:
            raise ValueError("the device is closed")
        return self._handle

    def close(self) -> None:
        handle, self._handle, self._fd = self._handle, None, -1
        if handle is not None:
            lib.device_close(handle)

    @property
    def is_dax(self) -> bool:
        """Whether writes go straight to persistent memory, and are made durable by flushing cache lines."""
        return lib.device_is_dax(self.handle)

    @property
    def seconds_writing(self) -> float:
        return lib.device_seconds_writing(self.handle)

    @property
    def bytes_written(self) -> int:
        return lib.device_bytes_written(self.handle)

    def modified_ns(self) -> int:
        return os.fstat(self._fd).st_mtime_ns

    def size(self) -> int:
        return os.lseek(self._fd, 0, os.SEEK_END)

    def resize(self, size: int) -> None:
        check(lib.device_resize(self.handle, size))

    def holes(self) -> Iterator[tuple[int, int]]:
        """Room that was allocated and never written may be among them, unless the file has all its room."""
        found, end = os.fstat(self._fd), 0
        with suppress(OSError):
            while found.st_blocks * 512 < found.st_size and end < found.st_size:
                start = os.lseek(self._fd, end, os.SEEK_HOLE)
                try:
                    end = os.lseek(self._fd, start, os.SEEK_DATA)
                except OSError as error:
                    if error.errno != errno.ENXIO:
                        raise
                    end = found.st_size
                yield start, end

    def read(self, offset: int, length: int) -> bytes:
        data = bytearray(length)
        check(lib.device_read(self.handle, offset, ffi.from_buffer(data), length))
        return bytes(data)

    def write(self, offset: int, data: bytes) -> None:
        check(lib.device_write(self.handle, offset, data, len(data)))

    def drain(self) -> None:
        """Waits until the writes so far can be read back."""
        check(lib.device_drain(self.handle))

    def barrier(self) -> None:
        check(lib.device_barrier(self.handle))

    def recover(self) -> bool:
        """Accepts writes again after one has failed. Returns whether one had."""
        return lib.device_recover(self.handle)

    def is_deleted(self) -> bool:
        return not self.is_block and not os.fstat(self._fd).st_nlink

    def make_private(self, *, external: bool, empty: bool) -> None:
        """A preallocated file is usually made readable by all. Call this while no command is running."""
        mode = stat.S_IMODE(os.fstat(self._fd).st_mode)
        if self.is_block:
            readers.refuse_readers(self._fd, None, strict=False)
            return
        if mode & 0o077:
            with suppress(OSError):  # Some file systems have no modes.
                os.fchmod(self._fd, mode & 0o700)
        elif not external:
            return
        # Otherwise the reader is most likely a `wpp verify`, which must not keep a job from its restore.
        strict = empty or bool(mode & 0o044)
        try:
            with self._one_description():
                open_elsewhere = readers.is_open_elsewhere(self._fd, wait=strict)
            readers.refuse_readers(self._fd, open_elsewhere, strict=strict)
        except Refused:
            if not empty:  # The next try is to be as strict.
                with suppress(OSError):
                    os.fchmod(self._fd, mode)
            raise

    @contextmanager
    def _one_description(self) -> Iterator[None]:
        """Closes the one for direct I/O for a while, and keeps its number."""
        if self._direct >= 0:
            os.dup2(self._fd, self._direct, inheritable=False)
        yield
        again = b"/proc/self/fd/%d" % self._fd
        if self._direct >= 0 and (direct := _open_direct(again, os.O_RDWR, os.fstat(self._fd))) >= 0:
            os.dup2(direct, self._direct, inheritable=False)
            os.close(direct)

    def sync_name(self) -> None:
        """Makes the file's directory entry durable."""
        try:
            directory = os.open(self._directory, os.O_RDONLY | os.O_DIRECTORY)
            try:
                os.fsync(directory)
            finally:
                os.close(directory)
        except OSError as error:
            if error.errno != errno.EINVAL:  # from file systems that have nothing to sync
                raise Fault(lib.OP_FLUSH, error.errno or errno.EIO) from None

    def trace(self, on: bool) -> list[str]:
        """Turns tracing on or off, and describes the commands that were traced since the last call."""
        commands = ffi.new("struct command[]", lib.TRACE_COMMANDS)
        count = lib.device_trace(self.handle, on, commands)
        lines = [_describe(command) for command in commands[0 : min(count, lib.TRACE_COMMANDS)]]
        return lines + [f"and {count - len(lines)} more commands"] * (count > len(lines))


def _describe(command: Any) -> str:
    text = f"ring entry {command.entry}: {_COMMANDS[command.operation]}"
    if command.operation == lib.OP_RESIZE and not command.length:
        return f"ring entry {command.entry}: resize to {command.offset} bytes"
    return f"{text} {command.length} bytes at {command.offset:#x}" if command.length else text


def _open(path: bytes, access: int, create: bool, follow_link: bool) -> int:
    # Without O_CREAT, O_EXCL refuses a block device that is mounted. O_NONBLOCK is in case of a FIFO.
    flags = access | os.O_NONBLOCK | os.O_NOCTTY | (0 if follow_link else os.O_NOFOLLOW)
    try:
        try:
            return os.open(path, flags | (os.O_EXCL if access == os.O_RDWR else 0))
        except FileNotFoundError:
            if not create:
                raise Missing("does not exist.") from None
            return os.open(path, flags | os.O_CREAT | os.O_EXCL, 0o600)
    except OSError as error:
        if error.errno == errno.EBUSY:
            raise Refused("is mounted or in use by another job. Choose a device that is free.") from None
        raise Refused(f"cannot be opened: {error.strerror}.") from None


def _lock(fd: int) -> None:
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise Refused("is in use by another job. End that job, or choose another place.") from None
    except OSError as error:
        raise Refused(f"cannot be locked against a second writer: {error.strerror}.") from None


def _open_direct(path: bytes, access: int, expected: os.stat_result) -> int:
    try:
        fd = os.open(path, access | os.O_DIRECT | os.O_NONBLOCK)
    except OSError:
        return -1
    if os.path.samestat(os.fstat(fd), expected):
        os.set_blocking(fd, True)
        return fd
    os.close(fd)
    return -1
