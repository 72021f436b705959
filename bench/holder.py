"""The other end of programs/hold.c."""

import subprocess

from bench.job import WPP, Job, program


def start(job: Job, reserved: int, touched: int, contestant: str = WPP) -> None:
    job.launch(
        [program("hold"), reserved, touched], contestant, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )


def wait_until_filled(job: Job) -> bytes:
    """Returns the line that it prints again at its end, if its memory is intact."""
    return bytes(job.process.stdout.readline())
