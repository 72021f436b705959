"""Plays an arrangement with wpp and without, each in a network namespace of its own."""

import ctypes
import fcntl
import json
import shutil
import socket
import struct
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.arrangements.probe import FIRST_EPHEMERAL, TEST_PORT
from tests.support import FAILED, PERSISTED, Job
from tests.support.waiting import PATIENCE, is_gone, wait_for

_CLONE_NEWNET, _SIOCSIFFLAGS, _IFF_UP = 0x40000000, 0x8914, 1
# So few that connections share them, and that a restore meets the job's ports by chance.
_EPHEMERAL_PORTS = 200


@contextmanager
def own_network():
    libc = ctypes.CDLL(None)
    with open("/proc/thread-self/ns/net") as before:
        assert libc.unshare(_CLONE_NEWNET) == 0
        try:
            with socket.socket() as sock:
                fcntl.ioctl(sock, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
            ports = f"{FIRST_EPHEMERAL} {FIRST_EPHEMERAL + _EPHEMERAL_PORTS}"
            Path("/proc/sys/net/ipv4/ip_local_port_range").write_text(ports)
            # A user's restore may have to wait for a connection that the job has closed and the test has not.
            Path("/proc/sys/net/ipv4/tcp_fin_timeout").write_text("2")
            yield
        finally:
            assert libc.setns(before.fileno(), _CLONE_NEWNET) == 0


class Outside:
    """The test's part in an arrangement: clients and a server, which last until the test ends."""

    def __init__(self, stack, directory):
        self._keep, self._directory = stack.enter_context, directory
        self._requests = self._keep(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
        self._requests.bind("\0test")
        self._requests.listen()
        self._requests.settimeout(PATIENCE)
        self._server = self._keep(socket.create_server(("127.0.0.1", TEST_PORT)))

    def serve(self):
        with self._requests.accept()[0] as player:
            while request := player.recv(999):
                name, *arguments = json.loads(request)
                try:
                    getattr(self, name)(*arguments)
                except OSError:
                    player.send(b"false")
                else:
                    player.send(b"true")

    def connect(self, family, type, address, says, then):
        sock = self._keep(socket.socket(family, type))
        if family != socket.AF_UNIX:
            sock.connect(tuple(address))
        else:
            sock.connect(address if address[0] == "\0" else str(self._directory / address))
        sock.send(b"hello") if says else None
        self._end(sock, then)

    def accept(self, then):
        self._end(self._keep(self._server.accept()[0]), then)

    def _end(self, sock, how):
        if how == "resets":
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        if how == "shuts down":
            sock.shutdown(socket.SHUT_WR)
        elif how != "stays":
            sock.close()


@contextmanager
def _stage(account, steps):
    with own_network(), Job(account) as job, ExitStack() as stack:
        for name in "player.py", "probe.py":
            shutil.copy(Path(__file__).with_name(name), job.root)
        argv = ["/usr/bin/python3", "-SB", job.root / "player.py", json.dumps(steps)]
        yield job, argv, Outside(stack, job.dir)


def _seen(output):
    return [line for line in output.splitlines() if line.startswith("seen ")]


def undisturbed(account, steps):
    with _stage(account, steps) as (job, argv, outside):
        job.go()
        player = job.spawn(*argv, stdout=subprocess.PIPE, text=True)
        outside.serve()
        output = player.communicate(timeout=PATIENCE)[0]
        assert player.returncode == 0
        return _seen(output)


def saved(account, steps, triggers):
    """Returns what the job saw in the end, and the refusal of each trigger that was refused."""
    with _stage(account, steps) as (job, argv, outside):
        job.run(argv)
        outside.serve()
        job.wait_until_ready()
        refusals = []
        for trigger in triggers:
            first = job.processes()
            result = job.trigger(trigger, status=None)
            if result.returncode:
                assert result.returncode == FAILED
                refusals.append(result.stderr)
            elif trigger == "persist":
                assert job.wait() == PERSISTED
                wait_for(lambda first=first: all(map(is_gone, first)))
                job.restore()
        job.finish()
        return _seen(job.stdout), refusals


def check(account, steps, triggers):
    seen, refusals = saved(account, steps, triggers)
    assert seen == undisturbed(account, steps)
    # A refusal names a descriptor. Anything else is a save that broke.
    assert all("descriptor" in refusal for refusal in refusals)
    return refusals
