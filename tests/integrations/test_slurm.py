"""The batch script of `wpp setup slurm`, on a real cluster of two nodes."""

import re

import pytest

from tests.integrations.cluster import Cluster
from tests.support import wait_for

pytestmark = [pytest.mark.root, pytest.mark.slow]


class Batch:
    def __init__(self, job, cluster, program):
        self.job, self.cluster, self.program = job, cluster, program

    def submit(self, options=(), sbatch=()):
        self.job.wpp("setup", "slurm", "--install", *options, self.program)
        return self.cluster.submit(*sbatch, "wpp-job.sbatch")

    def output(self, id):
        file = self.job.dir / f"slurm-{id}.out"
        return file.read_text() if file.exists() else ""

    def store(self, id):
        return self.job.dir / f"wpp-stores/test-{id}"

    def wait_until_ready(self, id):
        wait_for(lambda: "ready" in self.output(id), f"job {id}")
        assert self.cluster.show(id)["NodeList"] == "one"

    def move(self, id):
        """Slurm has requeued it, and would now keep it waiting for two minutes."""
        self.cluster.wait_until(id, JobState="PENDING", Restarts="1")
        self.job.go()
        self.cluster.run("scontrol", "update", f"JobId={id}", "StartTime=now", "ExcNodeList=one")

    def check(self, id, node="two", task=0):
        self.cluster.wait_until(id, JobState="COMPLETED", NodeList=node)
        undisturbed = self.job.command(self.program, env=self.job.env | {"SLURM_ARRAY_TASK_ID": str(task)})
        output = self.output(id)
        assert re.search(r"result \w+\n", undisturbed.stdout)[0] in output
        first, last = re.findall(r"(?m)^(?:ready|passed) (\w+)$", output)
        assert first == last
        # The environment is part of the job's memory.
        assert "node one\n" in output


@pytest.fixture
def cluster(host):
    return Cluster(host)


@pytest.fixture
def batch(job, cluster, compute):
    return Batch(job, cluster, job.install(compute))


@pytest.mark.parametrize("track", ["intercept", "sample"])
def test_a_job_warned_of_its_time_limit_requeues_itself(batch, cluster, track):
    id = batch.submit(["--track", track])
    batch.wait_until_ready(id)
    # What --signal=B:TERM sends, for which Slurm looks only twice a minute.
    cluster.run("scancel", "--batch", "--signal=TERM", id)
    batch.move(id)
    batch.check(id)


@pytest.mark.parametrize(
    ("partition", "track"), [("usual", "intercept"), ("patient", "sample")], ids=["to all", "with grace"]
)
def test_a_preempted_job_goes_on_elsewhere(batch, cluster, partition, track):
    id = batch.submit(["--track", track], ["--partition", partition])
    batch.wait_until_ready(id)
    urgent = cluster.submit("--partition=urgent", "--exclusive", "--wrap=true")
    batch.move(id)
    batch.check(id)
    cluster.wait_until(urgent, JobState="COMPLETED")


def test_a_sampled_job_that_sigterm_kills_goes_on_from_its_snapshot(batch, cluster):
    id = batch.submit(["--track", "sample"])
    batch.wait_until_ready(id)
    cluster.run("wpp-trigger", "--store", batch.store(id), "snapshot")
    cluster.run("scontrol", "requeue", id)
    batch.move(id)
    batch.check(id)


def test_a_cancelled_job_is_saved_and_stays_cancelled(batch, cluster):
    id = batch.submit()
    batch.wait_until_ready(id)
    cluster.run("scancel", id)
    cluster.wait_until(id, JobState="CANCELLED", Restarts="0")
    assert "as generation 1" in batch.output(id)


def test_each_task_of_an_array_has_its_own_store_and_requeues_alone(batch, cluster):
    array = batch.submit(sbatch=["--array=1-2", "--exclude=two"])
    # The last task has the array's own job ID.
    first, last = f"{array}_1", f"{array}_2"
    for id in (first, last):
        batch.wait_until_ready(id)
        assert batch.store(id).is_dir()
    cluster.run("scancel", "--batch", "--signal=TERM", last)
    batch.move(last)
    batch.check(last, task=2)
    batch.check(first, node="one", task=1)
    assert cluster.show(first)["Restarts"] == "0"
