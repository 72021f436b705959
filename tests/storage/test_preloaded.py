import os
import subprocess
import sys

import pytest

from tests.storage.conftest import ROOT
from tests.storage.faults import Faults

pytestmark = pytest.mark.slow


def test_device_faults(run_inner, tmp_path):
    run_inner(Faults.create(tmp_path).environment, "inner/device_faults.py")


def test_power_cuts(run_inner, tmp_path):
    run_inner(Faults.create(tmp_path).environment, "inner/power_cuts.py")


def test_under_sanitizers(run_inner, tmp_path):
    flags = "-fsanitize=address,undefined -fno-sanitize-recover=all"
    subprocess.run(
        [sys.executable, "setup.py", "-q", "build_ext", "-f", "-b", tmp_path, "-t", tmp_path / "objects"],
        cwd=ROOT,
        env={**os.environ, "CFLAGS": flags, "LDFLAGS": flags},
        check=True,
    )
    runtime = subprocess.check_output(["cc", "-print-file-name=libasan.so"], text=True).strip()
    # The stores are under 1 MiB, so a larger allocation can only come from a length that was believed.
    options = "detect_leaks=0:max_allocation_size_mb=32:quarantine_size_mb=16"
    run_inner(
        {"LD_PRELOAD": runtime, "ASAN_OPTIONS": options, "PYTHONMALLOC": "malloc"},
        "inner/fuzz.py",
        "test_pages.py",
        setup=f"import wpp_native; wpp_native.__path__.insert(0, {str(tmp_path / 'wpp_native')!r})",
    )
