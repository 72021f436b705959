"""A large file that is open across saves is copied once, and after that only where it has changed."""

import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from wpp_user.undo.copies import Mirror
from wpp_user.undo.history import Writer
from wpp_user.undo.saved import open_copy

MIB = 1 << 20


def contents(history, copy, size):
    with open_copy(history, copy, size, None) as saved:
        assert copy.digest in (None, saved.digest())
        data = bytearray(size)
        for offset, piece in saved.pieces():
            data[offset : offset + len(piece)] = piece
    return data


def change(fd, moments):
    size = os.fstat(fd).st_size
    if moments.random() < 0.2:
        os.ftruncate(fd, moments.randrange(2 * MIB))
    else:
        data = moments.choice([moments.randbytes, bytes])(moments.choice([1, 4096, 100_000]))
        os.pwrite(fd, data, moments.randrange(size + 50_000))


def test_every_version_can_be_read_back(job, moments):
    history, versions = Writer(bytes(job.root), None), []
    mirror = Mirror(history)
    with open(job.dir / "file", "w+b", buffering=0) as file:
        for _ in range(60):
            for _ in range(moments.randrange(4)):
                change(file.fileno(), moments)
            if moments.random() < 0.3:
                mirror.prepare(file.fileno(), bool, stamps_stores=True)
                os.pwrite(file.fileno(), b"late", moments.randrange(MIB))
                mirror.note_freeze(file.fileno())
            versions.append((mirror.update(file.fileno(), hurry=True), (job.dir / "file").read_bytes()))
    for copy, expected in versions:
        assert contents(history, copy, len(expected)) == expected


def test_a_change_that_was_written_back_before_the_freeze_is_found(job):
    history = Writer(bytes(job.root), None)
    mirror = Mirror(history)
    with open(job.dir / "file", "w+b", buffering=0) as file:
        file.write(os.urandom(MIB))
        mirror.prepare(file.fileno(), bool, stamps_stores=True)
        os.pwrite(file.fileno(), b"late", 12345)
        os.fsync(file.fileno())
        mirror.note_freeze(file.fileno())
        assert (
            contents(history, mirror.update(file.fileno(), hurry=True), MIB)
            == (job.dir / "file").read_bytes()
        )


@contextmanager
def own_disk(job, kind):
    """Nothing else writes to it. The store and the job's files are both there."""
    image = job.root / "disk.img"
    with open(image, "wb") as file:
        file.truncate(400 * MIB)
    subprocess.run([f"/sbin/mkfs.{kind}", "-q", image], check=True)
    subprocess.run(["mount", "-o", "loop", image, job.dir], check=True)
    try:
        job.account.own(job.dir)
        job.store = job.dir / "store"
        job.env["WPP_STORE"] = str(job.store)
        yield
    finally:
        subprocess.run(["umount", "--lazy", job.dir], check=True)


# Each change depends on the bytes that it finds, and the job keeps the sum of what it has added.
BUSY = """
    import random, threading
    os.mkdir("data"); fd = os.open("data/big", os.O_RDWR | os.O_CREAT); os.write(fd, b"\\1" * (24 << 20))
    view, added, stop = mmap.mmap(fd, 0), {}, False
    def work():
        while not stop:
            at = random.randrange(len(view))
            added[at] = added.get(at, 0) + 1
            view.__setitem__(at, view[at] + 1) if at % 2 else os.pwrite(fd, bytes([view[at] + 1]), at)
            time.sleep(0.002)
    worker = threading.Thread(target=work); worker.start()
"""
CHECK = """
    stop = True; worker.join(); expected = bytearray(b"\\1" * len(view))
    for at, count in added.items(): expected[at] += count
    assert Path("data/big").read_bytes() == expected
"""


@pytest.mark.root
@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_file_that_is_written_all_the_time(script, kind):
    job = script.job
    with own_disk(job, kind):
        script.start(BUSY)
        for _ in range(3):
            job.snapshot()
            script.crash_after("time.sleep(0.1)")
            assert "rewound 1 file" in script.resume()
        script.do(CHECK)
        job.snapshot()
        growth = []
        for value in range(3):
            before = shutil.disk_usage(job.dir).used
            script.do(f"view[0] = {value}")
            job.snapshot()
            growth.append(shutil.disk_usage(job.dir).used - before)
        # One save may copy the file afresh, to be rid of the layers that the busy time has left.
        assert sorted(growth)[1] < 12 * MIB
        job.kill()
