"""Mapping, filling and unmapping a region ten times, with and without wpp."""

from bench import machine
from bench.figures import Figures
from bench.job import NATIVE, WPP, Job, program
from bench.results import Verdict
from bench.run import Run
from wpp_user.text import size

REPEATS = 15
_SLOWDOWN = 1.05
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
    return of.ratio(f"{WPP} loop {length}", f"{NATIVE} loop {length}")


def targets(of: Figures) -> list[Verdict]:
    lengths = of.parameters["bytes"]
    beyond = max(of[f"{WPP} command {each}"] - _SLOWDOWN * of[f"{NATIVE} command {each}"] for each in lengths)
    return [
        of.verdict(f"Map, fill, unmap: most time beyond {_SLOWDOWN} times native", beyond, "s", "<", 0.15),
        *(
            of.verdict(
                f"The loop alone, {size(each)}: against native", slowdown(of, each), "times", "≤", _SLOWDOWN
            )
            for each in lengths
        ),
    ]
