"""Redis as a contestant: filled, loaded, brought back and checked."""

import csv
import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bench import machine
from bench.job import WPP, Job, Words
from bench.run import BenchError, Run
from bench.sizes import GIB
from tests.support import Redis
from tests.support.compiler import CACHE

_VALUE = "0123456789" * 100
# The names are those that redis-benchmark makes of key:__rand_int__.
_FILL = "for i = 0, ARGV[1] - 1 do redis.call('SET', string.format('key:%012d', i), ARGV[2]) end"
_POLL = 0.002
_PATIENCE = 300


class Server(Redis):
    def __init__(self, run: Run, job: Job, keys: int) -> None:
        super().__init__()
        self.job, self.keys, self._run = job, keys, run
        self.bytes = keys * len(_VALUE)
        # Compression would shrink these values to nothing, and only slow Redis down on random ones.
        self.command = self.argv("--dir", job.data, "--rdbcompression", "no", "--logfile", os.devnull)
        self._run_id = self._digest = ""

    def connect(self) -> socket.socket:
        return socket.create_connection(("127.0.0.1", self.port), _PATIENCE)

    def populate(self, *, for_load: bool) -> None:
        """Every value is different, unless the data must be those that `under_load` writes."""
        self.wait_until_up()
        if for_load:
            self.call("EVAL", _FILL, 0, self.keys, _VALUE)
        else:
            self.call("DEBUG", "POPULATE", self.keys, "key", len(_VALUE))
        info = self.info()
        self._run_id = info["run_id"]
        if self._run.results.checked:
            # A digest takes seconds for each GiB, so that of a server just filled is kept for later runs.
            kept = CACHE / "digests" / f"{info['redis_version']}-{self.keys}x{len(_VALUE)}-{for_load}"
            if not kept.exists():
                kept.parent.mkdir(parents=True, exist_ok=True)
                kept.write_text(self.digest())
            self._digest = kept.read_text()

    def check(self, *, same_process: bool = True, digest: bool = True) -> None:
        if (self.info()["run_id"] == self._run_id) != same_process or self.call("DBSIZE") != self.keys:
            raise BenchError("the Redis that answers is not the one that was saved")
        if digest and self._run.results.checked and self.digest() != self._digest:
            raise BenchError("Redis came back with another digest")

    def time_to_first_reply(self, saved_in: Path, start: Callable[[], object]) -> float:
        """A cold start: what was saved comes from the disk."""
        if self.answers():
            raise BenchError("Redis is still running")
        machine.drop_cache(saved_in)
        machine.warm_memory(self.bytes + min(self.bytes, GIB))  # For the job, and for a page cache.
        began = time.perf_counter()
        start()
        while not self.answers():
            if self.job.process.poll() or time.perf_counter() - began > _PATIENCE:
                raise BenchError(f"{self.job.process.args[0]} did not bring Redis back")
            time.sleep(_POLL)
        return time.perf_counter() - began

    def restore(self, options: Words = (), *, digest: bool = True) -> float:
        """Runs wpp-restore, and checks the result. Returns the time to the first reply."""
        seconds = self.time_to_first_reply(self.job.store, lambda: self.job.restore(options, wait=False))
        self.check(digest=digest)
        return seconds

    def wait_until_ready_to_save(self) -> None:
        self.job.wait_until_ready_to_save(self.bytes)

    def commands_processed(self) -> int:
        return int(self.info()["total_commands_processed"])

    def _benchmark(self, *arguments: object) -> "subprocess.Popen[bytes]":
        argv = ["redis-benchmark", "-h", "127.0.0.1", "-p", self.port, "--csv", *arguments]
        return self.job.spawn(*argv, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)  # type: ignore[no-any-return]

    def requests_per_second(self, test: str, requests: int, payload: int) -> float:
        output, _ = self._benchmark("-t", test, "-n", requests, "-d", payload).communicate()
        rows = list(csv.DictReader(output.decode().splitlines()))
        if not rows:
            raise BenchError(f"redis-benchmark gave no result for {test}")
        return float(rows[-1]["rps"])

    @contextmanager
    def under_load(self) -> Iterator[None]:
        """Sets random keys at full speed, to the value they have: memory changes, and the digest stays."""
        with self._benchmark("-n", 2**31 - 1, "-r", self.keys, "SET", "key:__rand_int__", _VALUE) as load:
            try:
                yield
            finally:
                load.kill()


@contextmanager
def serving(
    run: Run, contestant: str = WPP, options: Words = (), keys: int | None = None, *, for_load: bool = False
) -> Iterator[Server]:
    """A new server, filled."""
    with Job(run) as job:
        server = Server(run, job, run.sizes.keys if keys is None else keys)
        job.launch(server.command, contestant, options)
        server.populate(for_load=for_load)
        yield server
