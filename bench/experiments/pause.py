"""The longest pause that a client of a quiet Redis sees, in a snapshot and in Redis's own BGSAVE."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from bench import machine
from bench.figures import Figures
from bench.job import NATIVE
from bench.results import Verdict
from bench.run import Run
from bench.server import Server, serving
from tests.support import wait_for

REPEATS = 11


def _longest_pause(run: Run, server: Server, trigger: Callable[[], object]) -> float:
    """The longest time between two replies, from before the trigger until well after its answer."""
    machine.warm_memory(server.bytes)
    with server.connect() as client, ThreadPoolExecutor(1) as thread:

        def ping() -> float:
            client.sendall(b"PING\r\n")
            client.recv(64)
            return time.perf_counter()

        def act() -> None:
            time.sleep(run.sizes.window / 100)
            trigger()
            time.sleep(run.sizes.window / 10)

        longest, last = 0.0, ping()
        acting = thread.submit(act)
        while not acting.done():
            now = ping()
            longest, last = max(longest, now - last), now
        acting.result()
    return longest


def _snapshot(run: Run, server: Server) -> None:
    server.wait_until_ready_to_save()
    with server.job.connect() as connection:
        seconds = _longest_pause(run, server, lambda: connection.ask("snapshot"))
    server.job.api.status(files=False)  # It is answered after the snapshot's phases have been written.
    run.record("snapshot", seconds, phases=server.job.last_save(seconds).phases)


def _bgsave(run: Run, server: Server) -> None:
    run.record("BGSAVE", _longest_pause(run, server, lambda: server.call("BGSAVE")))
    wait_for(lambda: server.info()["rdb_bgsave_in_progress"] == "0", "BGSAVE")


def measure(run: Run) -> None:
    run.describe(keys=run.sizes.keys)
    with serving(run, NATIVE) as native, serving(run) as server:
        for turn in run.turns([lambda: _snapshot(run, server), lambda: _bgsave(run, native)]):
            turn()
        if run.results.checked:
            server.job.kill()
            server.restore()


def targets(of: Figures) -> list[Verdict]:
    return [of.verdict("Pause in a snapshot, against BGSAVE", of["snapshot"] / of["BGSAVE"], "times", "<", 1)]
