"""Sockets and the world outside the job. What stays within a job is in tests/programs/sockets."""

import os
import socket
import struct
import textwrap
from contextlib import ExitStack

import pytest

from tests.support import FAILED, free_port
from wpp_user.state.descriptors.sockets.option_names import IP

# check.h in Python.
PRELUDE = """
import errno, os, select, socket, time
nonce = os.urandom(8).hex()

def checkpoint():
    print("ready", nonce, flush=True)
    while not os.path.exists("go"):
        time.sleep(0.01)

def error_of(call, *arguments):
    try:
        call(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]

def listening(family, address):
    sock = socket.socket(family)
    sock.bind(address)
    sock.listen()
    print("listening", flush=True)
    return sock
"""


def start(job, body):
    job.run(["/usr/bin/python3", "-S", "-c", f"{PRELUDE}{textwrap.dedent(body)}\nprint('passed', nonce)"])


@pytest.fixture
def keep():
    """Closes what it is given when the test ends."""
    with ExitStack() as stack:
        yield stack.enter_context


def unix_socket(type=socket.SOCK_STREAM, bound_to=None):
    sock = socket.socket(socket.AF_UNIX, type)
    sock.settimeout(30)
    if bound_to:
        sock.bind(str(bound_to))
        os.chmod(bound_to, 0o666)
    return sock


def test_clients_come_back_closed_and_the_port_is_free_at_once(any_job, keep):
    address = ("127.0.0.1", free_port())
    start(
        any_job,
        f"""
        listener = listening(socket.AF_INET, {address})
        idle, busy, done = clients = [listener.accept()[0] for _ in range(3)]
        idle.send(b"welcome")
        for sock in busy, done, listener:
            select.select([sock], [], [])
        epoll = select.epoll()
        epoll.register(idle, select.EPOLLIN | select.EPOLLET)
        checkpoint()
        assert epoll.poll(30)[0][0] == idle.fileno()
        assert idle.recv(99) == b"" and error_of(idle.send, b"x") == "EPIPE"
        assert busy.recv(99) == b"half a requ" and error_of(busy.recv, 99) == "ECONNRESET"
        assert done.recv(99) == b"whole request" and done.recv(99) == b""
        for sock in clients:
            assert sock.getsockname() == {address} and error_of(sock.getpeername) == "ENOTCONN"
        assert listener.accept()[0].recv(99) == b""
        assert listener.accept()[0].recv(99) == b"new"
        assert not listener.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR)
        """,
    )
    any_job.wait_for_output("listening")
    idle, busy, done = (keep(socket.create_connection(address, 30)) for _ in range(3))
    busy.send(b"half a requ")
    done.send(b"whole request")
    done.shutdown(socket.SHUT_WR)
    keep(socket.create_connection(address))
    any_job.wait_until_ready()
    for _ in range(2):
        any_job.persist()
        any_job.restore()
    assert [idle.recv(99), idle.recv(99)] == [b"welcome", b""]
    keep(socket.create_connection(address)).send(b"new")
    any_job.finish()
    assert "waiting" not in any_job.stderr


def test_the_port_is_won_back_after_a_crash(any_job):
    address = ("127.0.0.1", free_port())
    start(
        any_job,
        f"""
        listener = listening(socket.AF_INET, {address})
        listener.accept()[0].close()
        own = socket.create_connection({address})
        own_end = listener.accept()[0]
        own.send(b"kept")
        checkpoint()
        assert own_end.recv(99) == b"kept" and own_end.getpeername() == own.getsockname()
        """,
    )
    any_job.wait_for_output("listening")
    with socket.create_connection(address, 30) as client:
        assert client.recv(1) == b""  # The job closed first, so its end is now in TIME_WAIT.
    any_job.wait_until_ready()
    any_job.snapshot()
    any_job.kill()
    with socket.socket() as probe, pytest.raises(OSError, match="in use"):
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind(address)
    any_job.restore()
    any_job.finish()
    assert "waiting" not in any_job.stderr


@pytest.mark.parametrize("type", [socket.SOCK_STREAM, socket.SOCK_DGRAM], ids=["tcp", "udp"])
def test_a_taken_port_is_refused_with_its_holder(job, type):
    address = ("127.0.0.1", free_port())
    start(
        job,
        f"""
        sock = socket.socket(socket.AF_INET, {int(type)})
        sock.bind({address})
        error_of(sock.listen)
        checkpoint()
        assert sock.getsockname() == {address}
        """,
    )
    job.wait_until_ready()
    job.persist()
    with socket.socket(socket.AF_INET, type) as rival:
        rival.bind(address)
        if type == socket.SOCK_STREAM:
            rival.listen()
        message = job.command("wpp-restore", status=FAILED).stderr
    assert f"127.0.0.1:{address[1]} again" in message
    assert f"(PID {os.getpid()}) holds that port" in message
    job.restore()
    job.finish()


