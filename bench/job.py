"""Runs programs with and without wpp, and times wpp's saves from outside."""

import io
import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any, NamedTuple

from bench.results import Phases
from bench.run import BenchError, Run
from tests import support
from wpp_user import api
from wpp_user.control.client import Connection, Hangup
from wpp_user.directory import Directory

Words = Sequence[object]
NATIVE, WPP = "native", "wpp"

_PATIENCE = 300


class Save(NamedTuple):
    seconds: float
    phases: Phases
    stored_bytes: int
    written_bytes: int


def program(name: str) -> Path:
    return Path(support.compile_c(Path(__file__).resolve().parent / "programs" / f"{name}.c"))


class Job(support.Job):
    """The tests' job, with its data on the disk that is measured."""

    process: Any  # The latest command that runs the program, with or without wpp.

    def __init__(self, run: Run) -> None:
        super().__init__()
        self._sizes = run.sizes
        self.data = Path(tempfile.mkdtemp(dir=run.directory))
        self.store = self.data / "store"
        self.env["WPP_STORE"] = str(self.store)
        self.api = api.Job(self.store)

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, *error: object) -> None:
        # Closing prints the job's output, which is of use only after a failure.
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as complaints:
            self.close()
        shutil.rmtree(self.data)
        os.sync()  # Or the next contestant's fsync would pay for the removal.
        if error[0]:
            os.write(2, complaints.getvalue().encode())

    def launch(self, argv: Words, contestant: str = WPP, options: Words = (), **popen: Any) -> None:
        if contestant == NATIVE:
            self.process = self.spawn(*argv, **{"stdout": subprocess.DEVNULL} | popen)
        else:
            self.run(argv, options, **popen)

    def complete(self, argv: Words, contestant: str, options: Words = ()) -> tuple[float, bytes]:
        """Runs a program to its end. Returns the time of the whole command, and its output."""
        began = time.perf_counter()
        self.launch(argv, contestant, options, stdout=subprocess.PIPE)
        output, _ = self.process.communicate()
        seconds = time.perf_counter() - began
        expect(self.process, 0)
        return seconds, output

    def connect(self) -> Connection:
        """Unlike `api`, this connects ahead of a request, and so outside its time."""
        return Connection.to(Directory(bytes(self.store)))

    def wait_until_ready_to_save(self, at_least: int) -> None:
        """Until the supervisor knows of that many bytes and, unless told not to, has drained them."""

        def ready() -> bool:
            status = self.api.status(files=False)
            known = status.drained_bytes + status.pending_bytes
            drained = status.pending_bytes <= self._sizes.pending or not status.draining
            return known >= at_least and drained

        # The status is as old as the supervisor's last round.
        time.sleep(self._sizes.settle)
        support.wait_for(ready, "the drain", _PATIENCE)

    def persist_by_signal(self) -> Save:
        """The answer to a request that follows the signal is sent when that save's commit has returned."""
        with self.connect() as connection:
            began = time.perf_counter()
            os.kill(self.process.pid, signal.SIGPWR)
            # If the supervisor has already gone, this took longer than the save did.
            with suppress(Hangup):
                connection.ask("persist")
            return self._persisted(time.perf_counter() - began)

    def persist_by_command(self) -> Save:
        began = time.perf_counter()
        expect(self.spawn("wpp-trigger", "persist"), 0)
        return self._persisted(time.perf_counter() - began)

    def _persisted(self, seconds: float) -> Save:
        expect(self.process, support.PERSISTED)
        return self.last_save(seconds)

    def last_save(self, seconds: float) -> Save:
        last = self.api.inspect().generations[-1]
        return Save(seconds, last.phases, last.stored_bytes, last.written_bytes)


def expect(process: "subprocess.Popen[bytes]", status: int) -> None:
    """Waits with no timeout, since Popen would poll for one, and so blur the time."""
    if process.wait() != status:
        raise BenchError(f"{process.args!r} ended with {process.returncode}, not {status}")
