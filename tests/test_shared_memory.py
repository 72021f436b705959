"""Shared memory that has a name or an ID, which a reboot takes away."""

import ctypes
import random
import re
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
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


@contextmanager
def rebooted():
    """What is started meanwhile finds no System V object."""
    libc, new_ipc_namespace = ctypes.CDLL(None), 0x08000000
    with open("/proc/thread-self/ns/ipc") as usual:
        assert libc.unshare(new_ipc_namespace) == 0
        try:
            yield
        finally:
            assert libc.setns(usual.fileno(), 0) == 0


@pytest.mark.root
@pytest.mark.parametrize("name", ["sysv_queue", "sysv_semaphore", "driven/sysv_unnoticed"])
def test_system_v_objects_survive_a_reboot(any_job, name):
    job = any_job
    program = job.install(f"files/{name}.c")
    with rebooted():
        job.run([program])
    job.wait_until_ready()
    for _ in range(2):
        job.persist()
        with rebooted():
            job.restore()
    job.finish()


@pytest.mark.root
@pytest.mark.parametrize("name", ["sysv_queue", "sysv_semaphore"])
def test_system_v_objects_that_are_ahead_are_set_aside(job, name):
    ahead = "msgsnd(0, pack('qa', 9, 'x'), 0)" if name == "sysv_queue" else "semop(0, pack('s3', 2, 5, 0))"
    with rebooted():
        job.run([job.install(f"files/{name}.c")])
        job.wait_until_ready()
        job.persist()
        subprocess.run(["perl", "-e", f"{ahead} or die"], check=True)
        job.restore()
    job.finish()
    assert len(set_aside(job)) == 1
