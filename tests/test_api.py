"""The Python interface, from outside a job and from inside."""

import os
import signal
import sys
import threading
from subprocess import DEVNULL, PIPE

import psutil
import pytest

from tests.support import PERSISTED, USER, keeper, wait_for
from wpp_user import api, errors
from wpp_user.results import Listener


@pytest.fixture
def handle(job):
    return api.Job(job.store)


@pytest.fixture
def popen(job):
    """With the job's environment, its processes end with the test."""
    return {"cwd": job.dir, "env": job.env, "stdin": DEVNULL, "stdout": DEVNULL, "stderr": DEVNULL}


def own_state():
    me = psutil.Process()
    return signal.pthread_sigmask(signal.SIG_BLOCK, ()), me.num_fds(), me.num_threads(), me.children()


def test_a_cycle_leaves_the_caller_as_it_was(handle, popen):
    before = own_state()
    pipes = popen | {"stdin": PIPE, "stdout": PIPE}
    script = "import os; n = os.urandom(8).hex(); print(n, flush=True); input(); print(n); exit(7)"
    run = handle.start([sys.executable, "-c", script], popen=pipes, keep=3)
    with run.stdin, run.stdout:
        nonce = run.stdout.readline()
        assert run.restored is None
        with pytest.raises(TimeoutError):
            run.wait(0)
        first = psutil.Process(handle.status().processes[0].pid)
        handle.hurry()
        assert handle.trigger(20) is None
        assert [handle.snapshot().generation, handle.persist().generation] == [1, 2]
        assert run.wait() == PERSISTED
    assert not first.is_running() and not handle.is_running()
    assert handle.dry_run().obstacles == []
    assert [each.damage for each in handle.verify()] == [None, None]
    assert handle.inspect().options["keep"] == 3

    run = handle.restore(popen=pipes)
    assert run.restored.generation == 2
    with run.stdin:
        run.stdin.write(b"\n")
    with run.stdout:
        assert (run.stdout.read(), run.wait()) == (nonce, 7)
    handle.remove()
    assert own_state() == before


def test_any_thread_may_start_a_job_and_it_gets_the_given_environment(handle, popen):
    runs = []
    thread = threading.Thread(
        target=lambda: runs.append(handle.start(["env"], popen=popen | {"stdout": PIPE}))
    )
    thread.start()
    thread.join()
    with runs[0].stdout as output:
        assert dict(line.split("=", 1) for line in output.read().decode().splitlines()) == popen["env"]


def test_wait_tells_how_it_ended(handle, popen):
    assert handle.start(["sh", "-c", "kill -USR1 $$"], popen=popen).wait() == -signal.SIGUSR1
    run = handle.start(["sleep", "600"], popen=popen)
    os.kill(handle.status().supervisor_pid, signal.SIGKILL)
    with pytest.raises(errors.WppError, match="was killed"):
        run.wait()


def test_errors_have_their_types(job, handle, popen):
    for error, call in [
        (errors.ProgramNotFound, lambda: handle.start(["no-such-program"], popen=popen)),
        (errors.UsageError, lambda: handle.start("sleep 600", popen=popen)),
        (errors.UsageError, lambda: handle.start(["true"], popen=popen, every="soon")),
        (errors.UsageError, lambda: handle.start(["true"], popen={"shell": True})),
        (errors.UsageError, lambda: handle.dry_run(evry=1)),
        (errors.UsageError, lambda: handle.dry_run(before_persist="a\0b")),
        (errors.UsageError, lambda: api.Job("a\0b")),
        (errors.NoSave, lambda: handle.restore(popen=popen)),
        (errors.NotRunning, handle.persist),
        (errors.NoSuchJob, handle.inspect),
    ]:
        with pytest.raises(error):
            call()
    job.run([job.install("descriptors/refused_message_queue.c")])
    job.wait_until_ready()
    with pytest.raises(errors.AlreadyRunning):
        handle.start(["true"], popen=popen)
    with pytest.raises(errors.Unsupported, match="message queue"):
        handle.persist()
    job.finish()


def test_a_listener_sees_the_progress_of_a_verify(job, handle):
    class Recorder(Listener):
        def working(self, what, progress):
            seen.append(what)
            return super().working(what, progress)

    seen = []
    keeper.start(job)
    handle.snapshot()
    assert handle.verify(listener=Recorder())[0].damage is None
    assert seen == ["checking 1"]


def test_a_program_saves_itself_and_learns_of_each_restore(any_job):
    script = """if True:
        import os, sys
        from wpp_user import api
        job, nonce = api.own_job(), os.urandom(8).hex()
        restored = job.snapshot()
        print(nonce, restored, job.restores(), os.path.basename(job.store), flush=True)
        if restored:
            job.persist()
            print(nonce, job.restores())
        else:
            import signal; signal.pause()
    """
    job = any_job
    assert (
        job.command(sys.executable, "-c", "from wpp_user import api; print(api.own_job())").stdout == "None\n"
    )
    job.run([sys.executable, "-c", script])
    nonce = job.wait_for_output(r"^(\w+) False 0 store\n")[1]
    job.kill()
    job.env["WPP_STORE"] = str(job.store.rename(job.root / "moved"))
    assert job.command("wpp-restore", status=PERSISTED).stdout == f"{nonce} True 1 moved\n"
    assert job.command("wpp-restore").stdout == f"{nonce} 2\n"


def test_a_program_may_be_persisted_at_any_point_of_asking(job):
    script = """if True:
        from wpp_user import api
        job, last = api.own_job(), None
        while True:
            if (count := job.restores()) != last:
                print(last := count, flush=True)
    """
    job.run([sys.executable, "-c", script])
    for count in range(5):
        job.wait_for_output(f"^{count}\n")
        job.persist()
        job.restore()
    wait_for(lambda: job.stdout.split() == list("012345"))


@pytest.mark.root
def test_a_program_finds_its_job_without_namespaces_too(job):
    program = "from wpp_user import api; job = api.own_job(); print(job.store, job.restores())"
    script = 'echo 0 > /proc/sys/user/max_pid_namespaces; exec wpp-run sh -c \'"$@"; :\' sh "$@"'
    result = job.command(
        "unshare", "--map-root-user", "sh", "-ec", script, "sh", sys.executable, "-c", program
    )
    assert "without namespaces" in result.stderr
    assert result.stdout == f"{job.store} 0\n"


@pytest.mark.root
def test_a_program_that_has_changed_its_user_is_told_why_it_cannot(job):
    script = f"""if True:
        import os
        from wpp_user import api, errors
        job = api.own_job()
        os.setuid({USER.uid})
        try:
            job.snapshot()
        except errors.WppError as error:
            print(error)
    """
    assert "only the owner and root" in job.command("wpp-run", sys.executable, "-c", script).stdout
