"""A few pages spread over a reservation of 400 GiB, against the same pages side by side."""

import subprocess
import time

from bench import holder, machine
from bench.figures import Figures
from bench.job import Job
from bench.results import Verdict
from bench.run import BenchError, Run
from bench.sizes import GIB, KIB

REPEATS = 11
_RESERVED, _TOUCHED = 400 * GIB, 256 * KIB
# "Costs what those pages cost", with room for noise.
_SAME = 1.25


def measure(run: Run) -> None:
    run.describe(reserved=_RESERVED, touched=_TOUCHED)
    for name, reserved in run.turns([("sparse", _RESERVED), ("compact", _TOUCHED)]):
        with Job(run) as job:
            holder.start(job, reserved, _TOUCHED)
            line = holder.wait_until_filled(job)
            job.wait_until_ready_to_save(_TOUCHED)
            save = job.persist_by_signal()
            machine.drop_cache(job.store)
            began = time.perf_counter()
            job.restore(wait=False, stdout=subprocess.PIPE)
            if job.process.stdout.readline() != line:
                raise BenchError("the job did not come back with its pages")
            run.record(f"{name} restore", time.perf_counter() - began)
            run.record(f"{name} save", save.seconds, phases=save.phases)
            run.record(f"{name} space", save.stored_bytes, "B")


def targets(of: Figures) -> list[Verdict]:
    return [
        of.verdict(
            f"400 GiB reserved: {what} against compact",
            of[f"sparse {what}"] / of[f"compact {what}"],
            "times",
            "≤",
            _SAME,
        )
        for what in ("save", "restore", "space")
    ]
