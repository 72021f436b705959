"""The speed of `7z b` on one thread, beside a job that allocates much memory."""

import re
import subprocess

from bench import holder, machine
from bench.figures import Figures
from bench.job import NATIVE, WPP, Job
from bench.results import Verdict
from bench.run import BenchError, Run

REPEATS = 9


def _rating(run: Run, job: Job, contestant: str) -> float:
    machine.warm_memory(run.sizes.neighbour)
    seven_zip = job.spawn("stdbuf", "-oL", "7z", "b", *run.sizes.seven_zip, "-mmt1", stdout=subprocess.PIPE)
    # It times the processor first, and is rated only from the head of its table on.
    for line in seven_zip.stdout:
        if b"KiB/s" in line:
            break
    holder.start(job, run.sizes.neighbour, run.sizes.neighbour, contestant)
    total = re.search(rb"Tot:.* (\d+)", seven_zip.stdout.read())
    if not total or not holder.wait_until_filled(job):
        raise BenchError("7z or its neighbour failed")
    return float(total[1])


def measure(run: Run) -> None:
    run.describe(bytes=run.sizes.neighbour, seven_zip=run.sizes.seven_zip)
    for contestant in run.turns([NATIVE, WPP]):
        with Job(run) as job:
            run.record(contestant, _rating(run, job, contestant), "MIPS")


def targets(of: Figures) -> list[Verdict]:
    return [of.verdict("7z beside the job: speed against native", of.ratio(WPP, NATIVE), "share", "≥", 0.97)]
