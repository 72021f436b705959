"""The benchmark still runs. Its figures at toy sizes mean nothing, so only their shape is checked."""

import json
import subprocess
import sys

import pytest

from bench.experiments import EXPERIMENTS
from tests.support.compiler import CHECKOUT


def run(module, *arguments, status=0):
    command = [sys.executable, "-m", module, *arguments]
    result = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    assert result.returncode == status, result.stdout + result.stderr
    return result


@pytest.mark.slow
def test_the_benchmark_runs_and_reports(job):
    file = job.root / "results.json"
    options = ["--toy", "--directory", job.dir, "--output", file]
    printed = run("bench", *options).stdout
    first = json.loads(file.read_text())

    assert list(job.dir.iterdir()) == []
    assert list(first["experiments"]) == list(EXPERIMENTS)
    assert {target["experiment"] for target in first["targets"]} == set(EXPERIMENTS)
    for target in first["targets"]:
        assert target["figure"] in printed
        assert (target["measured"] is None) == ("CRIU" in target["figure"])
        assert (target["met"] is None) == (None in (target["measured"], target["bound"]))
    for experiment in first["experiments"].values():
        assert experiment["machine"]["kernel"]
        for series in experiment["series"].values():
            assert min(series["samples"]) == series["low"] <= series["median"] <= series["high"]
    assert "commit" in first["experiments"]["drained"]["series"]["SIGPWR"]["phases"][0]

    run("bench", *options, "--only", "startup", "--repeats", "2")
    second = json.loads(file.read_text())["experiments"]
    assert len(second["startup"]["series"]["wpp"]["samples"]) == 2
    assert second | {"startup": None} == first["experiments"] | {"startup": None}

    assert "only checked runs at full size" in run("bench.report", file, status=2).stderr
    run("bench.report", file, "--into", job.dir)
    page = (job.dir / "benchmarks.md").read_text()
    assert all(target["figure"] in page for target in first["targets"])
    assert "(benchmarks/headline.svg)" in page
    assert "Trigger to durable" in (job.dir / "benchmarks/headline.svg").read_text()
