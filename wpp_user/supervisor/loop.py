"""The supervisor's event loop. Its thread is the tracer; slow work goes to the worker."""

from __future__ import annotations

import gc
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from wpp_user.control import triggers
from wpp_user.control.server import Client
from wpp_user.errors import PERSISTED, NotRunning, UsageError, WppError
from wpp_user.linux import tracer
from wpp_user.linux.namespaces import Init
from wpp_user.linux.tracer import EventKind
from wpp_user.options import Options
from wpp_user.persist.subject import Subject
from wpp_user.results import Saved
from wpp_user.state.origin import Origin
from wpp_user.supervisor.fifo import TriggerFifo
from wpp_user.supervisor.hooks import Hooks
from wpp_user.supervisor.post import Post
from wpp_user.supervisor.relay import Relay
from wpp_user.supervisor.saves import Request, Saves
from wpp_user.supervisor.worker import Worker
from wpp_user.text import duration, explain
from wpp_user.tracking.spaces import Spaces
from wpp_user.undo.gate import Gate

if TYPE_CHECKING:
    from wpp_user.persist.save import Save
    from wpp_user.supervisor.drain import Drain
    from wpp_user.undo.recorder import Recorder

# A program that ends sooner does not pay for what only a save needs.
_WARM_UP_AFTER = 0.05
_PAUSE_AFTER_FAULT = 0.01
_NEVER = float("inf")


def _warm_up() -> None:
    """Loads and works out ahead what a trigger would otherwise wait for."""
    import wpp_user.persist.save
    import wpp_user.supervisor.drain
    import wpp_user.supervisor.status  # noqa: F401
    from wpp_user.linux import arch, aside
    from wpp_user.state import machine
    from wpp_user.tracking import writes

    arch.syscall_number("mmap")
    aside.keep_ready(2)  # For the pages, and for one disk.
    machine.capture()
    writes.method()
    gc.collect()
    gc.freeze()


