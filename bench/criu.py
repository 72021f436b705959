"""CRIU as a contestant."""

import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

from bench import machine
from bench.run import BenchError
from bench.server import Server


class Criu:
    def __init__(self, path: Path, server: Server) -> None:
        self._path, self._server, self._job = path, server, server.job
        self._images = server.job.data / "images"
        self._log = server.job.root / "criu.log"

    def _start(self, action: str, *options: object) -> "subprocess.Popen[bytes]":
        # Clients are dropped, as by wpp, so no firewall rule is needed.
        argv = [self._path, action, "--images-dir", self._images, "--tcp-close", *options]
        with self._log.open("wb") as log:
            return self._job.spawn(*argv, stderr=log)  # type: ignore[no-any-return]

    def _failure(self, what: object) -> BenchError:
        return BenchError(f"{what}; CRIU said:\n{self._log.read_text(errors='replace')}")

    def dump(self) -> float:
        """Returns the time until the images are durable. Redis runs on: its end is not CRIU's cost."""
        shutil.rmtree(self._images, ignore_errors=True)
        self._images.mkdir()
        os.sync()
        machine.warm_memory(self._server.bytes)
        options = (
            "--tree",
            self._job.process.pid,
            "--leave-running",
            "--skip-in-flight",
            "--network-lock",
            "skip",
        )
        began = time.perf_counter()
        if self._start("dump", *options).wait():
            raise self._failure("the dump failed")
        machine.make_durable(self._images)
        return time.perf_counter() - began

    def restore(self) -> float:
        """Ends Redis, restores it, checks it and ends it again. Returns the time to the first reply."""
        job, pid = self._job, self._job.process.pid
        job.process.kill()
        job.process.wait()

        def start() -> None:
            job.process = self._start("restore")

        try:
            seconds = self._server.time_to_first_reply(self._images, start)
        except BenchError as error:
            raise self._failure(error) from None
        self._server.check()
        os.kill(pid, signal.SIGKILL)
        job.process.wait()
        return seconds
