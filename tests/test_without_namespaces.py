"""Where namespaces are denied, a job is restored exactly in a fresh container, or not at all."""

import pytest

from tests.support import FAILED, PERSISTED, ROOT, USER, wait_for

pytestmark = pytest.mark.root


class Containers:
    """Each start is in a new PID namespace, whose inside cannot make namespaces."""

    def __init__(self, job, like="docker", account=USER):
        self.job = job
        self._denial = [job.install("like_docker.c"), like]
        ids = account.popen_options
        self._drop = (
            ["--reuid", ids["user"], "--regid", ids["group"], "--clear-groups"] if "user" in ids else []
        )
        # What Docker leaves to root.
        self._drop += ["--bounding-set", "-all,+chown,+dac_override,+fowner,+kill,+setgid,+setuid,+setpcap"]

    def start(self, *argv, before="true"):
        fresh = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "setpriv", *self._drop]
        shell = ["sh", "-c", f'{before}; "$@" >>../stdout.1 2>>../stderr.1', "-"]
        as_root = dict.fromkeys(["user", "group", "extra_groups"])
        self.job.process = self.job.spawn(*fresh, *self._denial, *shell, *argv, **as_root)

    def run(self, program, *options):
        self.job.run(["true"])
        assert self.job.wait() == 0
        self.start("wpp-run", *options, self.job.install(program))
        self.job.wait_until_ready()

    def persist(self):
        wait_for(lambda: (self.job.store / "trigger").exists() or self.job.process.poll(), "the job")
        assert self.job.process.poll() is None, self.job.stderr
        self.job.trigger("persist")
        assert self.job.wait() == PERSISTED


@pytest.mark.parametrize(
    ("program", "like", "account", "track"),
    [
        ("threads/identity.c", "docker", USER, "intercept"),
        ("memory/layout.c", "docker", ROOT, "sample"),
        ("tree/zombies.c", "ubuntu", USER, "intercept"),
        ("process/timers.c", "docker", USER, "sample"),
        ("process/settings.c", "docker", USER, "intercept"),
        ("tree/subreaper.c", "docker", ROOT, "intercept"),
    ],
)
def test_the_old_ids_are_reached_in_a_fresh_container(make_job, program, like, account, track):
    job = make_job(account)
    containers = Containers(job, like, account)
    containers.run(program, "--track", track)
    assert "runs without namespaces" in job.stderr and "To lift that" in job.stderr
    for _ in range(2):
        containers.persist()
        containers.start("wpp-restore")
    job.finish()


def test_a_used_container_is_refused_and_namespaces_do_the_job(user_job):
    containers = Containers(user_job)
    containers.run("threads/identity.c")
    containers.persist()
    containers.start("wpp-restore", before="for i in $(seq 400); do /bin/true; done")
    assert user_job.wait() == FAILED
    assert "IDs here are past that" in user_job.stderr
    user_job.restore()
    user_job.finish()


def test_shared_memory_between_processes_is_noticed_without_kcmp(user_job):
    Containers(user_job).run("tree/shared_address_space.c")
    assert "share their memory" in user_job.trigger("persist", status=FAILED).stderr
    user_job.finish()
