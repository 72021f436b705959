"""Trigger to durable for a quiet Redis whose pages have been written ahead."""

from collections.abc import Callable
from contextlib import ExitStack

from bench import machine
from bench.criu import Criu
from bench.figures import Figures
from bench.job import NATIVE, Job, Save
from bench.results import Verdict
from bench.run import Run
from bench.server import serving

REPEATS = 9


def _wpp(run: Run, name: str, persist: Callable[[Job], Save]) -> None:
    with serving(run) as server:
        server.wait_until_ready_to_save()
        machine.warm_memory(server.bytes)
        save = persist(server.job)
        run.record(name, save.seconds, phases=save.phases)
        if run.results.checked:
            server.restore()


def measure(run: Run) -> None:
    run.describe(keys=run.sizes.keys)
    contestants = [
        lambda: _wpp(run, "SIGPWR", Job.persist_by_signal),
        lambda: _wpp(run, "wpp-trigger", Job.persist_by_command),
    ]
    with ExitStack() as scope:
        if run.criu:
            criu = Criu(run.criu, scope.enter_context(serving(run, NATIVE)))
            contestants.append(lambda: run.record("CRIU", criu.dump()))
        for turn in run.turns(contestants):
            turn()


def targets(of: Figures) -> list[Verdict]:
    return [
        of.verdict("Drained, SIGPWR to durable", of["SIGPWR"], "s"),
        of.verdict("Drained, SIGPWR: faster than CRIU", of["CRIU"] / of["SIGPWR"], "times", "≥", 60),
        of.verdict(
            "Drained, wpp-trigger: faster than CRIU", of["CRIU"] / of["wpp-trigger"], "times", "≥", 20
        ),
    ]
