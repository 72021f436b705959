"""One live process: all that its threads share, but for descriptors."""

from __future__ import annotations

import os
from contextlib import suppress

import msgspec

from wpp_user.linux import arch, procfs
from wpp_user.linux.remote import Call, RemoteError
from wpp_user.state import barriers, confinement, limits, memory, prctl, signals, thread, timers, unsaved
from wpp_user.state.context import Blank, Frozen, Saving
from wpp_user.state.files import FileCapture
from wpp_user.state.losses import Losses
from wpp_user.state.ptracer import Ptracers

# Files under /proc/PID, each with what goes before its value when that is written.
_PROC_SETTINGS = {"oom_score_adj": b"", "coredump_filter": b"0x", "loginuid": b""}
_TIMER_ATTEMPTS = 20


class ProcessState(msgspec.Struct, omit_defaults=True):
    memory: memory.Memory
    threads: list[thread.Thread]
    actions: signals.Actions
    timers: timers.Timers
    limits: limits.Limits
    umask: int
    directory: int
    settings: dict[str, int]
    dumpable: bool
    pending: list[bytes] = []
    # Only those in which it differed from its supervisor.
    proc_settings: dict[str, bytes] = {}
    barriers: list[int] = []
    vector_permissions: int = 0
    ptracer: int = 0  # What it set with PR_SET_PTRACER.
    losses: list[str] = []  # Warnings of what is not kept.


def _proc_settings(pid: int | str) -> dict[str, bytes]:
    found = {}
    for name in _PROC_SETTINGS:
        with suppress(FileNotFoundError):
            found[name] = procfs.read(pid, name).strip()
    return found


def _capture_state(files: FileCapture, process: Frozen, space: int) -> ProcessState:
    """Runs what others have queued, too."""
    remote = process.remote
    address_space = memory.ask(files, process, space)
    threads = [thread.ask(process, each) for each in process.threads]
    check = unsaved.ask(process)
    actions, clocks, ceilings = signals.ask_actions(process), timers.ask(process), limits.ask(remote)
    settings = prctl.ask(remote, process.task, prctl.BEFORE_PAGES | prctl.PROCESS)
    registrations = barriers.ask(process)
    dumpable = remote.queue("prctl", prctl.GET_DUMPABLE)
    permissions = remote.buffer(8)
    remote.queue("arch_prctl", arch.GET_VECTOR_PERMISSIONS, permissions, may_fail=True)
    remote.run()
    check()
    state = ProcessState(
        address_space(),
        [answer() for answer in threads],
        actions(),
        clocks(),
        ceilings(),
        process.status.number("Umask", 8),
        files.working_directory(process),
        settings(),
        dumpable.result == 1 and not process.made_dumpable,
        proc_settings=dict(_proc_settings(process.task).items() - _proc_settings("self").items()),
        barriers=registrations(),
        vector_permissions=permissions.unpack("Q")[0],
    )
    _capture_pending(process, state)
    timers.name_threads(process, state.timers)
    return state


def capture_process(saving: Saving, process: Frozen, space: int) -> ProcessState:
    check_landlock = confinement.ask_landlock(saving.job, process)
    losses = saving.part(Losses).ask(process)
    state = _capture_state(saving.part(FileCapture), process, space)
    check_landlock()
    state.losses, state.ptracer = losses(), saving.job.part(Ptracers).of(process)
    if state.memory.lock_future and state.memory.lock_on_fault is None:
        state.losses.append("it was at its limit of locked memory, so MCL_ONFAULT may not be as it was")
    return state


def _capture_pending(process: Frozen, state: ProcessState) -> None:
    """Timers run on while the job is frozen: one that fires now must not be saved as both due and fired."""
    shared = process.status.number("ShdPnd", 16)
    before: list[list[bytes]] = [[] for _ in range(len(process.threads) + 1)]
    for _ in range(_TIMER_ATTEMPTS):
        queues = [
            signals.pending(t.tid, t.status.number("SigPnd", 16), shared=False) for t in process.threads
        ]
        queues.append(signals.pending(process.task, shared, shared=True))
        if list(map(len, queues)) == list(map(len, before)) or state.timers == timers.Timers():
            break
        before = queues
        clocks = timers.ask(process)
        process.remote.run()
        state.timers = clocks()
    state.pending = timers.take_signals(state.timers, signals.without_latecomers(queues.pop(), shared), 0)
    for saved, queue in zip(state.threads, queues, strict=True):
        saved.pending = timers.take_signals(state.timers, queue, saved.tid)


def set_up(process: Blank, saved: ProcessState, directory: int) -> list[str]:
    """All that needs privilege or a free descriptor. Returns what could not be had."""
    remote = process.remote
    (number,) = process.lend([directory])
    remote.queue("fchdir", number, what="enter its working directory")
    remote.queue("close", number)
    remote.queue("umask", saved.umask)
    barriers.queue(process, saved.barriers)
    for component in arch.OPTIONAL_VECTOR_COMPONENTS:
        if saved.vector_permissions >> component & 1:
            remote.queue("arch_prctl", arch.REQUEST_VECTOR_PERMISSION, component, what="get the right to AMX")
    remote.run()
    complaints = [*saved.losses, *timers.delays(saved.timers)]
    for name in _PROC_SETTINGS.keys() & saved.proc_settings.keys():
        try:
            remote.write_file(f"/proc/self/{name}".encode(), _PROC_SETTINGS[name] + saved.proc_settings[name])
        except RemoteError as error:
            complaints.append(f"its {name} cannot be set again: {error.strerror}")
    return complaints


def failures(calls: list[Call]) -> list[str]:
    return [
        f"its {call.what} cannot be set again: {os.strerror(-call.result)}"
        for call in calls
        if call.result < 0
    ]
