"""Batch jobs resume after a crash with no flag, and end with the files of an undisturbed run."""

import sys

import pytest

from tests.real.crashes import crash_and_compare
from tests.support import USER
from tests.support.mounts import Mounts

MPIRUN = "mpirun -n 2 --oversubscribe --mca mpi_yield_when_idle 1"

# The command, and what builds it.
JOBS = {
    "jvm": ["java -Xmx64m -cp .. Batch", "javac -d .. ../batch/Batch.java"],
    "gfortran": ["../heat", "gfortran -o ../heat ../batch/heat.f90"],
    "sqlite-journal": [f"{sys.executable} ../batch/ledger.py delete"],
    "sqlite-wal": [f"{sys.executable} ../batch/ledger.py wal"],
    "make": ["sh -e ../batch/build.sh"],
    "h5py": [f"{sys.executable} ../batch/series.py"],
    "r": ["Rscript ../batch/chain.R"],
    "sort": ["sh -e ../batch/sort.sh"],
    "joblib": [f"{sys.executable} ../batch/workers.py"],
    "open-mpi": [f"{MPIRUN} ../ranks", "mpicc -o ../ranks ../batch/ranks.c"],
    "git-tar-gzip": ["sh -e ../batch/archive.sh"],
}


@pytest.mark.root
@pytest.mark.parametrize("name", JOBS)
def test_it_ends_as_without_crashes(make_job, moments, name):
    crash_and_compare(make_job(USER), make_job(USER), moments, *JOBS[name])


TWO_FILES = """
import h5py, os, sys, tempfile, time
home = os.getcwd()
os.chdir(tempfile.mkdtemp())
for name in "abcd":
    h5py.File(name, "w").close()
with h5py.File("open.h5", "w") as file:
    os.remove("a"), os.remove("b")
    file["own"] = "x" * int(sys.argv[1])
    file.flush()
    print("ready", flush=True)
    while not os.path.exists(home + "/go"):
        time.sleep(0.01)
    for name in "abcdefgh":
        with h5py.File(name, "a") as other:
            other[name] = 1
    print(*file)
"""


@pytest.mark.root
@pytest.mark.parametrize(("disk", "size"), [(False, 1), (True, 1), (True, 5_000_000)])
def test_no_other_file_gets_the_inode_number_of_an_open_one(user_job, disk, size):
    """HDF5 would write into the open file what is meant for the other."""
    job, mounts = user_job, Mounts(user_job)
    mount = "mkfs.ext4 -qF image 64M; mount -o loop image /tmp" if disk else "mount -t tmpfs tmp /tmp"
    mounts.run(f"{mount}; chmod 1777 /tmp")
    job.run([sys.executable, "-c", TWO_FILES, size])
    job.wait_for_output("ready")
    job.snapshot()
    job.kill()
    mounts.run(f"umount --lazy /tmp; rm -f image; {mount}; chmod 1777 /tmp")
    job.restore()
    job.go()
    assert job.wait() == 0
    assert job.stdout == "ready\nown\n"
