"""Captures the process tree."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable

from wpp_user.linux import procfs, ptrace, tracer
from wpp_user.linux.remote import Buffer
from wpp_user.state.context import Frozen, Job
from wpp_user.state.tree import OUTSIDE, Node, Plan

_ALL_CHILDREN = 0x40000000
_REPORT = "8xi12xi"  # si_code and si_status


def _peek(parent: Frozen, child: Node, event: int) -> Buffer:
    parent.remote.make_room()
    report = parent.remote.buffer(ptrace.SIGINFO_SIZE)
    how = event | os.WNOHANG | os.WNOWAIT | _ALL_CHILDREN
    parent.remote.queue("waitid", os.P_PID, child.pid, report, how, 0)
    return report


def ask(job: Job, pids: list[int], live: dict[int, Frozen], *, suspended: bool) -> Callable[[], list[Node]]:
    """`suspended` says that the terminal has stopped the job's foreground; that stop is not saved."""
    init = procfs.Stat(job.init)
    nodes: dict[int, Node] = {}
    reports, continued = {}, {}
    parents: set[Frozen] = set()
    for pid in pids:
        process = live.get(pid)
        whole = process is not None and process.task == pid
        stat = process.stat if process and whole else procfs.Stat(pid)
        status = process.status if process and whole else procfs.status(pid)
        node = nodes[pid] = Node(
            status.numbers("NStgid")[-1],
            stat.name,
            OUTSIDE if stat[stat.PARENT] == job.init else nodes[stat[stat.PARENT]].pid,
            OUTSIDE if stat[stat.GROUP] == init[init.GROUP] else status.numbers("NSpgid")[-1],
            OUTSIDE if stat[stat.SESSION] == init[init.SESSION] else status.numbers("NSsid")[-1],
            stat[stat.EXIT_SIGNAL],
            [thread.status.numbers("NSpid")[-1] for thread in process.threads] if process else [],
        )
        if not whole:
            node.status, node.uid = stat[stat.EXIT_STATUS], status.number("Uid")
        # Only the parent knows what it has heard of, and /proc hides some exit statuses.
        if parent := live.get(stat[stat.PARENT]):
            parents.add(parent)
            if process and not tracer.is_stopped(process.task):
                continued[pid] = _peek(parent, node, os.WCONTINUED)
            else:
                reports[pid] = _peek(parent, node, os.WSTOPPED if process else os.WEXITED)
    for parent in parents:
        for thread in parent.threads[parent.task == parent.pid :]:
            for child in procfs.children(parent.pid, thread.tid):
                nodes[child].parent_thread = thread.status.numbers("NSpid")[-1]

    def answer() -> list[Node]:
        for pid, node in nodes.items():
            code, value = reports[pid].unpack(_REPORT) if pid in reports else (None, 0)
            if process := live.get(pid):
                node.stopped = tracer.is_stopped(process.task) and not (suspended and node.group == OUTSIDE)
                # A stop that came during the save cannot have been waited for.
                node.unreported_stop = node.stopped * (signal.SIGSTOP if code is None else value)
                if pid in continued and not node.stopped:
                    node.unreported_continue = any(continued[pid].unpack(_REPORT))
            else:
                node.status = value << 8 if code == os.CLD_EXITED else value
        # What cannot be rebuilt is refused now, not at the restore.
        if len(nodes) > 1:
            Plan(list(nodes.values()))
        return list(nodes.values())

    return answer


def strangers(job: Job, tree: list[Node]) -> list[int]:
    """Processes that entered the job's namespace from outside, and so do not descend from its init."""
    if not job.isolated:
        return []
    known = {1, *(node.pid for node in tree)}
    return sorted({int(name) for name in os.listdir(job.proc) if name.isdigit()} - known)
