"""Who is whose child, and in which group and session; and the steps that make it so again.

A session can only be inherited, and a parent only be changed by its death. So some processes must be
forked before their parent's setsid, and some from a stand-in for a process that has ended.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from wpp_user.errors import Unsupported
from wpp_user.text import shown

# As a parent, the job's init. As a group or session, that of the supervisor.
OUTSIDE = 0


class Node(msgspec.Struct, omit_defaults=True):
    """A process, live or not. All IDs are those that the job sees."""

    pid: int
    name: bytes
    parent: int
    group: int
    session: int
    exit_signal: int
    threads: list[int] = []  # Its live threads. A zombie has none, and the main thread may be missing.
    status: int = 0  # The wait status of a zombie, or of a main thread that has exited.
    uid: int = 0  # Of a zombie.
    stopped: bool = False
    unreported_stop: int = 0  # The signal that stopped it, if its parent has not yet waited for that.
    unreported_continue: bool = False
    parent_thread: int = 0  # The thread whose child it is, unless that is the parent's first.

    def __str__(self) -> str:
        return f"{shown(self.name)} (PID {self.pid})"


class Fork(NamedTuple):
    """`creator` makes `pid`, a child of `parent`. That is the creator itself or one of its ancestors."""

    pid: int
    creator: int
    parent: int


class NewThread(NamedTuple):
    tid: int
    pid: int


class NewSession(NamedTuple):
    pid: int


class JoinGroup(NamedTuple):
    pid: int
    group: int


Step = Fork | NewThread | NewSession | JoinGroup


class Plan:
    """`steps` make the tree, in the order of the IDs where it can. `stand_ins` must then exit."""

    def __init__(self, nodes: list[Node]) -> None:
        self.nodes = {node.pid: node for node in nodes}
        self.steps: list[Step] = []
        self.stand_ins: list[int] = []
        self.parents = {node.pid: node.parent for node in nodes}
        self._children: dict[int, list[Node]] = {}
        self._members: dict[int, list[int]] = {}
        for node in sorted(nodes, key=lambda node: node.pid):
            self._children.setdefault(node.parent, []).append(node)
            self._members.setdefault(node.session, []).append(node.pid)
        self._sessions = {OUTSIDE: OUTSIDE}  # Of each process made so far.

        owners = {tid: node for node in nodes for tid in (node.pid, *node.threads)}
        for tid, node in sorted(owners.items()):
            self._make(node)
            if tid != node.pid:
                self.steps.append(NewThread(tid, node.pid))
        for node in nodes:
            if node.session == node.pid:
                self._begin_session(node.pid)
            if self._sessions[node.pid] != node.session:
                raise _impossible(node)
        self._form_groups()

    def ancestors(self, pid: int) -> Iterator[int]:
        while pid != OUTSIDE:
            pid = self.parents[pid]
            yield pid

    def _began_below(self, session: int, pid: int) -> bool:
        return session != OUTSIDE and all(pid in self.ancestors(member) for member in self._members[session])

    def _birth_session(self, node: Node) -> int | None:
        """The session that it must be forked in; None if any will do."""
        if node.session != node.pid:
            return node.session
        return next((session for _, session in self._early_children(node.pid)), None)

    def _early_children(self, leader: int) -> Iterator[tuple[Node, int]]:
        """Those that are in the session that the leader left."""
        for child in self._children.get(leader, []):
            session = self._birth_session(child)
            if session is not None and session != leader and not self._began_below(session, leader):
                yield child, session

    def _make(self, node: Node) -> None:
        if node.pid in self._sessions:
            return
        if node.parent != OUTSIDE:
            self._make(self.nodes[node.parent])
        session = self._birth_session(node)
        creator = node.parent if session is None else self._member(session, node)
        if node.pid in self._sessions:
            return
        if node.group != OUTSIDE and node.group not in self.parents:
            self._stand_in(node.group, creator)
        self._fork(node.pid, creator, node.parent)

    def _member(self, session: int, node: Node) -> int:
        """A process in that session from which `node` can be made."""
        parent = node.parent
        if session == parent != OUTSIDE:
            self._begin_session(parent)
        if self._sessions[parent] == session:
            return parent
        if session == OUTSIDE:
            raise _impossible(node)
        if session not in self.parents:
            self._stand_in(session, parent)
        if parent not in self.ancestors(session):
            raise _impossible(node)
        if session in self.nodes:
            self._make(self.nodes[session])
        self._begin_session(session)
        return session

    def _fork(self, pid: int, creator: int, parent: int) -> None:
        self.steps.append(Fork(pid, creator, parent))
        self._sessions[pid] = self._sessions[creator]

    def _stand_in(self, pid: int, parent: int) -> None:
        self.parents[pid] = parent
        self.stand_ins.append(pid)
        self._fork(pid, parent, parent)

    def _begin_session(self, leader: int) -> None:
        if self._sessions[leader] != leader:
            for child, _ in self._early_children(leader):
                self._make(child)
            self.steps.append(NewSession(leader))
            self._sessions[leader] = leader

    def _form_groups(self) -> None:
        groups = {node.group for node in self.nodes.values()} - {OUTSIDE}
        self.steps += [JoinGroup(group, group) for group in sorted(groups) if self._sessions[group] != group]
        # A group ends with its last member, so its founder leaves only after the others have joined.
        for node in sorted(self.nodes.values(), key=lambda node: node.pid in groups):
            if node.group == OUTSIDE:
                if node.pid in groups:
                    raise _impossible(node)
            elif self._sessions[node.group] != node.session:
                raise _impossible(node)
            elif node.group != node.pid:
                self.steps.append(JoinGroup(node.pid, node.group))


def _impossible(node: Node) -> Unsupported:
    return Unsupported(f"{node} is in a session or process group that could not be made again")
