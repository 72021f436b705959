"""Shared memory across a real reboot, for a user who can reach it only through the job's mappings."""

import pytest

from tests.guest.job import GuestJob

HUGE_PAGES = "echo 4 > /proc/sys/vm/nr_hugepages"


class UserJob(GuestJob):
    def _supervise(self, command):
        super()._supervise(f"su user -c 'PATH=/opt/wpp/bin:$PATH {command}'")


@pytest.mark.slow
def test_shared_memory_of_an_ordinary_user_survives_a_reboot(guest):
    job = UserJob(guest)
    guest.boot("6.1")
    guest.run(
        f"chown user /data; fallocate -l 64M swap; chmod 600 swap; mkswap swap; swapon swap; {HUGE_PAGES}"
    )
    job.run("shared")
    nonce = job.wait_for_line("ready")
    # Pages that were written to swap linger in its cache, until memory is needed.
    guest.run(
        "mount -t cgroup2 none /sys/fs/cgroup; "
        "until [ $(awk '/^SwapCached/ {print $2}' /proc/meminfo) -lt 512 ]; "
        "do echo 32M > /sys/fs/cgroup/memory.reclaim || :; done"
    )
    assert (
        int(guest.run("awk '/^Swap:/ {sum += $2} END {print sum}' /proc/$(pidof shared)/smaps").stdout) > 2048
    )
    job.persist()
    guest.cut_power()
    guest.boot("6.1")
    guest.run(HUGE_PAGES)
    job.restore()
    job.finish(nonce)
