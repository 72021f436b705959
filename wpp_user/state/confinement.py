"""Refuses a process that set itself apart in a way that a restore would silently undo."""

from __future__ import annotations

import errno
import os
import select
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cmp_to_key
from itertools import pairwise

from wpp_user.errors import Unsupported
from wpp_user.linux import procfs
from wpp_user.linux.remote import RemoteError
from wpp_user.linux.syscalls import KCMP_FILES, KCMP_FS, KCMP_VM, kcmp, read_memory, write_memory
from wpp_user.state import seccomp
from wpp_user.state.context import Frozen, Job, Process
from wpp_user.text import shown

# What a thread can leave by itself comes first.
_OF_THREAD = {"net": "network", "mnt": "mount", "ipc": "IPC", "uts": "UTS", "cgroup": "cgroup"}
_OF_PROCESS = {"user": "user", "pid_for_children": "PID", "time_for_children": "time"}
_SHAREABLE = {KCMP_VM: "memory", KCMP_FILES: "descriptor table", KCMP_FS: "working directory"}
_CAP_SYS_PTRACE, _CAP_SYS_ADMIN = 1 << 19, 1 << 21

filter_blockers = seccomp.blockers


class Surroundings:
    """What a process of the job has that has not moved: the same as init."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self.namespaces: dict[str, bytes] = {}
        for name in _OF_THREAD | _OF_PROCESS:
            with suppress(FileNotFoundError):
                self.namespaces[name] = procfs.link(job.init, f"ns/{name}")
        self.address_mask = procfs.status(job.init).get("untag_mask")
        self.root = procfs.link(job.init, "root")
        self._mount_changes = select.poll()
        self._mount_changes.register(os.open(f"/proc/{job.init}/mountinfo", os.O_RDONLY), select.POLLPRI)
        self._own_mounts = self._find_own_mounts()

    def _find_own_mounts(self) -> list[bytes]:
        def points(pid: int | str) -> set[tuple[bytes, bytes]]:
            lines = (line.split() for line in procfs.read(pid, "mountinfo").splitlines())
            return {(words[4], words[2]) for words in lines if not (words[4] + b"/").startswith(b"/proc/")}

        return sorted(point for point, _ in points(self._job.init) - points("self"))

    def own_mounts(self) -> list[bytes]:
        if self._own_mounts or self._mount_changes.poll(0):
            self._own_mounts = self._find_own_mounts()
        return self._own_mounts


def process_blockers(job: Job, process: Process, status: procfs.Fields) -> Iterator[str]:
    usual = job.part(Surroundings)
    privileged = status.number("CapPrm", 16) & _CAP_SYS_ADMIN
    for tid in process.tids if privileged else process.tids[:1]:
        for name, label in (_OF_THREAD | _OF_PROCESS if tid == process.task else _OF_THREAD).items():
            try:
                if name in usual.namespaces and procfs.link(tid, f"ns/{name}") != usual.namespaces[name]:
                    yield f"{process} has a {label} namespace of its own"
            except FileNotFoundError:
                if name == "pid_for_children" and os.path.exists(f"/proc/{tid}/ns/pid"):
                    yield f"{process} has a {label} namespace of its own"
    if status.get("untag_mask") != usual.address_mask:
        yield f"{process} keeps tags in its pointers (linear address masking)"
    if (root := procfs.link(process.task, "root")) != usual.root:
        yield f"{process} has changed its root directory to {shown(root)}"


def job_blockers(job: Job) -> Iterator[str]:
    # Only root's job can mount anything; and without isolation its mounts are everybody's.
    if job.isolated and not os.geteuid():
        yield from (f"the job has mounted {shown(point)}" for point in job.part(Surroundings).own_mounts())


def sharing_blockers(processes: list[Frozen]) -> Iterator[str]:
    """Threads are restored sharing everything, and processes sharing nothing."""
    try:
        for kind, what in _SHAREABLE.items():
            for process in processes:
                if kind != KCMP_VM and any(kcmp(kind, process.task, tid) for tid in process.tids[1:]):
                    yield f"a thread of {process} has its own {what}"
            if twins := find_twins(kind, [process.task for process in processes]):
                first, second = (next(p for p in processes if p.task == task) for task in twins[:2])
                yield f"{first} and {second} share their {what} without being threads"
    except PermissionError:  # Docker's default profile denies kcmp.
        for first, second in _sharing_memory(processes):
            yield f"{first} and {second} share their memory without being threads"
        if len(processes) > 1:
            yield from _sharing_by_marks(processes)


def _sharing_by_marks(processes: list[Frozen]) -> list[str]:
    """Each in turn takes a descriptor and changes its umask. One that shares them finds that done already."""
    found = []
    taken = {p: set(map(int, os.listdir(f"/proc/{p.task}/fd"))) for p in processes}
    with ExitStack() as undo:
        for process in processes:
            remote, umask = process.remote, process.status.number("Umask", 8)
            undo.callback(remote.call, "umask", umask)
            if remote.call("umask", umask ^ 1) != umask:
                found.append(f"{process} shares its working directory with another process")
            with suppress(RemoteError):  # It may be at its limit.
                number = remote.call("eventfd2", 0, 0)
                undo.callback(remote.call, "close", number)
                if not taken[process].issuperset(range(number)):
                    found.append(f"{process} shares its descriptor table with another process")
    return found


def _sharing_memory(processes: list[Frozen]) -> list[tuple[Frozen, Frozen]]:
    """Each gets a mark of its own on its stack for a moment. One that then shows another's shares it."""
    marked: dict[bytes, Frozen] = {}
    with ExitStack() as undo:
        for process in processes:
            place, mark = (process.task, process.stat[procfs.Stat.START_STACK]), b"%8d" % process.task
            with suppress(OSError):
                before = read_memory(*place, len(mark))
                write_memory(*place, mark)
                undo.callback(write_memory, *place, before)
                marked[mark] = process
        shown_by = {
            p: bytes(read_memory(p.task, p.stat[procfs.Stat.START_STACK], 8)) for p in marked.values()
        }
    return [(process, marked[mark]) for process, mark in shown_by.items() if marked[mark] is not process]


