"""What the lines of `wpp setup` do after a crash."""

import json
import re
import shlex
from subprocess import PIPE

import pytest

from tests.support import FAILED, Redis


def unit_line(job, *arguments):
    unit = job.wpp("setup", "systemd", "--store", job.store, *arguments).stdout
    return shlex.split(re.search(r"(?m)^ExecStart=(.*wpp-run.*)$", unit)[1])


def start(job, line):
    split = line.index("--")
    job.run(line[split + 1 :], line[1:split])


@pytest.mark.parametrize(
    ("arguments", "chosen"),
    [
        (["systemd"], ["restart"]),
        (["systemd", "--every", "none"], ["restart"]),
        (["systemd", "--every", "1min"], []),
        (["systemd", "--changed-files", "rewind"], ["rewind"]),
        (["slurm", "--every", "1min"], ["rewind"]),
        (["slurm", "--changed-files", "restart"], ["restart"]),
    ],
)
def test_the_choice_for_changed_files(job, arguments, chosen):
    assert re.findall(r"--changed-files=(\w+)", job.wpp("setup", *arguments, "true").stdout) == chosen


def test_no_unit_takes_redis_back_behind_its_dump(job):
    redis = Redis()
    line = unit_line(job, "--undo-limit", "1G", *redis.argv())
    start(job, line)
    redis.wait_until_up()
    redis.call("SET", "key", "only in memory")
    job.persist()
    start(job, line)
    redis.wait_until_up()
    assert redis.call("GET", "key") == "only in memory"
    redis.call("SET", "key", "promised")
    redis.call("SAVE")
    assert json.loads(job.wpp("status", "--json").stdout)["undo"]["needs_choice"] == "server"
    job.kill()

    dump = (job.dir / "dump.rdb").read_bytes()
    installed_earlier = [word for word in line if not word.startswith(("--changed-files", "--undo-limit"))]
    for refused in (installed_earlier, unit_line(job, "--every", "1min", *redis.argv())):
        assert "--changed-files restart" in job.command(*refused, status=FAILED).stderr
        assert (job.dir / "dump.rdb").read_bytes() == dump
    start(job, line)
    redis.wait_until_up()
    assert redis.call("GET", "key") == "promised"
    assert "starts afresh" in job.stderr


def test_the_batch_script_rewinds(job):
    program = "echo $$$RANDOM >> log; echo ready; read < ../go; echo row >> log; echo more; read < ../end"
    job.command("mkfifo", "../go", "../end")
    script = job.wpp("setup", "slurm", "--stores", job.root, "bash", "-c", program).stdout
    job.env |= {"SLURM_JOB_ID": "7", "SLURM_CLUSTER_NAME": "test", "WPP_STORE": str(job.root / "test-7")}
    pipes = {"stdout": PIPE, "text": True}
    batch = job.spawn("bash", "-c", script, **pipes)
    assert batch.stdout.readline() == "ready\n"
    job.snapshot()
    nonce = (job.dir / "log").read_text()
    (job.root / "go").write_text("\n")
    assert batch.stdout.readline() == "more\n"
    job.command("kill", "-KILL", json.loads(job.wpp("status", "--json").stdout)["supervisor_pid"])
    assert batch.wait() == 137

    batch = job.spawn("bash", "-c", script, **pipes)
    (job.root / "go").write_text("\n")
    (job.root / "end").write_text("\n")
    assert batch.wait() == 0
    assert (job.dir / "log").read_text() == nonce + "row\n"
