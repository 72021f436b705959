"""One store, seen from several machines and from containers."""

import signal

import psutil
import pytest

from tests.support import FAILED, PERSISTED, is_gone, wait_for

pytestmark = pytest.mark.root


def nonce_of(started):
    started.wait_for("ready ")
    return started.output.split("ready ")[1].split()[0]


def finish(job, started, nonce):
    job.go()
    assert started.wait() == 0, started.output
    assert f"passed {nonce}" in started.output


def test_a_store_may_have_a_path_longer_than_a_socket_address(job, listener):
    job.store = job.root.joinpath(*["a long name" * 20] * 4)
    job.env["WPP_STORE"] = str(job.store)
    job.run([job.install(listener)])
    job.wait_until_ready()
    job.persist()
    job.restore()
    job.finish()


def test_the_lock_keeps_a_second_node_out_but_does_not_outlast_the_first(job, make_host, listener):
    one, two = make_host("one"), make_host("two")
    run = ["wpp-run", "--resume", job.install(listener)]
    first = one.start(*run)
    nonce = nonce_of(first)
    one.command("wpp-trigger", "snapshot")
    for attempt in (run, ["wpp-restore"], ["wpp-run", "--fresh", "true"], ["wpp-trigger", "persist"]):
        assert "is running on one" in two.command(*attempt, status=FAILED).stderr

    node = psutil.Process(first.process.pid)
    old = [node, *node.children(recursive=True)]
    node.kill()
    wait_for(lambda: all(map(is_gone, old)))
    assert "is not running" in two.command("wpp-trigger", "persist", status=FAILED).stderr
    second = two.start(*run)
    wait_for(lambda: two.command("wpp-trigger", "snapshot", status=None).returncode == 0)
    assert "is running on two" in one.command(*run, status=FAILED).stderr
    finish(job, second, nonce)


# The second is as Docker starts root by default: it cannot make namespaces.
@pytest.mark.parametrize(
    "confine", [[], ["setpriv", "--bounding-set=-sys_admin,-sys_time"]], ids=["free", "confined"]
)
def test_as_pid_1_it_reaps_saves_on_sigterm_and_resumes(job, host, listener, confine):
    orphan = "(sleep 1000 & echo orphan $! is here)"
    command = [*confine, "wpp-run", "--resume", "--after-restore", orphan, job.install(listener)]

    def start_container():
        return host.start("unshare", "--pid", "--fork", "--mount-proc", "--kill-child", *command)

    def pid_1(container):
        (found,) = psutil.Process(container.process.pid).children()
        return found

    def stop(container):
        old = pid_1(container).children(recursive=True)
        pid_1(container).send_signal(signal.SIGTERM)
        assert container.wait() == PERSISTED, container.output
        assert all(map(is_gone, old))

    container = start_container()
    nonce = nonce_of(container)
    stop(container)

    container = start_container()
    container.wait_for("is here")
    adopted = wait_for(lambda: [child for child in pid_1(container).children() if child.name() == "sleep"])
    adopted[0].kill()
    wait_for(lambda: not adopted[0].is_running(), "the orphan to be reaped")
    stop(container)

    finish(job, start_container(), nonce)
