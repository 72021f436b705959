"""Decides when pages that were just protected may be copied.

A call may pin a page and write to it later, past the page tables. If the page was protected in between, that
write leaves no mark. So a copy waits until each thread that could hold such a pin has been seen to leave the
kernel, or asleep in a call that holds none. A pin that is taken after the protection marks the page.
"""

from __future__ import annotations

import os
import stat
import sys
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from wpp_user.linux import arch, procfs, tracer
from wpp_user.linux.syscalls import syscall
from wpp_user.state.context import Job

# These write to the caller's memory only through its page tables, or not at all.
_HARMLESS = """
    futex nanosleep clock_nanosleep restart_syscall pause rt_sigsuspend rt_sigtimedwait
    poll ppoll select pselect6 epoll_wait epoll_pwait wait4 waitid accept accept4 connect
    write writev pwrite64 pwritev pwritev2 sendto sendmsg sendmmsg sendfile splice tee copy_file_range
    open openat fsync fdatasync flock fcntl semop semtimedop msgsnd msgrcv mq_timedsend mq_timedreceive
"""
# epoll_pwait2, futex_waitv and futex_wait, whose numbers are the same on every architecture.
_NEWER_HARMLESS = (441, 449, 455)
# And so do these, while they wait for data from a pipe, a socket, a terminal or the like.
_RECEIVING = "read readv preadv2 recvfrom recvmsg recvmmsg"
_STREAMS = (b"pipe:", b"socket:", b"anon_inode:", b"/dev/pts/", b"/dev/ptmx", b"/dev/tty", b"/dev/console")
_RUNNING, _IN_NO_CALL = b"running", -1
# Requests in these rings go on after the call that made them.
_RINGS = (b"/[aio]", b"anon_inode:[io_uring]")
_AT_STATX_DONT_SYNC, _STATX_TYPE, _STATX_MODE, _STATX_SIZE = 0x4000, 1, 28, 256
_LOOKS, _BETWEEN_LOOKS = 3, 0.0003
_SEARCH_SHARE = 0.02


@cache
def _numbers(names: str) -> frozenset[int]:
    return frozenset(map(arch.syscall_number, names.split()))


@dataclass
class _Call:
    """What a thread was doing when it was looked at."""

    pid: int
    line: bytes  # Of /proc/PID/syscall.
    transfers: bytes  # Changes when a read or a write returns.
    blocks: set[int]  # The processes that were protected while it went on.
    stops: int | None = None  # As counted when the thread was interrupted.

    @property
    def is_running(self) -> bool:
        return self.line.startswith(_RUNNING)

    @property
    def may_write_to_others(self) -> bool:
        return self.is_running or int(self.line.split()[0]) in _numbers("process_vm_writev")

    def may_be(self, earlier: _Call) -> bool:
        same_line = self.line == earlier.line or self.is_running or earlier.is_running
        return same_line and self.transfers == earlier.transfers


def _look_at(pid: int, tid: int) -> _Call | None:
    """None if the thread holds no pin now."""
    task = f"{pid}/task/{tid}"
    try:
        line = procfs.read(task, "syscall")
        if not line.startswith(_RUNNING) and _is_harmless(task, line.split()):
            return None
    except (*procfs.GONE, PermissionError):
        # A process that hides from wpp is not tracked, and to the others it is as one outside the job.
        return None
    transfers = b""
    with suppress(OSError):
        counts = procfs.Fields(procfs.read(task, "io"))
        transfers = counts.get("syscr") + b" " + counts.get("syscw")
    return _Call(pid, line, transfers, set())


def _is_harmless(task: str, words: list[bytes]) -> bool:
    number = int(words[0])
    if number == _IN_NO_CALL or number in _numbers(_HARMLESS) or number in _NEWER_HARMLESS:
        return True
    state = procfs.Stat(task).state
    if state == "S" and number in _numbers(_RECEIVING):
        fd = f"fd/{int(words[1], 16) & 0xFFFFFFFF}"
        with suppress(OSError):
            return procfs.link(task, fd).startswith(_STREAMS) or _is_fifo(task, fd)
    return state in "tTZX"


def _is_fifo(task: str, fd: str) -> bool:
    """A plain stat could wait for the very server that keeps the call waiting."""
    found = bytearray(_STATX_SIZE)
    syscall("statx", -1, f"/proc/{task}/{fd}\0".encode(), _AT_STATX_DONT_SYNC, _STATX_TYPE, found)
    return stat.S_ISFIFO(int.from_bytes(found[_STATX_MODE : _STATX_MODE + 2], sys.byteorder))


