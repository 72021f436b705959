"""Drives tests/programs/files/driven/holder.c, which holds files in the ways that it is told."""

import re

from tests.support.job import FAILED


def put(job, name, data):
    """Make a file of the job's user. If one is there, it is written over in place."""
    path = job.dir / name
    path.write_bytes(data)
    job.account.own(path)
    return path


def replace(job, name, data):
    """Put another file under the name, as an upgrade does."""
    return put(job, f"{name}.new", data).replace(job.dir / name)


def grow(path, data):
    with open(path, "ab") as file:
        file.write(data)


def hold(job, *pairs):
    job.run([job.install("files/driven/holder.c"), *pairs])
    job.wait_until_ready()


def save(job, *pairs):
    hold(job, *pairs)
    job.persist()


def resume(job, policy=None):
    """Restore and finish the job. Return what it read from each thing that it held."""
    job.restore(["--changed-files", policy] if policy else [])
    job.finish()
    return re.findall(r"(?m)^\d+: (.*)$", job.stdout)


def refusal(job, *options):
    return job.command("wpp-restore", *options, status=FAILED).stderr


def set_aside(job):
    return sorted(path.read_bytes() for path in (job.store / "set-aside").rglob("*") if path.is_file())
