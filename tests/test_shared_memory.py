"""Shared memory that has a name or an ID, which a reboot takes away."""

import random
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.holder import put, refusal, resume, save, set_aside


@pytest.fixture
def tmpfs(any_job):
    directory = Path(tempfile.mkdtemp(prefix="wpp-test-", dir="/dev/shm"))
    directory.chmod(0o750)
    any_job.account.own(directory)
    yield directory
    shutil.rmtree(directory, ignore_errors=True)


@pytest.fixture
def key():
    key = random.SystemRandom().randrange(1, 2**31)
    yield key
    subprocess.run(["ipcrm", "-M", str(key)], capture_output=True)


def test_files_in_memory_come_back_with_their_names(any_job, tmpfs):
    job = any_job
    shared, log = put(job, tmpfs / "shared", b"before" + bytes(20 << 20)), put(job, tmpfs / "log", b"before")
    shared.chmod(0o640)
    before = [(path.stat().st_mode, path.stat().st_uid) for path in (shared, tmpfs)]
    save(job, "store", shared, "append", log, "cwd", tmpfs)
    shutil.rmtree(tmpfs)
    job.restore()
    job.persist()
    shutil.rmtree(tmpfs)
    assert resume(job)[0] == "before"
    assert shared.read_bytes()[:6] == b"aftere" and log.read_bytes() == b"beforeafter"
    assert [(path.stat().st_mode, path.stat().st_uid) for path in (shared, tmpfs)] == before


def test_shared_memory_that_is_ahead_is_refused_or_rewound(any_job, tmpfs):
    shared = put(any_job, tmpfs / "shared", b"before")
    save(any_job, "store", shared)
    put(any_job, shared, b"ahead!")
    assert f"{shared} has changed" in refusal(any_job)
    assert resume(any_job, "rewind") == ["before"]
    assert set_aside(any_job) == [b"ahead!"]


@pytest.mark.parametrize("way", ["sysv", "detached"])
def test_a_system_v_segment_keeps_its_id_and_key(any_job, key, way):
    job = any_job
    save(job, way, key)
    job.restore()
    job.persist()
    subprocess.run(["ipcrm", "-M", str(key)], check=True)
    job.restore()
    job.persist()
    assert resume(job) == ["before"]


def test_a_system_v_segment_that_is_ahead_is_set_aside(any_job, key):
    save(any_job, "sysv", key)
    id = re.search(r"segment (\d+)", any_job.stdout)[1]
    subprocess.run(["perl", "-e", f"shmwrite({id}, 'ahead!', 0, 6) or die"], check=True)
    assert resume(any_job) == ["before"]
    assert [data[:6] for data in set_aside(any_job)] == [b"ahead!"]


def test_a_mapping_that_blocks_saves_is_told_early(any_job):
    any_job.run([any_job.install("files/aio_ring.c")])
    any_job.wait_for_output(r"aio_ring \(PID \d+\) has mapped an asynchronous I/O ring", "stderr")
    any_job.finish()
