"""Trigger to durable, and throughput, under random SETs at full speed with a budget of 100 ms."""

import random
import time

from bench.criu import Criu
from bench.figures import Figures
from bench.job import NATIVE
from bench.results import Verdict
from bench.run import BenchError, Run
from bench.server import Server, serving

REPEATS = 5
BUDGET = 0.1


def _throughput(run: Run, server: Server, name: str) -> int:
    """Returns how many commands the server had processed at the end."""
    time.sleep(run.sizes.window / 2)
    began, before = time.perf_counter(), server.commands_processed()
    # Triggers must not fall in step with the drain's rounds.
    time.sleep(run.sizes.window * random.uniform(0.75, 1.25))
    after = server.commands_processed()
    run.record(f"{name} throughput", (after - before) / (time.perf_counter() - began), "1/s")
    return after


def _wpp(run: Run, server: Server) -> None:
    for _ in range(run.sizes.triggers):
        with server.under_load():
            processed = _throughput(run, server, "wpp")
            save = server.job.persist_by_signal()
        run.record("SIGPWR", save.seconds, phases=save.phases)
        server.restore()
        if server.commands_processed() < processed:
            raise BenchError("Redis came back from before the trigger")


def _native(run: Run, server: Server) -> None:
    with server.under_load():
        for _ in range(2):
            _throughput(run, server, NATIVE)
        if run.criu:
            run.record("CRIU", Criu(run.criu, server).dump())


def measure(run: Run) -> None:
    run.describe(keys=run.sizes.keys, budget=BUDGET)
    with (
        serving(run, NATIVE, for_load=True) as native,
        serving(run, options=["--budget", f"{BUDGET}s"], for_load=True) as server,
    ):
        server.wait_until_ready_to_save()
        for turn in run.turns([lambda: _wpp(run, server), lambda: _native(run, native)]):
            turn()


def targets(of: Figures) -> list[Verdict]:
    times = of.series["SIGPWR"].samples
    within = sum(seconds <= of.parameters["budget"] for seconds in times) / len(times)
    speed = of["wpp throughput"] / of["native throughput"]
    return [
        of.verdict("Under load, SIGPWR: faster than CRIU", of["CRIU"] / of["SIGPWR"], "times", "≥", 10),
        of.verdict("Under load: throughput against native", speed, "share", "≥", 0.85),
        of.verdict(f"Under load: triggers within budget, of {len(times)}", within, "share", "≥", 0.95),
    ]
