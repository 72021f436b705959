"""What the supervisor of a drained job that does nothing costs."""

import time

from bench import holder
from bench.figures import Figures
from bench.job import Job
from bench.results import Verdict
from bench.run import Run

REPEATS = 3


def _counters(job: Job) -> tuple[float, float, int]:
    """The time, the processor time of all the supervisor's threads, and its bytes written."""
    cpu_clock = ~job.process.pid << 3 | 2
    return time.perf_counter(), time.clock_gettime(cpu_clock), job.supervisor.io_counters().write_bytes


def measure(run: Run) -> None:
    run.describe(bytes=run.sizes.held, window=run.sizes.idle_window)
    with Job(run) as job:
        holder.start(job, run.sizes.held, run.sizes.held)
        holder.wait_until_filled(job)
        job.wait_until_ready_to_save(run.sizes.held)
        time.sleep(2 * run.sizes.settle)  # The last pages and the tables follow.
        for _ in range(run.results.repeats):
            before = _counters(job)
            time.sleep(run.sizes.idle_window)
            seconds, cpu, written = (now - then for now, then in zip(_counters(job), before, strict=True))
            run.record("processor", cpu / seconds, "share")
            run.record("written", written, "B")


def targets(of: Figures) -> list[Verdict]:
    return [
        of.verdict("Idle job: share of a core", of["processor"], "share", "<", 0.01),
        of.verdict("Idle job: writes", sum(of.series["written"].samples), "B", "≤", 0),
    ]
