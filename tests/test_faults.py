"""Whatever goes wrong in a save, the job runs on and earlier generations stay whole."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from tests.storage.faults import ALWAYS, FLUSH, READ, RESIZE, WRITE, Faults
from tests.support import FAILED, PERSISTED, is_gone, keeper, wait_for
from tests.support.holder import refusal
from tests.support.terminal import Terminal
from wpp_user.control.client import Connection
from wpp_user.directory import Directory
from wpp_user.errors import WppError


@pytest.fixture
def faults(job):
    made = Faults.create(job.root, job.store / "data")
    job.env |= made.environment
    return made


def connect(job):
    return Connection.to(Directory(os.fsencode(job.store)))


def start_with_a_save(job, *options, **traits):
    """Generation 1 has the word "old", and the job has gone on to "new"."""
    keeper.start(job, *options, **traits)
    keeper.tell(job, "old")
    job.snapshot()
    keeper.tell(job, "new")


def leftovers(job):
    """Whether anything of the job is left. Its init holds the store's lock."""
    return Directory(os.fsencode(job.store)).is_locked() or not all(map(is_gone, job._marked()))


@pytest.mark.parametrize("backend", ["file", "mmap"])
def test_a_failing_disk_fails_only_the_save(job, faults, backend):
    start_with_a_save(job, "--keep", "9", "--backend", backend, "--no-drain", mib=4, pastime="churn")
    for trigger, call, error, after in [
        ("persist", WRITE, errno.EIO, 0),
        ("snapshot", WRITE, errno.ENOSPC, 3),
        ("persist", FLUSH, errno.EIO, 0),
        ("snapshot", FLUSH, errno.EIO, 0),
    ]:
        faults.fail(call, error, after=after, times=ALWAYS)
        message = job.trigger(trigger, status=FAILED).stderr
        assert os.strerror(error) in message
        assert "It runs on" in message
    faults.heal()
    keeper.save(job, "healed")
    assert keeper.resume(job) == "healed"
    assert keeper.resume(job, "--generation", 1) == "old"


@pytest.mark.parametrize("after", [0, 1])
def test_a_crash_after_a_failed_flush_finds_a_whole_generation(job, faults, after):
    """The second flush is the commit record's, which may land all the same."""
    start_with_a_save(job, "--keep", "1", "--no-drain", pastime="churn")
    faults.fail(FLUSH, errno.EIO, after=after, times=ALWAYS)
    job.trigger("persist", status=FAILED)
    keeper.tell(job, "newer")
    job.trigger("persist", status=FAILED)
    job.kill()
    faults.heal()
    assert keeper.resume(job) in (["old", "new"] if after else ["old"])


def test_a_failure_while_writing_ahead_costs_no_page(job, faults):
    start_with_a_save(job, "--budget", "1ms", mib=8)
    faults.fail(WRITE, errno.EIO, after=2)
    keeper.tell(job, "drained")
    wait_for(lambda: faults.hits, "a write in the background")
    job.wait_for_output("a save would fail now.*Input/output error", "stderr")
    job.persist()
    assert keeper.resume(job) == "drained"


@pytest.mark.slow
def test_a_stalled_disk_is_an_error_and_lets_the_job_go(job, faults):
    start_with_a_save(job, "--no-drain")
    faults.stall(WRITE)
    assert "made no progress" in job.trigger("persist", status=FAILED).stderr
    keeper.tell(job, "alive")
    faults.heal()
    wait_for(lambda: job.trigger("snapshot", status=None).returncode == 0, "the disk")
    job.kill()
    assert keeper.resume(job) == "alive"
    assert keeper.resume(job, "--generation", 1) == "old"


def test_too_little_space_is_reported_before_a_trigger(job, faults):
    faults.fail(RESIZE, errno.ENOSPC, times=ALWAYS)
    keeper.start(job, mib=8)
    job.wait_for_output("a save would fail now.*No space left", "stderr")
    assert "No space left" in job.trigger("persist", status=FAILED).stderr
    faults.heal()
    keeper.save(job, "saved")
    assert job.stderr.count("a save would fail now") == 1
    assert keeper.resume(job) == "saved"


