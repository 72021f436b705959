"""Jobs on a terminal, and terminals within a job."""

import os
import termios
from contextlib import ExitStack

import pytest

from tests.support import FAILED, PERSISTED
from tests.support.terminal import Terminal
from tests.support.waiting import wait_for

PYTHON = "/usr/bin/python3"
BASH = ["bash", "--norc", "-i"]
# Counts keys, without echo or editing. On SIGWINCH it says how large the terminal is.
KEYS = """
import os, signal, tty
terminal = os.open("/dev/tty", os.O_RDWR)
tty.setcbreak(0)
signal.signal(signal.SIGWINCH, lambda *_: print("size %d by %d" % os.get_terminal_size(terminal), flush=True))
print("started", flush=True)
for count in range(1, 99):
    os.write(terminal, b"key %d is %s" % (count, os.read(0, 1)))
"""


@pytest.fixture
def new_terminal():
    with ExitStack() as terminals:
        yield lambda job, **size: terminals.enter_context(Terminal(job.account, **size))


def test_modes_move_with_the_job_and_it_redraws(any_job, new_terminal):
    job, terminal = any_job, new_terminal(any_job)
    original = terminal.modes
    job.run([PYTHON, "-c", KEYS], **terminal.attach)
    terminal.expect("started")
    for count, columns in ((1, 100), (2, 120)):
        terminal.type("k")
        terminal.expect(f"key {count} is k")
        job.persist()
        assert terminal.modes == original
        terminal = new_terminal(job, rows=30, columns=columns)
        job.restore(**terminal.attach)
        terminal.expect(f"size {columns} by 30")
        assert not terminal.modes[3] & (termios.ICANON | termios.ECHO)
    terminal.type("z")
    terminal.expect("key 3 is z")


def test_modes_that_the_job_left_alone_are_the_new_terminals(job, new_terminal):
    first, second = new_terminal(job), new_terminal(job)
    modes = second.modes
    modes[6][termios.VERASE] = b"#"
    termios.tcsetattr(second.slave, termios.TCSANOW, modes)
    job.run(["sh", "-c", 'echo started; read line; echo "got $line"'], **first.attach)
    first.expect("started")
    job.persist()
    job.restore(**second.attach)
    second.type("ab#c\r")
    second.expect("got ac")


def test_a_job_goes_without_its_terminal_and_gets_one_again(any_job, new_terminal):
    script = """if True:
        import os, time, tty
        terminal = os.open("/dev/tty", os.O_RDWR)
        tty.setraw(terminal)
        while True:
            os.write(terminal, b"to the terminal ")
            print("on a terminal:", os.isatty(1), flush=True)
            time.sleep(0.02)
    """
    job, first, second = any_job, new_terminal(any_job), new_terminal(any_job)
    job.run([PYTHON, "-c", script], **first.attach)
    first.expect("on a terminal: True")
    job.persist()
    job.restore()
    job.wait_for_output("(on a terminal: False\n){2}")
    job.persist()
    job.restore(**second.attach)
    second.expect("to the terminal on a terminal: True\n")


def test_one_terminal_parts_into_output_and_error(job, new_terminal):
    terminal = new_terminal(job)
    script = "echo started; until [ -e go ]; do sleep 0.02; done; echo out; echo err >&2"
    job.run(["sh", "-c", script], **terminal.attach)
    terminal.expect("started")
    job.persist()
    job.restore()
    job.go()
    assert job.wait() == 0
    assert job.stdout == "out\n"
    assert job.stderr.endswith("err\n")