def test_servers_are_not_called_again_but_datagram_services_are_found(user_job, keep):
    job = user_job
    server, dns = keep(socket.create_server(("127.0.0.1", 0))), keep(socket.socket(type=socket.SOCK_DGRAM))
    dns.bind(("127.0.0.1", 0))
    dns.settimeout(30)
    bus = keep(unix_socket(bound_to=job.root / "bus"))
    bus.listen()
    old_log = keep(unix_socket(socket.SOCK_DGRAM, job.root / "log"))
    start(
        job,
        f"""
        tcp = socket.create_connection({server.getsockname()})
        dns, bus = socket.socket(type=socket.SOCK_DGRAM), socket.socket(socket.AF_UNIX)
        log = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        dns.connect({dns.getsockname()})
        bus.connect({bus.getsockname()!r})
        log.connect({old_log.getsockname()!r})
        source = tcp.getsockname()
        checkpoint()
        assert tcp.recv(1) == b"" and tcp.getsockname() == source
        assert bus.recv(1) == b"" and bus.getpeername() == {bus.getsockname()!r}
        dns.send(b"query")
        log.send(b"entry")
        """,
    )
    job.wait_until_ready()
    for listener in server, bus:
        keep(listener.accept()[0])
    job.persist()
    old_log.close()
    (job.root / "log").unlink()
    log = keep(unix_socket(socket.SOCK_DGRAM, job.root / "log"))
    job.restore()
    job.finish()
    assert [dns.recv(99), log.recv(99)] == [b"query", b"entry"]
    for listener in server, bus:
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_only_a_stale_socket_file_is_replaced(job, keep):
    path = job.dir / "door"
    start(
        job,
        f"""
        listener = listening(socket.AF_UNIX, {str(path)!r})
        checkpoint()
        assert listener.accept()[0].recv(99) == b"new"
        """,
    )
    job.wait_until_ready()
    job.persist()
    path.unlink()
    path.write_text("precious")
    assert "another kind of file is there" in job.command("wpp-restore", status=FAILED).stderr
    assert path.read_text() == "precious"
    path.unlink()
    with unix_socket(bound_to=path) as rival:
        rival.listen()
        assert f"(PID {os.getpid()}) holds that socket" in job.command("wpp-restore", status=FAILED).stderr
        rival.setblocking(False)
        with pytest.raises(BlockingIOError):
            rival.accept()
    job.restore()
    client = keep(unix_socket())
    client.connect(str(path))
    client.send(b"new")
    job.finish()


@pytest.mark.root
def test_a_request_is_kept_only_with_its_senders_credentials(any_job, keep):
    """The client is root, whom an ordinary user's restore cannot play."""
    start(
        any_job,
        """
        listener = listening(socket.AF_UNIX, "door")
        client = listener.accept()[0]
        for sock in client, listener:
            select.select([sock], [], [])
        before = client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        checkpoint()
        if os.geteuid() == 0:
            assert client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12) == before
            assert client.recv(99) == b"request"
        assert error_of(client.recv, 99) == "ECONNRESET"
        assert listener.accept()[0].recv(99) == b""
        """,
    )
    any_job.wait_for_output("listening")
    for _ in range(2):
        client = keep(unix_socket())
        client.connect(str(any_job.dir / "door"))
        client.send(b"request")
    any_job.wait_until_ready()
    for _ in range(2):
        any_job.persist()
        any_job.restore()
    any_job.finish()


def test_an_empty_datagram_is_not_lost_to_an_earlier_save(job):
    start(
        job,
        """
        sender, receiver = socket.socketpair(type=socket.SOCK_DGRAM)
        queue = [b"one", b"", b"x" * 100_000]
        for message in queue:
            sender.send(message)
        checkpoint()
        assert [receiver.recv(200_000) for _ in queue] == queue
        """,
    )
    job.wait_until_ready()
    job.persist()
    job.restore()
    job.snapshot()
    assert "an empty datagram" in job.trigger("persist", status=FAILED).stderr
    job.finish()


def test_sockets_that_block_saves_are_told_early(make_job):
    expected = {
        "netlink_unread": "a netlink socket with unread messages",
        "tcp_unaccepted_data": "has yet to accept a connection with data",
        "unix_unaccepted_data": "has sent data which the job has yet to accept",
        "unix_client_left": "whose client has left",
    }
    jobs = {name: make_job() for name in expected}
    for name, job in jobs.items():
        job.run([job.install(f"sockets/{name}.c")])
    for name, job in jobs.items():
        job.wait_for_output(expected[name], "stderr")
        job.finish()


