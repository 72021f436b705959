import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.storage.faults import Faults

ROOT = Path(__file__).parents[2]


@pytest.fixture(params=["file", "mmap"])
def backend(request):
    return request.param


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def quick_directory():
    """In memory, for tests that make thousands of barriers."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as directory:
        yield Path(directory)


@pytest.fixture
def faults(path):
    """Only in the tests under inner/, which run with the shim preloaded."""
    faults = Faults(os.environ["WPP_FAULTS"])
    faults.aim(path)
    yield faults
    faults.heal()


@pytest.fixture
def run_inner(tmp_path):
    """Runs tests in a process of their own, because a library can only be preloaded at its start."""

    def run(environment, *arguments, setup="pass"):
        program = f"import sys, pytest; {setup}; sys.exit(pytest.main(sys.argv[1:]))"
        options = ["-qx", "--capture=sys", "-p", "no:cacheprovider", f"--basetemp={tmp_path}/inner"]
        result = subprocess.run(
            [sys.executable, "-c", program, *options, *(f"tests/storage/{name}" for name in arguments)],
            cwd=ROOT,
            env={**os.environ, **environment},
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stdout + result.stderr

    return run
