"""Servers on loopback, with their files in the job's directory."""

import http.client
import os
import re
import signal
import socket
from contextlib import closing, suppress
from pathlib import Path

import pytest

from tests.support import free_port, wait_for
from tests.support.holder import put


def wait_until_listening(port):
    def connects():
        with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
            return True

    wait_for(connects, f"port {port}")


def test_memcached(any_job, interrupt):
    """Started by root, it changes to another user."""
    port, values = free_port(), {}

    def ask(request):
        with socket.create_connection(("127.0.0.1", port)) as server, server.makefile("rb") as replies:
            server.sendall(request + b"quit\r\n")
            return replies.read()

    any_job.run(["memcached", "-l", "127.0.0.1", "-p", port, "-t", "4", "-u", "daemon"])
    wait_until_listening(port)
    for _ in range(2):
        more = {b"key%d" % key: os.urandom(3000) for key in range(len(values), len(values) + 500)}
        ask(b"".join(b"set %s 0 0 3000 noreply\r\n%s\r\n" % item for item in more.items()))
        values |= more
        interrupt(any_job)
        expected = b"".join(b"VALUE %s 0 3000\r\n%s\r\n" % item for item in values.items())
        assert ask(b"get %s\r\n" % b" ".join(values)) == expected + b"END\r\n"


NGINX = """
worker_processes 2;
pid nginx.pid;
events {}
http {
    access_log access.log;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    server {
        listen 127.0.0.1:%d;
        location / { return 200 "%s $connection"; }
    }
}
"""


def test_nginx_with_workers(any_job, interrupt):
    """It turns into a daemon, and numbers its connections in memory that the workers share."""
    job, port = any_job, free_port()

    def get():
        with closing(http.client.HTTPConnection("127.0.0.1", port)) as client:
            client.request("GET", "/")
            word, number = client.getresponse().read().split()
            return word.decode(), int(number)

    put(job, "nginx.conf", (NGINX % (port, "old")).encode())
    job.run(["nginx", "-p", job.dir, "-c", "nginx.conf", "-e", "error.log"])
    wait_until_listening(port)
    for _ in range(2):
        last = max(get()[1] for _ in range(20))
        interrupt(job)
        assert get() == ("old", last + 1)

    put(job, "nginx.conf", (NGINX % (port, "new")).encode())
    (master,) = (process for process in job.processes() if process.children())
    master.send_signal(signal.SIGHUP)
    wait_for(lambda: get()[0] == "new", "new workers")
    master.send_signal(signal.SIGQUIT)
    assert job.wait() == 0
    assert not re.search(r"\[(error|crit|alert|emerg)\]", (job.dir / "error.log").read_text())


BALANCES = """select
    (select sum(abalance) from pgbench_accounts), (select sum(tbalance) from pgbench_tellers),
    (select sum(bbalance) from pgbench_branches), (select sum(delta) from pgbench_history)"""


@pytest.mark.slow
def test_postgresql_under_load(user_job, interrupt):
    job, port = user_job, free_port()
    tools = max(Path("/usr/lib/postgresql").glob("*/bin"))
    job.env |= {"PGHOST": "127.0.0.1", "PGPORT": str(port), "PGDATA": "data", "PGDATABASE": "postgres"}

    def sql(query):
        return job.command(tools / "psql", "-XAtc", query).stdout.strip()

    def transactions():
        return int(sql("select count(*) from pgbench_history"))

    job.command(tools / "initdb", "--no-sync", "--data-checksums", "--auth=trust")
    job.run([tools / "postgres", "-h", "127.0.0.1", "-k", job.dir, "-c", "shared_buffers=16MB"])
    job.wait_for_output("ready to accept connections", "stderr")
    job.command(tools / "pgbench", "--initialize")
    # Recovery from a crash would empty this table.
    sql("create unlogged table nonce as select gen_random_uuid()")
    identity = "select *, pg_postmaster_start_time() from nonce"
    before = sql(identity)
    maps = wait_for(job.processes)[0].memory_maps()
    in_memory = [each.path for each in maps if each.path.startswith("/dev/shm/")]
    assert in_memory

    def lose_what_a_reboot_would():
        job.command("rm", "-f", *in_memory, *job.dir.glob(".s.PGSQL.*"))
        segment_key = (job.dir / "data/postmaster.pid").read_text().splitlines()[6].split()[0]
        job.command("ipcrm", "--shmem-key", segment_key, status=None)

    for meanwhile in (lambda: None, lose_what_a_reboot_would):
        floor = transactions()
        job.spawn(tools / "pgbench", "--no-vacuum", "--client=4", "--time=600")
        wait_for(lambda floor=floor: transactions() > floor + 50, "transactions")
        committed = transactions()
        interrupt(job, meanwhile)
        assert transactions() >= committed
        assert len(set(sql(BALANCES).split("|"))) == 1
        assert sql(identity) == before
    job.command(tools / "pg_amcheck", "--install-missing", "--heapallindexed", "--table=pgbench_*")
    wait_for(job.processes)[0].send_signal(signal.SIGINT)
    assert job.wait() == 0
    job.command(tools / "pg_checksums", "--check")
