"""What is written ahead of a trigger, and what is not. Sizes are checked here; times belong to bench/."""

import os
import signal
import time

import pytest

from tests.support import wait_for
from wpp_user.control.client import Connection
from wpp_user.directory import Directory
from wpp_user.supervisor import steal

MIB = 1 << 20
TRACKS = pytest.mark.parametrize("track", ["intercept", "sample"])


def ask(job, command):
    with Connection.to(Directory(os.fsencode(job.store))) as connection:
        return connection.ask(command)


def status(job):
    return ask(job, "status")


def start(job, *sizes, options=()):
    job.run([job.install("dirty.c"), *sizes], options)
    job.wait_until_ready()


def wait_until_drained(job, at_least, pending=MIB // 4):
    def is_drained():
        now = status(job)
        return now["drained_bytes"] >= at_least and now["pending_bytes"] <= pending

    wait_for(is_drained, "the drain")


def written_by_a_snapshot(job):
    before = status(job)["written_bytes"]
    job.snapshot()
    return status(job)["written_bytes"] - before


@TRACKS
def test_a_drained_job_has_little_left_also_after_a_restore(any_job, track):
    start(any_job, 64, 0, options=["--track", track])
    wait_until_drained(any_job, 64 * MIB)
    assert status(any_job)["tracking"] == "userfaultfd"
    assert written_by_a_snapshot(any_job) < 4 * MIB
    any_job.persist()
    any_job.restore()
    assert ask(any_job, "snapshot")["written_bytes"] < MIB
    any_job.finish()


def test_pages_that_keep_changing_wait_until_they_have_settled(job):
    began = time.monotonic()
    start(job, 32, 16)
    wait_until_drained(job, 32 * MIB, pending=17 * MIB)
    wait_for(lambda: status(job)["pending_bytes"] >= 16 * MIB, "the pages that keep changing")
    # Resident are also the program's libraries, and the store readies some room.
    assert status(job)["written_bytes"] <= (48 + 16) * MIB + 4 * MIB * (time.monotonic() - began)
    job.processes()[0].send_signal(signal.SIGUSR1)
    wait_until_drained(job, 48 * MIB)
    job.persist()
    job.restore()
    job.finish()


def test_an_idle_job_costs_no_writes(job):
    start(job, 8, 0)
    wait_until_drained(job, 8 * MIB)

    def is_still_for_rounds():
        before = status(job)["written_bytes"]
        time.sleep(2.5)
        return status(job)["written_bytes"] == before

    wait_for(is_still_for_rounds, "an end to the writes")


def test_a_budget_drains_pages_that_keep_changing_and_says_once_that_it_is_outrun(job):
    start(job, 1, 16, options=["--budget", "1ms"])
    job.wait_for_output("longer than the budget of 1.0 ms", "stderr")
    wait_for(lambda: status(job)["written_bytes"] > 200 * MIB, "the same pages to be written again and again")
    job.persist()
    assert job.stderr.count("budget") == 1
    job.restore(["--no-drain"])
    job.finish()


def test_without_a_drain_all_is_written_at_the_trigger_and_generations_still_share(job):
    start(job, 32, 0, options=["--no-drain"])
    wait_for(lambda: status(job)["pending_bytes"] >= 32 * MIB, "a sample")
    assert not status(job)["draining"]
    assert written_by_a_snapshot(job) >= 32 * MIB
    assert ask(job, "snapshot")["written_bytes"] < MIB


def test_without_a_way_to_track_writes_each_save_is_whole(job):
    job.env["WPP_TRACKING"] = "none"
    start(job, 16, 1)
    assert status(job)["tracking"] == "none"
    for _ in range(2):
        assert ask(job, "snapshot")["written_bytes"] >= 16 * MIB
    job.kill()
    job.restore()
    job.finish()


def test_after_a_reset_the_tables_are_built_anew(job):
    start(job, 16, 1)
    wait_until_drained(job, 16 * MIB, pending=2 * MIB)
    before = status(job)["written_bytes"]
    job.trigger("reset")
    job.snapshot()
    assert status(job)["written_bytes"] - before >= 16 * MIB
    job.kill()
    job.restore()
    job.finish()


def test_a_vast_reservation_costs_what_its_pages_cost(job):
    def page_tables():
        with open(f"/proc/{job.pids()[0]}/status") as lines:
            return next(int(line.split()[1]) for line in lines if line.startswith("VmPTE")) * 1024

    start(job, 1, 0, 400)
    before = page_tables()
    wait_until_drained(job, MIB)
    assert ask(job, "snapshot")["stored_bytes"] < 8 * MIB
    assert page_tables() < before + MIB
    job.persist()
    job.restore()
    assert page_tables() < before + MIB
    job.finish()


def test_untouched_zero_and_clean_pages_take_no_space(job):
    (job.dir / "large").write_bytes(b"x" * 64 * MIB)
    job.run([job.install("takes_no_space.c")])
    job.wait_until_ready()
    assert ask(job, "snapshot")["stored_bytes"] < 8 * MIB
    job.persist()
    job.restore()
    job.finish()


def test_a_program_can_still_use_a_userfaultfd_of_its_own(job):
    job.run([job.install("own_userfaultfd.c")])
    wait_for(job.is_running, "the job")
    wait_until_drained(job, 16 * MIB)
    job.finish()


def test_memory_that_a_request_in_a_ring_may_write_is_not_trusted_to_be_unchanged(job):
    script = """
import ctypes, os, time
ballast, ring, call = os.urandom(16 << 20), ctypes.c_ulong(), ctypes.CDLL(None).syscall
assert call(206, 1, ctypes.byref(ring)) == 0  # io_setup
while not os.path.exists("go"):
    time.sleep(0.01)
assert call(207, ring) == 0  # io_destroy
print("destroyed", flush=True)
time.sleep(600)
"""
    job.run(["/usr/bin/python3", "-c", script], ["--budget", "1s"])
    job.wait_for_output("would be refused now: .*asynchronous I/O ring", "stderr")
    job.go()
    job.wait_for_output("destroyed")
    for _ in range(2):
        assert ask(job, "snapshot")["written_bytes"] >= 16 * MIB


@TRACKS
def test_a_thread_that_never_sleeps_does_not_keep_the_drain_waiting(job, track):
    script = "import os; ballast = os.urandom(16 << 20)\nwhile True: pass"
    job.run(["/usr/bin/python3", "-c", script], ["--budget", "50ms", "--track", track])
    wait_for(job.is_running, "the job")
    wait_until_drained(job, 16 * MIB)


def test_what_would_block_a_save_is_said_once_and_listed(job):
    job.run([job.install("process/own_seccomp_filter.c")])
    job.wait_for_output("a save would be refused now: .* has a seccomp filter of its own", "stderr")
    assert [blocker for blocker in status(job)["blockers"] if "seccomp filter" in blocker]
    job.trigger("snapshot", status=125)
    job.finish()
    assert job.stderr.count("seccomp filter") == 1


def test_the_supervisor_has_room_for_the_jobs_descriptors_before_a_save_needs_it(job):
    def room():
        with open(f"/proc/{job.supervisor.pid}/status") as lines:
            return next(int(line.split()[1]) for line in lines if line.startswith("FDSize"))

    script = "import os, time; [os.eventfd(0) for _ in range(900)]; os.write(1, b'open'); time.sleep(600)"
    job.run(["/usr/bin/python3", "-c", script])
    job.wait_for_output("open")
    wait_for(lambda: room() > 1024, "a larger table")
    before = room()
    job.snapshot()
    assert room() == before


def test_predictions_stretch_by_what_the_host_takes(monkeypatch):
    worked, stolen = steal._ticks()
    assert worked > 0
    monkeypatch.setattr(steal, "_ticks", lambda: (worked, stolen))
    watch = steal.Steal()

    def stretch_after(more_work, more_stolen, rounds=30):
        nonlocal worked, stolen
        for _ in range(rounds):
            worked, stolen = worked + more_work, stolen + more_stolen
            watch.update()
        return watch.stretch

    assert stretch_after(1, 5, rounds=1) == 1
    assert stretch_after(100, 50) == pytest.approx(1.5, 0.01)
    assert stretch_after(100, 900) == 2
    assert stretch_after(100, 0, rounds=60) == pytest.approx(1, 0.01)
