"""A store through a mapping may leave a file's timestamps as they were."""

import mmap
import os
import sys
import time

import pytest

from tests.support import wait_for

PROGRAM = """
import mmap, os, sys, time

def await_file(name):
    while not os.path.exists(name):
        time.sleep(0.01)

def reopen(fd, flags):
    return os.open(f"/proc/self/fd/{fd}", flags)

writers = {
    "named": os.open(sys.argv[1], os.O_RDWR | os.O_CREAT),
    "deleted": os.open("/dev/shm", os.O_RDWR | os.O_TMPFILE),
    "memfd": os.memfd_create("counter"),
}
files = {}
for name, fd in writers.items():
    os.write(fd, b"old")
    os.ftruncate(fd, 3 * mmap.PAGESIZE)
    files[name] = reopen(fd, os.O_RDONLY)
    os.close(fd)
files["outside"] = os.open("outside", os.O_RDONLY)
print("made", flush=True)

await_file("change")
for name in writers:
    fd = reopen(files[name], os.O_RDWR)
    with mmap.mmap(fd, 0) as view:
        # A page that is read first is mapped writable, so the store causes no fault.
        at = 2 * mmap.PAGESIZE if name == "deleted" else 0
        view[at : at + 3] = view[at : at + 3] and b"new"
    os.close(fd)
print("changed", flush=True)

await_file("go")
print("new:", *(name for name, fd in files.items() if b"new" in os.pread(fd, 1 << 20, 0)))
"""


@pytest.mark.slow
def test_a_change_without_a_timestamp_is_saved(job):
    named, outside = f"/dev/shm/{job.root.name}", job.dir / "outside"
    outside.write_bytes(b"...")
    try:
        with open(outside, "r+b") as file, mmap.mmap(file.fileno(), 0) as view:
            job.run([sys.executable, "-c", PROGRAM, named])
            job.wait_for_output("^made")
            outside.unlink()
            view[:] = b"old"
            made = time.time()
            # Timestamps that are older than this count as settled.
            wait_for(lambda: time.time() > made + 2.1)
            job.snapshot()
            view[:] = b"new"
        (job.dir / "change").touch()
        job.wait_for_output("^changed")
        job.persist()
        os.unlink(named)
        job.restore()
        job.go()
        assert job.wait_for_output("^new:(.*)\n")[1].split() == ["named", "deleted", "memfd", "outside"]
    finally:
        job.command("rm", "-f", named)
