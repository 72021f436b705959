"""Interpreters and virtual machines. Each runs a program that checks itself at every step."""

import http.client
import os
import re
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from tests.support import ROOT, USER, free_port
from tests.support.compiler import CACHE

SOURCES = Path(__file__).with_name("programs")
AS_ROOT = pytest.mark.root


def start(job, *argv):
    shutil.copytree(SOURCES, job.dir / "programs")
    job.run(argv)
    return job.wait_until_ready()


def steps(job):
    return [int(step) for step in re.findall(r"(?m)^step (\d+)\n", job.stdout)]


def work_through_two_restores(job, interrupt, check=lambda: None):
    for _ in range(2):
        job.wait_for_output(rf"^step {len(steps(job)) + 1}\n")
        interrupt(job)
        check()
    job.wait_for_output(rf"^step {len(steps(job)) + 1}\n")
    job.finish()
    assert steps(job) == list(range(1, len(steps(job)) + 1))


def serve_through_two_restores(job, interrupt, *argv):
    port = free_port()
    nonce = start(job, *argv, port)

    def serves_a_new_client():
        with closing(http.client.HTTPConnection("127.0.0.1", port)) as client:
            client.request("GET", "/")
            assert client.getresponse().read().decode() == nonce

    work_through_two_restores(job, interrupt, serves_a_new_client)


def test_cpython_with_threads(any_job, interrupt):
    start(any_job, "/usr/bin/python3", "programs/threads.py")
    work_through_two_restores(any_job, interrupt)


@pytest.mark.parametrize(
    ("method", "account"), [pytest.param("fork", ROOT, marks=AS_ROOT), ("forkserver", USER)]
)
def test_python_multiprocessing(any_job, interrupt, method):
    start(any_job, "/usr/bin/python3", "programs/pool.py", method)
    work_through_two_restores(any_job, interrupt)


def test_numpy_with_threads(user_job, interrupt):
    user_job.env["OPENBLAS_NUM_THREADS"] = "2"
    start(user_job, sys.executable, "programs/matrices.py")
    work_through_two_restores(user_job, interrupt)


@pytest.mark.parametrize(("journal", "account"), [pytest.param("delete", ROOT, marks=AS_ROOT), ("wal", USER)])
def test_sqlite_inside_a_transaction(any_job, interrupt, journal):
    job = any_job
    nonce = start(job, "/usr/bin/python3", "programs/transaction.py", journal)

    def still_holds_its_lock():
        writer = job.command("sqlite3", "rows.db", "begin immediate", status=None)
        assert "database is locked" in writer.stderr

    work_through_two_restores(job, interrupt, still_holds_its_lock)
    with closing(sqlite3.connect(job.dir / "rows.db")) as database:
        assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
        rows = database.execute("select step, nonce, count(*) from rows group by 1, 2 order by 1").fetchall()
    assert rows == [(step, nonce, 300) for step in steps(job)]


def test_node(user_job, interrupt):
    serve_through_two_restores(user_job, interrupt, "node", "programs/server.js")


@pytest.mark.slow
def test_jvm(user_job, interrupt):
    user_job.command("javac", "-d", ".", shutil.copy(SOURCES / "Server.java", user_job.dir))
    serve_through_two_restores(user_job, interrupt, "java", "-ea", "-XX:+UseG1GC", "-Xmx128m", "Server")


@pytest.mark.slow
def test_go_server(job, interrupt):
    build = ["go", "build", "-o", job.dir / "server", SOURCES / "server.go"]
    subprocess.run(build, check=True, env=os.environ | {"GOCACHE": str(CACHE / "go")})
    serve_through_two_restores(job, interrupt, "./server")
