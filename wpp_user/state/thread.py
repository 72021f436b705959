"""One thread: its registers and all that the kernel keeps for it alone."""

from __future__ import annotations

import struct
from collections.abc import Callable

import msgspec

from wpp_user.errors import Unsupported
from wpp_user.linux import arch, procfs, ptrace
from wpp_user.linux.remote import Call, put_back
from wpp_user.state import credentials, interrupted, prctl, scheduling, signals
from wpp_user.state.context import Blank, Frozen, HeldThread

_SET_NAME, _GET_NAME, _GET_TID_ADDRESS = 15, 16, 40
_STACK = struct.Struct("QiQ")
_ON_STACK, _DISABLED = 1, 2
_ROBUST_LIST_SIZE = 24
_QUERY_PERSONALITY = 0xFFFFFFFF


class Thread(msgspec.Struct, omit_defaults=True):
    tid: int
    name: bytes
    registers: bytes
    vector_registers: bytes
    signal_mask: int
    alternate_stack: tuple[int, int, int]  # Address, flags and size.
    robust_list: tuple[int, int]
    clear_tid: int
    rseq: tuple[int, int, int]
    personality: int
    credentials: credentials.Credentials
    scheduling: scheduling.Scheduling
    settings: dict[str, int]
    slept: float = 0.0  # At least so many seconds of the call that it is in have passed.
    pending: list[bytes] = []


def ask(process: Frozen, thread: HeldThread) -> Callable[[], Thread]:
    remote, tid = process.remote, thread.tid
    remote.make_room()
    name, stack, addresses = remote.buffer(16), remote.buffer(_STACK.size), remote.buffer(24)
    remote.queue("prctl", _GET_NAME, name, tid=tid)
    remote.queue("sigaltstack", 0, stack, tid=tid)
    remote.queue("get_robust_list", 0, addresses.address, addresses.address + 8, tid=tid)
    remote.queue("prctl", _GET_TID_ADDRESS, addresses.address + 16, tid=tid)
    securebits = remote.queue("prctl", credentials.GET_SECUREBITS, tid=tid)
    personality = remote.queue("personality", _QUERY_PERSONALITY, tid=tid)
    schedule = scheduling.ask(remote, tid)
    settings = prctl.ask(remote, tid, prctl.THREAD)

    def answer() -> Thread:
        vector_registers = ptrace.vector_registers(tid)
        if what := arch.unrestorable_vector_state(vector_registers):
            raise Unsupported(f"a thread of {process} is using {what}")
        head, length, clear_tid = addresses.unpack("3Q")
        return Thread(
            thread.status.numbers("NSpid")[-1],
            name.data.partition(b"\0")[0],
            interrupted.for_saving(tid, thread.registers),
            vector_registers,
            thread.mask,
            _STACK.unpack(stack.data),
            (head, length),
            clear_tid,
            thread.rseq,
            personality.result,
            credentials.read(thread.status, securebits.result),
            schedule(),
            settings(),
            thread.slept,
        )

    return answer


def keep_locks(process: Frozen) -> None:
    """For before a kill, at which the kernel would mark robust mutexes in the user's files as abandoned."""
    if any(mapping.shared and not mapping.name.endswith(b" (deleted)") for mapping in process.maps):
        for tid in process.tids:
            process.remote.call("set_robust_list", 0, _ROBUST_LIST_SIZE, tid=tid)


def queue_name(process: Blank, tid: int, name: bytes) -> None:
    process.remote.queue("prctl", _SET_NAME, name, tid=tid)


def queue_state(process: Blank, tid: int, saved: Thread) -> list[Call]:
    """All but the credentials and registers. Returns the calls whose failure is worth only a warning."""
    remote = process.remote
    address, flags, size = saved.alternate_stack
    if not flags & _DISABLED:
        remote.queue("sigaltstack", _STACK.pack(address, flags & ~_ON_STACK, size), 0, tid=tid)
    remote.queue("set_robust_list", *saved.robust_list, tid=tid)
    remote.queue("set_tid_address", saved.clear_tid, tid=tid)
    if saved.rseq[0]:
        remote.queue("rseq", *saved.rseq[:2], 0, saved.rseq[2], tid=tid, what="register its rseq area")
    if saved.personality != int(procfs.read(tid, "personality"), 16):
        remote.queue("personality", saved.personality, tid=tid)
    signals.queue_private(process, tid, saved.tid, saved.pending)
    return scheduling.queue(remote, tid, saved.scheduling)


def load_registers(tid: int, saved: Thread, registers: arch.Registers, layout: arch.VectorLayout) -> None:
    """The last step: when the thread is released, it runs the program."""
    put_back(tid, registers, saved.signal_mask)
    area = arch.fit_vector_area(saved.vector_registers, layout, ptrace.vector_registers(tid))
    ptrace.set_vector_registers(tid, area)
