"""A short run of the soak, and proof that it notices a generation that goes wrong."""

import json
import shlex
import subprocess

import pytest

from bench.soak.workloads import WORKLOADS
from tests.support import BIN
from tests.test_bench import run


@pytest.mark.slow
def test_every_generation_gives_the_undisturbed_result(job):
    # A busy machine makes more generations, and would so take longer twice over.
    options = ["--seed", "1", "--sample", "3", "--rounds", str(len(WORKLOADS)), "--directory", job.dir]
    summary = json.loads(run("bench.soak", *options).stdout)
    assert summary["failures"] == []
    assert set(summary["generations_by_workload"]) == set(WORKLOADS)
    assert all(summary["generations_by_account"].values())
    assert list(job.dir.iterdir()) == []


def test_a_wrong_generation_is_reported_with_a_command_that_shows_it_again(job):
    commands = job.root / "bin"
    commands.mkdir()
    for name in "wpp", "wpp-run":
        (commands / name).symlink_to(BIN / name)
    spoil_first = f'case "$*" in *"--generation 1 "*) echo wrong;; *) exec {BIN}/wpp-restore "$@";; esac'
    (commands / "wpp-restore").write_text(f"#!/bin/sh\n{spoil_first}\n")
    (commands / "wpp-restore").chmod(0o755)

    options = ["--only", "shell", "--generations", "1", "--sample", "2"]
    options += ["--commands", commands, "--directory", job.dir]
    [failure] = json.loads(run("bench.soak", *options, status=1).stdout)["failures"]
    assert failure["generation"] == 1 and "printed 'wrong" in failure["problem"]
    assert subprocess.check_output(shlex.split(failure["command"])) == b"wrong\n"
    assert len(list(job.dir.glob("*/*-shell/store"))) == 1