def test_a_shell_keeps_its_job_control(any_job, new_terminal):
    job = any_job
    job.env |= {"PS1": "outer> ", "TERM": "dumb"}

    def log_in():
        terminal = new_terminal(job)
        job.spawn(*BASH, **terminal.attach)
        terminal.expect("outer> ")
        return terminal

    terminal = log_in()
    terminal.type(f"PS1='inner> ' wpp-run {' '.join(BASH)}\n")
    terminal.expect("\ninner> ")
    terminal.type(f"secret={os.getpid()}; sed s/^/first:/\none\n")
    terminal.expect("first:one")
    terminal.type("\x1a")
    terminal.expect("Stopped.*\ninner> ")
    terminal.type("sed s/^/second:/\ntwo\n")
    terminal.expect("second:two")
    for word in ("three", "four"):
        job.trigger("persist")
        terminal.expect("outer> ")
        terminal.type("echo status $?\n")
        terminal.expect(f"status {PERSISTED}")
        terminal = log_in()
        terminal.type(f"wpp-restore\n{word}\n")
        terminal.expect(f"second:{word}")
    terminal.type("\x03")
    terminal.expect("inner> ")
    terminal.type("fg\nfive\n")
    terminal.expect("first:five")
    terminal.type("\x04")
    terminal.expect("inner> ")
    terminal.type("echo $secret; exit 7\n")
    terminal.expect(f"(?s){os.getpid()}.*outer> ")
    terminal.type("echo status $?\n")
    terminal.expect("status 7")


def test_a_persist_gives_the_foreground_back_to_a_script(job, new_terminal):
    terminal = new_terminal(job)
    job.env |= {"TERM": "dumb"}
    script = f"""PS1='inner> ' wpp-run {" ".join(BASH)}; echo over; read line; echo "got $line" """
    shell = job.spawn("sh", "-c", script, **terminal.attach)
    terminal.expect("inner> ")
    assert terminal.foreground != shell.pid
    job.trigger("persist")
    terminal.expect("over")
    terminal.type("typed\r")
    terminal.expect("got typed")


@pytest.mark.slow
def test_vim_and_a_python_prompt_under_tmux(any_job, new_terminal):
    job, terminal = any_job, new_terminal(any_job)
    job.env |= {"TERM": "xterm", "SHELL": "/bin/sh"}
    windows = ["new", "vim -u NONE -n notes", ";", "split-window", f"{PYTHON} -q"]
    job.run(["tmux", "-S", "socket", "-f", "/dev/null", *windows], **terminal.attach)
    terminal.expect(">>>")
    terminal.type("total = 111; total * 3\r")
    terminal.expect("333")
    job.command("tmux", "-S", "socket", "select-pane", "-t", "0")
    terminal.type("iunsaved")
    for round in (1, 2):
        wait_for(lambda: "unsaved" in job.command("tmux", "-S", "socket", "capture-pane", "-p").stdout)
        job.persist()
        terminal = new_terminal(job, rows=30 + round, columns=100)
        job.restore(**terminal.attach)
        terminal.expect("333")
        terminal.type(f" {round}")
    terminal.type("\x1b:wq\r")
    wait_for(lambda: job.command("tmux", "-S", "socket", "list-panes").stdout.count("\n") == 1)
    assert (job.dir / "notes").read_text() == "unsaved 1 2\n"
    terminal.type("total * 7\r")
    terminal.expect("777")
    terminal.type("exit()\r")
    terminal.expect("exited")
    assert job.wait() == 0


def test_a_job_is_saved_after_its_terminal_has_hung_up(job, new_terminal):
    first, second = new_terminal(job), new_terminal(job)
    script = "trap '' HUP; exec 3>/dev/tty; echo started; until [ -e go ]; do sleep 0.02; done; echo back >&3"
    job.run(["sh", "-c", script], **first.attach)
    first.expect("started")
    first.hang_up()
    job.persist()
    job.restore(**second.attach)
    job.go()
    second.expect("back")


def test_a_session_on_a_terminal_of_the_outside_is_refused(job, new_terminal):
    terminal = new_terminal(job)
    job.run(["setsid", "--ctty", "sh", "-c", "echo started; read line"], stdin=terminal.slave)
    job.wait_for_output("started")
    assert "has a session on a terminal whose other end" in job.trigger("persist", status=FAILED).stderr


def test_a_terminal_of_the_outside_is_refused(job, new_terminal):
    terminal = new_terminal(job)
    name = os.ttyname(terminal.slave)
    job.run(["sh", "-c", f"exec 3<>{name}; echo started; read line <&3; echo $line"])
    job.wait_for_output("started")
    refusal = job.trigger("persist", status=FAILED).stderr
    assert f"the terminal {name}, whose other end is outside the job" in refusal
    terminal.type("unharmed\r")
    job.wait_for_output("unharmed")
