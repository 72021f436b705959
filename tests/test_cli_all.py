"""wpp-trigger --all. Each test has a user or a network namespace to itself, and so only its own jobs."""

import json
import os
import signal
import subprocess
import sys

import pytest

from tests.support import FAILED, PERSISTED, USER, wait_for
from tests.support.lone import detach, lone_job, report

pytestmark = pytest.mark.root

# Listens as a supervisor would, and gives each connection the next of its arguments.
STAND_IN = """
import os, socket, sys
listener = socket.socket(socket.AF_UNIX)
listener.bind(f"\\0wpp/{os.getuid()}/0.0/stand-in")
listener.listen()
print(flush=True)
for answer in sys.argv[1:]:
    with listener.accept()[0] as connection:
        connection.recv(999)
        connection.sendall(answer.encode() + b"\\n")
sys.stdin.read()
"""


@pytest.fixture
def lone(make_job):
    return lone_job(make_job)


def stand_in(job, *answers):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    job.spawn(sys.executable, "-c", STAND_IN, *answers, **pipes).stdout.readline()


def test_one_failure_does_not_stop_the_rest(lone):
    assert "no job is running" in lone.trigger("--all", "persist").stderr
    detach(lone, "sleep", "600")
    detach(lone, "--store", "elsewhere", "sleep", "600")
    lone.run([lone.install("descriptors/refused_message_queue.c")], ["--name", "queue"])
    lone.wait_until_ready()
    elsewhere, queue, sleep = lone.trigger("--all", "persist", status=FAILED).stderr.splitlines()
    assert f"saved {lone.dir}/elsewhere as generation 1" in elsewhere
    assert "queue: cannot save the job" in queue and "POSIX message queue" in queue
    assert "saved sleep as generation 1" in sleep
    assert [(each["name"], each["state"]) for each in report(lone, "list")["jobs"]] == [
        ("queue", "running"),
        ("sleep", "saved"),
    ]
    lone.finish()


def test_the_jobs_save_side_by_side(lone):
    meet = "touch $WPP_NAME.in; until [ -e a.in -a -e b.in ]; do sleep .01; done"
    for name in "ab":
        detach(lone, "--name", name, "--before-persist", meet, "--hook-timeout", "1h", "sleep", "600")
    jobs = json.loads(lone.trigger("--all", "--json", "persist").stdout)["jobs"]
    assert [(each["store"][-2:], each["saved"]["generation"], each["error"]) for each in jobs] == [
        ("/a", 1, None),
        ("/b", 1, None),
    ]


def test_a_stopped_supervisor_is_woken(lone):
    lone.run(["sh", "-c", "echo up; exec sleep 600"])
    lone.wait_for_output("up")
    os.kill(lone.supervisor.pid, signal.SIGSTOP)
    wait_for(lambda: lone.supervisor.status() == "stopped")
    lone.trigger("--all", "persist")
    assert lone.wait() == PERSISTED


@pytest.mark.parametrize(
    ("status", "answer", "words"),
    [
        (
            '{"result": {"store": "/\\u001b[2J"}}',
            '{"error": "x", "message": "a\\n\\u001b\\ud800"}',
            r"/\x1b[2J: a \x1b",
        ),
        ('{"result": {"store": "/\\ud800"}}', '{"result": {"generation": "\\u001b"}}', "makes no sense"),
        ("[[", '{"error": [], "result": 1}', "makes no sense"),
        (
            "7",
            '{"result": {"generation": 1, "seconds": NaN, "stored_bytes": 1, "written_bytes": 1}}',
            "no sense",
        ),
    ],
)
def test_a_wrong_answer_is_one_plain_line(lone, status, answer, words):
    stand_in(lone, status, answer)
    (line,) = lone.trigger("--all", "persist", status=FAILED).stderr.splitlines()
    assert line.isprintable()
    assert words in line


def test_a_silent_supervisor_is_given_up_on(lone):
    detach(lone, "sleep", "600")
    stand_in(lone)
    script = "from wpp_user.control.client import ask_all; print(ask_all([{'command': 'status'}], 2))"
    printed = lone.command(sys.executable, "-c", script).stdout
    assert "has not answered for 2 s" in printed
    assert "'command': ['sleep', '600']" in printed


def test_root_reaches_every_user_and_a_user_only_their_own(user_job, job):
    script = f"""
        user="setpriv --reuid {USER.uid} --regid {USER.gid} --clear-groups"
        wpp-run --detach sleep 600 >/dev/null 2>&1
        $user env -C {user_job.dir} wpp-run --detach --store {user_job.store} sleep 600 >/dev/null 2>&1
        $user wpp-trigger --all --json snapshot
        wpp list --json
        wpp-trigger --all --json persist
    """
    lines = job.command("unshare", "--net", "sh", "-ec", script).stdout.splitlines()
    of_user, listed, of_root = ({each["store"]: each for each in json.loads(line)["jobs"]} for line in lines)
    assert of_user.keys() == {str(user_job.store)}
    assert listed.keys() == of_root.keys() == {str(user_job.store), str(job.store)}
    assert [listed[str(user_job.store)][field] for field in ("state", "generation")] == ["running", 1]
    assert of_root[str(user_job.store)]["saved"]["generation"] == 2
