"""One restore. Nothing of the program runs until all of it is back and every byte has been checked."""

from __future__ import annotations

import os
import resource
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from wpp_user.errors import RestoreFailed, WppError
from wpp_user.firmware import Region
from wpp_user.linux import arch, procfs, ptrace, tracer, vdso
from wpp_user.linux.namespaces import CLOCKS, Denied, Init
from wpp_user.linux.remote import Remote, RemoteError, put_back
from wpp_user.linux.syscalls import SET_DUMPABLE
from wpp_user.restore import check, pages
from wpp_user.restore.tree import TreeBuilder
from wpp_user.state import (
    credentials,
    image,
    interrupted,
    limits,
    memory,
    numa,
    prctl,
    process,
    signals,
    thread,
    timers,
)
from wpp_user.state import vdso as vdso_state
from wpp_user.state.context import Blank, Job, Policy, Restoring
from wpp_user.state.descriptors.restore import Placement
from wpp_user.state.files import FileRestore
from wpp_user.state.ptracer import Ptracers
from wpp_user.state.sleepers import Sleepers
from wpp_user.state.tree import Node
from wpp_user.text import explain
from wpp_user.tracking.spaces import AddressSpace, Spaces
from wpp_user.undo.restore import UndoRestore

_RESTORER_SIZE = 64 << 20
_VDSO_ROOM = 1 << 20
_INIT_LOCK_FD = 1
_SET_FILTER, _FOR_ALL_THREADS_AT_FULL_SPEED = 1, 5
_SET_NO_NEW_PRIVS = 38


