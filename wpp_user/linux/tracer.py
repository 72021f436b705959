"""The C tracer, which answers stops and holds threads. Only the thread that opened it may use it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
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


def watch_signals(numbers: Iterable[int], *, visible_init: int) -> None:
    """When one of these comes from outside, it is kept back until `deliver_signals`."""
    lib.tracer_watch_signals(signal_mask(numbers), visible_init)


def is_watched(tid: int, number: int, code: int, sender: int) -> bool:
    return bool(lib.tracer_is_watched(tid, number, code, sender))


def keeps_signal(pid: int, number: int) -> bool:
    return bool(lib.tracer_keeps_signal(pid, number))


def deliver_signals(numbers: Iterable[int]) -> None:
    """Signals that were kept back and are not among these are discarded."""
    lib.tracer_deliver_signals(signal_mask(numbers))


@contextmanager
def keep_running() -> Iterator[None]:
    """Threads do not wait for the signals that are kept from them."""
    lib.tracer_keep_running(True)
    try:
        yield
    finally:
        lib.tracer_keep_running(False)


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
    program = bytearray(16384)
    size = checked(lib.filter_build(ffi.from_buffer(program), len(program), intercept, deny_io_uring))
    return bytes(program[:size])