@pytest.fixture
def fill_disk(job):
    """The job's commands enter a mount namespace of the test's, where the store is on a small ext4."""
    disk, spawn = job.root / "disk", job.spawn
    disk.mkdir()
    job.command("mkfs.ext4", "-q", "-m0", "-b4096", "-O^has_journal", f"{disk}.img", "32M")
    mount = f"mount -o loop {disk}.img {disk} && echo && exec sleep infinity"
    holder = job.spawn("unshare", "--mount", "sh", "-c", mount, stdout=subprocess.PIPE)
    assert holder.stdout.readline()
    enter = ["nsenter", "--mount", "--target", holder.pid, "env", "-C", job.dir]
    job.spawn = lambda *argv, **popen: spawn(*enter, *argv, **popen)
    job.env["WPP_STORE"] = str(disk)

    def fill():
        filler = ["dd", "if=/dev/zero", f"of={disk}/lost+found/filler", "bs=4k", "oflag=direct"]
        assert "No space left" in job.command(*filler, status=1).stderr

    return fill


@pytest.mark.root
def test_a_full_disk_at_the_start(job, fill_disk):
    fill_disk()
    assert "cannot write to" in keeper.run_refusal(job)
    assert job.command("ls", "../disk").stdout == "lost+found\n"


@pytest.mark.root
def test_fresh_makes_room_on_a_full_disk(job, fill_disk):
    keeper.start(job, mib=4)
    keeper.save(job, "old")
    fill_disk()
    keeper.start(job, "--fresh")
    keeper.save(job, "new")
    assert keeper.resume(job) == "new"


@pytest.mark.root
def test_a_disk_that_fills_up_under_a_job(job, fill_disk):
    start_with_a_save(job, "--keep", "9", mib=4)
    fill_disk()
    for round_ in range(9):
        keeper.tell(job, f"word{round_}")
        if (result := job.trigger("snapshot", status=None)).returncode:
            break
    assert result.returncode == FAILED
    assert "No space left on device. Free some space" in result.stderr
    job.wait_for_output("a save would fail now", "stderr")
    job.kill()
    assert keeper.resume(job, "--generation", 1) == "old"
    job.restore(["--generation", "1"], wait=False)
    job.command("rm", "../disk/lost+found/filler")
    keeper.save(job, "room")
    assert keeper.resume(job) == "room"


def test_a_job_is_not_persisted_into_a_deleted_store(job):
    start_with_a_save(job)
    shutil.rmtree(job.store)
    job.process.send_signal(signal.SIGPWR)
    job.wait_for_output("cannot save the job.*was deleted", "stderr")
    assert keeper.finish(job) == "new"


def test_of_several_commands_at_once_one_gets_the_job(job):
    for command in (["wpp-run", "--detach", *keeper.argv(job)], ["wpp-restore", "--detach"]):
        with open(job.root / "said", "w+") as said:
            rivals = [job.spawn(*command, stdout=subprocess.DEVNULL, stderr=said) for _ in range(3)]
            assert sorted(rival.wait() for rival in rivals) == [0, FAILED, FAILED]
        assert (job.root / "said").read_text().count("already running") == 2
        job.trigger("persist")


def test_a_job_that_forks_all_the_time_is_saved_whole(any_job):
    keeper.start(any_job, pastime="fork")
    for _ in range(4):
        for _ in range(5):
            with connect(any_job) as supervisor:
                supervisor.ask("snapshot")
        any_job.persist()
        any_job.restore()
    any_job.finish()


@pytest.mark.parametrize("end", ["exit", "kill"])
def test_a_job_that_ends_during_a_save_leaves_a_whole_generation(job, moments, end):
    start_with_a_save(job, "--no-drain", mib=16, pastime="churn")
    for _ in range(5):
        (program,) = job.processes()
        with connect(job) as supervisor:
            if end == "exit":
                (job.dir / "word").symlink_to("exit")
                time.sleep(moments.uniform(0, 0.002))
            supervisor.send("snapshot")
            if end == "kill":
                time.sleep(moments.uniform(0, 0.02))
                program.kill()
            try:
                assert supervisor.answer()["generation"] > 1
            except WppError as error:
                assert "internal error" not in str(error)
        assert job.wait() == (3 if end == "exit" else -signal.SIGKILL), job.stderr
        (job.dir / "word").unlink(missing_ok=True)
        job.restore(["--generation", "1", "--keep", "11"])  # Each round may add two.
        job.snapshot()
    job.kill()
    assert "internal error" not in job.stderr
    assert keeper.resume(job) == "old"


