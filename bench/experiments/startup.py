"""What wpp-run adds to a program that ends at once."""

from bench.figures import Figures
from bench.job import NATIVE, WPP, Job
from bench.results import Verdict
from bench.run import Run

REPEATS = 11


def measure(run: Run) -> None:
    for contestant in run.turns([NATIVE, WPP]):
        with Job(run) as job:
            run.record(contestant, job.complete(["true"], contestant)[0])


def targets(of: Figures) -> list[Verdict]:
    return [of.verdict("Start-up", of[WPP] - of[NATIVE], "s", "<", 0.15)]
