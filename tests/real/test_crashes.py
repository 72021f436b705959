"""Batch jobs resume after a crash with no flag, and end with the files of an undisturbed run."""

import sys

import pytest

from tests.real.crashes import crash_and_compare
from tests.support import USER

MPIRUN = "mpirun -n 2 --oversubscribe --mca btl self,vader --mca mpi_yield_when_idle 1"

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
