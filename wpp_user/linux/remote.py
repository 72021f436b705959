"""System calls made by another process, whose threads are held.

A single call costs two stops, so most are queued and then run in one go by the restorer, which is mapped
into the process for as long as it is needed. If the process is killed, ProcessLookupError is raised.
"""

from __future__ import annotations

import errno
import mmap
import os
import signal
import struct
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

import wpp_native
from wpp_native.process import ffi, lib
from wpp_user.linux import arch, elf, procfs, ptrace
from wpp_user.linux.syscalls import SET_DUMPABLE, checked, force_memory, read_memory, write_memory

_CALL = struct.Struct("<II7Q")
_HEADER = struct.Struct("<II")
_STACK = 512
_ROOM_LEFT = 16 * arch.PAGE
_WORD = (1 << 64) - 1
_NORESERVE, _FIXED, _FIXED_NOREPLACE = 0x4000, 0x10, 0x100000
_AT_EMPTY_PATH = 0x1000
ALL_SIGNALS = _WORD


class RemoteError(OSError):
    """A call failed in the other process. `what` says what it was for."""

    def __init__(self, number: int, what: str) -> None:
        super().__init__(number, os.strerror(number))
        self.what = what

    def __str__(self) -> str:
        return f"cannot {self.what}: {self.strerror}"


class Buffer:
    """Memory in the other process, from now until the next run ends. Then `data` is what it held."""

    __slots__ = ("_image", "_offset", "address", "size")

    def __init__(self, image: bytearray, offset: int, size: int, address: int) -> None:
        self._image, self._offset, self.size, self.address = image, offset, size, address

    @property
    def data(self) -> bytes:
        return bytes(self._image[self._offset : self._offset + self.size])

    def unpack(self, layout: str) -> tuple[int, ...]:
        return struct.unpack_from(layout, self._image, self._offset)


class Call:
    """A queued call. After the run, `result` is what it returned: minus errno if it failed."""

    __slots__ = ("name", "packed", "result", "what")

    def __init__(self, name: str, packed: bytes, what: str) -> None:
        self.name, self.packed, self.what, self.result = name, packed, what, 0

    def failure(self) -> RemoteError:
        return RemoteError(-self.result, self.what or f"call {self.name}")


Argument = int | bytes | Buffer


@cache
def _restorer() -> tuple[bytes, int]:
    with open(os.path.join(os.path.dirname(wpp_native.__file__), "wpp-restorer"), "rb") as file:
        return elf.code(file.read())


