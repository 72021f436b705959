"""Makes this process a store's supervisor: the lock, the control socket, the signals and the firmware."""

from __future__ import annotations

import os
import resource
import time
from contextlib import suppress

from wpp_user.control import client
from wpp_user.control.address import Owner
from wpp_user.control.server import Server
from wpp_user.directory import FINISHED, LOG, Directory
from wpp_user.errors import FAILED, AlreadyRunning, NoSave, StoreError
from wpp_user.firmware import Backend, Firmware
from wpp_user.integrations import notify
from wpp_user.linux import fds, procfs, tracer
from wpp_user.options import Options
from wpp_user.results import Listener
from wpp_user.state.context import Job
from wpp_user.state.descriptors.terminal import Terminal
from wpp_user.state.files.disks import Disks
from wpp_user.state.ptracer import Ptracers
from wpp_user.state.streams import Streams
from wpp_user.supervisor import relay, storage
from wpp_user.supervisor.heartbeat import Heartbeat
from wpp_user.text import shown
from wpp_user.undo.gate import Gate

# Freeing a terabyte takes about this long.
_WAIT_FOR_THE_END = 120.0
_USUAL_DESCRIPTORS = 1024


def take_lock(directory: Directory) -> int:
    """Waits for a job that has been persisted or killed and is still giving back its memory."""
    deadline = time.monotonic() + _WAIT_FOR_THE_END
    while (lock := directory.try_lock()) is None:
        owner = Owner.of(directory)
        if owner and not owner.is_here:
            raise AlreadyRunning(f"{directory} is running on {shown(owner.host)}; persist it there first")
        if client.is_running(directory) or time.monotonic() > deadline:
            # It may have ended between the two looks.
            if (lock := directory.try_lock()) is not None:
                break
            raise AlreadyRunning(
                f"{directory} is already running"
                + (f" (supervisor PID {owner.pid})" if owner else "")
                + "; persist it first, or name another job with --name"
            )
        time.sleep(0.002)
    return lock


def detach() -> tuple[int | None, int]:
    """Forks. The parent gets an exit status once the job runs or cannot; the child gets a pipe to say so."""
    read_end, write_end = os.pipe()
    if child := os.fork():
        os.close(write_end)
        return 0 if os.read(read_end, 1) else _status_of(child), -1
    os.close(read_end)
    os.setsid()
    if os.isatty(0):
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    return None, write_end


def _status_of(child: int) -> int:
    with suppress(ChildProcessError):
        if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) > 0:
            return code
    return FAILED


class Post:
    """All that a supervisor holds before it has a job. It lasts until the process ends."""

    job: Job

    def __init__(self, directory: Directory, lock: int, listener: Listener, ready_pipe: int) -> None:
        self.directory, self.listener, self._ready_pipe = directory, listener, ready_pipe
        self.detached = ready_pipe >= 0
        self.lock = lock
        owner = Owner.new()
        self.server = Server(owner.address(directory))
        try:
            owner.write(lock)
        except OSError as error:
            raise StoreError(
                f"cannot write to {directory}: {error.strerror}; see to its disk, or use --store"
            ) from None
        self.signals, self.inherited_signals = relay.take_over()
        self._streams = Streams()
        if self._streams.has_peer(0):
            self._streams.input.watch(0)
        fds.make_room(_USUAL_DESCRIPTORS)
        self.heartbeat = Heartbeat(lambda: self.job.firmware.progress())

    def open_saves(self, backend: Backend, device: bytes | None = None) -> None:
        if not (firmware := storage.open_saves(self.directory, backend, device)):
            raise NoSave(f"{self.directory} holds no save; start the job with wpp-run")
        self.use(firmware, backend)

    def use(self, firmware: Firmware, backend: Backend) -> None:
        self._backend = backend
        self.job = Job(firmware, self.directory.path, self._streams, self.listener.warn)
        self.terminal = self.job.part(Terminal)
        self.job.part(Disks)

    def start_over(self, backend: Backend) -> Firmware:
        """Forgets what an earlier attempt at a restore has left in `job`."""
        if backend == self._backend:
            self.use(self.job.firmware, backend)
        else:
            self.job.firmware.close()
            self.open_saves(backend)
        return self.job.firmware

    def prepare_tracing(self, options: Options) -> bytes:
        """Returns the job's seccomp filter."""
        intercept = options.track == "intercept"
        tracer.start(intercept=intercept)
        program = tracer.seccomp_filter(intercept=intercept, deny_io_uring=not options.allow_io_uring)
        self.job.filters = procfs.status("self").number("Seccomp_filters") + bool(program)
        self.job.part(Ptracers).seen = intercept
        self.job.firmware.keep = options.keep
        self.job.part(Gate).start(options)
        return program

    def announce(self) -> None:
        """The job runs."""
        self._streams.let_go()
        for notice in self._streams.notices:
            self.listener.inform(notice)
        self._streams.input.keep_looking(self.job.warn_once)
        notify.ready()
        if self.detached:
            with suppress(OSError):
                flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NOFOLLOW
                os.dup2(os.open(self.directory.file(LOG), flags, 0o600), 2)
            with suppress(BrokenPipeError):
                os.write(self._ready_pipe, b".")
            os.close(self._ready_pipe)

    def conclude(self, code: int) -> None:
        """The job has ended by itself."""
        self.terminal.give_back(tidy=False)
        self._streams.input.look(self.job.warn_once)
        firmware = self.job.firmware
        try:
            can_go_back = bool(firmware.generations() or self.job.part(Gate).recorder)
            if code == 0:
                if can_go_back:
                    # Else a power cut could leave a job that has finished, without its results.
                    self.job.part(Disks).sync_written()
                self.directory.write(FINISHED, b"", durable=can_go_back)
            if not firmware.generations():
                firmware.discard()
                self.directory.remove_undo_record()
        except (OSError, StoreError) as error:
            self.listener.warn(f"cannot note in {self.directory} that the job has ended: {error}")


def widen_descriptor_limit() -> None:
    """A save holds a copy of each of the job's descriptors."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
