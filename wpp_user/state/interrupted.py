"""What a thread was in the middle of: a system call, or a restartable sequence."""

from __future__ import annotations

import errno
import struct

from wpp_user.linux import arch, ptrace, tracer
from wpp_user.linux.remote import Remote
from wpp_user.linux.syscalls import read_memory

# Results that never reach the program. The kernel starts the call again, unless a handler runs; with
# the second, it goes on from a note of its own that cannot be read or saved.
_START_AGAIN, _GO_ON = -514, -516
# The argument that holds the time asked for. The next is where the kernel writes what is left of it.
_SLEEPS = {"nanosleep": 0, "clock_nanosleep": 2}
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
    return bytes(saved)


def _undo_restart(tid: int, saved: arch.Registers) -> None:
    """The thread may have been held on the very instruction that would call restart_syscall."""
    after = saved.pc + len(arch.SYSCALL_INSTRUCTION)
    if (number := tracer.restarted_call(tid, after)) is not None:
        saved.pc, saved.call, saved.result = after, number, _GO_ON


def resume(remote: Remote, tid: int, registers: arch.Registers) -> None:
    """Has the kernel make its note again for a sleep, with the time that was left."""
    if registers.call < 0 or registers.result != _GO_ON:
        return
    registers.result = _START_AGAIN
    for name, asked in _SLEEPS.items():
        arguments = registers.arguments
        if registers.call == arch.syscall_number(name) and arguments[asked + 1]:
            arguments[asked] = arguments[asked + 1]
            registers.result = remote.call_interrupted(name, *arguments, tid=tid)
            tracer.note_restarted_call(tid, registers.pc, registers.call)
