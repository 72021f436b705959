"""A job that has become smaller does not keep the disk space of generations that are gone."""

import json
import sys

import pytest

from tests.support import wait_for

MIB = 1 << 20
PROGRAM = """
import os, time

def await_file(name):
    print("awaits", name, flush=True)
    while not os.path.exists(name):
        time.sleep(0.01)

secret, large = os.urandom(8).hex(), os.urandom(64 << 20)
print("secret", secret)
await_file("shrink")
del large
await_file("go")
print("still", secret)
"""


def taken(job):
    return (job.store / "data").stat().st_blocks * 512


@pytest.mark.parametrize("end", ["runs on", "persists", "finishes"])
def test_the_store_shrinks_with_the_job(job, end):
    job.run([sys.executable, "-S", "-c", PROGRAM])
    job.wait_for_output("^awaits shrink")
    job.snapshot()
    assert taken(job) > 64 * MIB
    (job.dir / "shrink").touch()
    job.wait_for_output("^awaits go")
    for _ in range(2):
        job.snapshot()
    if end == "runs on":
        wait_for(lambda: taken(job) < 40 * MIB)
        job.kill()
    elif end == "persists":
        job.persist()
    else:
        job.go()
        assert job.wait() == 0
    assert taken(job) < (40 if end == "runs on" else 30) * MIB
    job.env["XDG_STATE_HOME"] = str(job.root)
    (job.root / "wpp").mkdir(mode=0o700)
    (job.root / "wpp/job").symlink_to(job.store)
    listed = [each for each in json.loads(job.wpp("list", "--json").stdout)["jobs"] if each["name"] == "job"]
    assert listed[0]["size_bytes"] == pytest.approx(taken(job), abs=MIB)
    job.wpp("verify")
    job.go()
    job.restore(["--generation", "3"])
    assert job.wait() == 0
    assert job.stdout.endswith(f"still {job.wait_for_output('^secret (.*)')[1]}\n")
