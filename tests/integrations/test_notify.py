"""What systemd is told."""

import socket
import threading

import pytest

from tests.support import wait_for
from wpp_user.supervisor.heartbeat import Heartbeat


@pytest.fixture
def manager():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listening:
        listening.bind("")
        listening.settimeout(60)
        yield listening


def address(manager):
    return "@" + manager.getsockname()[1:].decode()


def test_it_is_ready_when_the_job_runs(job, manager, listener):
    job.env["NOTIFY_SOCKET"] = address(manager)
    job.run([job.install(listener)])
    assert manager.recv(100) == b"READY=1"
    job.wait_until_ready()
    job.persist()
    job.restore(wait=False)
    while (message := manager.recv(100)) != b"READY=1":
        assert message.startswith(b"EXTEND_TIMEOUT_USEC=")
    assert len(job.processes()) == 2
    job.finish()


def test_more_time_is_asked_for_only_while_bytes_move(manager, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", address(manager))
    moved, reports = threading.Event(), []
    with Heartbeat(lambda: (int(moved.is_set()), 2)).beating(lambda *report: reports.append(report)):
        wait_for(lambda: len(reports) >= 3)
        moved.set()
        wait_for(lambda: reports.count((1, 2)) >= 3)
    assert [manager.recv(100), manager.recv(100)] == [b"EXTEND_TIMEOUT_USEC=300000000"] * 2
    manager.setblocking(False)
    with pytest.raises(BlockingIOError):
        manager.recv(100)
