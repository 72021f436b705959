"""redis-benchmark, with and without wpp."""

import statistics
import time

from bench import machine
from bench.figures import Figures
from bench.job import NATIVE, WPP
from bench.results import Verdict
from bench.run import Run
from bench.server import serving

REPEATS = 9
TESTS = ("SET", "LPUSH", "LRANGE_600")
_LIST_LENGTH = 600


def _requests(run: Run, test: str, payload: int) -> int:
    """A reply to LRANGE holds 600 values, so far fewer fill the same time."""
    if test != "LRANGE_600":
        return run.sizes.requests
    return max(_LIST_LENGTH, run.sizes.requests // (25 + payload // 16))


def measure(run: Run) -> None:
    run.describe(payloads=run.sizes.payloads, requests=run.sizes.requests)
    for payload in run.sizes.payloads:
        with serving(run, NATIVE, keys=0) as native, serving(run, keys=0) as supervised:
            time.sleep(run.sizes.settle)
            for test in TESTS:
                requests = _requests(run, test, payload)
                for name, server in run.turns([(NATIVE, native), (WPP, supervised)]):
                    machine.warm_memory(requests * (payload + 64))
                    run.record(
                        f"{name} {test} {payload}", server.requests_per_second(test, requests, payload), "1/s"
                    )
                    # Or the drain would go on during the other's turn.
                    server.call("FLUSHALL")
                    server.call("MEMORY", "PURGE")


def share(of: Figures, test: str, payload: int) -> float:
    return of.ratio(f"{WPP} {test} {payload}", f"{NATIVE} {test} {payload}")


def targets(of: Figures) -> list[Verdict]:
    def mean(test: str) -> float:
        return statistics.geometric_mean(share(of, test, payload) for payload in of.parameters["payloads"])

    return [
        of.verdict(f"{test}: throughput against native", mean(test), "share", "≥", 0.97) for test in TESTS
    ]