class Supervisor:
    def __init__(self, post: Post, init: Init, spaces: Spaces, origin: Origin, options: Options) -> None:
        self._post, self._init, self._spaces, self._origin, self._options = (
            post,
            init,
            spaces,
            origin,
            options,
        )
        self._firmware, self._warn = post.job.firmware, post.listener.warn
        self._hooks = Hooks(post.directory, self._warn)
        self._relay = Relay(
            post.signals, init, origin, options.persist_on, foreground=not post.detached, warn=self._warn
        )
        self._worker = Worker()
        self._gate = post.job.part(Gate)
        subject = Subject(
            post.job,
            init,
            spaces,
            origin,
            options,
            self._catch_up,
            lambda: self._relay.received,
            lambda: bool(self._relay.suspended),
        )
        self._saves = Saves(subject, self._worker, self._relay, post.listener, post.heartbeat, self._on_saved)
        self._drain: Drain | None = None
        self._requests: list[Request] = []
        self._chores: list[Callable[[], None]] = []  # What needs the firmware to itself.
        self._warm_up_at = time.monotonic() + _WARM_UP_AFTER
        self._next_snapshot = time.monotonic() + (options.every or _NEVER)
        self._ended = self.persisted = self._is_preparing = False
        self._sources = {
            post.signals: self._on_signals,
            post.server.fileno(): self._on_clients,
            init.channel.fileno(): self._catch_up,
            self._worker.fd: self._worker.collect,
            self._gate.fd: self._gate.on_wake,
        }
        post.server.listen_in(post.directory)
        self._fifo: TriggerFifo | None = None
        try:
            self._fifo = TriggerFifo(post.directory)
            self._sources[self._fifo.fd] = self._on_fifo
        except OSError as error:
            self._warn(f"triggers cannot come through a FIFO here: {explain(error)}")

    def run(self) -> int:
        """Returns the exit code of the job's first process (negative for a signal), or PERSISTED."""
        # The worker must give way at once when a trigger comes.
        sys.setswitchinterval(0.0005)
        try:
            while not self._ended:
                try:
                    self._turn()
                except Exception as error:
                    # The job would end with its supervisor, so no fault of wpp's may end this loop.
                    self._post.job.warn_once(f"the job runs on after this: {explain(error)}")
                    tracer.serve([], _PAUSE_AFTER_FAULT)
        finally:
            self._wind_up()
        if self.persisted:
            return PERSISTED
        if self._origin.first_status is None:
            raise WppError("the job's init was killed, and the job with it")
        return os.waitstatus_to_exitcode(self._origin.first_status)

    def _turn(self) -> None:
        wait = self._deadline() - time.monotonic()
        ready = tracer.serve(list(self._sources), None if wait == _NEVER else wait)
        self._catch_up()
        for fd in ready:
            self._sources[fd]()
        if not self._ended:
            self._advance()

    def tell_of_restore(self, generation: int, away: float) -> None:
        if number := self._options.restore_signal:
            self._relay.pass_on(number)
        if command := self._options.after_restore:
            self._hooks.start("--after-restore", command, generation, away)

    def close(self) -> None:
        """Returns when nothing of the job is left."""
        self._init.close()

    def _wind_up(self) -> None:
        self._post.server.stop_listening()
        if self._fifo:
            self._fifo.close()
        # Half-done imports are of no use now, and nothing has been written yet.
        if self._drain:
            self._stop_worker()
        self._on_clients()
        for request in self._requests:
            if request.client:
                request.client.fail(NotRunning("the job ended before it could be saved"))

    def _deadline(self) -> float:
        soonest = min(self._relay.deadline(), self._gate.deadline())
        if self._worker.busy or (self._is_preparing and self._recorder().is_preparing):
            return soonest
        if self._requests or self._chores:
            return 0.0
        next_round = self._drain.next_round if self._drain else self._warm_up_at
        return min(soonest, self._next_snapshot, next_round)

    # What happens

    def _catch_up(self) -> None:
        for event in tracer.events():
            if event.kind == EventKind.SIGNAL:
                self._relay.on_parked(event.tid)
            elif event.kind in (EventKind.FILE_CALL, EventKind.FILE_DONE):
                self._gate.on_event(event)
            elif event.kind == EventKind.USERFAULTFD:
                self._chores.append(lambda e=event: self._yield_userfaultfd(e))  # type: ignore[misc]
            elif event.kind == EventKind.GONE and event.pid == self._init.pid:
                self._ended, self._init.pid = True, 0
            else:
                self._spaces.on_event(event)
                if event.kind in (EventKind.EXEC, EventKind.GONE):
                    self._gate.on_event(event)
                if event.kind == EventKind.GONE:
                    self._hooks.on_end(event.pid, event.result)
        self._gate.admit_calls()
        self._init.receive()
        while self._init.reports:
            pid, status = self._init.reports.pop(0)
            if pid == self._origin.first_pid and self._origin.first_status is None:
                self._relay.on_first_process(status)
                if os.WIFEXITED(status) or os.WIFSIGNALED(status):
                    self._origin.first_status = status

    def _yield_userfaultfd(self, event: tracer.Event) -> None:
        self._spaces.yield_userfaultfd(event.pid)
        tracer.unpark(event.tid)

    def _on_signals(self) -> None:
        received = self._relay.read()
        if signal.SIGCONT in received:
            self._post.terminal.take()
        if not received.isdisjoint(self._options.persist_on):
            self._requests.append(Request(persist=True))

    def _on_fifo(self) -> None:
        for word in self._fifo.read() if self._fifo else ():
            try:
                self._trigger(triggers.parse(word), None)
            except UsageError as error:
                self._warn(str(error))

    def _on_clients(self) -> None:
        for client, request in self._post.server.requests():
            try:
                self._serve(client, request)
            except Exception as error:
                client.fail(error if isinstance(error, WppError) else WppError(explain(error)))

    def _serve(self, client: Client, request: dict[str, Any]) -> None:
        command = str(request.get("command"))
        if command not in ("status", "urgent"):
            self._trigger(triggers.parse(command), client)
            return
        if self._ended:
            raise NotRunning("the job has just ended")
        drain = self._warm()
        if command == "urgent":
            drain.urgent, drain.next_round = bool(request.get("on")), 0.0
            client.succeed({})
        else:
            from wpp_user.supervisor.status import report

            client.succeed(report(self._post, drain, self._origin, self._options))

    def _trigger(self, trigger: str, client: Client | None) -> None:
        def chore() -> None:
            try:
                if trigger == triggers.RESET:
                    self._spaces.reset()
                else:
                    self._firmware.debug(int(trigger), self._warn)
            except WppError as error:
                client.fail(error) if client else self._warn(str(error))
            else:
                if client:
                    client.succeed({})

        if trigger in (triggers.PERSIST, triggers.SNAPSHOT):
            self._requests.append(Request(trigger == triggers.PERSIST, client))
        else:
            self._chores.append(chore)

    # What is to be done

    def _advance(self) -> None:
        now = time.monotonic()
        if now >= self._next_snapshot and not self._saves.committing:
            self._next_snapshot = _NEVER
            self._requests.append(Request(persist=False))
        if (self._requests or self._chores) and not self._saves.committing:
            self._warm()
            self._stop_worker()
            while self._chores:
                self._chores.pop(0)()
            if self._requests and self._is_ready_to_save():
                self._save()
        elif not self._worker.busy:
            if not self._drain and now >= self._warm_up_at:
                self._worker.start(_warm_up, self._start_drain)
            elif self._drain and now >= self._drain.next_round:
                self._start_round(self._drain)
        if not self._ended:
            self._gate.advance()
        self._relay.advance(idle=not (self._saves.committing or self._requests or self._ended))

    def _warm(self) -> Drain:
        if not self._drain:
            self._worker.collect()
        if not self._drain:
            self._start_drain(None)
        assert self._drain
        return self._drain

    def _start_drain(self, _: Exception | None) -> None:
        from wpp_user.supervisor.drain import Drain

        with suppress(OSError):
            self._post.directory.sync()
        self._drain = Drain(self._post.job, self._spaces, self._options)

    def _start_round(self, drain: Drain) -> None:
        def done(error: Exception | None) -> None:
            if error and not isinstance(error, FileNotFoundError | ProcessLookupError):
                self._post.job.warn_once(f"writing ahead failed, so a save may take longer: {explain(error)}")

        try:
            if self._options.every or self._gate.recorder:
                self._recorder().copy_ahead()
            self._worker.start(drain.prepare(), done)
        except Exception as error:
            done(error)

    def _stop_worker(self) -> None:
        if self._worker.busy and self._drain:
            self._drain.stopping = True
            self._firmware.interrupt()
            self._worker.collect()
            self._firmware.interrupt(False)
            self._drain.stopping = False

    def _recorder(self) -> Recorder:
        from wpp_user.undo.recorder import Recorder

        return self._post.job.part(Recorder)

    def _is_ready_to_save(self) -> bool:
        """A snapshot waits while the job's large files are read. A persist needs no copy of them."""
        if any(request.persist for request in self._requests):
            return True
        if not self._is_preparing:
            self._is_preparing = True
            self._recorder().prepare_snapshot()
        return not self._recorder().is_preparing

    def _save(self) -> None:
        requests, self._requests, self._is_preparing = self._requests, [], False
        if not any(request.persist for request in requests):
            self._saves.snapshot(requests)
        elif saved := self._persist(requests):
            self._ended = self.persisted = True
            self._post.terminal.give_back()
            self._post.listener.persisted(saved)
        if self._options.every:
            self._next_snapshot = time.monotonic() + self._options.every

    def _persist(self, requests: list[Request]) -> Saved | None:
        if command := self._options.before_persist:
            coming = max((generation.number for generation in self._firmware.generations()), default=0) + 1
            pid = self._hooks.start("--before-persist", command, coming, 0)
            self._hooks.wait(pid, self._options.hook_timeout, self._catch_up)

        def on_durable() -> None:
            self._ended = True
            self._post.server.stop_listening()
            self._on_clients()
            requests.extend(self._requests)
            self._requests.clear()

        return self._saves.persist(requests, on_durable)

    def _on_saved(self, save: Save) -> None:
        if self._drain:
            self._drain.timed_overhead = save.overhead()
        self._post.listener.note(
            "saved: " + ", ".join(f"{name} {duration(t)}" for name, t in save.phases.items())
        )
