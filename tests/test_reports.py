"""wpp list, status, inspect, verify, rm and doctor, and wpp-restore --dry-run."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile

import pytest

from tests.support import FAILED, keeper, wait_for
from tests.support.devices import MIB, preallocated
from tests.support.lone import detach, lone_job, report
from tests.support.terminal import Terminal


def everything_in(folder):
    return {
        path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.rglob("*") if path.is_file()
    }


@pytest.mark.root
def test_list_shows_each_state_and_survives_bad_stores(make_job):
    job = lone_job(make_job)
    home = job.root / "state/wpp"
    assert report(job, "list") == {"jobs": []}
    job.command("wpp-run", "true")
    job.command("wpp-run", "false", status=1)
    detach(job, "--name", b"odd\x1b[2J\n\xff", "sleep", "600")
    job.trigger("persist")
    for name in ("foreign", "open"):
        job.command("cp", "-r", *home.glob("odd*"), home / name)
    (home / "foreign/data").write_bytes(b"something else" * 9999)
    (home / "open").chmod(0o777)
    (home / "stray").touch()
    detach(job, "--store", "elsewhere", "sleep", "600")
    jobs = report(job, "list")["jobs"]
    assert [(each["name"], each["state"], bool(each["problem"])) for each in jobs] == [
        ("false", "empty", False),
        ("foreign", "unreadable", True),
        ("odd\x1b[2J\n\udcff", "saved", False),
        ("open", "unreadable", True),
        ("true", "finished", False),
        (None, "running", False),
    ]
    assert jobs[2]["size_bytes"] > MIB and jobs[2]["saved"] >= jobs[2]["started"] - 1
    plain = job.wpp("list").stdout
    assert "\x1b" not in plain
    assert re.search(r"(?m)^odd\\x1b\[2J\\n\\xff +saved .* MiB +sleep 600$", plain)


def test_status_tells_of_memory_pids_and_the_last_save(job):
    keeper.start(job, "--budget", "1h", mib=8)
    job.snapshot()
    status = report(job, "status")
    assert status["processes"] == [{"pid": job.pids()[0], "inner_pid": 2, "name": "keeper", "threads": 1}]
    assert status["drained_bytes"] >= 8 * MIB <= status["written_bytes"]
    plain = job.wpp("status").stdout
    assert re.search(r"If the power fails now +a save takes about .*, within the budget of 60 min", plain)
    assert re.search(r"Memory +#+\.*\n.* MiB drained", plain)
    assert "generation 1" in plain


def test_status_names_what_blocks_a_save(job):
    job.run([job.install("descriptors/refused_message_queue.c")])
    job.wait_for_output("message queue", "stderr")
    assert re.search(r"cannot be saved\nBlocked by .* POSIX message queue", job.wpp("status").stdout)


def test_watching_follows_the_job_to_its_end(job):
    keeper.start(job)
    piped = job.spawn("wpp", "status", "--watch", "--json", stdout=subprocess.PIPE)
    with Terminal(job.account) as coloured, Terminal(job.account) as colourless:
        env = job.env | {"TERM": "xterm"}
        watcher = job.spawn("wpp", "status", "--watch", env=env, **coloured.attach)
        job.spawn("wpp", "status", env=env | {"NO_COLOR": "1"}, **colourless.attach)
        coloured.expect(r"(?s)\x1b\[32ma save takes.*none yet")
        assert not re.search(r"\x1b\[[\d;]*3\dm", colourless.expect(r"(?s).*THREADS")[0])
        job.snapshot()
        coloured.expect("generation 1")
        wait_for(lambda: json.loads(piped.stdout.readline())["last_generation"] == 1)
        job.persist()
        coloured.expect("no longer running")
        assert watcher.wait() == piped.wait() == 0


def test_inspect_shows_what_the_job_held(job):
    script = """if True:
        import mmap, os, threading, time
        log = open("log", "a")
        if not os.fork():
            os._exit(0)
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOWAIT)
        memory = mmap.mmap(-1, 64 << 20, mmap.MAP_PRIVATE)
        memory.madvise(mmap.MADV_NOHUGEPAGE)
        memory.madvise(mmap.MADV_DONTDUMP)  # Keeps it from merging with a neighbour.
        memory[: 3 << 20] = b"x" * (3 << 20)
        threading.Thread(target=time.sleep, args=[600]).start()
        print("up", flush=True)
    """
    job.run([sys.executable, "-c", script])
    job.wait_for_output("up")
    job.snapshot()
    job.snapshot()
    found = report(job, "inspect", "--generation", "1")
    assert [each["number"] for each in found["generations"]] == [1, 2]
    assert found["generation"] == 1 and found["generations"][0]["phases"]["freeze"] > 0
    parent, child = found["processes"]
    assert (child["parent"], child["state"], len(parent["threads"])) == (parent["pid"], "zombie", 2)
    assert parent["descriptors"][3]["description"] == f"{job.dir}/log"
    assert (64 * MIB, 3 * MIB) in [
        (each["end"] - each["start"], each["stored_bytes"]) for each in parent["regions"]
    ]
    parts = sum(each["stored_bytes"] for each in parent["regions"] + found["files"])
    assert parts == pytest.approx(found["generations"][0]["stored_bytes"], rel=0.05)
    short, long = job.wpp("inspect").stdout, job.wpp("inspect", "-v").stdout
    assert re.search(r"(?m)rw-p +64 MiB +3 MiB$", short) and "(zombie)" in short and "--verbose" in short
    assert "[stack]" in long and "--verbose" not in long
    assert "no generation 9" in job.wpp("inspect", "--generation", "9", status=FAILED).stderr


def test_verify_names_the_damaged_generation_and_the_way_back(job):
    keeper.start(job)
    keeper.save(job, "older", "the-newer-word")
    assert job.wpp("verify").stdout.count("is whole") == 2
    data = job.store / "data"
    data.write_bytes(data.read_bytes().replace(b"the-newer-word", b"the-newer-worD"))
    assert f"wpp-restore --store {job.store} --generation 1\n" in job.wpp("verify", status=FAILED).stderr
    older, newer = report(job, "verify", status=FAILED)["generations"]
    assert older["damage"] is None and "generation 2" in newer["damage"]
    assert job.wpp("verify", "--generation", "1", "--quiet").stdout == ""
    assert "add --generation 1" in job.command("wpp-restore", "--dry-run", status=FAILED).stdout


def test_a_job_that_keeps_saving_is_never_called_damaged(job):
    keeper.start(job, "--every", "20ms")
    job.snapshot()
    for _ in range(3):
        for command in ("verify", "inspect"):
            result = job.wpp(command, status=None)
            assert result.returncode == 0 or "replace" in result.stderr, result.stderr


def test_a_dry_run_lists_every_obstacle_and_changes_nothing(job):
    script = """if True:
        import socket, time
        file, server = open("state", "w+"), socket.create_server(("127.0.0.1", 0))
        print(server.getsockname()[1], flush=True)
        time.sleep(600)
    """
    job.run([sys.executable, "-c", script])
    port = int(job.wait_for_output(r"\d+\n")[0])
    job.snapshot()
    assert "is running" in job.command("wpp-restore", "--dry-run", status=FAILED).stdout
    job.persist()
    assert "nothing stands in the way" in job.command("wpp-restore", "--dry-run").stdout
    (job.dir / "state").write_text("changed")
    before = everything_in(job.root)
    with socket.create_server(("127.0.0.1", port)):
        found = json.loads(job.command("wpp-restore", "--dry-run", "--json", "cat", status=FAILED).stdout)
    assert found["generation"] == 2
    for obstacle, words in zip(
        found["obstacles"], ["not of cat", f"{job.dir}/state", f":{port}"], strict=True
    ):
        assert words in obstacle
    job.command("wpp-restore", "--dry-run", "--changed-files", "keep")
    assert everything_in(job.root) == before


def test_rm_spares_a_running_job_and_what_is_not_wpps(job):
    keeper.start(job)
    job.snapshot()
    assert "is running" in job.wpp("rm", status=FAILED).stderr
    job.wpp("verify")
    job.persist()
    (job.store / "set-aside").mkdir()
    for name in ("set-aside/tail", "notes.new", "job.new"):
        (job.store / name).write_text(name)
    said = job.wpp("rm").stderr
    assert "set-aside alone" in said and "notes.new" in said
    assert {path.read_text() for path in everything_in(job.store)} == {"set-aside/tail", "notes.new"}


def test_rm_frees_a_device_for_another_job(job):
    device = preallocated(job)
    keeper.start(job, "--device", device)
    job.persist()
    shutil.copytree(job.store, job.root / "copy")
    shutil.copytree(job.store, job.root / "second copy")
    assert report(job, "rm")["device"] == str(device)
    assert not job.store.exists() and device.stat().st_size == 32 * MIB

    keeper.start(job, "--device", device)
    keeper.save(job, "another")
    assert report(job, "rm", "--store", job.root / "copy")["device"] is None
    device.rename(job.root / "away")
    assert "--force" in job.wpp("rm", "--store", job.root / "second copy", status=FAILED).stderr
    job.wpp("rm", "--store", job.root / "second copy", "--force")
    (job.root / "away").rename(device)
    assert keeper.resume(job) == "another"


def test_doctor_saves_and_restores_and_leaves_nothing(any_job):
    findings = {each["check"]: each for each in report(any_job, "doctor", "--size", "2M")["findings"]}
    assert {findings[check]["level"] for check in ("namespaces", "disk", "save", "restore")} == {"ok"}
    assert list(any_job.root.rglob("*")) == [any_job.dir]


def test_doctor_gives_a_fix_for_each_lack(user_job):
    user_job.env["WPP_TRACKING"] = "none"
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        user_job.account.own(folder)
        plain = user_job.wpp("doctor", "--size", "1M", "--store", folder).stdout
        assert os.listdir(folder) == []
        os.chmod(folder, 0o500)
        assert "cannot write in" in user_job.wpp("doctor", "--store", folder, status=FAILED).stdout
    assert re.search(r"warning +tracking .*\n +Fix: unset WPP_TRACKING", plain)
    assert re.search(r"warning +disk .* tmpfs .*\n +Fix: ", plain)


@pytest.mark.root
def test_doctor_names_the_setting_that_denies_namespaces(job):
    # The limit is that of the new user namespace alone.
    script = "echo 0 > /proc/sys/user/max_pid_namespaces; exec wpp doctor --size 1M"
    plain = job.command("unshare", "--map-root-user", "sh", "-ec", script, status=None).stdout
    assert re.search(r"warning +namespaces .*\n +Fix: ", plain)
