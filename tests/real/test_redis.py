"""Debian's redis-server, with address space randomization on."""

import re
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support import Redis, wait_for

MIB = 1 << 20


def start(job, redis, *extra, options=()):
    job.run(redis.argv(*extra), options)
    redis.wait_until_up()


def identity(redis):
    """Redis calls getpid() for each INFO, and draws its run ID when it starts."""
    info = redis.info()
    return info["process_id"], info["run_id"]


@pytest.mark.parametrize("track", ["intercept", "sample"])
def test_it_comes_back_and_serves_new_clients(any_job, redis, interrupt, track):
    start(any_job, redis, options=["--track", track])
    assert Path("/proc/sys/kernel/randomize_va_space").read_text() != "0\n"
    assert int(Path(f"/proc/{any_job.pids()[0]}/personality").read_text(), 16) == 0
    before = identity(redis)
    for keys in (10_000, 20_000):
        digest = redis.fill(keys)
        interrupt(any_job)
        assert (redis.digest(), identity(redis)) == (digest, before)
    assert wait_for(lambda: redis.info()["connected_clients"] == "1")


@contextmanager
def pushing(redis, clients):
    """Each client pushes 1, 2, 3... to its list. Yields the last number that each saw acknowledged."""
    acknowledged, over = [0] * clients, threading.Event()

    def push(client):
        while not over.wait(0.005):
            with suppress(ConnectionError), redis.connect() as server, server.makefile("rb") as replies:
                server.sendall(b"LLEN list%d\r\n" % client)
                while not over.is_set() and (reply := replies.readline()):
                    if (length := int(reply[1:])) < acknowledged[client]:
                        return
                    acknowledged[client] = length
                    server.sendall(b"RPUSH list%d %d\r\n" % (client, length + 1))

    threads = [threading.Thread(target=push, args=(client,)) for client in range(clients)]
    for thread in threads:
        thread.start()
    try:
        yield acknowledged
        assert all(thread.is_alive() for thread in threads), "an acknowledged write was lost"
    finally:
        over.set()
        for thread in threads:
            thread.join()


def test_no_acknowledged_write_is_lost_under_load(user_job, redis, interrupt):
    start(user_job, redis, "--io-threads", "2")
    with pushing(redis, clients=8) as acknowledged:
        for step in (interrupt, interrupt, lambda _: None):
            wait_for(lambda floor=max(acknowledged): min(acknowledged) > floor + 20, "the clients")  # noqa: B008
            step(user_job)
    for client, length in enumerate(acknowledged):
        pushed = redis.call("LRANGE", f"list{client}", 0, -1)
        assert len(pushed) >= length
        assert pushed == [str(number + 1) for number in range(len(pushed))]


def test_a_background_save_goes_on(job, redis, interrupt):
    start(job, redis)
    digest = redis.fill(1000)
    # Each attempt is slower, until one outlasts both restores.
    for microseconds in (2000, 8000, 32000):
        redis.call("CONFIG", "SET", "rdb-key-save-delay", microseconds)
        redis.call("DEL", "later")
        redis.call("BGSAVE")
        redis.call("SET", "later", "not in the dump")
        interrupt(job)
        interrupt(job)
        if redis.info()["rdb_bgsave_in_progress"] == "1":
            break
    else:
        pytest.fail("no background save lasted long enough")
    wait_for(lambda: redis.info()["rdb_bgsave_in_progress"] == "0", "the end of BGSAVE")
    assert redis.info()["rdb_last_bgsave_status"] == "ok"
    reader = Redis()
    job.spawn(*reader.argv("--logfile", "reader.log"))
    reader.wait_until_up()
    assert reader.digest() == digest


def peak_memory(pid):
    return int(re.search(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())[1]) * 1024


@pytest.mark.slow
def test_a_gibibyte_with_a_small_supervisor(job, redis):
    start(job, redis)
    digest, before = redis.fill(1_000_000), identity(redis)
    memory = job.processes()[0].memory_info().rss
    assert memory > 1024 * MIB
    for _ in range(2):
        job.snapshot()
        assert peak_memory(job.supervisor.pid) < 80 * MIB + memory / 100
        job.persist()
        job.restore()
    assert (redis.digest(), identity(redis)) == (digest, before)
