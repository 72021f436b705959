"""wpp watch-ups and the hooks for upsmon and apcupsd, with a real NUT server and a real Redis."""

import json
import signal

import psutil
import pytest

from tests.integrations.nut import PORT, UPS, Nut
from tests.support import FAILED, PERSISTED, Redis, is_gone, wait_for

pytestmark = pytest.mark.root


class Cache:
    """Redis as a job on the host."""

    def __init__(self, host):
        self._host, self._redis = host, Redis()
        self.supervisor = host.start("wpp-run", *self._redis.argv())
        self.supervisor.wait_for("Ready to accept connections")
        self._processes = psutil.Process(self.supervisor.process.pid).children(recursive=True)
        self._call("DEBUG", "POPULATE", 10_000)
        self.change()

    def _call(self, *words):
        return self._host.command("redis-cli", "-p", self._redis.port, *words, status=None).stdout.strip()

    def change(self):
        self._call("SET", "nonce", self._call("ACL", "GENPASS"))
        self._digest = self._call("DEBUG", "DIGEST")
        assert len(self._digest) == 40

    def is_hurried(self):
        return json.loads(self._host.command("wpp", "status", "--json").stdout)["budget_seconds"] is not None

    def check_persisted(self):
        assert self.supervisor.wait() == PERSISTED, self.supervisor.output
        assert all(map(is_gone, self._processes))
        self._host.start("wpp-restore")
        assert wait_for(lambda: self._call("DEBUG", "DIGEST")) == self._digest


@pytest.fixture
def nut(host):
    return Nut(host)


@pytest.fixture
def cache(host):
    return Cache(host)


def watch(host, *options):
    watcher = host.start("wpp", "watch-ups", UPS, "--interval", "50ms", *options)
    watcher.wait_for("on mains")
    return watcher


def test_redis_outlasts_a_power_failure(host, nut, cache):
    watcher = watch(host)
    for failure in (1, 2):
        nut.set("ups.status", "OB DISCHRG")
        watcher.wait_for(f"as generation {failure}")
        wait_for(cache.is_hurried)
        if failure == 1:
            nut.set("ups.status", "OL CHRG LB")
            wait_for(lambda: not cache.is_hurried())
    cache.change()
    nut.set("ups.status", "OB LB")
    watcher.wait_for("as generation 3")
    assert watcher.stop() == 0
    cache.check_persisted()


def test_it_persists_at_the_chosen_runtime(host, nut, cache):
    watcher = watch(host, "--min-runtime", "5min")
    nut.set("ups.status", "OB")
    watcher.wait_for("as generation 1")
    cache.change()
    nut.set("battery.runtime", "240")
    watcher.wait_for("4 min of battery left")
    watcher.wait_for("as generation 2")
    watcher.stop()
    cache.check_persisted()


def test_it_rides_out_a_lost_server_and_a_lost_driver(host, nut, cache):
    watcher = watch(host)
    nut.server.stop()
    watcher.wait_for("Connection refused")
    nut.start_server()
    watcher.wait_for("can be read again")
    nut.driver.stop()
    watcher.wait_for("its driver is not running")
    nut.start_driver()
    watcher.wait_for("can be read again", times=2)
    assert "generation" not in watcher.output
    nut.set("ups.status", "OB")
    wait_for(cache.is_hurried)
    assert watcher.stop() == 0
    assert not cache.is_hurried()


def test_a_server_that_hangs_on_battery_counts_as_low_battery(host, nut, cache):
    watcher = watch(host, "--dead-time", "2s")
    nut.set("ups.status", "OB")
    watcher.wait_for("as generation 1")
    nut.server.process.send_signal(signal.SIGSTOP)
    watcher.wait_for("on battery, and silent")
    cache.check_persisted()


def test_a_misspelt_ups_is_an_error(host, nut):
    result = host.command("wpp", "watch-ups", f"rock@127.0.0.1:{PORT}", status=FAILED)
    assert "no such UPS; it has rack" in result.stderr


def install(job, system):
    job.wpp("setup", system, "--install", "--root", job.root / "root")
    return job.root / "root/etc" / system


def test_upsmon_saves_before_it_shuts_down(job, host, nut, cache):
    record = job.dir / "shutdown"
    record.write_text(f"#!/bin/sh\nwpp inspect --json > {job.dir}/seen && touch {job.dir}/off\n")
    record.chmod(0o755)
    nut.start_monitor(f"{install(job, 'nut')}/wpp-shutdown {record}")
    nut.set("ups.status", "OB")
    nut.set("battery.runtime", "30")
    host.command("upsrw", "-s", "ups.status=OB LB", "-u", "test", "-p", "test", UPS)
    wait_for((job.dir / "off").exists, "the shutdown command")
    assert len(json.loads((job.dir / "seen").read_text())["generations"]) == 1
    cache.check_persisted()


def test_apcupsd_takes_a_snapshot_and_then_saves(job, host, cache):
    hooks = install(job, "apcupsd")
    assert "generation 1" in host.command(hooks / "powerout", "rack", "1", "0").stderr
    cache.change()
    assert "generation 2" in host.command(hooks / "doshutdown", "rack", "1", "0").stderr
    cache.check_persisted()


def test_a_failed_save_does_not_cancel_the_shutdown(job, host, listener):
    host.start("wpp-run", job.install(listener), "unsavable").wait_for("ready")
    assert "cannot save" in host.command(install(job, "apcupsd") / "doshutdown", status=0).stderr
    result = host.command(install(job, "nut") / "wpp-shutdown", "echo", "going down")
    assert "cannot save" in result.stderr
    assert result.stdout == "going down\n"
