"""Another user can connect to a job's abstract socket, and must not get in its owner's way."""

import json
import os
import pwd
import signal
import socket
import subprocess
import sys

import pytest

from tests.support import PERSISTED, Account, keeper, wait_for
from tests.support.lone import lone_job
from wpp_user.control.address import Owner
from wpp_user.directory import Directory

pytestmark = pytest.mark.root

# Says when the queue is full, and then keeps it so. It never sends a request.
CROWD = """
import collections, socket, sys
held, said = collections.deque(maxlen=500), False
while True:
    sock = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    try:
        sock.connect("\\0" + sys.argv[1])
        held.append(sock)
    except BlockingIOError:
        said = said or not print("full", flush=True)
    except ConnectionRefusedError:
        break
"""


def public_address(job):
    directory = Directory(os.fsencode(job.store))
    return Owner.of(directory).address(directory)


@pytest.fixture
def crowded(make_job):
    """A stopped supervisor whose abstract socket has a full queue. Only a trigger that gets in wakes it."""
    job, stranger = lone_job(make_job), make_job(Account(*pwd.getpwnam("daemon")[2:4]))
    job.env["WPP_STORE"] = str(job.store)
    keeper.start(job)
    keeper.tell(job, "saved")
    wait_for(job.is_running)
    job.supervisor.send_signal(signal.SIGSTOP)
    wait_for(lambda: job.supervisor.status() == "stopped")
    crowd = stranger.spawn(sys.executable, "-c", CROWD, public_address(job), stdout=subprocess.PIPE)
    assert crowd.stdout.readline() == b"full\n"
    return job


@pytest.mark.parametrize("options", [[], ["--all"]], ids=["one", "all"])
def test_a_flood_does_not_keep_triggers_out(crowded, options):
    for trigger in "snapshot", "snapshot", "persist":
        crowded.trigger(*options, trigger)
    assert crowded.wait() == PERSISTED
    assert not (crowded.store / "control.socket").exists()
    assert keeper.resume(crowded) == "saved"


def test_a_client_that_knows_only_the_abstract_socket_is_served_during_a_flood(crowded):
    crowded.snapshot()
    with socket.socket(socket.AF_UNIX) as sock, sock.makefile() as answers:
        sock.connect("\0" + public_address(crowded))
        sock.sendall(b'{"command": "snapshot"}\n')
        assert json.loads(answers.readlines()[-1])["result"]["generation"] == 2


def test_a_socket_that_a_crash_has_left_is_replaced(user_job):
    keeper.start(user_job)
    user_job.snapshot()
    user_job.kill()
    user_job.restore()
    with socket.socket(socket.AF_UNIX) as sock:
        sock.connect(str(user_job.store / "control.socket"))
    user_job.kill()
    user_job.wpp("rm", "--force")
    assert not user_job.store.exists()