class Restore:
    """`obstacles` changes nothing. What `build` makes is undone on leaving, unless `release` lets it run."""

    def __init__(self, job: Job, generation: int, saved: image.Image, policy: Policy) -> None:
        self._job, self._firmware = job, job.firmware
        self._firmware.restore_from_device(generation)
        self._image = saved
        self._on_failure, self._cleanup = ExitStack(), ExitStack()
        self._restoring = Restoring(job, policy, self._cleanup, self._on_failure)
        self.undo = UndoRestore(self._restoring, saved)
        self.files = FileRestore(self._restoring, self._image.files)
        self._descriptors = Placement(self._restoring, self._image.descriptors)
        self._warnings: list[str] = []

    def __enter__(self) -> Restore:
        return self

    def __exit__(self, *_: object) -> None:
        with self._on_failure:
            self._cleanup.close()

    def obstacles(self) -> list[str]:
        found = [
            *check.obstacles(self._image, isolated=self._job.isolated),
            *self.undo.obstacles(),
            *self.files.obstacles(),
            *self._descriptors.obstacles(),
        ]
        return list(dict.fromkeys(found))

    def build(self, lock: int, spaces: Spaces, seccomp_filter: bytes) -> Init:
        with _failing_clearly():
            self._init = self._start_init(lock)
            self.undo.rewind()
            self.files.prepare()
            tree = TreeBuilder(
                self._restoring, self._image.tree, self._on_birth, self._descriptors.start_session
            )
            tree.build()
            blanks = self._restoring.processes
            filled = {pid: self._fill(blank, spaces) for pid, blank in blanks.items()}
            tree.end_zombies()
            for pid, blank in blanks.items():
                self._set_up(blank, self._image.processes[pid])
            self._descriptors.place()
            tree.stop_the_stopped()
            for node in self._image.tree:
                if node.threads:
                    self._finish(blanks[node.pid], node, self._image.processes[node.pid], seccomp_filter)
                    spaces.adopt(blanks[node.pid].pid, blanks[node.pid].task, filled[node.pid])
            self._finish_init()
        return self._init

    def release(self) -> None:
        with _failing_clearly():
            for step in self._restoring.last_steps:
                step()
            self._cleanup.close()
            self.undo.record_anew()
        self._on_failure.pop_all()
        for warning in dict.fromkeys(self._warnings):
            self._job.warn(warning)
        self._init.begin()
        tracer.release(self._init.pid, for_good=True)
        for blank in self._restoring.processes.values():
            for tid in blank.tids:
                tracer.release(tid)

    def _regions(self, saved: process.ProcessState) -> list[Region]:
        return list(self._firmware.regions(saved.memory.space))

    def _start_init(self, lock: int) -> Init:
        job = self._job
        shifts = {
            name: then - time.clock_gettime_ns(CLOCKS[name]) for name, then in self._image.clocks.items()
        }
        with _stack_limit(
            max(each.limits[resource.RLIMIT_STACK][0] for each in self._image.processes.values())
        ):
            init = Init(lock, isolated=job.isolated, shifts=shifts if job.isolated else None)
        self._on_failure.callback(init.close)
        job.init = init.pid
        tracer.interrupt(init.pid)
        while not tracer.await_holds(1):
            pass
        self._init_state = ptrace.registers(init.pid), ptrace.signal_mask(init.pid)

        maps = procfs.maps(init.pid)
        taken = [(mapping.start, mapping.end) for mapping in maps]
        for saved in self._image.processes.values():
            taken += [(region.start, region.end) for region in self._regions(saved)]
            taken += [(piece.start, piece.end) for piece in saved.memory.vdso]
        remote = Remote(init.pid, vdso.find_gadget(init.pid, maps))
        remote.map_restorer(_RESTORER_SIZE, memory.free_address(taken, _RESTORER_SIZE + _VDSO_ROOM))
        limits.queue_widest(remote)
        remote.run()
        inner = 1 if job.isolated else init.pid
        sender = self._cleanup.enter_context(socket.socket(fileno=os.dup(init.channel.fileno())))
        self._restoring.init = Blank(init.pid, inner, b"wpp-init", [init.pid], remote, sender)
        self._blank_credentials = credentials.read(procfs.status(init.pid))
        return init

    def _on_birth(self, blank: Blank) -> None:
        blank.remote.queue("close", _INIT_LOCK_FD, may_fail=True)
        if self._job.isolated:
            blank.remote.run()
            return
        # Without capabilities, the only way to get /proc/PID/exe right is to execute that file.
        remote = blank.remote
        (number,) = blank.lend([self.files.open(self._image.processes[blank.inner].memory.executable)])
        remote.execute(number)
        remote.gadget = vdso.find_gadget(blank.pid, procfs.maps(blank.pid))
        remote.map_restorer(_RESTORER_SIZE, self._restoring.init.remote.start)

    def _fill(self, blank: Blank, spaces: Spaces) -> AddressSpace:
        saved = self._image.processes[blank.inner]
        remote, regions = blank.remote, self._regions(saved)
        parked = memory.clear(blank, remote.start + remote.size)
        prctl.queue(remote, blank.pid, prctl.BEFORE_PAGES, saved.settings)
        vdso_state.restore(blank, parked, saved.memory.vdso, self._image.machine.vdso)
        self._warn(blank, memory.map_regions(self.files, blank, regions))
        self._warn(blank, process.failures(numa.restore(remote, saved.memory.policies)))
        space = AddressSpace(self._job, saved.memory.space)
        self._on_failure.callback(space.writes.disarm)
        pages.load(self._firmware, blank, space, regions)
        pages.start_tracking(blank, space)
        executable = self.files.open(saved.memory.executable) if self._job.isolated else None
        memory.finish(blank, saved.memory, regions, executable)
        space.regions.begin(saved.memory.brk)
        if saved.memory.lock_future or prctl.MERGE_ALL in saved.settings:
            spaces.mistrust_calls(blank.pid)
        return space

    def _set_up(self, blank: Blank, saved: process.ProcessState) -> None:
        self._job.part(Ptracers).queue_restore(blank, saved.ptracer)
        self._warn(blank, process.set_up(blank, saved, self.files.open(saved.directory)))
        for each in saved.threads:
            thread.queue_name(blank, self._restoring.outer_ids[each.tid], each.name)
        blank.remote.run()
        timers.create(blank, saved.timers, self._restoring.outer_ids)

    def _finish(self, blank: Blank, node: Node, saved: process.ProcessState, seccomp_filter: bytes) -> None:
        remote = blank.remote
        threads = {self._restoring.outer_ids[each.tid]: each for each in saved.threads}
        if blank.pid not in threads:
            thread.queue_name(blank, blank.pid, node.name)
        signals.queue_actions(blank, saved.actions)
        signals.queue_shared(blank, saved.pending)
        self._queue_filter(blank, seccomp_filter)
        remote.run()
        # A thread may have a priority or waiting signals that its present limits would not allow.
        optional = [call for tid, each in threads.items() for call in thread.queue_state(blank, tid, each)]
        remote.run()

        lowered = limits.queue(remote, saved.limits)
        for tid in blank.tids:
            wanted = threads.get(tid, saved.threads[0]).credentials
            credentials.queue(blank, tid, self._within_reach(wanted), self._blank_credentials)
        for tid, each in threads.items():
            prctl.queue(remote, tid, prctl.THREAD, each.settings)
        remote.run()
        timers.queue_start(blank, saved.timers)
        prctl.queue(remote, blank.pid, prctl.PROCESS, saved.settings)
        remote.run()
        self._warn(blank, [*lowered(), *process.failures(optional)])

        registers = {tid: interrupted.resume(remote, tid, t.registers, t.slept) for tid, t in threads.items()}
        remote.unmap_restorer()
        # Last, since it may put the process's memory out of reach.
        remote.call("prctl", SET_DUMPABLE, saved.dumpable)
        if blank.pid not in threads:
            blank.tids.remove(blank.pid)
            remote.exit_main_thread(os.WEXITSTATUS(node.status))
        for tid, each in threads.items():
            thread.load_registers(tid, each, registers[tid], self._image.machine.vector_layout)
            if each.slept:
                self._job.part(Sleepers).restored(tid, each.slept)

    def _within_reach(self, saved: credentials.Credentials) -> credentials.Credentials:
        """What a thread could do in a user namespace of its own, it must not be able to do outside one."""
        if self._image.own_users and not self._init.own_users:
            saved.inheritable = saved.permitted = saved.effective = saved.ambient = 0
        return saved

    def _queue_filter(self, blank: Blank, program: bytes) -> None:
        if program:
            remote = blank.remote
            if not self._job.isolated:
                remote.queue("prctl", _SET_NO_NEW_PRIVS, 1)
            header = struct.pack("HP", len(program) // 8, remote.buffer(program).address)
            remote.queue(
                "seccomp", _SET_FILTER, _FOR_ALL_THREADS_AT_FULL_SPEED, header, what="install the filter"
            )

    def _finish_init(self) -> None:
        blank = self._restoring.init
        remote = blank.remote
        if self._job.isolated:
            with suppress(RemoteError):
                remote.write_file(b"/proc/sys/kernel/ns_last_pid", b"%d" % self._image.last_id)
        if self._init.own_users:
            credentials.queue_capabilities(blank, blank.pid, 0, 0, 0)
        remote.run()
        remote.unmap_restorer()
        put_back(blank.pid, *self._init_state)

    def _warn(self, blank: Blank, complaints: list[str]) -> None:
        self._warnings += [f"{blank}: {complaint}" for complaint in complaints]


@contextmanager
def _failing_clearly() -> Iterator[None]:
    try:
        yield
    except (WppError, Denied):
        raise
    except Exception as error:
        raise RestoreFailed(explain(error)) from error


@contextmanager
def _stack_limit(size: int) -> Iterator[None]:
    """execve leaves the stack as much room as this limit asks for, and no later call changes that."""
    before = resource.getrlimit(resource.RLIMIT_STACK)
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_STACK, (arch.signed(size), before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_STACK, before)
