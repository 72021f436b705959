"""Signal handlers, and signals that wait to be delivered."""

from __future__ import annotations

import signal
import struct
from collections.abc import Callable

from wpp_user.linux import arch, ptrace, tracer
from wpp_user.state.context import Blank, Frozen

_NUMBERS = [number for number in range(1, 65) if number not in (signal.SIGKILL, signal.SIGSTOP)]
_DEFAULT = bytes(arch.SIGACTION.size)
_MASK_SIZE = 8
# si_signo, si_errno, si_code; and for a signal that a process sent, si_pid.
_INFO = struct.Struct("iii4xi")
_SI_USER, _SI_KERNEL = 0, 0x80
_FROM_A_TERMINAL = {signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTSTP}

Actions = dict[int, bytes]


def ask_actions(process: Frozen) -> Callable[[], Actions]:
    remote, size = process.remote, len(_DEFAULT)
    table = remote.buffer(65 * size)
    remote.queue_many("rt_sigaction", [(n, 0, table.address + n * size, _MASK_SIZE) for n in _NUMBERS])

    def answer() -> Actions:
        raw = table.data
        return {n: action for n in _NUMBERS if (action := raw[n * size : (n + 1) * size]) != _DEFAULT}

    return answer


def queue_actions(process: Blank, actions: Actions) -> None:
    """Also discards the signals that building the process tree has caused."""
    for caused in (signal.SIGCHLD, signal.SIGCONT):
        process.remote.queue("rt_sigaction", caused, _DEFAULT, 0, _MASK_SIZE)
    for number in _NUMBERS:
        process.remote.queue("rt_sigaction", number, actions.get(number, _DEFAULT), 0, _MASK_SIZE)


def pending(tid: int, mask: int, *, shared: bool) -> list[bytes]:
    """`mask` is from /proc; it also shows signals for which the kernel had no room to keep a siginfo."""
    infos = ptrace.queued_signals(tid, shared=shared)
    if mask:
        bare = {n for n in _NUMBERS if mask >> n - 1 & 1} - {_INFO.unpack_from(info)[0] for info in infos}
        infos += [
            _INFO.pack(number, 0, _SI_USER, 0).ljust(ptrace.SIGINFO_SIZE, b"\0") for number in sorted(bare)
        ]
    return [info for info in infos if _INFO.unpack_from(info)[0] in _NUMBERS]


def without_latecomers(infos: list[bytes], mask: int) -> list[bytes]:
    """Leaves out what came from outside after the freeze, when `mask` was read.

    Otherwise a Ctrl-C during a save would end every restore of it.
    """

    def is_late(info: bytes) -> bool:
        number, _, code, _ = _INFO.unpack_from(info)
        # SIGCONT has acted already, on a state that is saved.
        if mask >> number - 1 & 1 or number == signal.SIGCONT:
            return False
        # A terminal that the job holds itself may signal late too, but not to the supervisor.
        return code == _SI_USER or (code == _SI_KERNEL and number in _FROM_A_TERMINAL & signal.sigpending())

    return [info for info in infos if not is_late(info)]


def without_watched(process: Frozen, infos: list[bytes], *, triggered: bool) -> list[bytes]:
    """Leaves out what the tracer would keep back, such as a shutdown's SIGTERM and SIGHUP.

    Without a trigger, one that the program blocks may have waited for long, and is part of its state.
    """

    def is_watched(info: bytes) -> bool:
        number, _, code, sender = _INFO.unpack_from(info)
        blocked = all(thread.mask >> number - 1 & 1 for thread in process.threads)
        return (triggered or not blocked) and tracer.is_watched(process.pid, number, code, sender)

    return [info for info in infos if not is_watched(info)]


def queue_shared(process: Blank, infos: list[bytes]) -> None:
    """Only the receiver itself may queue a signal with any siginfo."""
    for info in infos:
        process.remote.queue("rt_sigqueueinfo", process.inner, _INFO.unpack_from(info)[0], info)


def queue_private(process: Blank, tid: int, inner_tid: int, infos: list[bytes]) -> None:
    for info in infos:
        number = _INFO.unpack_from(info)[0]
        process.remote.queue("rt_tgsigqueueinfo", process.inner, inner_tid, number, info, tid=tid)
