"""Running a job again does not redo what someone has typed, so such a job is not rewound unasked."""

import shutil

import pytest

from tests.real.crashes import BATCH, Machine
from tests.support import FAILED, wait_for
from tests.support.terminal import Terminal
from wpp_user import api

SHELL = ["bash", "--norc", "--noprofile"]


@pytest.fixture
def terminal(user_job):
    user_job.env |= {"TERM": "xterm", "PS1": "prompt> "}
    with Terminal(user_job.account) as terminal:
        yield terminal


def holds(path, text):
    wait_for(lambda: path.exists() and path.read_text() == text, f"{text!r} in {path}")


def assert_refused(job, argv, *names):
    refusal = job.command("wpp-run", "--resume", *argv, status=FAILED).stderr
    assert "through a terminal" in refusal
    assert all(name in refusal for name in names)


def test_shell(user_job, terminal):
    job, notes = user_job, user_job.dir / "notes"
    job.run(SHELL, **terminal.attach)
    terminal.type("word=remembered; echo first > notes\n")
    holds(notes, "first\n")
    job.snapshot()
    terminal.type("mkdir thesis; echo second > notes\n")
    holds(notes, "second\n")
    job.kill()
    assert_refused(job, SHELL, "notes", "thesis")
    holds(notes, "second\n")

    job.restore(["--changed-files", "rewind"], **terminal.attach)
    terminal.type("echo $word * >> notes\n")
    holds(notes, "first\nremembered notes\n")


def test_vim(user_job, terminal):
    job, notes, vim = user_job, user_job.dir / "notes", ["vim", "--clean", "notes"]
    job.run(vim, **terminal.attach)
    terminal.expect("New")
    terminal.type("ifirst\x1b:w\nounwritten\x1b")
    terminal.expect("unwritten")
    job.snapshot()
    terminal.type("osecond\x1b:w\n")
    holds(notes, "first\nunwritten\nsecond\n")
    job.kill()
    assert_refused(job, vim, "notes")

    job.restore(["--changed-files", "rewind"], **terminal.attach)
    assert notes.read_text() == "first\n"
    terminal.type("\x1b:wq\n")
    assert job.wait() == 0
    assert notes.read_text() == "first\nunwritten\n"


@pytest.mark.root
@pytest.mark.parametrize("client", ["inside", "outside"])
def test_tmux(user_job, terminal, client):
    """The client that is typed into may be part of the job, or attach to a server that is."""
    job, notes, machine = user_job, user_job.dir / "notes", Machine(user_job)
    tmux = ["tmux", "new-session"] + ["-d"] * (client == "outside") + SHELL
    streams = terminal.attach if client == "inside" else {}
    job.run(tmux, **streams)
    if client == "outside":
        wait_for(lambda: job.command("tmux", "has-session", status=None).returncode == 0, "tmux")
        attached = job.spawn("tmux", "attach", **terminal.attach)
    terminal.expect("prompt>")
    terminal.type("word=remembered; echo first > notes\n")
    holds(notes, "first\n")
    if client == "outside":
        job.command("tmux", "detach-client")
        attached.wait()
    job.snapshot()
    job.command("tmux", "send-keys", "echo second > notes", "Enter")
    holds(notes, "second\n")
    job.kill()
    machine.reboot()
    assert_refused(job, tmux, "notes")

    job.restore(["--changed-files", "rewind"], **streams)
    assert job.command("stat", "-c", "%a", f"/tmp/tmux-{job.account.uid}").stdout == "700\n"
    job.command("tmux", "send-keys", "echo $word >> notes", "Enter")
    holds(notes, "first\nremembered\n")


@pytest.mark.parametrize("suffix", ["", " &"], ids=["foreground", "background"])
def test_a_batch_job_that_only_has_a_terminal_is_rewound(user_job, terminal, suffix):
    job = user_job
    shutil.copytree(BATCH, job.root / "batch")
    line = f"ROUNDS=0 wpp-run --resume sh -e ../batch/build.sh{suffix}\n"
    job.spawn(*SHELL, **terminal.attach)
    terminal.type(line)
    terminal.expect("round 1")
    job.snapshot()
    # The shell reads this: at once, or after the job.
    terminal.type(": typed\n")
    later = job.dir / f"sum-{len(list(job.dir.glob('sum-*'))) + 2}"
    wait_for(later.exists, later)
    job.command("kill", "-KILL", api.Job(job.store).status().supervisor_pid)
    terminal.type("wait; " + line)
    terminal.expect(r"rewound[\s\S]*round \d+")
