"""Holds the job's threads, and lends them out for injected calls. On leaving, all go on as they were."""

from __future__ import annotations

import errno
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from wpp_user.errors import SaveFailed, Unsupported
from wpp_user.linux import arch, procfs, ptrace, tracer, vdso
from wpp_user.linux.remote import RemoteError, remote_calls
from wpp_user.linux.syscalls import SET_DUMPABLE
from wpp_user.state import confinement, interrupted
from wpp_user.state.context import Frozen, HeldThread, Job, Process
from wpp_user.state.sleepers import Sleepers
from wpp_user.text import shown

# The live threads of each process, parents first. A zombie has none.
Threads = dict[int, list[int]]

PATIENCE = 5.0
_LOOK_AGAIN = 0.001
_FORKS = ("vfork", "clone", "clone3")
_LINGERING = ("close", "shutdown")
_ATTACH_ATTEMPTS = 3
_FLAGS_FIELD, _PF_EXITING = 9, 4
# A restore needs a few regions of its own. No limit is expected to be below the second number.
_SPARE_REGIONS, _FEW_REGIONS = 8, 1000


def describe(tid: int) -> str:
    try:
        status = procfs.status(tid)
    except procfs.GONE:
        return "a process"
    return f"{shown(status.get('Name'))} (PID {status.numbers('NStgid')[-1]})"


def _has_ended(tid: int) -> bool:
    try:
        return procfs.Stat(tid, f"task/{tid}/stat").ended
    except procfs.GONE:
        return True


def is_ending(tid: int) -> bool:
    """Also while it frees its memory, which can take seconds."""
    try:
        return bool(procfs.Stat(tid, f"task/{tid}/stat")[_FLAGS_FIELD] & _PF_EXITING)
    except procfs.GONE:
        return True


def is_lingering(tids: list[int]) -> bool:
    """Whether one of them waits for a socket's last bytes to be sent. A hold would end that wait for good."""
    return any(_is_in_call(tid, _LINGERING) for tid in tids)


def _is_in_call(tid: int, names: tuple[str, ...]) -> bool:
    try:
        return procfs.read(tid, "syscall").split()[0] in [b"%d" % arch.syscall_number(name) for name in names]
    except OSError:
        return False


class _Holder:
    def __init__(self, job: Job, listing: Callable[[], Threads], patience: float) -> None:
        self._job, self._listing = job, listing
        self._deadline = time.monotonic() + patience
        self._asked: dict[int, None] = {}  # In order, so that main threads go on first and take the signals.
        self._ended: set[int] = set()
        self._refusals: Counter[int] = Counter()

    def hold(self) -> Threads:
        """A listing is complete only if all in it were held before it was made."""
        while True:
            threads = self._listing()
            # The ID of a main thread comes back to life when another thread calls execve.
            self._ended = {tid for tid in self._ended if tid in threads and _has_ended(tid)}
            running = [
                t for tids in threads.values() for t in tids if t not in self._ended and not tracer.is_held(t)
            ]
            if running:
                self._interrupt(running)
                continue
            live = {pid: [tid for tid in tids if tid not in self._ended] for pid, tids in threads.items()}
            if not self._init_is_reaping(live):
                return live
            self._check_time("init does not reap its children")
            tracer.serve([], _LOOK_AGAIN / 10)

    def _init_is_reaping(self, live: Threads) -> bool:
        try:
            return any(
                not tids and procfs.Stat(pid)[procfs.Stat.PARENT] == self._job.init
                for pid, tids in live.items()
            )
        except procfs.GONE:
            return True

    def _interrupt(self, tids: list[int]) -> None:
        self._asked |= dict.fromkeys(tids)
        # Main threads last: once one is traced, a signal that its process ignores wakes the other threads.
        for tid in reversed(tids):
            try:
                tracer.interrupt(tid)
            except OSError as error:
                if _has_ended(tid):
                    self._ended.add(tid)
                    continue
                # An execve may have given the ID to another thread just now.
                self._refusals[tid] += 1
                if self._refusals[tid] == _ATTACH_ATTEMPTS:
                    raise _cannot_attach(tid, error) from None
        if tracer.await_holds(_LOOK_AGAIN):
            self._check_time("the job makes new threads faster than they can be held")
            return
        for tid in tids:
            if tracer.is_held(tid) or tid in self._ended:
                continue
            if _has_ended(tid):
                # A main thread that has exited reports nothing while its process lives.
                tracer.release(tid)
                self._ended.add(tid)
            elif _is_in_call(tid, _FORKS):
                self._check_time(
                    f"{describe(tid)} waits for a child from vfork that neither executes nor exits"
                )
                self._let_others_run()
                return
            else:
                self._check_time(f"{describe(tid)} does not stop; it may be waiting for a disk or a server")

    def _let_others_run(self) -> None:
        """A parent in vfork can stop only when its child is done, and the child may wait for anyone."""
        began = time.monotonic()
        for tid in self._asked:
            if tracer.is_held(tid):
                tracer.release(tid)
        tracer.await_holds(min(0.1, max(0, self._deadline - began)))

    def _check_time(self, complaint: str) -> None:
        if time.monotonic() > self._deadline:
            raise SaveFailed(complaint)

    def leave_vdso(self, threads: Threads) -> bool:
        """Lets threads that are reading a clock run on a little: after a restore they would mix two times."""
        inside = []
        for tids in threads.values():
            busy = {
                tid: r.pc
                for tid in tids
                if (r := ptrace.registers(tid)).call < 0 and not tracer.is_stopped(tid)
            }
            if busy and (code := vdso.code(procfs.maps(tids[0]))):
                inside += [(tid, code) for tid, pc in busy.items() if code.start <= pc < code.end]
        for tid, code in inside:
            while code.start <= (registers := ptrace.registers(tid)).pc < code.end and registers.call < 0:
                self._check_time(f"{describe(tid)} does not leave the vDSO")
                tracer.release(tid)
                time.sleep(1e-5)
                while not tracer.is_held(tid) and tid not in self._ended:
                    self._interrupt([tid])
                if tracer.is_stopped(tid):
                    break
        return bool(inside)

    def release(self) -> None:
        for tid in self._asked:
            tracer.release(tid)