def has_lasting_pins(pid: int, *, io_uring: bool) -> bool:
    """Whether the process may have pins that outlive its calls, as for a device or for asynchronous I/O."""
    maps = procfs.read(pid, "maps")
    if procfs.status(pid).number("VmPin") or any(ring in maps for ring in _RINGS):
        return True
    for number in os.listdir(f"/proc/{pid}/fd") if io_uring else ():
        with suppress(FileNotFoundError):
            if procfs.link(pid, f"fd/{number}") in _RINGS:
                return True
    return False


class Pins:
    """A part of the Job. One thread at a time uses it."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._protected: dict[int, bool] = {}  # Since the last look, and whether it was held.
        self._calls: dict[int, _Call] = {}  # By thread.
        self._next_search = 0.0
        self._search_is_owed = False

    def note_protection(self, pid: int, *, held: bool) -> None:
        """`held` says that its own threads were out of the kernel then. A save needs no note."""
        self._protected[pid] = held and self._protected.get(pid, True)

    def note_copy(self) -> None:
        self._search_is_owed = True

    def blocked(self) -> set[int]:
        """The processes whose pages may not be copied, as of the last look."""
        return {pid for call in self._calls.values() for pid in call.blocks}

    def look(self) -> None:
        """Takes a moment if threads are running, since most soon sleep."""
        for looks_left in reversed(range(_LOOKS)):
            self.look_once()
            if not looks_left or not self.waits_for_running():
                return
            time.sleep(_BETWEEN_LOOKS)

    def look_once(self) -> None:
        if self._protected:
            threads = {tid: pid for pid, tids in procfs.descendants(self._job.init).items() for tid in tids}
        else:
            threads = {tid: call.pid for tid, call in self._calls.items()}
        calls = {}
        for tid, pid in threads.items():
            if call := _look_at(pid, tid):
                call.blocks = {each for each, held in self._protected.items() if not (held and each == pid)}
                if (earlier := self._calls.get(tid)) and call.may_be(earlier):
                    call.blocks |= earlier.blocks
                    call.stops = None if self._protected else earlier.stops
                if not call.may_write_to_others:
                    call.blocks &= {pid}
                if call.blocks:
                    calls[tid] = call
        self._calls, self._protected = calls, {}

    def waits_for_running(self) -> bool:
        return any(call.is_running for call in self._calls.values())

    def interrupt_running(self) -> None:
        """Only a stop shows that a running thread is not in the kernel. It goes on at once.

        This is for the tracer's thread. Call it again to take in the stops that have come since.
        """
        for tid, call in list(self._calls.items()):
            if call.stops is not None and call.stops != tracer.stops(tid):
                del self._calls[tid]
            elif call.stops is None and call.is_running:
                with suppress(OSError):
                    if procfs.read(f"{call.pid}/task/{tid}", "syscall").startswith(_RUNNING):
                        tracer.interrupt(tid)
                        call.stops = tracer.stops(tid)
                        tracer.release(tid)

    def written_from_outside(self, threads: Collection[int], stopping: Callable[[], bool]) -> set[int]:
        """Those of the job's `threads` that a process outside it is writing to. Looks only after a copy."""
        if not self._search_is_owed or time.monotonic() < self._next_search:
            return set()
        began = time.thread_time()
        found: set[int] = set()
        for task in _tasks_outside(threads):
            if stopping():
                return found
            with suppress(OSError, ValueError, IndexError):
                number, target = procfs.read(task, "syscall").split()[:2]
                if int(number) in _numbers("process_vm_writev"):
                    found.update(_known_as(int(target, 16) & 0xFFFFFFFF, task, threads))
        self._search_is_owed = False
        self._next_search = time.monotonic() + (time.thread_time() - began) / _SEARCH_SHARE
        return found


def _known_as(id: int, task: str, threads: Collection[int]) -> Iterator[int]:
    """The task may be in this process's PID namespace, or have entered the job's."""
    namespace = procfs.link(task, "ns/pid")
    if namespace == procfs.link("self", "ns/pid"):
        yield from {id}.intersection(threads)
        return
    for tid in threads:
        with suppress(OSError):
            if procfs.link(tid, "ns/pid") == namespace and procfs.status(tid).numbers("NSpid")[-1] == id:
                yield tid


def _tasks_outside(threads: Collection[int]) -> Iterator[str]:
    me = os.geteuid()
    for entry in os.scandir("/proc"):
        with suppress(OSError):
            is_other = (
                entry.name.isdigit() and int(entry.name) not in threads and int(entry.name) != os.getpid()
            )
            if is_other and me in (0, entry.stat().st_uid):
                # A kernel thread has no program.
                procfs.link(entry.name, "exe")
                yield from (f"{entry.name}/task/{tid}" for tid in procfs.threads(int(entry.name)))
