"""A store holds a job's secrets, and whoever can write it can run code as whoever restores it."""

import os
import pwd
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import BIN, FAILED, USER, Account, keeper
from tests.support.devices import loop_device, preallocated
from tests.support.holder import refusal
from wpp_user.directory import Directory
from wpp_user.errors import StoreError
from wpp_user.supervisor import storage

STRANGER = Account(*pwd.getpwnam("daemon")[2:4])
PRIVILEGES = "Uid Gid Groups CapInh CapPrm CapEff CapBnd CapAmb NoNewPrivs".split()


def test_a_store_is_private_whatever_the_umask(user_job):
    user_job.store.mkdir(0o755)
    user_job.account.own(user_job.store)
    keeper.start(user_job, "--detach", umask=0)
    user_job.snapshot()
    modes = {path.stat().st_mode & 0o077 for path in (user_job.store, *user_job.store.rglob("*"))}
    assert modes == {0}


def test_a_store_that_others_can_write_is_refused(any_job):
    job = any_job
    keeper.start(job)
    keeper.save(job, "saved")
    for path, bit in ((job.store, 0o020), (job.store / "data", 0o002), (job.store / "lock", 0o020)):
        path.chmod(path.stat().st_mode | bit)
        assert f"others can write {path}." in refusal(job)
        assert f"others can write {path}." in keeper.run_refusal(job, "--resume")
        path.chmod(path.stat().st_mode & ~bit)
    assert keeper.resume(job) == "saved"


@pytest.mark.root
def test_not_even_root_uses_the_store_of_another(job, user_job):
    keeper.start(user_job)
    keeper.save(user_job, "saved")
    theirs = ["--store", user_job.store]
    assert f"belongs to user {USER.uid}" in refusal(job, *theirs)
    assert f"belongs to user {USER.uid}" in keeper.run_refusal(job, "--fresh", *theirs)
    job.command("cp", "-a", user_job.store, job.store)
    job.account.own(job.store)
    assert f"belongs to user {USER.uid}" in refusal(job)
    assert keeper.resume(user_job) == "saved"


@pytest.mark.root
@pytest.mark.parametrize("swap", ["owner", "mode", "link", "pointer"])
def test_files_are_checked_again_once_they_are_open(job, swap):
    """Whoever can rename a directory above the store can swap it after the first look."""
    keeper.start(job)
    keeper.save(job, "saved")
    directory, data = Directory(os.fsencode(job.store)), job.store / "data"
    directory.check_access()
    if swap == "owner":
        USER.own(data)
    elif swap == "mode":
        data.chmod(0o660)
    elif swap == "link":
        data.symlink_to(data.rename(job.root / "elsewhere"))
    else:
        directory.set_device(os.fsencode(data), bytes(16))
        USER.own(job.store / "device")
    with pytest.raises(StoreError, match=r"belongs to user|written by others|symbolic link"):
        storage.open_saves(directory, "file")


@pytest.mark.root
def test_a_device_that_others_control_is_refused(job):
    file = preallocated(job)
    file.chmod(0o664)
    assert "can be written by others" in keeper.run_refusal(job, "--device", file)
    with loop_device(job) as disk:
        keeper.start(job, "--device", disk)
        keeper.save(job, "saved")
        for owner, group, mode in ((USER.uid, 0, 0o600), (0, USER.gid, 0o660), (0, 0, 0o604)):
            os.chown(disk, owner, group)
            disk.chmod(mode)
            assert ("belongs to user" if owner else "open to other users") in refusal(job)
        job.command("chgrp", "disk", disk)
        disk.chmod(0o660)
        assert keeper.resume(job) == "saved"


READER = """
import ctypes, mmap, os, signal, sys
fd = os.open(sys.argv[1], os.O_RDONLY)
if sys.argv[2] == "mapping":
    ctypes.CDLL(None).mmap(None, 4096, mmap.PROT_READ, mmap.MAP_SHARED, fd, 0)
    os.close(fd)
print(flush=True)
signal.pause()
"""


def open_as_another_user(make_job, path, way):
    reader = make_job(STRANGER).spawn(sys.executable, "-c", READER, path, way, stdout=subprocess.PIPE)
    assert reader.stdout.readline()
    return reader


