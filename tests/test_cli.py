"""wpp-run, wpp-trigger and wpp-restore as a user meets them."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile

import pytest

from tests.support import FAILED, PERSISTED, keeper, wait_for
from tests.support.lone import detach, lone_job, report
from tests.support.terminal import Terminal
from wpp_user import __version__
from wpp_user.cli.wpp import COMMANDS


@pytest.fixture
def lone(make_job):
    return lone_job(make_job)


@pytest.mark.root
def test_the_cycle_works_as_typed(lone):
    lone.install("basic/variables.c")
    lone.run(["./variables"])
    lone.wait_until_ready()
    closing = lone.persist()
    assert re.fullmatch(
        r"wpp-trigger: saved variables as generation 1: [\d.]+ MiB.* in [\d.]+ m?s\n", closing.stderr
    )
    assert closing.stdout == ""
    redirections = f">> {lone.root}/stdout.1 2>> {lone.root}/stderr.1"
    assert lone.stderr.endswith(f"To go on: wpp-restore --name variables {redirections}\n")
    lone.restore(wait=False)
    lone.finish()
    assert lone.stderr.splitlines()[1].startswith("wpp-restore: restored variables from generation 1")
    assert len(lone.stdout.splitlines()) == 2
    assert "has finished" in lone.command("wpp-restore", status=FAILED).stderr


@pytest.mark.root
def test_where_several_jobs_fit_they_are_listed(lone):
    detach(lone, "sleep", "600")
    detach(lone, "--name", "it's two", "tail", "-f", "/dev/null")
    listed = ["  --name 'it'\\''s two'", "  --name sleep"]
    assert lone.trigger("persist", status=FAILED).stderr.splitlines()[1:] == listed
    lone.trigger("--name", "sleep", "persist")
    assert "saved it's two" in lone.trigger("10").stderr
    assert lone.command("wpp-restore", status=FAILED).stderr.splitlines()[1:] == listed
    assert "restored it's two" in detach(lone, "tail", command="wpp-restore")
    assert "restored sleep" in detach(lone, command="wpp-restore")
    assert "no named job is waiting" in lone.command("wpp-restore", status=FAILED).stderr


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("wpp-run", 2, "name a program"),
        ("wpp-run --evry 1s true", 2, "did you mean --every?"),
        ("wpp-run --every 5 true", 2, "needs a unit"),
        ("wpp-run --budget 0s true", 2, "above zero"),
        ("wpp-run --keep 999999 true", 2, "cannot keep"),
        ("wpp-run --persist-on KILL true", 2, "cannot be a trigger"),
        ("wpp-run --resume --fresh true", 2, "not allowed with"),
        ("wpp-run --name a/b true", 2, "use --store"),
        ("wpp-run no-such-program", 127, "not found in PATH"),
        ("wpp-run ../", 126, "is a directory"),
        ("wpp-trigger", 2, "say what to do"),
        ("wpp-trigger 15", 2, "is no trigger"),
        ("wpp-trigger persist", FAILED, "no named job is running"),
        ("wpp-trigger --name x persist", FAILED, "x is not a job"),
        ("wpp-restore", FAILED, "no named job is waiting"),
        ("wpp-restore --store .", FAILED, "holds no save"),
        ("wpp-restore --json", 2, "needs --dry-run"),
        ("wpp stats", 2, "did you mean status?"),
        ("wpp persist", 2, "wpp-trigger persist"),
        ("wpp rm cache", 2, "use --name"),
        ("wpp rm --store .", FAILED, "is not a job"),
        ("wpp inspect", FAILED, "no named job has a save"),
    ],
)
def test_a_mistake_gets_a_short_message_and_leaves_nothing(job, line, status, words):
    del job.env["WPP_STORE"]
    result = job.command(*line.split(), status=status)
    assert words in result.stderr
    assert result.stderr.startswith(line.split()[0] + ": ")
    assert len(result.stderr.splitlines()) <= 2
    assert result.stdout == ""
    assert list(job.root.rglob("*")) == [job.dir]


def test_words_after_the_program_are_the_programs(job):
    words = ["--name", "--", "--help", "--evry", b"\xff", ""]
    for dashes in ([], ["--"]):
        result = job.command("wpp-run", *dashes, "printf", "<%s>", *words)
        assert (result.stdout, result.stderr) == ("".join(f"<{os.fsdecode(word)}>" for word in words), "")


def test_each_command_has_help_with_examples_and_a_version(job):
    for command in ["wpp-run", "wpp-trigger", "wpp-restore", "wpp", *(f"wpp {name}" for name in COMMANDS)]:
        assert command in job.command(*command.split(), "--help").stdout.partition("examples:")[2]
    assert job.command("wpp-run", "--version").stdout == f"wpp {__version__}\n"


def test_a_restore_keeps_options_unless_they_are_changed_or_cleared(job):
    given = "--every 1h --budget 2s --no-drain --keep 3 --after-restore true --restore-signal CONT -q".split()
    keeper.start(job, *given)
    assert job.trigger("-q", "persist").stderr == ""
    assert (job.wait(), job.stderr) == (PERSISTED, "")
    before = report(job, "inspect")["options"]
    assert [before[name] for name in ("every", "budget", "drain", "after_restore")] == [
        3600,
        2,
        False,
        "true",
    ]
    job.restore(
        "--every none --drain --after-restore none --restore-signal none --persist-on none -v".split()
    )
    saved = json.loads(job.trigger("--json", "persist").stdout)
    assert saved.keys() == {"generation", "seconds", "stored_bytes", "written_bytes"}
    assert job.wait() == PERSISTED
    assert "freeze" in job.stderr
    changed = {"every": None, "drain": True, "after_restore": None, "restore_signal": None, "persist_on": []}
    assert report(job, "inspect")["options"] == before | changed


def test_a_store_in_memory_earns_a_warning(job):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        assert (
            "will not outlast a reboot" in job.command("wpp-run", "--store", f"{folder}/a/b", "true").stderr
        )


def test_a_trigger_loads_nothing_heavy(job):
    keeper.start(job)
    log = job.trigger("snapshot", env=job.env | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    loaded = set(re.findall(r"\| +([\w.]+)$", log, re.MULTILINE))
    assert "wpp_user.api" in loaded
    assert not loaded & {"argparse", "dataclasses", "msgspec", "psutil", "rich", "threading", "wpp_native"}


def test_ctrl_c_stops_the_waiting_and_not_the_save(job):
    keeper.start(
        job, "--before-persist", "touch hook; until [ -e on ]; do sleep .01; done", "--hook-timeout", "1h"
    )
    trigger = job.spawn("wpp-trigger", "persist", stderr=subprocess.PIPE, text=True)
    wait_for((job.dir / "hook").exists)
    trigger.send_signal(signal.SIGINT)
    assert trigger.communicate()[1].count("\n") == 1
    assert trigger.returncode == -signal.SIGINT
    (job.dir / "on").touch()
    assert job.wait() == PERSISTED


def test_a_closed_pipe_or_a_full_disk_gives_no_traceback(job):
    reader, writer = os.pipe()
    os.close(reader)
    assert job.wpp("completion", "bash", stdout=writer, status=-signal.SIGPIPE).stderr == ""
    os.close(writer)
    with open("/dev/full", "w") as full:
        assert "No space left" in job.wpp("completion", "bash", stdout=full, status=FAILED).stderr


def test_a_fault_of_wpp_shows_a_traceback_only_on_request(job):
    argv = [sys.executable, "-c", "from wpp_user.cli.output import conclude; conclude(lambda: 1 // 0)"]
    assert "internal error (ZeroDivisionError" in job.command(*argv, status=FAILED).stderr
    debugging = subprocess.run(argv, env=job.env | {"WPP_DEBUG": "1"}, capture_output=True, text=True)
    assert "Traceback" in debugging.stderr


def test_long_work_shows_a_bar_and_then_takes_it_away(job):
    script = """if True:
        from wpp_user.api import Job
        from wpp_user.cli.output import Printer
        printer = Printer(Job("x"))
        with printer.working("quick", lambda: (0, 1)):
            pass
        with printer.working("saving", lambda: (1 << 30, 4 << 30)):
            input()
        print("end")
    """
    with Terminal(job.account) as terminal:
        job.spawn(sys.executable, "-c", script, env=job.env | {"TERM": "xterm"}, **terminal.attach)
        terminal.expect(r"\Asaving .*━.* 1 GiB of 4 GiB")
        terminal.type("\n")
        terminal.expect(r"\r\x1b\[Kend")


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["wpp", "ins"], ["inspect"]),
        (["wpp", "status", "--w"], ["--watch"]),
        (["wpp-trigger", "--name", ""], ["two\\ words"]),
        (["wpp-trigger", "--name", "x", "sn"], ["snapshot"]),
        (["wpp-run", "--track", "="], ["intercept", "sample"]),
        (["wpp-run", "--fresh", "wpp-tr"], ["wpp-trigger"]),
        (["wpp-run", "ls", "--"], []),
        (["wpp-restore", "--store", ""], []),
    ],
)
def test_bash_completes(job, words, expected):
    store = job.root / "state/wpp/two words"
    store.mkdir(parents=True)
    for name in ("job", "lock"):
        (store / name).touch()
    script = """
        eval "$(wpp completion bash)"
        COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
        _wpp
        IFS=,; echo "${COMPREPLY[*]}"
    """
    assert job.command("bash", "-c", script, "bash", *words).stdout == ",".join(expected) + "\n"


def loaded_with(job, module):
    return set(job.command(sys.executable, "-c", f"import sys, {module}; print(*sys.modules)").stdout.split())


def test_a_job_starts_before_what_only_a_save_needs_is_loaded(job):
    loaded = loaded_with(job, "wpp_user.cli.run, wpp_user.foreground")
    assert "wpp_user.supervisor.launch" in loaded
    assert not loaded & {"ptrace", "psutil", "rich", "wpp_user.persist.save"}


def test_a_trigger_is_sent_before_any_slow_module_is_loaded(job):
    loaded = loaded_with(job, "wpp_user.cli.trigger")
    assert "wpp_user.control.client" in loaded
    assert not loaded & {"argparse", "json", "socket", "typing", "msgspec", "wpp_native"}