def test_triggers_at_once_are_all_answered(job, faults):
    start_with_a_save(job, "--no-drain", pastime="churn")
    faults.stall(FLUSH)
    with connect(job) as first, connect(job) as second, connect(job) as third, connect(job) as fourth:
        first.send("snapshot")
        wait_for(lambda: faults.hits, "the first save")
        for client, trigger in ((second, "persist"), (third, "snapshot"), (fourth, "persist")):
            client.send(trigger)
        job.process.send_signal(signal.SIGPWR)
        faults.heal()
        generations = [client.answer()["generation"] for client in (first, second, third, fourth)]
    # What stalled may have been work in the background, and then one save answers all.
    assert generations in ([2, 3, 3, 3], [2, 2, 2, 2])
    assert job.wait() == PERSISTED
    assert keeper.resume(job) == "new"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "SIGKILL"])
def test_a_trigger_that_is_ended_does_not_stop_the_save(job, number):
    hook = "touch saving; while [ -e saving ]; do sleep 0.01; done"
    start_with_a_save(job, "--before-persist", hook, "--hook-timeout", "60s")
    trigger = job.spawn("wpp-trigger", "persist", stderr=subprocess.PIPE, text=True)
    wait_for((job.dir / "saving").exists, "the save")
    trigger.send_signal(number)
    assert "Traceback" not in trigger.communicate()[1]
    (job.dir / "saving").unlink()
    assert job.wait() == PERSISTED
    assert keeper.resume(job) == "new"


@pytest.mark.parametrize(("call", "after"), [(WRITE, 0), (WRITE, 4), (FLUSH, 0), (FLUSH, 1)])
def test_a_supervisor_that_is_killed_in_a_save_leaves_a_whole_generation(job, faults, call, after):
    start_with_a_save(job, "--keep", "1", "--no-drain", mib=8)
    faults.stall(call, after=after)
    trigger = job.spawn("wpp-trigger", "persist", stderr=subprocess.DEVNULL)
    wait_for(lambda: faults.hits, "the save")
    job.kill()
    faults.heal()
    assert trigger.wait() == FAILED
    assert keeper.resume(job) in (["old", "new"] if (call, after) == (FLUSH, 1) else ["old"])


@pytest.mark.parametrize("trigger", ["snapshot", "persist"])
@pytest.mark.parametrize("sender", ["terminal", "kill"])
def test_ctrl_c_in_a_save_is_no_part_of_it(job, faults, sender, trigger):
    """With so many descriptors, pages are written well before the pending signals are read."""
    crowd = "import os, sys; [os.eventfd(0, 0) for _ in range(900)]; os.execv(sys.argv[1], sys.argv[1:])"
    with Terminal(job.account) as terminal:
        keyboard = {name: terminal.attach[name] for name in ("stdin", "preexec_fn")}
        job.run([sys.executable, "-c", crowd, *keeper.argv(job)], ["--no-drain"], **keyboard)
        keeper.tell(job, "old")
        job.snapshot()
        keeper.tell(job, "new")
        faults.stall(WRITE)
        with connect(job) as supervisor:
            supervisor.send(trigger)
            wait_for(lambda: faults.hits, "the save")
            if sender == "kill":
                os.killpg(job.process.pid, signal.SIGINT)
            else:
                terminal.type("\x03")
                terminal.expect(r"\^C")
            faults.heal()
            with suppress(WppError):
                supervisor.answer()
        status = job.wait()
    # What stalled may have been work in the background, and then the job has ended before the save.
    saved = (PERSISTED if trigger == "persist" else -signal.SIGINT, "new")
    assert (status, keeper.resume(job)) in (saved, (-signal.SIGINT, "old"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "SIGKILL"])