def _cannot_attach(tid: int, error: OSError) -> SaveFailed:
    with suppress(*procfs.GONE):
        if other := procfs.status(tid).number("TracerPid"):
            return Unsupported(f"{describe(tid)} is being traced by {describe(other)}; detach that first")
    return SaveFailed(
        f"cannot attach to {describe(tid)}: {error.strerror}; `wpp doctor` says what ptrace needs"
    )


@contextmanager
def held(job: Job, only: int | None = None, patience: float = PATIENCE) -> Iterator[Threads]:
    """Holds every thread of the job, at a point where it can be saved; or those of one process, anywhere."""
    listing = (
        (lambda: procfs.descendants(job.init)) if only is None else (lambda: {only: procfs.threads(only)})
    )
    holder = _Holder(job, listing, patience)
    try:
        threads = holder.hold()
        while only is None:
            with suppress(*procfs.GONE):
                if not holder.leave_vdso(threads):
                    break
            threads = holder.hold()
        tids = [tid for some in threads.values() for tid in some]
        job.part(Sleepers).interrupted(tids)
        yield threads
        job.part(Sleepers).resuming(tids)
    finally:
        holder.release()


def borrow(job: Job, pid: int, tids: list[int], scope: ExitStack, room: int = 0) -> Frozen:
    """Prepares a held process for injected calls, with `room` for the restorer, until `scope` ends."""
    statuses = [procfs.status(tid) for tid in tids]
    stat = procfs.Stat(pid, f"task/{tids[0]}/stat")
    process = Process(pid, statuses[0].numbers("NStgid")[-1], stat.name, tids)
    threads = []
    for tid, status in zip(tids, statuses, strict=True):
        for complaint in confinement.filter_blockers(job, process, status):
            raise Unsupported(complaint)
        if ptrace.diverts_calls(tid):
            raise Unsupported(f"{process} diverts its system calls (syscall user dispatch), as Wine does")
        registers, rseq = ptrace.registers(tid), ptrace.rseq(tid)
        if not registers.is_64_bit:
            raise Unsupported(f"{process} is a 32-bit program")
        if rseq is None:
            raise Unsupported(
                "this kernel is older than Linux 5.13 and does not show all of a thread's state"
            )
        interrupted.leave_critical_section(tid, registers, rseq)
        slept = interrupted.time_slept(tid, registers, job.part(Sleepers))
        threads.append(HeldThread(tid, status, registers, ptrace.signal_mask(tid), rseq, slept))

    maps = procfs.maps(tids[0])
    saved = {thread.tid: (thread.registers, thread.mask) for thread in threads}
    remote = scope.enter_context(remote_calls(saved, vdso.find_gadget(tids[0], maps)))
    frozen = Frozen(pid, process.inner, process.name, tids, remote, statuses[0], stat, maps, threads)
    if os.geteuid() and os.stat(f"/proc/{tids[0]}/pagemap").st_uid != os.geteuid():
        # Most of /proc/PID belongs to root unless the process is dumpable.
        remote.call("prctl", SET_DUMPABLE, 1)
        frozen.made_dumpable = True
        scope.callback(_make_undumpable, frozen)
    if room:
        _find_room(frozen, room)
    return frozen


def _find_room(process: Frozen, room: int) -> None:
    count = len(process.maps)
    if count > _FEW_REGIONS and count + _SPARE_REGIONS > int(procfs.read("sys", "vm/max_map_count")):
        raise Unsupported(f"{process} has {count} regions, too many to restore; raise vm.max_map_count")
    try:
        process.remote.map_restorer(room)
    except RemoteError as error:
        if error.errno not in (errno.ENOMEM, errno.EAGAIN):
            raise
        # The second error says that new memory would be locked. After the first, that cannot be told.
        process.locks_future = error.errno == errno.EAGAIN
        stack = next((mapping for mapping in process.maps if mapping.name == b"[stack]"), None)
        if (
            not stack
            or (process.status.number("VmLck") and not process.locks_future)
            or any(stack.start <= thread.rseq[0] < stack.end for thread in process.threads)
        ):
            raise Unsupported(f"{process} is at its limit of memory (`ulimit -v` or `-d`)") from None
        process.remote.lodge(stack.start, stack.end - stack.start)


def _make_undumpable(process: Frozen) -> None:
    process.remote.discard()
    with suppress(ProcessLookupError):
        process.remote.call("prctl", SET_DUMPABLE, 0)
