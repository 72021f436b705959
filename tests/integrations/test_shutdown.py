"""What systemd does to a login session: SIGTERM, SIGCONT and SIGHUP to every process, and a hangup."""

import errno
import os
import signal

import pytest

from tests.integrations.test_signals import everything, heard, resume_and_finish, send, send_as_one
from tests.support import wait_for
from tests.support.terminal import Terminal
from wpp_user.linux import arch, procfs, vdso
from wpp_user.state import interrupted

SHUTDOWN = (signal.SIGTERM, signal.SIGCONT, signal.SIGHUP)


def start(job, listener, *arguments, options=(), **popen):
    job.run([job.install(listener), *arguments], options, **popen)
    job.wait_until_ready()
    return everything(job)


def is_parked(process):
    return process.status() == "tracing-stop"


@pytest.mark.parametrize(
    "options", [[], ["--every", "10ms"], ["--before-persist", "true"]], ids=["plain", "every", "hook"]
)
def test_the_job_is_saved_in_whatever_order_the_signals_come(job, listener, moments, options):
    old = start(job, listener, options=options)
    for _ in range(3):
        turns = [(process, iter(SHUTDOWN)) for process in old] * len(SHUTDOWN)
        moments.shuffle(turns)
        # This sign of a shutdown gives a slow test a second for the rest, instead of a tenth.
        send(old[1:2])
        for process, numbers in turns:
            send([process], next(numbers))
        assert job.wait() == 75, job.stderr
        job.restore()
        old = everything(job)
    job.finish()
    assert heard(job) == []


def test_sighup_may_come_first(user_job, listener):
    old = start(user_job, listener)
    send(old, signal.SIGHUP)
    wait_for(lambda: all(map(is_parked, old[2:])))
    send(old)
    resume_and_finish(user_job, old)
    assert heard(user_job) == []


def test_signals_that_the_program_blocks_are_not_saved(job, listener):
    old = start(job, listener, "blocking")
    send_as_one(job, old, SHUTDOWN)
    resume_and_finish(job, old)
    assert heard(job) == []


def test_a_program_that_takes_signals_with_sigwait_does_not_get_them(job, listener):
    old = start(job, listener, "waiting")
    send(old[2:3], signal.SIGHUP)
    job.wait_for_output("parent got HUP")
    for _ in range(2):
        send_as_one(job, old, SHUTDOWN)
        assert job.wait() == 75, job.stderr
        job.restore()
        old = everything(job)
    job.finish()
    assert heard(job) == ["parent got HUP"]


def test_a_program_that_reads_its_terminal_reads_the_next_one(job):
    with Terminal(job.account) as terminal:
        job.run(["sh", "-c", "echo asking; read line; echo got $line"], **terminal.attach)
        terminal.expect("asking")
        old = everything(job)
        wait_for(lambda: old[2].status() == "sleeping")
        send(old[1:])
        wait_for(lambda: is_parked(old[2]))
        terminal.hang_up()
        send(old[:1])
        assert job.wait() == 75
    with Terminal(job.account) as terminal:
        job.restore(**terminal.attach)
        terminal.type("this\n")
        terminal.expect("got this")


def test_a_read_that_a_hangup_has_just_ended_is_saved_as_not_made():
    master, slave = os.openpty()
    registers = arch.Registers(bytes(27 * 8))
    registers._words.rdi, registers.call, registers.result = slave, arch.syscall_number("read"), -errno.EIO
    registers.pc = vdso.find_gadget(os.getpid(), procfs.maps(os.getpid())) + len(arch.SYSCALL_INSTRUCTION)
    assert interrupted.for_saving(os.getpid(), registers) == bytes(registers)
    os.close(master)
    assert arch.Registers(interrupted.for_saving(os.getpid(), registers)).result == -514
    os.close(slave)


def test_the_terminal_may_hang_up_first(job, listener):
    with Terminal(job.account) as terminal:
        attach = {name: terminal.attach[name] for name in ("stdin", "preexec_fn")}
        old = start(job, listener, **attach)
        terminal.hang_up()
        send(old)
        resume_and_finish(job, old)
    assert heard(job) == []


def test_the_job_runs_during_the_hook_although_its_signals_came_first(job, listener):
    hook = "until grep -q 'parent got USR1' ../stdout.1; do sleep 0.01; done"
    old = start(job, listener, options=["--before-persist", hook, "--hook-timeout", "60s"])
    send(old[1:])
    wait_for(lambda: all(map(is_parked, old[2:])))
    send(old[2:3], signal.SIGUSR1)
    send(old[:1])
    resume_and_finish(job, old)
    assert heard(job) == ["parent got USR1"]


@pytest.mark.parametrize("receivers", [slice(1), slice(2, 3), slice(3)], ids=["wpp-run", "program", "both"])
def test_sighup_alone_reaches_the_program_once_amid_snapshots(job, listener, receivers):
    old = start(job, listener, options=["--every", "10ms"])
    send(old[receivers], signal.SIGHUP)
    job.wait_for_output("parent got HUP")
    job.finish()
    assert heard(job) == ["parent got HUP"]


def test_after_a_failed_save_the_program_gets_both_signals(job, listener):
    old = start(job, listener, "unsavable")
    send_as_one(job, old, SHUTDOWN)
    wait_for(lambda: len(heard(job)) >= 4)
    job.finish()
    assert heard(job) == [f"{who} got {what}" for who in ("child", "parent") for what in ("HUP", "TERM")]


def test_sampling_saves_a_program_that_outlives_the_signals(job, listener):
    old = start(job, listener, options=["--track", "sample"])
    send_as_one(job, old, SHUTDOWN)
    resume_and_finish(job, old)
    assert "--track intercept" in job.stderr
