"""Drives tests/programs/stores/driven/keeper.c, whose last word tells its generations apart."""

import re

from tests.support.job import FAILED


def argv(job, mib=1, pastime="idle"):
    if not (job.dir / "keeper").exists():
        job.install("stores/driven/keeper.c")
    return ["./keeper", mib, pastime]


def start(job, *options, mib=1, pastime="idle", **popen):
    """Start it anew, and wait until it is ready."""
    runs = job.stdout.count("ready ")
    job.run(argv(job, mib, pastime), options, **popen)
    job.wait_for_output(rf"(?s)\A(.*?ready \w+\n){{{runs + 1}}}")


def tell(job, word):
    (job.dir / "word").symlink_to(word)
    job.wait_for_output(f"^heard {word}\n")
    (job.dir / "word").unlink()


def save(job, *words):
    """Make a generation for each word. The last one ends the job."""
    for word in words:
        tell(job, word)
        job.persist() if word == words[-1] else job.snapshot()


def finish(job):
    """Let it check its memory and end. Return its word."""
    job.go()
    assert job.wait() == 0, job.stderr
    (job.dir / "go").unlink()
    word, nonce = re.search(r"kept (.*)\npassed (\w+)\n\Z", job.stdout).groups()
    assert nonce == re.findall(r"(?m)^ready (\w+)$", job.stdout)[-1]
    return word


def resume(job, *options):
    """Restore it to its end. Return its word."""
    job.go()
    job.restore(options, wait=False)
    return finish(job)


def run_again(job, *options):
    """As resume(), with the command that started it."""
    job.go()
    job.run(argv(job), options)
    return finish(job)


def run_refusal(job, *options, status=FAILED):
    return job.command("wpp-run", *options, "--", *argv(job), status=status).stderr