@pytest.mark.parametrize("family", [socket.AF_INET6, socket.AF_UNIX], ids=["tcp", "unix"])
def test_a_client_that_gave_up_does_not_block_a_save(any_job, keep, family):
    """The job has itself been a client of that listener, but earlier."""
    address = ("::1", free_port()) if family == socket.AF_INET6 else str(any_job.dir / "door")
    start(
        any_job,
        f"""
        listener = listening({int(family)}, {address!r})
        with socket.socket({int(family)}) as own:
            own.connect({address!r})
            own.send(b"own")
        print("queued", flush=True)
        while not os.path.exists("take"):
            time.sleep(0.01)
        assert listener.accept()[0].recv(99) == b"own"
        checkpoint()
        print("heard", [listener.accept()[0].recv(99) for _ in range(3)])
        """,
    )

    def call(request):
        client = keep(socket.socket(family))
        client.connect(address)
        client.send(request)
        return client

    any_job.wait_for_output("queued")
    assert "perhaps the job's own" in any_job.trigger("snapshot", status=FAILED).stderr
    (any_job.dir / "take").touch()
    any_job.wait_until_ready()
    any_job.snapshot()
    call(b"gave up").close()
    patient = call(b"waits")
    call(b"gave up too").close()
    any_job.snapshot()
    any_job.finish()
    assert "heard [b'gave up', b'waits', b'gave up too']" in any_job.stdout
    patient.close()
    any_job.restore(["--generation", "2", "--changed-files", "keep"], wait=False)
    assert any_job.wait() == 0, any_job.stderr
    assert "heard [b'', b'', b'']" in any_job.stdout


def test_a_clients_port_is_shared_with_another_programs_connection(user_job, keep):
    job, address = user_job, ("127.0.0.1", free_port())
    start(
        job,
        f"""
        listener = listening(socket.AF_INET, {address})
        client = socket.create_connection({address})
        server = listener.accept()[0]
        client.send(b"kept")
        print("from", client.getsockname()[1])
        checkpoint()
        assert server.recv(99) == b"kept" and server.getpeername() == client.getsockname()
        """,
    )
    port = int(job.wait_for_output(r"from (\d+)\n")[1])
    job.wait_until_ready()
    job.persist()
    other = keep(socket.socket())
    other.setsockopt(*IP["IP_LOCAL_PORT_RANGE"], struct.pack("HH", port, port))
    other.connect(keep(socket.create_server(("127.0.0.1", 0))).getsockname())
    assert other.getsockname()[1] == port
    job.restore()
    job.finish()


def test_the_jobs_connections_do_not_go_to_a_program_that_shares_its_port(job, keep):
    address = ("127.0.0.1", free_port())
    start(
        job,
        f"""
        listener = socket.create_server({address}, reuse_port=True)
        pairs = [(socket.create_connection({address}), listener.accept()[0]) for _ in range(8)]
        waiting = [socket.create_connection({address}) for _ in range(8)]
        checkpoint()
        for client, server in pairs + [(client, listener.accept()[0]) for client in waiting]:
            assert client.send(b".") and server.recv(9) == b"."
        """,
    )
    job.wait_until_ready()
    job.persist()
    other = keep(socket.create_server(address, reuse_port=True))
    job.restore()
    job.finish()
    other.setblocking(False)
    with pytest.raises(BlockingIOError):
        other.accept()


def test_options_that_no_call_reads_back_are_kept_or_named(user_job):
    start(
        user_job,
        """
        import ctypes, struct
        listener = socket.create_server(("127.0.0.1", 0), reuse_port=True)
        always_first = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))
        listener.setsockopt(socket.SOL_SOCKET, 51, struct.pack("HP", 1, ctypes.addressof(always_first)))
        sender = socket.socket(type=socket.SOCK_DGRAM)
        by_index = struct.pack("8xi", socket.if_nametoindex("lo"))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, by_index)
        checkpoint()
        sender.connect(("239.1.2.3", 9))  # It sends nothing, and only finds the route.
        assert sender.getsockopt(socket.IPPROTO_IP, 14) > 60000  # The MTU of lo.
        """,
    )
    user_job.wait_until_ready()
    for _ in range(2):
        user_job.persist()
        user_job.restore()
    user_job.finish()
    assert user_job.stderr.count("does not bring back the BPF program") == 2
