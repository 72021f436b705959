"""What the undo record costs a job, against the same job with no save to protect."""

import io
import os
import subprocess
import tarfile
import time
from contextlib import ExitStack
from pathlib import Path

from bench.figures import Figures
from bench.job import NATIVE, Job
from bench.reflinks import DISK, XFS, file_systems
from bench.results import Verdict
from bench.run import BenchError, Run

REPEATS = 5
UNSAVED, SAVED = "no save", "saved"

# What is timed, and the bound on its ratio. 1.03 is about what two runs of the same job differ by.
_WORK = {
    "no files": ("awk 'BEGIN {{ for (i = 0; i < {size} * 1000; i++) sum += i }}'", 1.03),
    "appending": ("awk 'BEGIN {{ for (i = 0; i < {size} * 30; i++) {{ print i; fflush() }} }}' >&3", 1.03),
    "reopening to append": ("for i in $(seq {size}); do echo $i >> ../reopened; done", None),
    "make -j2": ("make -s -j2 -f {inputs}/Makefile VPATH={inputs}", 1.1),
    "unpacking": ("tar -xf {inputs}/files.tar", 2.0),
}
_ON_XFS = ("make -j2", "unpacking")


def _make_inputs(directory: Path, files: int) -> None:
    directory.mkdir()
    with tarfile.open(directory / "files.tar", "w") as archive:
        for number in range(files):
            member = tarfile.TarInfo(f"{number // 100}/{number}")
            member.size = 500 + number % 3000
            archive.addfile(member, io.BytesIO(os.urandom(member.size)))
    names = [f"part{number}" for number in range(max(files // 1000, 2))]
    function = 'void NAME_%d(char *s) { for (int i = 0; s[i]; i++) printf("%%d", atoi(s + i) * %d); }\n'
    source = "#include <stdio.h>\n#include <stdlib.h>\n" + "".join(function % (n, n) for n in range(20))
    for name in names:
        (directory / f"{name}.c").write_text(source.replace("NAME", name))
    objects = " ".join(f"{name}.o" for name in names)
    (directory / "Makefile").write_text(f"CFLAGS = -O2 -fPIC\nall.so: {objects}\n\t$(CC) -shared -o $@ $^\n")


def _time(job: Job, command: str) -> float:
    """The job is a shell, which stays for all turns so that its start is not timed."""
    began = time.perf_counter()
    os.write(job.process.stdin.fileno(), f"{command}; echo $?\n".encode())
    if job.process.stdout.readline() != b"0\n":
        raise BenchError(f"{command} failed: {job.stderr}")
    return time.perf_counter() - began


def _measure_on(disk: str, run: Run, size: int, inputs: Path) -> None:
    with ExitStack() as scope:
        jobs = {contestant: scope.enter_context(Job(run)) for contestant in (NATIVE, UNSAVED, SAVED)}
        for contestant, job in jobs.items():
            job.launch(["sh"], contestant, cwd=job.data, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            _time(job, "mkdir first; cd first; exec 3>> ../log")
        for name in _WORK if disk == DISK else _ON_XFS:
            command = _WORK[name][0].format(size=size, inputs=inputs)
            for contestant in run.turns(list(jobs)):
                job = jobs[contestant]
                _time(job, 'cd "$(mktemp -d -p ..)"')
                if contestant == SAVED:
                    job.api.snapshot()
                os.sync()
                run.record(f"{name}, {disk}, {contestant}", _time(job, command))
        if run.results.checked:
            _check_that_it_was_recorded(jobs[SAVED])


def _check_that_it_was_recorded(job: Job) -> None:
    unpacked = Path(job.processes()[0].cwd())
    job.kill()
    job.restore(["--changed-files", "rewind"])
    if any(unpacked.iterdir()):
        raise BenchError(f"the unpacked files were not rewound: {job.stderr}")


def measure(run: Run) -> None:
    size, inputs = run.sizes.keys // 100, run.directory / "inputs"
    run.describe(files=size)
    _make_inputs(inputs, size)
    with file_systems(run) as runs:
        for disk, there in runs.items():
            _measure_on(disk, there, size, inputs)


def targets(of: Figures) -> list[Verdict]:
    verdicts = []
    for disk in (DISK, XFS):
        for name, (_, bound) in _WORK.items():
            if (saved := f"{name}, {disk}, {SAVED}") in of.series:
                figure, relation = f"Undo record, {name}, {disk}: time against", "≤" if bound else ""
                unsaved, native = (of.ratio(saved, f"{name}, {disk}, {each}") for each in (UNSAVED, NATIVE))
                verdicts.append(of.verdict(f"{figure} no save", unsaved, "times", relation, bound))
                verdicts.append(of.verdict(f"{figure} native", native, "times"))
    return verdicts
