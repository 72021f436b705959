"""Until a trigger, a program behaves as it would without wpp."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

from tests.support import PERSISTED, wait_for

TRACKS = pytest.mark.parametrize("track", ["intercept", "sample"])
PYTHON = "/usr/bin/python3"
COUNT_SIGNALS = """
import os, signal
wanted = {signal.SIGUSR1, signal.SIGRTMIN, signal.SIGRTMIN + 1}
signal.pthread_sigmask(signal.SIG_BLOCK, wanted)
print("ready", flush=True)
while True:
    print(signal.sigwait(wanted), flush=True)
"""


@TRACKS
def test_arguments_environment_and_streams_are_the_programs(any_job, track):
    script = (
        'printf "%s|" "$@"; cat; cat /proc/$$/environ; ls /proc/$$/fd; ulimit -a; echo to stderr >&2; exit 7'
    )
    argv = ["sh", "-c", script, "-", "", "two words", "--keep", b"\xff\n"]
    # Without a locale, Python adds one to its own environment.
    environment = {name: value for name, value in any_job.env.items() if name != "LANG"}
    (any_job.dir / "input").write_text("from stdin")

    def outcome(*prefix):
        with open(any_job.dir / "input") as stdin:
            result = any_job.command(*prefix, *argv, status=7, stdin=stdin, env=environment)
        return result.stdout, result.stderr

    assert outcome("wpp-run", "--track", track, "--") == outcome()


def test_blocked_and_ignored_signals_are_inherited(job):
    def prepare():
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])

    argv = ["grep", "^Sig[BI]", "/proc/self/status"]
    assert (
        job.command("wpp-run", *argv, preexec_fn=prepare).stdout
        == job.command(*argv, preexec_fn=prepare).stdout
    )


def test_closed_streams_stay_closed_and_other_descriptors_are_passed_on(job):
    job.command(
        "sh", "-c", """exec wpp-run sh -c 'ls /proc/$$/fd/0 || echo closed >&5' 5>five <&- >&- 2>&-"""
    )
    assert (job.dir / "five").read_text() == "closed\n"


def test_the_reader_of_a_pipe_sees_it_closed_while_the_job_runs(job):
    job.run(["sh", "-c", "echo last; exec sleep 1000 >&-"], stdout=subprocess.PIPE)
    assert job.process.stdout.read() == b"last\n"
    assert job.process.poll() is None


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL, signal.SIGSEGV, signal.SIGPIPE])
def test_it_dies_of_the_signal_that_the_program_died_of(job, number):
    job.command("wpp-run", "sh", "-c", f"kill -{number} $$", status=-number)


@TRACKS
def test_a_signal_arrives_once_whether_sent_to_wpp_run_or_to_its_group(job, track):
    job.run([PYTHON, "-c", COUNT_SIGNALS], ["--track", track])
    job.wait_for_output("ready")
    expected = ["ready"]
    for send in (os.kill, os.killpg, os.kill):
        # Real-time signals queue, so a second copy would show before the one that follows.
        send(job.process.pid, signal.SIGRTMIN)
        wait_for(lambda seen=expected: len(job.stdout.split()) > len(seen), "the signal")
        os.kill(job.process.pid, signal.SIGRTMIN + 1)
        expected += [str(int(signal.SIGRTMIN)), str(signal.SIGRTMIN + 1)]
        wait_for(lambda seen=expected: len(job.stdout.split()) >= len(seen), "the next signal")
    assert job.stdout.split() == expected


@TRACKS
def test_sigterm_to_the_program_alone_is_no_trigger(job, track):
    job.run(["sh", "-c", "echo ready; exec sleep 1000"], ["--track", track])
    job.wait_for_output("ready")
    job.processes()[0].terminate()
    assert job.wait() == -signal.SIGTERM


@TRACKS
def test_sigterm_from_the_job_to_its_group_is_no_trigger(job, track):
    script = "sleep 1000 & trap 'echo term' TERM; kill 0; wait; echo ready; exec sleep 1000"
    job.run(["sh", "-c", script], ["--track", track])
    job.wait_for_output("ready")
    job.snapshot()
    assert job.stdout == "term\nready\n"
    job.process.terminate()
    assert job.wait() == PERSISTED


@pytest.mark.parametrize("how", ["TERM", "PWR", "10", "persist", "fifo"])
def test_each_trigger_persists(job, how):
    job.run([job.install("process/pending_signals.c")])
    job.wait_until_ready()
    wait_for(job.is_running, "the supervisor")
    (program,) = job.processes()
    if how == "fifo":
        (job.store / "trigger").write_text("10\n")
    elif how.isupper():
        job.process.send_signal(signal.Signals[f"SIG{how}"])
    else:
        job.trigger(how)
    assert job.wait() == PERSISTED
    assert not program.is_running()
    job.restore()
    job.finish()


def test_the_other_numbers_leave_the_job_and_its_saves_whole(job):
    job.run([job.install("memory/heap_and_stack.c")])
    job.wait_until_ready()
    job.snapshot()
    for number in ("50", "60", "30", "40", "50", "60", "20"):
        job.trigger(number)
    (job.store / "trigger").write_text("nonsense\n")
    job.wait_for_output("'nonsense' is no trigger", "stderr")
    job.persist()
    for generation in ("1", "2"):
        job.restore(["--generation", generation])
        job.kill()
    job.restore()
    job.finish()


@TRACKS
def test_a_job_never_outlives_its_supervisor(any_job, track):
    any_job.run(["sh", "-c", "setsid sleep 1000 & echo ready; sleep 1000"], ["--track", track])
    any_job.wait_for_output("ready")
    wait_for(lambda: len(any_job.pids()) == 3, "the children")
    any_job.kill()
    assert not any_job.pids()


def test_the_status_of_the_first_process_waits_for_the_last_and_survives_a_restore(job):
    orphan = (
        "while [ -e /proc/$$ ]; do :; done; echo orphaned; until [ -e go ]; do sleep 0.02; done; echo late"
    )
    job.run(["sh", "-c", f"({orphan}) & exit 9"])
    job.wait_for_output("orphaned")
    job.persist()
    job.restore()
    job.go()
    assert job.wait() == 9
    assert job.stdout == "orphaned\nlate\n"


def test_a_detached_job_runs_on_and_holds_no_pipe_of_its_caller(job):
    script = "exec >/dev/null 2>&1; secret=$(head -c8 /dev/urandom | base64); echo $secret >before; "
    script += "until [ -e go ]; do sleep 0.02; done; echo $secret >after"
    job.command("wpp-run", "--detach", "sh", "-c", script)
    wait_for((job.dir / "before").exists, "the program")
    job.trigger("persist")
    job.go()
    job.command("wpp-restore", "--detach")
    wait_for((job.store / "finished").exists, "the end")
    assert (job.dir / "after").read_text() == (job.dir / "before").read_text()


@TRACKS
def test_it_stops_and_goes_on_with_the_job_and_can_be_saved_meanwhile(job, track):
    # A group that is orphaned, as that of a session's leader is, cannot be stopped from the terminal.
    job.run(
        [job.install("threads/identity.c")],
        ["--track", track],
        start_new_session=False,
        preexec_fn=os.setpgrp,
    )
    job.wait_until_ready()

    def suspend():
        os.killpg(job.process.pid, signal.SIGTSTP)
        assert os.waitpid(job.process.pid, os.WUNTRACED)[1] >> 8 == signal.SIGTSTP

    suspend()
    os.killpg(job.process.pid, signal.SIGCONT)
    wait_for(lambda: job.processes()[0].status() == psutil.STATUS_SLEEPING, "the job to go on")
    suspend()
    job.snapshot()
    wait_for(lambda: job.supervisor.status() == psutil.STATUS_STOPPED, "the supervisor to stop again")
    job.persist()
    job.restore()
    job.finish()


def test_an_ignored_signal_does_not_break_off_a_wait(job):
    script = """
