"""Takes the triggers in turn. All that are waiting when a save begins are answered by that save."""

from __future__ import annotations

import gc
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from wpp_user.control.server import Client
from wpp_user.errors import NotRunning, SaveFailed, WppError
from wpp_user.firmware import Generation
from wpp_user.linux import procfs
from wpp_user.persist.subject import Subject
from wpp_user.results import Listener, Saved
from wpp_user.supervisor.heartbeat import Heartbeat
from wpp_user.supervisor.relay import Relay
from wpp_user.supervisor.worker import Worker

if TYPE_CHECKING:
    from wpp_user.persist.save import Save


@dataclass
class Request:
    persist: bool
    client: Client | None = None  # Without one, a failure is reported to the user.
    began: float = field(default_factory=time.monotonic)


class Saves:
    def __init__(
        self,
        subject: Subject,
        worker: Worker,
        relay: Relay,
        listener: Listener,
        heartbeat: Heartbeat,
        on_saved: Callable[[Save], None],
    ) -> None:
        self._subject, self._worker, self._relay = subject, worker, relay
        self._listener, self._heartbeat, self._on_saved = listener, heartbeat, on_saved
        self._last_complaint = ""
        self.committing = False

    def _begin(self, requests: list[Request], scope: ExitStack) -> Save:
        from wpp_user.persist.save import Save

        def report(done: int, total: int) -> None:
            for request in requests:
                if request.client:
                    request.client.progress(done, total)

        gc.disable()
        scope.callback(gc.enable)
        scope.enter_context(self._heartbeat.beating(report))
        return Save(self._subject, min(request.began for request in requests))

    def snapshot(self, requests: list[Request]) -> None:
        """Returns when the job runs again; the worker commits."""
        scope = ExitStack()
        save = self._begin(requests, scope)
        committed: list[Generation] = []

        def finish(error: Exception | None) -> None:
            self.committing = False
            scope.close()
            if error:
                self._fail(requests, error)
            else:
                self._answer(requests, _summary(save, committed[0]))
                self._conclude(save)

        try:
            save.capture(last=False)
            save.resume()
        except WppError as error:
            finish(error)
        else:
            self.committing = True
            self._worker.start(lambda: committed.append(save.commit()), finish)

    def persist(self, requests: list[Request], on_durable: Callable[[], None]) -> Saved | None:
        """`on_durable` may add to `requests`. If the save fails, the job runs on."""
        try:
            with ExitStack() as scope:
                save = self._begin(requests, scope)
                scope.enter_context(self._listener.working("saving", self._subject.job.firmware.progress))
                save.capture(last=True)
                saved = _summary(save, save.commit())
        except WppError as error:
            self._fail(requests, error)
            self._relay.give_up_triggers()
            return None
        on_durable()
        # The answer goes first: once killed, the job takes the processor to free its memory.
        self._answer(requests, saved)
        save.kill()
        self._conclude(save)
        return saved

    def _conclude(self, save: Save) -> None:
        self._last_complaint = ""
        save.conclude()
        self._on_saved(save)

    @staticmethod
    def _answer(requests: list[Request], saved: Saved) -> None:
        for request in requests:
            if request.client:
                request.client.succeed(saved._asdict())

    def _fail(self, requests: list[Request], error: Exception) -> None:
        from wpp_user.persist.selfcheck import CheckFailed

        if isinstance(error, CheckFailed):
            self._fail_check(requests, error)
            return
        if self._job_has_ended():
            for request in requests:
                if request.client:
                    request.client.fail(NotRunning("the job ended before it could be saved"))
            return
        kind = type(error) if isinstance(error, WppError) else SaveFailed
        message = (
            f"cannot save the job: {str(error).rstrip('.')}. It runs on, and earlier saves are untouched."
        )
        for request in requests:
            if request.client:
                request.client.fail(kind(message))
            # --every would repeat itself.
            elif message != self._last_complaint or request.persist:
                self._last_complaint = message
                self._listener.warn(message)

    def _fail_check(self, requests: list[Request], error: SaveFailed) -> None:
        message = (
            f"{error}. Do not restore that generation. The job runs on, and its next save copies everything."
        )
        self._subject.spaces.reset()
        self._listener.warn(message)
        for request in requests:
            if request.client:
                request.client.fail(SaveFailed(message))

    def _job_has_ended(self) -> bool:
        from wpp_user.persist import freeze

        try:
            processes = procfs.descendants(self._subject.job.init)
        except procfs.GONE:
            return True
        return all(freeze.is_ending(tid) for tids in processes.values() for tid in tids)


def _summary(save: Save, generation: Generation) -> Saved:
    return Saved(
        generation.number, sum(save.phases.values()), generation.stored_bytes, generation.written_bytes
    )
