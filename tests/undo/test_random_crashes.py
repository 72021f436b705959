"""Random file operations and random crashes must end in the files of an undisturbed run."""

import os
import shutil
import time
from pathlib import Path

import pytest

from tests.support import ROOT, USER, wait_for
from tests.undo.trees import PYTHON, describe

SHUFFLE = Path(__file__).with_name("programs") / "shuffle.py"
STEPS = 400
SEEDS = range(int(os.environ.get("WPP_TEST_FIRST_SEED", 0)), int(os.environ.get("WPP_TEST_SEEDS", 4)))


@pytest.mark.root
@pytest.mark.parametrize("seed", SEEDS)
def test_files_end_as_without_crashes(make_job, moments, seed):
    account = (USER, ROOT)[seed % 2]
    plain, job = make_job(account), make_job(account)
    plain.command(PYTHON, shutil.copy(SHUFFLE, plain.root), seed, STEPS, 0)
    if seed % 4 >= 2:
        # No hard link leads to another file system, so removed files are copied.
        job.store = Path(job.command("mktemp", "-d", "-p", "/dev/shm").stdout.strip())
        job.env["WPP_STORE"] = str(job.store)
    try:
        job.run([PYTHON, shutil.copy(SHUFFLE, job.root), seed, STEPS, 0.004], ["--keep", "3"])
        job.wait_until_ready()
        job.snapshot()
        for _ in range(5):
            for _ in range(moments.randrange(4)):
                time.sleep(moments.uniform(0, 0.15))
                job.snapshot()
            time.sleep(moments.uniform(0, 0.3))
            job.persist() if moments.random() < 0.2 else job.kill()
            options = ["--changed-files", "rewind"]
            if moments.random() < 0.5:
                interrupt_a_rewind(job, options, moments)
            job.restore(options)
        (job.dir / "hurry").touch()
        job.finish()
    finally:
        if job.store.parent != job.root:
            shutil.rmtree(job.store)
    assert "rewound" in job.stderr
    for history in (plain.dir / "tree").glob("history-*"):
        assert (job.dir / "tree" / history.name).read_text().split("\n") == history.read_text().split("\n")
    assert describe(job.dir / "tree") == describe(plain.dir / "tree")


def interrupt_a_rewind(job, options, moments):
    before = set(os.listdir(job.store / "undo"))
    restore = job.spawn("wpp-restore", *options)
    wait_for(lambda: set(os.listdir(job.store / "undo")) - before or restore.poll() is not None, "the rewind")
    time.sleep(moments.uniform(0, 0.02))
    assert restore.poll() is None
    restore.kill()
    restore.wait()
