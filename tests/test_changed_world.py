"""Files that changed, moved or vanished between a save and its restore."""

import fcntl
import os

import pytest

from tests.support import USER, compile_c, wait_for
from tests.support.holder import grow, hold, put, refusal, replace, resume, save, set_aside

MIB = 1 << 20
TOO_LARGE = 20 * MIB


def library(version):
    return compile_c("files/driven/library.c", ["-shared", "-fPIC", f'-DVERSION="{version}"']).read_bytes()


def change_quietly(path, offset):
    """One byte, with the size and the time of the last write as they were."""
    before = path.stat()
    with open(path, "r+b") as file:
        os.pwrite(file.fileno(), b"#", offset)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def stored(job):
    return b"".join(path.read_bytes() for path in job.store.iterdir() if path.is_file())


def mapped_paths(job):
    return [region.path for region in job.processes()[0].memory_maps()]


@pytest.mark.parametrize("when", ["before the save", "after the save"])
def test_upgraded_code_stays_old(any_job, when):
    job = any_job
    for name in ("replaced.so", "removed.so", "same.so"):
        put(job, name, library("old"))
    hold(job, "library", "./replaced.so", "library", "./removed.so", "library", "./same.so")
    if when == "after the save":
        job.persist()
    replace(job, "replaced.so", library("new"))
    replace(job, "holder", b"#!/bin/false\n")
    (job.dir / "removed.so").unlink()
    if when == "before the save":
        job.persist()
    job.restore()
    assert str(job.dir / "same.so") in mapped_paths(job)
    job.persist()
    assert resume(job) == ["old"] * 3


def test_code_and_small_mapped_data_overwritten_in_place_stay_old(job):
    put(job, "lib.so", library("old"))
    data = put(job, "locale", b"old data")
    save(job, "library", "./lib.so", "private", "locale")
    put(job, "lib.so", library("new"))
    change_quietly(data, 0)
    assert resume(job) == ["old", "old data"]
    assert "lib.so has changed since the save; the job goes on with the saved copy" in job.stderr
    assert data.read_bytes() == b"#ld data"


def test_code_is_copied_in_the_background_and_once(job):
    code = os.urandom(32)
    put(job, "lib.so", library("old").ljust(MIB, b"\0") + code)
    hold(job, "library", "./lib.so")
    wait_for(lambda: code in stored(job), "the copy")
    for _ in range(2):
        job.snapshot()
        job.persist()
        job.restore()
    assert stored(job).count(code) == 1
    job.finish()


def test_a_large_mapping_takes_no_space_and_must_not_change(job):
    data = put(job, "large", b"old\0" + os.urandom(TOO_LARGE))
    hold(job, "private", "large")
    job.persist()
    assert b"\x7fELF" in stored(job) and data.read_bytes()[MIB : MIB + 64] not in stored(job)
    change_quietly(data, 12345)
    message = refusal(job)
    assert str(data) in message and "too large to keep" in message
    assert resume(job, "keep") == ["old"]


def test_a_shared_view_of_a_file_that_was_written_in_place(job):
    put(job, "table", b"old")
    save(job, "view", "table")
    put(job, "table", b"new")
    assert "table has changed" in refusal(job)
    assert resume(job, "keep") == ["new"]


def test_plain_copies_of_the_store_and_the_files_restore(any_job):
    job = any_job
    (job.dir / "data").mkdir()
    job.account.own(job.dir / "data")
    ways = ["read", "append", "write", "update", "private", "view", "store"]
    for way in ways:
        put(job, f"data/{way}", b"old")
    save(job, *[word for way in ways for word in (way, f"data/{way}")], "cwd", "data")
    for path in (job.store, job.dir / "data", job.dir / "holder"):
        moved = path.rename(path.with_suffix(".moved"))
        job.command("cp", "-r", moved, path)
    assert resume(job) == ["old", "", "", "old", "old", "old", "old", ""]
    assert (job.dir / "data/write").read_bytes() == b"oldafter"
    assert (job.dir / "data/store").read_bytes() == b"aft"
    assert (job.dir / "data.moved/write").read_bytes() == b"old"
    assert "saved copy" not in job.stderr


@pytest.mark.parametrize("size", [3, TOO_LARGE])
def test_a_log_may_grow_and_an_output_is_cut_back(job, size):
    start = os.urandom(size)
    log, output = put(job, "log", start), put(job, "output", start)
    save(job, "append", "log", "write", "output")
    grow(log, b"ahead")
    grow(output, b"tail")
    job.command("wpp-restore", "--dry-run")
    assert output.stat().st_size == size + 4
    resume(job)
    assert log.read_bytes() == start + b"aheadafter"
    assert output.read_bytes() == start + b"after"
    assert set_aside(job) == [b"tail"]
    assert "output grew after the save, and was cut back" in job.stderr


