"""Builds the job's processes and threads, blank and held, with their old IDs."""

from __future__ import annotations

import itertools
import os
import signal
from collections.abc import Callable

from wpp_user.errors import RestoreFailed
from wpp_user.linux import ptrace, tracer
from wpp_user.linux.namespaces import use_up_ids_below
from wpp_user.linux.remote import ALL_SIGNALS, Remote
from wpp_user.state import prctl, thread
from wpp_user.state.context import Blank, Restoring
from wpp_user.state.tree import OUTSIDE, Fork, JoinGroup, NewSession, NewThread, Node, Plan

_CLONE_PARENT = 0x8000
# CLONE_VM, FS, FILES, SIGHAND, THREAD and SYSVSEM
_CLONE_THREAD = 0x50F00
_ALL_CHILDREN = 0x40000000


class TreeBuilder:
    def __init__(
        self,
        restoring: Restoring,
        nodes: list[Node],
        on_birth: Callable[[Blank], None],
        on_session: Callable[[Blank], None],
    ) -> None:
        self._restoring = restoring
        self._plan = Plan(nodes)
        self._on_birth, self._on_session = on_birth, on_session
        self._made = {OUTSIDE: restoring.init}
        self._taken = {*self._plan.parents, *(tid for node in nodes for tid in node.threads)}

    def build(self) -> None:
        """Zombies are still alive afterwards, and nothing is stopped yet."""
        for step in self._plan.steps:
            match step:
                case Fork(pid, creator, parent):
                    self._fork(pid, creator, parent)
                case NewThread(tid, pid):
                    self._made[pid].tids.append(self._clone(self._made[pid], tid, _CLONE_THREAD, 0))
                case NewSession(pid):
                    self._made[pid].remote.call("setsid")
                    self._on_session(self._made[pid])
                case JoinGroup(pid, group):
                    self._made[pid].remote.call("setpgid", 0, group)
        for pid in reversed(self._plan.stand_ins):
            self._dismiss(self._made.pop(pid), self._made[self._plan.parents[pid]])
            del self._restoring.outer_ids[pid]
        self._restoring.processes.update(
            (n.pid, self._made[n.pid]) for n in self._plan.nodes.values() if n.threads
        )

    def _fork(self, pid: int, creator: int, parent: int) -> None:
        node = self._plan.nodes.get(pid)
        exit_signal = node.exit_signal if node else signal.SIGCHLD
        source = self._made[creator]
        if creator == parent:
            forker = self._restoring.outer_ids.get(node.parent_thread, 0) if node else 0
            made = self._child(source, pid, 0, exit_signal, forker)
        elif self._plan.parents[creator] == parent:
            made = self._child(source, pid, _CLONE_PARENT, 0)
        else:
            made = self._orphan(source, pid, self._made[parent])
        self._made[pid] = made
        if node:
            made.name = node.name
            if node.threads:
                self._on_birth(made)

    def _orphan(self, source: Blank, pid: int, adopter: Blank) -> Blank:
        spare = (
            next(n for n in itertools.count(2) if n not in self._taken) if self._restoring.job.isolated else 0
        )
        helper = self._child(source, spare, 0, signal.SIGCHLD)
        del self._restoring.outer_ids[helper.inner]
        made = self._child(helper, pid, 0, signal.SIGCHLD)
        adopts_anyway = adopter is self._restoring.init
        if not adopts_anyway:
            adopter.remote.call("prctl", prctl.SET_SUBREAPER, 1)
        self._dismiss(helper, source)
        if not adopts_anyway:
            adopter.remote.call("prctl", prctl.SET_SUBREAPER, 0)
        return made

    def _child(self, source: Blank, pid: int, flags: int, exit_signal: int, tid: int = 0) -> Blank:
        outer = self._clone(source, pid, flags, exit_signal, tid)
        remote = Remote(outer, source.remote.gadget, source.remote.start, source.remote.size)
        return Blank(outer, pid or outer, b"", [outer], remote, source.sender, source.receiver)

    def _clone(self, source: Blank, id: int, flags: int, exit_signal: int, tid: int = 0) -> int:
        remote, what = source.remote, f"make a process with the ID {id}"
        if self._restoring.job.isolated:
            _, outer = remote.clone_as(id, flags, exit_signal, tid=tid, what=what)
        else:
            if id:
                use_up_ids_below(id)
            _, outer = remote.clone("clone", flags | exit_signal, tid=tid, what=what)
            if id and outer != id:
                raise RestoreFailed(
                    f"the job needs the ID {id}, which another process has taken. Without namespaces, "
                    "restore it in a fresh container in which nothing else starts"
                )
        self._restoring.outer_ids[id or outer] = outer
        return outer

    @staticmethod
    def _dismiss(process: Blank, parent: Blank) -> None:
        process.remote.last_call("exit_group", 0)
        parent.remote.call("wait4", process.inner, 0, _ALL_CHILDREN, 0)

    def end_zombies(self) -> None:
        for node in self._plan.nodes.values():
            if not node.threads:
                process = self._made[node.pid]
                thread.queue_name(process, process.pid, node.name)
                process.remote.queue("setresuid", node.uid, node.uid, node.uid, may_fail=True)
                process.remote.run()
                process.remote.end_with(node.status)

    def stop_the_stopped(self) -> None:
        """Injected calls still work in a stopped process. It stays stopped when it is released."""
        for node in self._plan.nodes.values():
            if node.unreported_continue:
                self._send(self._made[node.pid], signal.SIGSTOP)
                self._send(self._made[node.pid], signal.SIGCONT)
            elif node.stopped:
                process = self._made[node.pid]
                # The terminal's signals do not stop a process whose group has been orphaned.
                for number in (node.unreported_stop, signal.SIGSTOP):
                    if number and not tracer.is_stopped(process.pid):
                        self._send(process, number)
                if not node.unreported_stop and node.parent != OUTSIDE:
                    how = os.WSTOPPED | os.WNOHANG | _ALL_CHILDREN
                    self._made[node.parent].remote.call("waitid", os.P_PID, node.pid, 0, how, 0)

    @staticmethod
    def _send(process: Blank, number: int) -> None:
        if number != signal.SIGCONT:  # That one acts without being delivered.
            ptrace.set_signal_mask(process.pid, ALL_SIGNALS & ~(1 << number - 1))
        process.remote.call("kill", process.inner, number)
        # Each thread has to take part in a stop. The first to run starts it.
        for tid in [process.pid, *process.tids]:
            process.remote.call("getpid", tid=tid)
        ptrace.set_signal_mask(process.pid, ALL_SIGNALS)
