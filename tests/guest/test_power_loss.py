"""The machine loses power during a save or as soon as one has returned, and boots again."""

import re

import pytest

from tests.guest.cuts import cut_repeatedly, restored_generation
from tests.guest.job import GuestJob
from tests.guest.kernels import SERIES
from tests.guest.machine import CPU
from tests.support import FAILED

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]


def persist_and_reboot(job, series, **machine):
    job.trigger("persist")
    job.guest.cut_power(share_kept=0)
    job.guest.boot(series, **machine)


def start_redis(job, options=""):
    job.run(f"{options} redis-server --bind 127.0.0.1 --save '' --enable-debug-command local")
    job.wait_until("redis-cli PING")
    job.guest.run("redis-cli DEBUG POPULATE 5000 key 1000")
    return change_redis(job)


def change_redis(job):
    job.guest.run("redis-cli SET nonce $(cat /proc/sys/kernel/random/uuid)")
    return digest(job)


def digest(job):
    found = job.wait_until("redis-cli DEBUG DIGEST")
    assert re.fullmatch("[0-9a-f]{40}", found) and int(found, 16)
    return found


def test_a_cut_during_a_save_leaves_a_whole_generation_no_older_than_the_last_acknowledged(guest):
    cuts = list(cut_repeatedly(guest, count=4, seed=0))
    assert {cut.kernel for cut in cuts} == set(SERIES)
    assert cuts[-1].generation > cuts[0].generation


def test_the_disk_loses_a_save_whose_flushes_do_not_reach_it(guest, job):
    boot_id = "cat /proc/sys/kernel/random/boot_id"
    guest.boot("6.12")
    first_boot = guest.run(boot_id).stdout
    job.run("--no-drain sleep 1000")
    job.wait_until("pidof wpp-init && [ -p store/trigger ]")
    job.trigger("snapshot")
    guest.run("mount -o remount,nobarrier /data")
    job.trigger("snapshot")
    guest.cut_power(share_kept=0)
    guest.boot("6.12")
    assert guest.run(boot_id).stdout != first_boot
    job.restore()
    assert restored_generation(job.wait_until("grep 'from generation' /run/output")) == 1


@pytest.mark.parametrize(("first", "other"), [SERIES, SERIES[::-1]])
def test_redis_keeps_its_data_on_the_same_kernel_and_then_on_the_other(guest, job, first, other):
    guest.boot(first)
    saved = start_redis(job)
    for series in first, other:
        persist_and_reboot(job, series)
        job.restore()
        assert digest(job) == saved
        saved = change_redis(job)


def test_files_agree_with_memory(guest):
    # On the same file system, the store's own flush would carry some of the job's writes along.
    job = GuestJob(guest, "/pmem/store")
    guest.boot("6.12", pmem=True)
    job.run("writer")
    nonce = job.wait_for_line("ready")
    persist_and_reboot(job, "6.12", pmem=True)
    job.restore()
    job.finish(nonce)


def test_clock_calls_work_on_a_newer_kernel(guest, job):
    guest.boot("6.1")
    job.run("clocks")
    nonce = job.wait_for_line("ready")
    persist_and_reboot(job, "6.12")
    job.restore()
    job.finish(nonce)


def test_a_lesser_cpu_is_refused_and_clock_calls_work_on_an_older_kernel(guest, job):
    guest.boot("6.12")
    job.run("clocks")
    nonce = job.wait_for_line("ready")
    persist_and_reboot(job, "6.12", cpu=f"{CPU},avx2=off")
    job.restore()
    assert job.wait() == FAILED
    assert "lacks avx2" in job.output

    guest.cut_power()
    guest.boot("6.1")
    job.restore()
    job.finish(nonce)


@pytest.mark.parametrize("series", SERIES)
def test_pages_in_swap_are_saved(guest, job, series):
    guest.boot(series)
    guest.run("fallocate -l 64M swap; chmod 600 swap; mkswap swap; swapon swap")
    job.run("swapped")
    job.wait_for_line("filled")
    job.trigger("snapshot")
    guest.run("touch change")
    nonce = job.wait_for_line("ready")
    status = guest.run("cat /proc/$(pidof swapped)/status").stdout
    assert int(re.search(r"VmSwap:\s*(\d+) kB", status)[1]) >= 4096
    persist_and_reboot(job, series)
    job.restore()
    job.finish(nonce)


def test_the_mmap_back_end_on_persistent_memory(guest):
    job = GuestJob(guest, "/pmem/store")
    guest.boot("6.12", pmem=True)
    # The kernel passes this tracepoint only in a write fault on a MAP_SYNC mapping of a DAX file.
    guest.run("mount -t tracefs none /sys/kernel/tracing")
    guest.run("echo 1 > /sys/kernel/tracing/events/fs_dax/dax_insert_pfn_mkwrite/enable")
    start_redis(job, "--backend mmap")
    job.trigger("snapshot")
    guest.run("grep -q dax_insert_pfn_mkwrite /sys/kernel/tracing/trace")
    saved = change_redis(job)
    persist_and_reboot(job, "6.12", pmem=True)
    job.restore()
    assert digest(job) == saved