@pytest.mark.parametrize("command", ["wpp-restore", "wpp-run"])
def test_a_restore_that_is_ended_at_any_step_keeps_the_save(job, moments, command, number):
    keeper.start(job, mib=16)
    keeper.save(job, "saved")
    lock = job.store / "lock"
    for _ in range(8):
        owner = lock.read_bytes()
        job.restore(wait=False) if command == "wpp-restore" else job.run(keeper.argv(job), ["--resume"])
        wait_for(lambda: lock.read_bytes() != owner, "the new supervisor")  # noqa: B023
        time.sleep(moments.expovariate(1 / 0.05))
        os.killpg(job.process.pid, number) if number == signal.SIGINT else job.process.kill()
        assert job.wait() in (FAILED, -number), job.stderr
        wait_for(lambda: not leftovers(job), "the end of every process")
    assert "Traceback" not in job.stderr
    assert keeper.resume(job) == "saved"


def test_a_fresh_run_that_is_killed_at_any_step_leaves_a_usable_store(job, moments):
    lock = job.store / "lock"
    keeper.start(job)
    for round_ in range(5):
        keeper.save(job, f"word{round_}")
        owner = lock.read_bytes()
        job.run(["sleep", "infinity"], ["--fresh"])
        wait_for(lambda: lock.read_bytes() != owner, "the new supervisor")  # noqa: B023
        time.sleep(moments.expovariate(1 / 0.005))
        job.process.kill()
        wait_for(lambda: not leftovers(job), "the end of every process")
        job.run(keeper.argv(job), ["--resume"])
    keeper.tell(job, "last")
    assert keeper.finish(job) == "last"


def test_a_supervisor_that_dies_before_it_traces_the_program_leaves_nothing(job):
    doomed = """
import os, wpp_user.cli.run, wpp_user.supervisor.launch
wpp_user.supervisor.launch._attach = lambda _: os.kill(os.getpid(), 9)
wpp_user.cli.run.main()
"""
    assert job.spawn(sys.executable, "-c", doomed, "touch", "ran").wait() == -signal.SIGKILL
    wait_for(lambda: not leftovers(job), "the end of every process")
    assert not (job.dir / "ran").exists()


def test_a_removal_that_is_cut_short_leaves_a_usable_store(job, monkeypatch):
    unlink = os.unlink
    for last in ("data", "finished", "job"):

        def cut_short(path, last=last):
            unlink(path)
            if path.endswith(last.encode()):
                raise InterruptedError

        keeper.start(job)
        keeper.save(job, last)
        assert keeper.resume(job) == last
        with monkeypatch.context() as patch, pytest.raises(InterruptedError):
            patch.setattr(os, "unlink", cut_short)
            Directory(os.fsencode(job.store)).clear()
        assert keeper.run_again(job, "--resume") == ""


def test_a_failed_restore_runs_nothing_and_leaves_nothing(job, faults):
    keeper.start(job, mib=4)
    keeper.save(job, "saved")
    image = (job.store / "data").read_bytes()
    job.go()  # A program that ran would print at once.
    for after in range(0, 200, 2):
        faults.fail(READ, errno.EIO, after=after, times=ALWAYS)
        result = job.command("wpp-restore", status=None)
        if result.returncode == 0:
            break
        assert (result.returncode, result.stdout) == (FAILED, "")
        assert "Input/output error" in result.stderr
        assert not leftovers(job)
        assert (job.store / "data").read_bytes() == image
    assert after > 6
    assert "kept saved" in result.stdout


def test_a_restore_may_come_at_once_after_a_persist(job):
    """The old job is still giving back its memory."""
    keeper.start(job, mib=256)
    keeper.tell(job, "saved")
    for _ in range(2):
        old = job.process
        with connect(job) as supervisor:
            supervisor.ask("persist")
        job.restore(wait=False)
        assert old.wait() == PERSISTED
        wait_for(job.is_running, "the restore")
    assert "already running" in refusal(job)
    assert keeper.finish(job) == "saved"
