"""The supervisor's peak memory, while it drains and saves Redis and after it has restored it."""

from pathlib import Path

from bench.figures import Figures
from bench.job import Job
from bench.results import Verdict
from bench.run import Run
from bench.server import serving
from bench.sizes import KIB, MIB

REPEATS = 1


def _peak(job: Job) -> int:
    status = Path(f"/proc/{job.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * KIB


def measure(run: Run) -> None:
    run.describe(keys=run.sizes.keys)
    for name, options in run.turns([("drained", []), ("full save", ["--no-drain"])]):
        with serving(run, options=options) as server:
            job = server.job
            server.wait_until_ready_to_save()
            job.snapshot()
            run.record("job", job.processes()[0].memory_info().rss, "B")
            run.record(name, _peak(job), "B")
            job.kill()
            server.restore()
            server.wait_until_ready_to_save()
            run.record("restored", _peak(job), "B")


def targets(of: Figures) -> list[Verdict]:
    peak = max(of.series[name].high for name in ("drained", "full save", "restored"))
    return [of.verdict("Supervisor's peak memory", peak, "B", "<", 80 * MIB + of["job"] / 100)]