def find_twins(kind: int, tasks: list[int]) -> list[int]:
    """The tasks that share a kernel object with another, next to each other."""

    def compare(task: int, other: int) -> int:
        return (0, -1, 1)[kcmp(kind, task, other)]

    ordered = sorted(tasks, key=cmp_to_key(compare))
    return [task for pair in pairwise(ordered) if not kcmp(kind, *pair) for task in pair]


def _could_have_landlock(status: procfs.Fields) -> bool:
    return bool(status.number("NoNewPrivs") or status.number("CapPrm", 16) & _CAP_SYS_ADMIN)


def _may_look_at(init: procfs.Fields, status: procfs.Fields) -> bool:
    held = status.number("CapEff", 16)
    alike = all(status.get(ids) == init.get(ids) for ids in ("Uid", "Gid"))
    return bool(held & _CAP_SYS_PTRACE or (alike and not init.number("CapPrm", 16) & ~held))


def may_hide_landlock(job: Job, process: Frozen) -> bool:
    """Whether it has set no_new_privs itself, as Landlock asks, and `ask_landlock` cannot tell."""
    suspects = [thread.status for thread in process.threads if thread.status.number("NoNewPrivs")]
    if not suspects or not job.isolated:
        return False
    init = procfs.status(job.init)
    return not init.number("NoNewPrivs") and not all(_may_look_at(init, status) for status in suspects)


def ask_landlock(job: Job, process: Frozen) -> Callable[[], None]:
    """/proc does not show Landlock. But it keeps a thread from looking at init, as it otherwise could."""
    suspects = [thread for thread in process.threads if _could_have_landlock(thread.status)]
    looks = []
    if suspects:
        init = procfs.status(job.init)
        target = init.numbers("NSpid")[-1]
        for thread in suspects:
            if _may_look_at(init, thread.status):
                process.remote.make_room()
                out = process.remote.buffer(8)
                looks.append(
                    process.remote.queue("get_robust_list", target, out, out, tid=thread.tid, may_fail=True)
                )

    def answer() -> None:
        if any(look.result == -errno.EPERM for look in looks):
            raise Unsupported(f"{process} has confined itself with Landlock")

    return answer
