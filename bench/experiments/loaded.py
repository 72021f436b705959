"""Trigger to durable, and throughput, under random SETs at full speed with a budget of 100 ms."""

import random
import time
from contextlib import AbstractContextManager

import psutil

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
    time.sleep(run.sizes.window)
    began, before = time.perf_counter(), server.commands_processed()
    psutil.cpu_times_percent()
    # Triggers must not fall in step with the drain's rounds.
    time.sleep(run.sizes.window * random.uniform(1.5, 2))
    after = server.commands_processed()
    run.record(f"{name} throughput", (after - before) / (time.perf_counter() - began), "1/s")
    run.record("taken by the host", psutil.cpu_times_percent().steal / 100, "share")
    return after


def _started(run: Run) -> AbstractContextManager[Server]:
    return serving(run, options=["--budget", f"{BUDGET}s"], for_load=True)


def _beside_native(run: Run, native: Server, name: str) -> None:
    """Right after a sample of wpp's, with no supervisor running."""
    with native.under_load():
        _throughput(run, native, f"{NATIVE} after {name}")


def _never_saved(run: Run, native: Server) -> None:
    for _ in range(run.sizes.triggers):
        with _started(run) as server:
            server.wait_until_ready_to_save()
            with server.under_load():
                _throughput(run, server, "new")
        _beside_native(run, native, "new")


def _triggers(run: Run, server: Server, native: Server) -> None:
    for _ in range(run.sizes.triggers):
        with server.under_load():
            processed = _throughput(run, server, "restored")
            save = server.job.persist_by_signal()
        run.record("SIGPWR", save.seconds, phases=save.phases)
        _beside_native(run, native, "restored")
        server.restore()
        if server.commands_processed() < processed:
            raise BenchError("Redis came back from before the trigger")


def measure(run: Run) -> None:
    run.describe(keys=run.sizes.keys, budget=BUDGET)
    with serving(run, NATIVE, for_load=True) as native:
        for _ in range(run.results.repeats):
            _never_saved(run, native)
        with _started(run) as server:
            server.wait_until_ready_to_save()
            server.job.persist_by_signal()
            server.restore()
            for _ in range(run.results.repeats):
                _triggers(run, server, native)
                if run.criu:
                    with native.under_load():
                        time.sleep(run.sizes.window / 2)
                        run.record("CRIU", Criu(run.criu, native).dump())


def targets(of: Figures) -> list[Verdict]:
    times = of.series["SIGPWR"].samples
    within = sum(seconds <= of.parameters["budget"] for seconds in times) / len(times)

    def speed(name: str, figure: str) -> Verdict:
        share = of.ratio(f"{name} throughput", f"{NATIVE} after {name} throughput")
        return of.verdict(f"Under load, {figure}: throughput against native", share, "share", "≥", 0.85)

    return [
        of.verdict("Under load, SIGPWR: faster than CRIU", of["CRIU"] / of["SIGPWR"], "times", "≥", 10),
        speed("new", "not yet saved"),
        speed("restored", "saved every few seconds"),
        of.verdict(f"Under load: triggers within budget, of {len(times)}", within, "share", "≥", 0.95),
        of.verdict("Under load: processor time taken by the host", of["taken by the host"], "share"),
    ]
