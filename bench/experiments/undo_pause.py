"""A snapshot's pause for a job that has changed 1% of a large file, against copying that file."""

import os
import subprocess
import time
import zlib
from pathlib import Path

from bench import machine
from bench.figures import Figures
from bench.job import Job, program
from bench.reflinks import DISK, XFS, file_systems
from bench.results import Verdict
from bench.run import BenchError, Run
from bench.sizes import MIB

REPEATS = 3
_WAYS = ("pwrite", "mapping")


def _ask(job: Job, letter: bytes) -> float:
    os.write(job.process.stdin.fileno(), letter)
    if not (answer := job.process.stdout.readline()):
        raise BenchError(f"scribble has ended: {job.stderr}")
    return float(answer)


def _pause(job: Job) -> float:
    _ask(job, b"c")
    job.api.snapshot()
    return _ask(job, b"p")


def _copy(file: Path) -> float:
    """From the page cache into the page cache, which is the quickest that a copy of the bytes can be."""
    machine.warm_memory(file.stat().st_size)
    began = time.perf_counter()
    subprocess.run(["cp", "--reflink=never", file, copy := file.with_name("copy")], check=True)
    seconds = time.perf_counter() - began
    copy.unlink()
    os.sync()
    return seconds


def _checksum(path: Path) -> int:
    total = 0
    with open(path, "rb") as file:
        while piece := file.read(MIB):
            total = zlib.crc32(piece, total)
    return total


def _check_that_it_goes_back(job: Job, file: Path) -> None:
    saved = _checksum(file)
    _ask(job, b"c")
    job.kill()
    job.restore()
    if _checksum(file) != saved:
        raise BenchError(f"the file was not rewound: {job.stderr}")


def _measure_one(name: str, way: str, run: Run) -> None:
    with Job(run) as job:
        with open(file := job.data / "file", "wb") as output:
            output.writelines([os.urandom(MIB)] * (run.sizes.held // MIB))
        os.sync()
        job.run([program("scribble"), file, way], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        _ask(job, b"p")
        time.sleep(3 * run.sizes.settle)  # For the first copy, which is made while the job runs.
        run.record(f"{name}, first pause", _pause(job))
        for _ in range(run.results.repeats):
            run.record(f"{name}, copy", _copy(file))
            run.record(f"{name}, pause", _pause(job))
        if run.results.checked:
            _check_that_it_goes_back(job, file)


def measure(run: Run) -> None:
    run.describe(file_bytes=run.sizes.held)
    with file_systems(run) as runs:
        for disk, there in runs.items():
            for way in _WAYS:
                _measure_one(f"{way}, {disk}", way, there)


def targets(of: Figures) -> list[Verdict]:
    return [
        of.verdict(
            f"Pause with 1% of a file changed, {name}: against a copy",
            of.ratio(f"{name}, pause", f"{name}, copy"),
            "times",
            "<",
            0.1,
        )
        for name in (f"{way}, {disk}" for disk in (DISK, XFS) for way in _WAYS)
        if f"{name}, pause" in of.series
    ]
