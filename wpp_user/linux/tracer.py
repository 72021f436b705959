"""The C tracer, which answers stops and holds threads. Only the thread that opened it may use it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

from wpp_native.process import ffi, lib
from wpp_user.linux.syscalls import checked, signal_mask

_BATCH = 256


class EventKind(IntEnum):
    MMAP = lib.EVENT_MMAP
    MUNMAP = lib.EVENT_MUNMAP
    BRK = lib.EVENT_BRK
    MREMAP = lib.EVENT_MREMAP
    MPROTECT = lib.EVENT_MPROTECT
    MADVISE = lib.EVENT_MADVISE
    RARE_CALL = lib.EVENT_RARE_CALL
    MAPPING_POLICY = lib.EVENT_MAPPING_POLICY
    EXEC = lib.EVENT_EXEC
    GONE = lib.EVENT_GONE
    SIGNAL = lib.EVENT_SIGNAL
    USERFAULTFD = lib.EVENT_USERFAULTFD
    PTRACER = lib.EVENT_PTRACER
    FILE_CALL = lib.EVENT_FILE_CALL
    FILE_DONE = lib.EVENT_FILE_DONE


class Event(NamedTuple):
    kind: int
    pid: int
    tid: int
    result: int
    arguments: list[int]


def start(*, intercept: bool) -> None:
    checked(lib.tracer_open(intercept))


def watch_signals(*, parked: Iterable[int], dropped: Iterable[int], visible_init: int) -> None:
    lib.tracer_watch_signals(signal_mask(parked), signal_mask(dropped), visible_init)


def attach(tid: int) -> None:
    checked(lib.tracer_attach(tid))


def serve(fds: list[int], seconds: float | None) -> list[int]:
    """Answers stops until some of `fds` are readable, events need attention, or the time is up."""
    ready = checked(lib.tracer_serve(fds, len(fds), -1 if seconds is None else max(0, int(seconds * 1e6))))
    return [fd for bit, fd in enumerate(fds) if ready >> bit & 1]


def events() -> Iterator[Event]:
    batch = ffi.new("struct tracer_event[]", _BATCH)
    while count := lib.tracer_take_events(batch, _BATCH):
        for event in batch[0:count]:
            yield Event(event.kind, event.pid, event.tid, event.result, list(event.arguments))


def unpark(tid: int) -> None:
    lib.tracer_unpark(tid)


def interrupt(tid: int) -> None:
    """Asks for the thread to be held, and attaches to it if need be."""
    checked(lib.tracer_interrupt(tid))


def await_holds(seconds: float) -> bool:
    """Whether every interrupted thread is held or gone."""
    return not lib.tracer_await_holds(int(seconds * 1e6))


def is_held(tid: int) -> bool:
    return lib.tracer_state(tid) >= lib.THREAD_HELD


def is_stopped(tid: int) -> bool:
    """Whether a held thread's process is also stopped by a signal."""
    return lib.tracer_state(tid) == lib.THREAD_HELD_STOPPED


def stops(tid: int) -> int:
    """How many of its stops have been seen."""
    return lib.tracer_stops(tid)


def release(tid: int, *, for_good: bool = False) -> None:
    lib.tracer_release(tid, for_good)


def restarted_call(tid: int, pc: int) -> int | None:
    """The call that restart_syscall stands for, if its first interruption was seen."""
    number = lib.tracer_restarted_call(tid, pc)
    return None if number < 0 else number


def note_restarted_call(tid: int, pc: int, number: int) -> None:
    lib.tracer_note_restarted_call(tid, pc, number)


def seccomp_filter(*, intercept: bool, deny_io_uring: bool) -> bytes:
    """The job's filter as struct sock_filter[]; empty if it needs none."""
    program = bytearray(8192)
    size = checked(lib.filter_build(ffi.from_buffer(program), len(program), intercept, deny_io_uring))
    return bytes(program[:size])