class Remote:
    """Makes calls in one process. Unless `tid` names another of its threads, `self.tid` makes them."""

    def __init__(self, tid: int, gadget: int, start: int = 0, size: int = 0) -> None:
        self.tid = tid
        self.gadget = gadget
        self.start, self.size = start, size
        self._image = bytearray()
        self._queues: dict[int, list[Call]] = {}
        self._queued_bytes = 0
        self.is_lodging = False

    def map_restorer(self, size: int, address: int = 0) -> None:
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _NORESERVE | (_FIXED_NOREPLACE if address else 0)
        data, code = mmap.PROT_READ | mmap.PROT_WRITE, mmap.PROT_READ | mmap.PROT_EXEC
        what = "map the restorer"
        try:
            self.start, self.size = self.call("mmap", address, size, data | code, flags, -1, what=what), size
            write_memory(self.tid, self.start, _restorer()[0])
        except RemoteError as error:
            if error.errno not in (errno.EACCES, errno.EPERM):
                raise
            # A policy forbids memory that is both writable and executable.
            self.start, self.size = self.call("mmap", address, size, data, flags, -1, what=what), size
            self.call("mmap", self.start, arch.PAGE, code, flags & ~_FIXED_NOREPLACE | _FIXED, -1, what=what)
            force_memory(self.tid, self.start, _restorer()[0])

    def lodge(self, start: int, size: int) -> None:
        """For a process that can map no more. Calls go one by one, and their buffers use this memory of its
        own, which is as it was after each run."""
        self.start, self.size, self.is_lodging = start, size, True

    def unmap_restorer(self) -> None:
        if self.size and not self.is_lodging:
            self.call("munmap", self.start, self.size)
            self.start = self.size = 0

    def buffer(self, content: bytes | int) -> Buffer:
        """Holds `content`, or so many zeros."""
        image = self._image
        image += bytes(-len(image) % 16)
        offset = len(image)
        image += bytes(content)
        return Buffer(image, offset, len(image) - offset, self.start + arch.PAGE + offset)

    def _words(self, arguments: tuple[Argument, ...]) -> list[int]:
        words = [
            value & _WORD
            if isinstance(value, int)
            else (value if isinstance(value, Buffer) else self.buffer(value + b"\0")).address
            for value in arguments
        ]
        return words + [0] * (6 - len(words))

    def queue(
        self, name: str, *arguments: Argument, tid: int = 0, may_fail: bool = False, what: str = ""
    ) -> Call:
        """Adds a call to the next run. Bytes go by address, with a NUL after them.

        Unless it `may_fail`, its failure ends the thread's calls and raises "cannot {what}: ...".
        """
        packed = _CALL.pack(arch.syscall_number(name), may_fail, *self._words(arguments), 0)
        call = Call(name, packed, what)
        self._queues.setdefault(tid or self.tid, []).append(call)
        self._queued_bytes += _CALL.size
        return call

    def queue_many(self, name: str, rows: Iterable[tuple[int, int, int, int]]) -> None:
        """As `queue` for each row of four unsigned arguments, in a quarter of the time."""
        number, pack = arch.syscall_number(name), _CALL.pack
        calls = [Call(name, pack(number, False, a, b, c, d, 0, 0, 0), "") for a, b, c, d in rows]
        self._queues.setdefault(self.tid, []).extend(calls)
        self._queued_bytes += _CALL.size * len(calls)

    def make_room(self) -> None:
        """For loops of any length: runs what is queued if little space is left. Earlier buffers then end."""
        if len(self._image) + self._queued_bytes + 2 * _STACK * len(self._queues) + _ROOM_LEFT > self.size:
            self.run()

    def run(self) -> None:
        """Runs the queued calls: each thread's in order, the threads side by side."""
        queues, self._queues, self._queued_bytes = self._queues, {}, 0
        if queues:
            (self._run_singly if self.is_lodging else self._run_batches)(queues)

    def _run_singly(self, queues: dict[int, list[Call]]) -> None:
        with self._buffers_in_place():
            for tid, calls in queues.items():
                for call in calls:
                    number, may_fail, *words, _ = _CALL.unpack(call.packed)
                    call.result, _ = self._inject(tid, number, words, lib.FOLLOW_TO_END)
                    if -4096 < call.result < 0 and not may_fail:
                        raise call.failure()

    def _run_batches(self, queues: dict[int, list[Call]]) -> None:
        batches = {}
        for tid, calls in queues.items():
            self.buffer(_STACK)
            batches[tid] = self.buffer(_HEADER.pack(0, len(calls)) + b"".join(call.packed for call in calls))
        entry = self.start + _restorer()[1]
        with self._buffers_in_place():
            # Whatever happens, no thread is left running.
            errors = [lib.tracer_start_batch(tid, entry, batch.address) for tid, batch in batches.items()]
            errors += [lib.tracer_finish_batch(tid, batch.address) for tid, batch in batches.items()]
            checked(min(errors))
        for tid, calls in queues.items():
            _, made, *results = batches[tid].unpack("<II" + "56xq" * len(calls))
            for call, result in zip(calls, results, strict=True):
                call.result = result
            if made < len(calls):
                raise calls[made].failure()

    @contextmanager
    def _buffers_in_place(self, read_back: bool = True) -> Iterator[None]:
        image, self._image = self._image, bytearray()
        if not image:
            yield
            return
        if arch.PAGE + len(image) > self.size:
            raise RemoteError(errno.E2BIG, "fit so many calls into one batch")
        address = self.start + arch.PAGE
        displaced = read_memory(self.tid, address, len(image)) if self.is_lodging else None
        try:
            write_memory(self.tid, address, image)
            yield
            if read_back:
                image[:] = read_memory(self.tid, address, len(image))
        finally:
            if displaced:
                write_memory(self.tid, address, displaced)

    def _inject(self, tid: int, number: int, words: list[int], follow: int) -> tuple[int, int]:
        call = ffi.new("struct injected_call *", (self.gadget, number, list(map(arch.signed, words)), follow))
        checked(lib.tracer_call(tid, call))
        return call.result, call.child

    def _single(
        self,
        name: str,
        arguments: tuple[Argument, ...],
        tid: int = 0,
        follow: int = lib.FOLLOW_TO_END,
        read_back: bool = True,
    ) -> tuple[int, int]:
        assert not self._queues, "queued calls must run first"
        words = self._words(arguments)
        with self._buffers_in_place(read_back):
            return self._inject(tid or self.tid, arch.syscall_number(name), words, follow)

    def call(self, name: str, *arguments: Argument, tid: int = 0, what: str = "") -> int:
        """Makes one call at once. With only numbers for arguments, it needs no restorer."""
        result, _ = self._single(name, arguments, tid)
        if -4096 < result < 0:
            raise RemoteError(-result, what or f"call {name}")
        return result

    def call_interrupted(self, name: str, *arguments: Argument, tid: int = 0) -> int:
        """Starts a call that waits and breaks it off. Returns its raw result, such as a restart code."""
        return self._single(name, arguments, tid, lib.FOLLOW_INTERRUPT)[0]

    def clone(self, name: str, *arguments: Argument, tid: int = 0, what: str) -> tuple[int, int]:
        """Calls clone or clone3. Returns the held child's ID, as its parent and as this process see it."""
        result, child = self._single(name, arguments, tid)
        if result < 0:
            raise RemoteError(-result, what)
        return result, child

    def clone_as(self, id: int, flags: int, exit_signal: int, *, tid: int = 0, what: str) -> tuple[int, int]:
        """As `clone`, with the ID that the child is to have in its PID namespace."""
        wanted = self.buffer(struct.pack("i", id))
        arguments = struct.pack("10Q", flags, 0, 0, 0, exit_signal, 0, 0, 0, wanted.address, 1)
        return self.clone("clone3", arguments, len(arguments), tid=tid, what=what)

    def last_call(self, name: str, *arguments: int) -> None:
        """Makes a call that ends the thread."""
        with suppress(ProcessLookupError):
            self._single(name, arguments)

    def end_with(self, status: int) -> None:
        """Ends a process of one thread, so that its parent gets this wait status."""
        if os.WIFEXITED(status):
            self.last_call("exit_group", os.WEXITSTATUS(status))
            return
        number = os.WTERMSIG(status)
        if number != signal.SIGKILL:
            self.call("rt_sigaction", number, bytes(arch.SIGACTION.size), 0, 8)
        self.call("prctl", SET_DUMPABLE, 0)  # No core file.
        ptrace.set_signal_mask(self.tid, 0)
        os.kill(self.tid, number)
        lib.tracer_release(self.tid, False)
        while not procfs.Stat(self.tid).ended or procfs.status(self.tid).number("TracerPid"):
            lib.tracer_serve([], 0, 100)

    def exit_main_thread(self, status: int) -> None:
        """Ends the thread while others live on. The kernel does not report that, so it is not waited for."""
        with suppress(ProcessLookupError):
            self._single("exit", (status,), follow=lib.FOLLOW_NOT)
        while not procfs.Stat(self.tid).ended:
            time.sleep(1e-4)

    def execute(self, fd: int) -> None:
        """Replaces the program with the one behind `fd`, and leaves it held before its first instruction."""
        nothing = self.buffer(8)
        words = (fd, nothing, self.buffer(struct.pack("QQ", nothing.address, 0)), nothing, _AT_EMPTY_PATH)
        result, _ = self._single("execveat", words, read_back=False)
        if result:
            raise RemoteError(-result, "execute the program's file")
        self.start = self.size = 0

    def write_file(self, path: bytes, data: bytes) -> None:
        """For files under /proc that mean something else to another process."""
        fd = self.call("openat", -1, path, os.O_WRONLY)
        try:
            self.call("write", fd, data, len(data))
        finally:
            self.call("close", fd)

    def discard(self) -> None:
        """Forgets what was queued and not run."""
        self._queues, self._image, self._queued_bytes = {}, bytearray(), 0


def put_back(tid: int, registers: arch.Registers, mask: int) -> None:
    """Sets a thread to go on with these registers; a call that they are in starts again."""
    checked(lib.tracer_settle(tid))
    ptrace.set_registers(tid, registers)
    ptrace.set_signal_mask(tid, mask)


@contextmanager
def remote_calls(threads: dict[int, tuple[arch.Registers, int]], gadget: int) -> Iterator[Remote]:
    """Borrows the held threads of a process, given with their registers and signal masks.

    On leaving, the restorer is gone and each thread is as given.
    """
    remote = Remote(next(iter(threads)), gadget)
    try:
        for tid in threads:
            ptrace.set_signal_mask(tid, ALL_SIGNALS)
        yield remote
    finally:
        remote.discard()
        try:
            with suppress(ProcessLookupError):
                remote.unmap_restorer()
        finally:
            for tid, (registers, mask) in threads.items():
                with suppress(ProcessLookupError):
                    put_back(tid, registers, mask)
