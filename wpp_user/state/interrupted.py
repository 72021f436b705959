"""What a thread was in the middle of: a system call, or a restartable sequence."""

from __future__ import annotations

import errno
import os
import struct
import time
from contextlib import suppress

from wpp_user.linux import arch, ptrace, tracer
from wpp_user.linux.remote import Remote
from wpp_user.linux.syscalls import read_memory
from wpp_user.state.sleepers import Sleepers

# Results that never reach the program. The kernel starts the call again, unless a handler runs; with
# the second, it goes on from a note of its own that cannot be read or saved.
_START_AGAIN, _GO_ON = -514, -516
# The argument that holds the time asked for. In a sleep, the next is where the kernel writes what is left.
_TIMEOUTS = {"nanosleep": 0, "clock_nanosleep": 2, "poll": 2, "futex": 3}
_ON_TERMINALS = ("read", "readv", "write", "writev")
_FUTEX_COMMAND, _FUTEX_WAIT = 0x7F, 0
_NEGATIVE_INT = 1 << 31
_TIMESPEC = struct.Struct("qq")
_RSEQ_POINTER_OFFSET = 8


def leave_critical_section(tid: int, registers: arch.Registers, rseq: ptrace.Rseq) -> None:
    """Aborts a restartable sequence as the kernel would. It forgets to, once injected code has run."""
    if registers.call >= 0 or not rseq.address:
        return
    (section,) = struct.unpack("Q", read_memory(tid, rseq.address + _RSEQ_POINTER_OFFSET, 8))
    if section:
        start, length, abort = struct.unpack("8xQQQ", read_memory(tid, section, 32))
        if start <= registers.pc < start + length:
            registers.pc = abort


def for_saving(tid: int, registers: arch.Registers) -> bytes:
    """The registers, naming the real call where the kernel has put restart_syscall."""
    saved = arch.Registers(bytes(registers))
    if saved.call == arch.syscall_number("restart_syscall") and saved.result == _GO_ON:
        number = tracer.restarted_call(tid, saved.pc)
        if number is None:
            # A stop signal interrupted it while nobody was attached, and the call may say so.
            saved.result = -errno.EINTR
        else:
            saved.call = number
    elif saved.result == arch.syscall_number("restart_syscall"):
        _undo_restart(tid, saved)
    elif _has_met_a_hangup(tid, saved):
        saved.result = _START_AGAIN
    return bytes(saved)


def _has_met_a_hangup(tid: int, registers: arch.Registers) -> bool:
    """Whether its call has just failed on a terminal that is gone. After a restore there is a new one."""
    if registers.result not in (0, -errno.EIO) or registers.call not in map(
        arch.syscall_number, _ON_TERMINALS
    ):
        return False
    with suppress(OSError):
        path = os.readlink(f"/proc/{tid}/fd/{registers.arguments[0] & 0xFFFFFFFF}")
        return (
            path.startswith("/dev/pts/") and path.endswith(" (deleted)") and _is_native_call(tid, registers)
        )
    return False


def _undo_restart(tid: int, saved: arch.Registers) -> None:
    """The thread may have been held on the very instruction that would call restart_syscall."""
    after = saved.pc + len(arch.SYSCALL_INSTRUCTION)
    if (number := tracer.restarted_call(tid, after)) is not None:
        saved.pc, saved.call, saved.result = after, number, _GO_ON


def _is_native_call(tid: int, registers: arch.Registers) -> bool:
    size = len(arch.SYSCALL_INSTRUCTION)
    with suppress(OSError):
        return read_memory(tid, registers.pc - size, size) == arch.SYSCALL_INSTRUCTION
    return False


def time_slept(tid: int, registers: arch.Registers, sleepers: Sleepers) -> float:
    """At least how long the thread has been in its call, if that matters.

    The tracer counts from its first interruption, so `registers` get what is known of the time before.
    """
    if (since := registers.waiting_since) is not None and _is_native_call(tid, registers):
        slept = max(time.monotonic() - since, sleepers.slept(tid, restarted=False))
        registers.waiting_since = time.monotonic() - slept
        return slept
    if registers.call < 0 or registers.result != _GO_ON:
        return 0.0
    return sleepers.slept(tid, restarted=registers.call == arch.syscall_number("restart_syscall"))


def _shortened(
    remote: Remote, tid: int, registers: arch.Registers, slept: float
) -> tuple[str, list[int]] | None:
    """The same call for the time that was left, if it has a timeout that counts from its start."""
    name = next((name for name in _TIMEOUTS if arch.syscall_number(name) == registers.call), None)
    if name is None:
        return None
    arguments, at = registers.arguments, _TIMEOUTS[name]
    if name.endswith("nanosleep") and arguments[at + 1]:
        arguments[at] = arguments[at + 1]
    elif not slept or (name == "futex" and arguments[1] & _FUTEX_COMMAND != _FUTEX_WAIT):
        return None
    elif name == "poll":
        if arguments[at] & _NEGATIVE_INT:
            return None
        arguments[at] = max(1, (arguments[at] & 0xFFFFFFFF) - int(slept * 1000))
    else:
        seconds, nanoseconds = _TIMESPEC.unpack(read_memory(tid, arguments[at], _TIMESPEC.size))
        left = max(1, seconds * 10**9 + nanoseconds - int(slept * 1e9))
        arguments[at] = remote.buffer(_TIMESPEC.pack(*divmod(left, 10**9))).address
    return name, arguments


def resume(remote: Remote, tid: int, saved: bytes, slept: float) -> arch.Registers:
    """The registers to go on with. For a sleep, the kernel first makes its note again, with the time left."""
    registers = arch.Registers(saved)
    if registers.call >= 0 and registers.result == _GO_ON:
        call = _shortened(remote, tid, registers, slept)
        registers.result = remote.call_interrupted(call[0], *call[1], tid=tid) if call else _START_AGAIN
        tracer.note_restarted_call(tid, registers.pc, registers.call)
    elif slept and registers.waiting_since is not None:
        registers.waiting_since = time.monotonic() - slept
    return registers
