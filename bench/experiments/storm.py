"""Mapping, filling and unmapping one page as fast as possible, in both tracking modes."""

import mmap

from bench.figures import Figures
from bench.job import NATIVE, Job, program
from bench.results import Verdict
from bench.run import Run

REPEATS = 11


def measure(run: Run) -> None:
    argv = [program("map"), mmap.PAGESIZE, 1, run.sizes.window]
    for contestant in run.turns([NATIVE, "intercept", "sample"]):
        with Job(run) as job:
            _, output = job.complete(argv, contestant, ["--track", contestant])
        run.record(contestant, float(output))


def targets(of: Figures) -> list[Verdict]:
    return [
        of.verdict("mmap storm, intercept: time against native", of.ratio("intercept", NATIVE), "times"),
        of.verdict("mmap storm, sample: time against native", of.ratio("sample", NATIVE), "times", "≤", 1.05),
    ]
