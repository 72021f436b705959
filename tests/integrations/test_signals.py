"""Signals as triggers: who gets them, how often, and what happens when the save fails."""

import os
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support import PERSISTED, is_gone, wait_for

TRACKING = pytest.mark.parametrize("track", ["intercept", "sample"])


def everything(job):
    return [job.supervisor, *job.supervisor.children(recursive=True)]


def send(processes, number=signal.SIGTERM):
    for process in processes:
        with suppress(ProcessLookupError):
            os.kill(process.pid, number)


def send_as_one(job, processes, numbers=(signal.SIGTERM,)):
    """Signal them in turn, with no chance for a slow test to be overtaken by the supervisor."""
    supervisor = job.supervisor
    supervisor.suspend()
    wait_for(lambda: supervisor.status() == "stopped")
    for number in numbers:
        send(processes, number)
    supervisor.resume()


def heard(job):
    return sorted(line for line in job.stdout.splitlines() if " got " in line)


def resume_and_finish(job, old):
    assert job.wait() == PERSISTED, job.stderr
    wait_for(lambda: all(map(is_gone, old)))
    job.restore()
    job.finish()


@TRACKING
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGPWR], ids=["TERM", "PWR"])
def test_a_storm_of_signals_is_one_persist(job, listener, track, number):
    job.run([job.install(listener)], ["--track", track])
    job.wait_until_ready()
    old = everything(job)
    wait_for(lambda: job.process.send_signal(number) or job.process.poll() is not None)
    resume_and_finish(job, old)
    assert heard(job) == []


@pytest.mark.parametrize("order", [list, reversed], ids=["supervisor first", "program first"])
def test_sigterm_to_all_is_kept_from_the_program(any_job, listener, order):
    job = any_job
    job.run([job.install(listener)])
    job.wait_until_ready()
    old = everything(job)
    send_as_one(job, order(old))
    resume_and_finish(job, old)
    assert heard(job) == []


def test_sigterm_to_all_during_a_hook_is_kept_from_the_program(job, listener):
    hook = "touch begun; until [ -e sent ]; do sleep 0.01; done"
    job.run([job.install(listener)], ["--before-persist", hook, "--hook-timeout", "60s"])
    job.wait_until_ready()
    old = everything(job)
    trigger = job.spawn("wpp-trigger", "persist")
    wait_for((job.dir / "begun").exists)
    send(old)
    (job.dir / "sent").touch()
    assert trigger.wait() == 0
    resume_and_finish(job, old)
    assert heard(job) == []


def test_sampling_cannot_keep_sigterm_from_the_program_and_says_so(job, listener):
    job.run([job.install(listener)], ["--track", "sample"])
    job.wait_until_ready()
    old = everything(job)
    send(old[1:])
    wait_for(lambda: len(heard(job)) == 2)
    send(old[:1])
    resume_and_finish(job, old)
    assert len(heard(job)) == 2
    assert "--track intercept" in job.stderr


@TRACKING
def test_sigterm_to_the_program_alone_reaches_it(job, listener, track):
    job.run([job.install(listener)], ["--track", track])
    job.wait_until_ready()
    send(job.processes()[:1])
    job.wait_for_output("parent got TERM")
    job.finish()
    assert heard(job) == ["parent got TERM"]


def has_sigterm_pending(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("ShdPnd:")[1].split()[0], 16) >> signal.SIGTERM - 1 & 1


def settle(job):
    """Wait until the supervisor has dealt with SIGTERM, and no copy of it is on its way."""
    job.wait_for_output("parent got TERM")
    wait_for(lambda: not any(map(has_sigterm_pending, everything(job))))
    job.process.send_signal(signal.SIGUSR1)
    job.wait_for_output("parent got USR1")
    wait_for(lambda: all(process.status() != "tracing-stop" for process in job.processes()))


@TRACKING
@pytest.mark.parametrize("group", ["", "setsid"])
@pytest.mark.parametrize("to_all", [False, True], ids=["to the supervisor", "to all"])
def test_after_a_failed_save_the_program_gets_sigterm_once(job, listener, track, group, to_all):
    job.run([job.install(listener), "unsavable", group], ["--track", track])
    job.wait_until_ready()
    send_as_one(job, everything(job) if to_all else [job.supervisor])
    job.wait_for_output("cannot save the job: .*message queue", "stderr")
    settle(job)
    job.finish()
    assert heard(job) == ["child got TERM"] * to_all + ["parent got TERM", "parent got USR1"]


def test_after_a_failed_save_sigpwr_goes_no_further(job, listener):
    job.run([job.install(listener), "unsavable"])
    job.wait_until_ready()
    job.process.send_signal(signal.SIGPWR)
    job.wait_for_output("cannot save the job", "stderr")
    job.process.terminate()
    settle(job)
    job.finish()
    assert heard(job) == ["parent got TERM", "parent got USR1"]


def test_a_signal_that_is_no_trigger_is_passed_on(job, listener):
    job.run([job.install(listener)], ["--persist-on", "USR1"])
    job.wait_until_ready()
    old = everything(job)
    job.process.terminate()
    job.wait_for_output("parent got TERM")
    job.process.send_signal(signal.SIGUSR1)
    resume_and_finish(job, old)
    assert heard(job) == ["parent got TERM"]


@TRACKING
def test_the_restore_signal_comes_once_with_each_restore(job, listener, track):
    job.run([job.install(listener)], ["--track", track, "--restore-signal", "USR1"])
    job.wait_until_ready()
    job.snapshot()
    for restores in (1, 2):
        job.persist()
        job.restore()
        wait_for(lambda restores=restores: len(heard(job)) == restores)
    job.finish()
    assert heard(job) == ["parent got USR1"] * 2
