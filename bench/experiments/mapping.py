"""Mapping, filling and unmapping a region ten times, with and without wpp."""

from bench import machine
from bench.figures import Figures
from bench.job import NATIVE, WPP, Job, program
from bench.results import Verdict
from bench.run import Run
from wpp_user.text import size

REPEATS = 5
_TIMES = 10


def measure(run: Run) -> None:
    run.describe(bytes=run.sizes.mappings)
    for length in run.sizes.mappings:
        argv = [program("map"), length, _TIMES, 0]
        for contestant in run.turns([NATIVE, WPP]):
            with Job(run) as job:
                machine.warm_memory(length)
                seconds, output = job.complete(argv, contestant)
            run.record(f"{contestant} loop {length}", float(output) * _TIMES)
            run.record(f"{contestant} command {length}", seconds)


def slowdown(of: Figures, length: int) -> float:
    return of[f"{WPP} loop {length}"] / of[f"{NATIVE} loop {length}"]


def targets(of: Figures) -> list[Verdict]:
    return [
        of.verdict(
            f"Map, fill, unmap {size(length)}: time against native", slowdown(of, length), "times", "≤", 1.05
        )
        for length in of.parameters["bytes"]
    ]