def test_every_changed_file_is_named_and_nothing_is_touched(job):
    names = ["append", "write", "update", "store", "read", "grown", "missing\nfile"]
    paths = [put(job, name, b"old") for name in names]
    ways = [*names[:5], "write", "read"]
    save(job, *[word for pair in zip(ways, names, strict=True) for word in pair])
    for path in paths[:4]:
        change_quietly(path, 1)
    grow(paths[0], b"more")
    grow(paths[1], b"more")
    replace(job, "read", b"new")
    grow(paths[5], b"more")
    paths[6].unlink()
    report = job.command("wpp-restore", "--dry-run", status=None)
    for name in [*names[:5], "missing\\nfile"]:
        assert f"{job.dir}/{name} " in report.stdout + report.stderr
    assert "--changed-files" in refusal(job)
    assert paths[5].read_bytes() == b"oldmore" and not set_aside(job)


@pytest.mark.parametrize("way", ["update", "store"])
def test_a_large_file_changed_in_place_cannot_be_rewound(job, way):
    data = put(job, "database", b"old\0" + os.urandom(TOO_LARGE))
    save(job, way, "database")
    job.restore()
    job.persist()
    change_quietly(data, 12345)
    assert "needs a copy" in refusal(job, "--changed-files", "rewind")
    assert resume(job, "keep") == ["old"]


@pytest.mark.parametrize(
    ("policy", "read", "left", "aside"),
    [
        ("keep", ["new and more", "n", "old"], [b"newaftermore", b"a", b"oldafter"], []),
        ("rewind", ["old", "old", "old"], [b"oldafter", b"aft", b"oldafter"], [b"n", b"new and more"]),
    ],
)
def test_the_ways_out(any_job, policy, read, left, aside):
    job = any_job
    paths = [put(job, name, b"old") for name in ("longer", "shorter", "missing")]
    save(job, "update", "longer", "store", "shorter", "update", "missing")
    put(job, "longer", b"new and more")
    put(job, "shorter", b"n")
    paths[2].unlink()
    assert resume(job, policy) == read
    assert [path.read_bytes() for path in paths] == left
    assert set_aside(job) == aside


def test_a_job_that_crashed_after_a_snapshot_is_rewound(any_job):
    job = any_job
    job.run([job.install("files/driven/journal.c")])
    job.wait_until_ready()
    output = job.dir / "output"

    def run_on():
        size = output.stat().st_size
        wait_for(lambda: output.stat().st_size > size + 10 or job.process.poll() is not None, "more output")

    job.snapshot()
    run_on()
    job.kill()
    job.restore(["--changed-files", "rewind"])
    run_on()
    job.finish()


def test_an_input_that_was_written_in_place_is_read_on(job):
    put(job, "input", b"old")
    save(job, "read", "input")
    put(job, "input", b"new")
    assert resume(job) == ["new"]
    assert "input has changed since the save" in job.stderr


def test_a_fifo_in_a_file_s_place_does_not_block(job):
    path = put(job, "input", b"old")
    save(job, "read", "input")
    path.unlink()
    os.mkfifo(path)
    assert "input is now another kind of file" in refusal(job, "--changed-files", "keep")


def test_a_working_directory_that_is_gone(job):
    (job.dir / "home").mkdir()
    save(job, "cwd", "home")
    (job.dir / "home").rmdir()
    assert "home is missing" in refusal(job)
    resume(job, "keep")
    assert (job.dir / "home").is_dir()


def test_a_place_in_a_directory_means_nothing_in_another(job):
    listed = job.dir / "listed"
    listed.mkdir()
    for number in range(200):
        (listed / f"{number:0250}").touch()
    save(job, "list", "listed")
    job.command("cp", "-r", listed.rename(job.dir / "moved"), listed)
    assert "part of the way through reading" in refusal(job)


def test_a_lock_that_another_program_holds_is_named(job):
    path = put(job, "lock", b"old")
    save(job, "lock", "lock")
    with open(path) as rival:
        fcntl.flock(rival, fcntl.LOCK_SH)
        assert f"(PID {os.getpid()}) has a lock on it" in refusal(job)
    assert resume(job) == ["old"]


@pytest.mark.root
@pytest.mark.parametrize("swap", ["symlink", "hard link", "directory"])
def test_a_swapped_path_gives_no_new_rights(job, swap):
    secret = job.root / "closed" / "log"
    secret.parent.mkdir(0o700)
    secret.touch(0o600)
    logs = job.dir / "logs"
    logs.mkdir()
    USER.own(logs)
    (logs / "log").touch(0o600)
    save(job, "append", "logs/log", "user", USER.uid)
    original = (logs / "log").rename(job.dir / "original")
    if swap == "directory":
        logs.rmdir()
        logs.symlink_to(secret.parent)
    else:
        (os.symlink if swap == "symlink" else os.link)(secret, logs / "log")
    assert "may have no right to" in refusal(job, "--changed-files", "keep")
    (logs if swap == "directory" else logs / "log").unlink()
    logs.mkdir(exist_ok=True)
    original = original.rename(logs / "log")
    resume(job)
    assert (secret.read_bytes(), original.read_bytes()) == (b"", b"after")