import ctypes, os, select
reader, writer = os.pipe()
waiting = select.epoll()
waiting.register(reader, select.EPOLLIN)
parent = os.getpid()
if not os.fork():
    for _ in range(20):
        os.kill(parent, 28)
        select.select([], [], [], 0.005)
    os._exit(os.write(writer, b".") - 1)
print(ctypes.CDLL(None).epoll_wait(waiting.fileno(), ctypes.create_string_buffer(16), 1, -1))
"""
    assert job.command("wpp-run", PYTHON, "-c", script).stdout == "1\n"


@TRACKS
def test_a_timeout_passes_although_snapshots_keep_interrupting_the_wait(job, track):
    script = "import ctypes, select; e = select.epoll()\n"
    script += "print(ctypes.CDLL(None).epoll_wait(e.fileno(), b'.' * 16, 1, 700))"
    assert job.command("wpp-run", "--track", track, "--every", "50ms", PYTHON, "-c", script).stdout == "0\n"


def test_a_debugger_can_attach_when_sampling_and_is_named_if_it_is_in_the_way(job):
    job.run([job.install("memory/heap_and_stack.c")], ["--track", "sample", "--no-drain"])
    job.wait_until_ready()
    attach = f"import ctypes; print(ctypes.CDLL(None).ptrace(0x4206, {job.pids()[0]}, 0, 0), flush=True)"
    attach += "; input()"
    debugger = job.spawn(sys.executable, "-c", attach, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert debugger.stdout.readline() == b"0\n"
    assert "is being traced by python" in job.trigger("persist", status=125).stderr
    debugger.communicate(b"\n")
    job.persist()
    job.restore()
    job.finish()
