"""For commands that reach every job of a user, or pick one by themselves."""

import json
import os

import psutil

from tests.support.accounts import Account


def lone_job(make_job):
    """A Job of a user who has no other process, and who has not set $WPP_STORE. It needs root."""
    taken = {process.info["uids"].real for process in psutil.process_iter(["uids"]) if process.info["uids"]}
    uid = next(uid for uid in range(50000 + os.getpid() % 10000, 65000) if uid not in taken)
    job = make_job(Account(uid, uid))
    del job.env["WPP_STORE"]
    return job


def detach(job, *words, command="wpp-run"):
    """The job would hold a pipe open, so its output goes to a file. Returns that."""
    with open(job.root / "detached", "w+") as output:
        job.command(command, "--detach", *words, stdout=output, stderr=output)
        output.seek(0)
        return output.read()


def report(job, *words, **options):
    return json.loads(job.wpp(*words, "--json", **options).stdout)