@pytest.mark.root
@pytest.mark.parametrize(("way", "saved"), [("descriptor", False), ("mapping", True)])
def test_a_device_file_that_another_user_opened_earlier_is_refused(user_job, make_job, way, saved):
    job, file = user_job, preallocated(user_job)
    if saved:
        keeper.start(job, "--device", file)
        keeper.save(job, "saved")
        file.chmod(0o644)
    reader, before = open_as_another_user(make_job, file, way), file.read_bytes()
    for _ in range(2):
        assert "is open in another process" in keeper.run_refusal(job, "--resume", "--device", file)
    assert file.read_bytes() == before
    reader.kill()
    reader.wait()
    file.chmod(0o600)
    if not saved:
        keeper.start(job, "--device", file)
        keeper.save(job, "saved")
    # The user's own reader is no obstacle, now that the file is private.
    with open(file, "rb"):
        assert keeper.resume(job) == "saved"


@pytest.mark.root
@pytest.mark.parametrize("way", ["descriptor", "mapping"])
def test_a_block_device_that_another_user_opened_earlier_is_refused(job, make_job, way):
    with loop_device(job) as disk:
        disk.chmod(0o644)
        reader = open_as_another_user(make_job, disk, way)
        disk.chmod(0o600)
        assert f"is open in PID {reader.pid} " in keeper.run_refusal(job, "--device", disk)
        reader.kill()
        reader.wait()


@pytest.mark.root
def test_only_the_owner_and_root_can_trigger(job, user_job, make_job):
    stranger, theirs = make_job(STRANGER), ["--store", user_job.store]
    keeper.start(user_job)
    keeper.tell(user_job, "saved")
    assert "only its owner and root" in stranger.trigger(*theirs, "persist", status=FAILED).stderr
    fifo = stranger.command("sh", "-c", 'echo 10 > "$0"', user_job.store / "trigger", status=None)
    assert "Permission denied" in fifo.stderr
    # Even one who may read the store, and so finds the socket.
    user_job.store.chmod(0o755)
    (user_job.store / "lock").chmod(0o644)
    assert "only the job's owner and root" in stranger.trigger(*theirs, "persist", status=FAILED).stderr
    job.trigger(*theirs, "snapshot")
    user_job.kill()
    assert keeper.resume(user_job) == "saved"


def privileges(job):
    status = Path(f"/proc/{job.pids()[0]}/status").read_text()
    return {
        name: value
        for name, _, value in (line.partition(":") for line in status.splitlines())
        if name in PRIVILEGES
    }


def keeps_its_privileges(job, *wrapper):
    job.run([*wrapper, *keeper.argv(job)])
    job.wait_until_ready()
    before = privileges(job)
    assert len(before) == len(PRIVILEGES)
    for _ in range(2):
        job.persist()
        job.restore()
        assert privileges(job) == before
    job.finish()
    return before


def test_an_ordinary_user_gains_no_capability(user_job):
    assert int(keeps_its_privileges(user_job)["CapPrm"], 16) == 0


@pytest.mark.root
@pytest.mark.parametrize(
    "dropped",
    [
        "--reuid=daemon --regid=daemon --groups=5,7",
        "--no-new-privs --bounding-set=-chown,-sys_admin",
        "--reuid=daemon --regid=daemon --clear-groups --inh-caps=+kill --ambient-caps=+kill",
        "--euid=daemon --keep-groups",
        "--securebits=+noroot,+noroot_locked",
    ],
)
def test_what_a_job_of_root_gave_up_stays_away(job, dropped):
    own = Path("/proc/self/status").read_text()
    before = keeps_its_privileges(job, "setpriv", *dropped.split())
    assert f"CapEff:{before['CapEff']}" not in own


@pytest.mark.root
def test_a_job_gains_nothing_from_a_restore_with_more_privilege(job):
    wrapper = job.root / "bin/wpp-run"
    wrapper.parent.mkdir()
    limits = "--no-new-privs --bounding-set=-chown,-net_raw --groups=7"
    wrapper.write_text(f'#!/bin/sh\nexec setpriv {limits} {BIN}/wpp-run "$@"\n')
    wrapper.chmod(0o755)
    job.env["PATH"] = f"{wrapper.parent}:{job.env['PATH']}"
    assert int(keeps_its_privileges(job)["NoNewPrivs"]) == 1
