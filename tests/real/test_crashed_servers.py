"""After a crash, a server that ran on is refused, and each way out that is offered does what it says."""

import itertools
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.real.crashes import Machine
from tests.support import FAILED, Redis, free_port, wait_for
from tests.support.holder import refusal
from tests.support.redis import RedisError
from tests.undo.trees import PYTHON


class RedisServer:
    """Each server has numbered rows, and a mark that lives only in its memory."""

    def __init__(self, job):
        self._redis = Redis()
        self.argv = self._redis.argv(*self.options)

    def answers(self):
        return self._redis.answers()

    def write(self, number):
        with suppress(ConnectionError, RedisError):
            return self._redis.call("RPUSH", "rows", number) == number and self._promise()

    def rows(self):
        return [int(row) for row in self._redis.call("LRANGE", "rows", 0, -1)]

    def mark(self):
        return self._redis.info()["run_id"]


class RedisWithDumps(RedisServer):
    options = ()

    def _promise(self):
        return self._redis.call("SAVE") == "OK"


class RedisWithLog(RedisServer):
    options = ("--appendonly", "yes", "--appendfsync", "always", "--auto-aof-rewrite-min-size", "1kb")

    def _promise(self):
        return True


class SqlServer:
    def answers(self):
        return self._ask("select 1", status=None).returncode == 0

    def write(self, number):
        table = "create table if not exists numbers (n int primary key, filler text);" * (number == 1)
        insert = f"insert into numbers values ({number}, repeat('x', 1500))"
        return self._ask(table + insert, status=None).returncode == 0

    def rows(self):
        self._check()
        return [int(row) for row in self._ask("select n from numbers order by n").stdout.split()]


class PostgreSql(SqlServer):
    def __init__(self, job):
        self._job, self._tools = job, max(Path("/usr/lib/postgresql").glob("*/bin"))
        job.env |= {"PGHOST": "/tmp", "PGPORT": str(free_port()), "PGDATA": "data", "PGDATABASE": "postgres"}
        job.command(self._tools / "initdb", "--no-sync", "--data-checksums", "--auth=trust")
        self.argv = [self._tools / "postgres", "-h", "127.0.0.1", "-k", "/tmp", "-c", "shared_buffers=1MB"]

    def _ask(self, query, **options):
        return self._job.command(self._tools / "psql", "-XAtc", query, **options)

    def write(self, number):
        return super().write(number) and (number % 4 or not self._ask("checkpoint", status=None).returncode)

    def _check(self):
        self._job.command(
            self._tools / "pg_amcheck", "--install-missing", "--heapallindexed", "-t", "numbers"
        )

    def mark(self):
        return self._ask("select pg_postmaster_start_time()").stdout


class MariaDb(SqlServer):
    def __init__(self, job):
        self._job = job
        options = ["--no-defaults", f"--datadir={job.dir}/data", "--innodb-use-native-aio=0"]
        options += ["--innodb-log-file-size=8M", "--innodb-buffer-pool-size=8M"]
        job.command("mariadb-install-db", *options)
        self.argv = ["mariadbd", *options, "--socket=/tmp/socket", "--skip-networking"]

    def _ask(self, query, **options):
        return self._job.command("mariadb", "--no-defaults", "-NS/tmp/socket", "-e", query, "test", **options)

    def _check(self):
        assert self._ask("check table numbers extended").stdout.endswith("status\tOK\n")

    def mark(self):
        return self._ask("select uuid_short() >> 24").stdout


@contextmanager
def writing(server):
    """Yields the rows that the server has acknowledged, and adds more until it fails to."""
    acknowledged = []
    first = len(server.rows()) + 1

    def write():
        for number in itertools.takewhile(server.write, itertools.count(first)):
            acknowledged.append(number)

    thread = threading.Thread(target=write, daemon=True)
    thread.start()
    yield acknowledged
    thread.join()


@pytest.mark.root
@pytest.mark.parametrize("kind", [RedisWithDumps, RedisWithLog, PostgreSql, MariaDb])
def test_refusal_then_rewind_and_restart(user_job, moments, kind):
    job, machine = user_job, Machine(user_job)
    server = kind(job)

    def run(*options):
        job.run(server.argv, ["--resume", *options])
        wait_for(lambda: job.supervisor and server.answers(), "the server")

    def save_and_crash():
        """Returns the last row that was acknowledged before the save, after it, and before the crash."""
        with writing(server) as rows:
            wait_for(lambda: len(rows) > 3, "rows")
            before, _, after = rows[-1], job.snapshot(), rows[-1]
            last = after + moments.randrange(10, 30)
            wait_for(lambda: rows[-1] > last, "more rows")
            job.kill()
        message = job.command("wpp-run", "--resume", *server.argv, status=FAILED).stderr
        assert "is a server" in message
        assert message.split("--changed-files ")[1].startswith("restart")
        return before, after, rows[-1]

    run()
    assert server.write(1)
    mark = server.mark()
    for meanwhile in (lambda: None, machine.reboot):
        before, after, _ = save_and_crash()
        meanwhile()
        run("--changed-files", "rewind")
        rows = server.rows()
        assert rows == list(range(1, len(rows) + 1))
        assert before <= len(rows) <= after + 1
        assert server.mark() == mark

    *_, acknowledged = save_and_crash()
    machine.reboot()
    run("--changed-files", "restart")
    rows = server.rows()
    assert rows == list(range(1, len(rows) + 1))
    assert len(rows) >= acknowledged
    assert server.mark() != mark


SMALL_SERVER = """
import os, socket
listener = socket.socket(socket.AF_UNIX)
log = os.open("log", os.O_WRONLY | os.O_CREAT | {flag})
os.mkdir("/tmp/server"); listener.bind("{path}"); listener.listen()
print("listening", flush=True)
while listener.accept():
    os.write(log, b"promise"); {sync}
    print("promised", flush=True)
"""


@pytest.mark.root
@pytest.mark.parametrize(
    ("path", "flag", "sync"),
    [("/tmp/server/socket", "0", "os.fsync(log)"), ("socket", "os.O_DSYNC", "pass")],
    ids=["in a directory that it made", "without fsync"],
)
def test_less_obvious_servers(user_job, path, flag, sync):
    job = user_job
    Machine(job)
    job.run([PYTHON, "-c", SMALL_SERVER.format(path=path, flag=flag, sync=sync)])
    job.wait_for_output("listening")
    job.snapshot()
    job.command(PYTHON, "-c", f"import socket; socket.socket(socket.AF_UNIX).connect('{path}')")
    job.wait_for_output("promised")
    job.kill()
    assert "is a server" in refusal(job)
