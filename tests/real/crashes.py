"""Crashes a batch job again and again, and compares its files with those of an undisturbed run."""

import os
import re
import shutil
import subprocess
import time
from pathlib import Path

from tests.support import ROOT, wait_for
from tests.support.mounts import Mounts
from tests.undo.trees import describe
from wpp_user import api

BATCH = Path(__file__).with_name("batch")
CRASHES = int(os.environ.get("WPP_TEST_CRASHES", "3"))
_EXPECTED = re.compile(
    r"wpp-run: (rewound|restored|the job's earlier output|(\S+/std(out|err).\d+,? )+grew|.* another inode)"
)


class Machine:
    """Gives a job a /tmp and a /dev/shm of its own."""

    def __init__(self, job):
        self._mounts = Mounts(job)
        self._mount()

    def _mount(self):
        self._mounts.run("mount -t tmpfs tmp /tmp; mount -t tmpfs shm /dev/shm")

    def reboot(self):
        self._mounts.run("umount --lazy /tmp /dev/shm")
        self._mount()


def with_only_loopback(job):
    """Comes before `Machine`, which gives up root."""
    # With no TIME_WAIT, as after a reboot. A restore would wait up to a minute for the job's old ports.
    script = "ip link set lo up; echo 0 > /proc/sys/net/ipv4/tcp_max_tw_buckets; echo; exec sleep infinity"
    spawn = job.spawn
    holder = spawn("unshare", "--net", "sh", "-ec", script, stdout=subprocess.PIPE, user=ROOT.uid)
    assert holder.stdout.readline()
    job.spawn = lambda *argv, **popen: spawn("nsenter", "--net", "--target", holder.pid, *argv, **popen)


def _prepare(job, build):
    with_only_loopback(job)
    machine = Machine(job)
    shutil.copytree(BATCH, job.root / "batch")
    job.env |= {"ROUNDS": "0", "PYTHONDONTWRITEBYTECODE": "1", "HOME": str(job.root)}
    job.command("sh", "-ec", build)
    return machine


def _rounds(job):
    return [int(number) for number in re.findall(r"(?m)^round (\d+)\n", job.stdout)]


def _wait_for_a_round(job):
    seen = len(_rounds(job))
    wait_for(lambda: job.supervisor and len(_rounds(job)) > seen, "a round")


def _wait_for_a_save(job):
    def newest():
        return api.Job(job.store).status().last_generation or 0

    wait_for(job.is_running, "the supervisor")
    seen = newest()
    wait_for(lambda: job.supervisor and newest() > seen, "a save")


def crash_and_compare(job, plain, moments, command, build=""):
    """The commands are for a shell, and find the programs in ../batch."""
    machine, argv = _prepare(job, build), ["sh", "-c", f"exec {command}"]
    for crash in range(CRASHES + 1):
        job.run(argv, ["--every", "0.5s", "--resume"])
        _wait_for_a_round(job)
        if crash == CRASHES:
            break
        # The second save is surely later than that round. With none, the same one is resumed twice.
        for _ in range(moments.choice([0, 1, 1]) if crash else 2):
            _wait_for_a_save(job)
        _wait_for_a_round(job)
        time.sleep(moments.uniform(0, 0.5))
        job.kill()
        if crash % 2 == 0:
            machine.reboot()
    (job.root / "go").touch()
    assert job.wait() == 0, job.stderr
    assert _rounds(job).count(1) == 1, "it has started afresh"
    assert all(map(_EXPECTED.match, job.stderr.splitlines())), job.stderr

    _prepare(plain, build)
    (plain.root / "go").touch()
    plain.command(*argv, env=plain.env | {"ROUNDS": str(_rounds(job)[-1])})
    found, wanted = describe(job.dir), describe(plain.dir)
    assert found == wanted, [name for name in found | wanted if found.get(name) != wanted.get(name)]
