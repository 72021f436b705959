"""What the reports say of the undo record and of set-aside/, held against what then happens."""

import json
import os
import sys

import pytest

from tests.support import FAILED
from tests.undo.trees import describe
from wpp_user import api
from wpp_user.errors import UsageError

# Runs each line of the FIFO as a command.
OBEY = 'echo "ready $$$RANDOM"; while read -r line < ../orders; do eval "$line"; echo did; done'
CHANGES = {
    "new": "created",
    "gone": "removed",
    "before": "moved",
    "edited": "changed",
    "mode": "attributes",
}


def report(job, *argv, status=0):
    return json.loads(job.command(*argv, "--json", status=status).stdout)


def names(job, changes):
    return {os.path.relpath(each["path"], job.dir): each["change"] for each in changes if not each["stream"]}


def order(job, line):
    before = job.stdout.count("did")
    (job.root / "orders").write_text(line + "\n")
    job.wait_for_output(rf"(?s)(?:did.*?){{{before + 1}}}")


def start(job, *options):
    """A shell that is saved, and then changes a file in each way."""
    os.mkfifo(job.root / "orders")
    job.command("sh", "-c", "for f in gone before mode log; do echo old > $f; done; seq 50000 > edited")
    job.account.own(job.root / "orders")
    job.run(["bash", "-c", OBEY], options)
    job.wait_until_ready()
    job.snapshot()
    order(job, "echo 1 > new; rm gone; mv before after; echo 2 1<> edited; chmod 600 mode; echo 3 >> log")


def test_status_and_inspect_show_what_would_go_back(user_job):
    job = user_job
    start(job)
    undo = report(job, "wpp", "status")["undo"]
    assert names(job, undo["going_back"]) == CHANGES
    assert names(job, undo["staying"]) == {"log": "appended"}
    assert undo["size_bytes"] > (job.dir / "edited").stat().st_size
    assert not undo["unrewindable"] and not undo["needs_choice"]

    job.snapshot()
    order(job, r"touch many-{10..39} $'\e[2J\xff'")
    shown = job.wpp("status").stdout
    assert "would go back to generation 2" in shown and "more; --json lists all" in shown
    assert shown.count("created") <= 10 and "\x1b" not in shown
    job.kill()
    assert len(names(job, report(job, "wpp", "inspect")["undo"]["going_back"])) == 31
    assert job.wpp("inspect", "--generation", "1", "--verbose").stdout.count(" created ") == 32

    (job.dir / "many-10").write_text("another program's")
    assert report(job, "wpp", "inspect")["undo"]["foreign"] == [str(job.dir / "many-10")]


@pytest.mark.parametrize("policy", [None, "rewind", "keep"])
def test_a_dry_run_agrees_with_the_restore(job, policy):
    options = ["--changed-files", policy] if policy else []
    start(job)
    job.kill()
    before, store = describe(job.dir), describe(job.store)
    undo = report(job, "wpp-restore", "--dry-run", *options)["undo"]
    assert ("corrupt" in job.command("wpp-restore", "--dry-run", *options).stdout) == (policy == "keep")
    assert (describe(job.dir), describe(job.store)) == (before, store)
    job.restore(options)
    after = describe(job.dir)
    changed = {name for name in before | after if before.get(name) != after.get(name)} - {"after"}
    going_back, staying = names(job, undo["going_back"]), names(job, undo["staying"])
    assert going_back.keys() == changed
    assert going_back | staying == CHANGES | {"log": "appended"}
    assert len(staying) == {None: 1, "rewind": 0, "keep": 6}[policy]


def test_a_dry_run_lists_what_goes_back_without_a_record(job):
    job.run(["sh", "-c", "exec 3> rows; echo ready; exec sleep 600"], ["--track", "sample"])
    job.wait_for_output("ready")
    job.persist()
    (job.dir / "rows").write_text("later")
    assert names(job, report(job, "wpp-restore", "--dry-run")["undo"]["going_back"]) == {"rows": "appended"}
    job.restore()
    assert (job.dir / "rows").read_text() == ""


@pytest.mark.parametrize(
    ("options", "cause"), [(["--track", "sample"], "unrecorded"), (["--undo-limit", "100K"], "given-up")]
)
def test_they_say_why_a_generation_cannot_be_rewound(job, options, cause):
    start(job, *options)
    (found,) = report(job, "wpp", "status")["undo"]["unrewindable"]
    assert (found["generation"], found["cause"]) == (1, cause)
    job.kill()
    for command in ("inspect", "verify"):
        assert f"cannot be rewound: {found['reason']}" in job.wpp(command).stdout
    status = FAILED if cause == "given-up" else 0
    assert report(job, "wpp-restore", "--dry-run", status=status)["undo"]["unrewindable"] == [found]


def test_verify_finds_damage_to_the_undo_record(job):
    start(job)
    job.snapshot()
    order(job, "echo > later")
    job.kill()
    job.wpp("verify")
    copy, link = sorted((job.store / "undo").glob("file-*"), key=lambda path: -path.stat().st_size)
    for path, offset in ((copy, 5000), (job.store / "undo/1.log", 30), (link, None)):
        whole = path.read_bytes()
        if offset:
            path.write_bytes(whole[:offset] + bytes([whole[offset] ^ 1]) + whole[offset + 1 :])
        else:
            path.unlink()
        first, second = report(job, "wpp", "verify", status=FAILED)["generations"]
        assert first["undo_damage"] and not first["damage"] and not second["unrewindable"]
        job.command("wpp-restore", "--dry-run", "--generation", "1", status=FAILED)
        path.write_bytes(whole)
    (job.store / "undo/2.log").rename(job.store / "undo/3.log")
    assert "generation 2 cannot be rewound" in job.wpp("verify", status=FAILED).stderr


def test_set_aside_is_reported_and_cleared_only_on_request(user_job):
    job = user_job
    job.store = job.root / "state/wpp/shell"
    job.env["WPP_STORE"] = str(job.store)
    start(job)
    job.kill()
    job.restore()
    aside = report(job, "wpp", "status")["set_aside"]
    assert aside["size_bytes"] > (job.dir / "edited").stat().st_size
    for command in ("status", "inspect", "list"):
        assert "wpp rm --set-aside --name shell" in job.wpp(command).stdout
    files = describe(job.dir)
    assert report(job, "wpp", "rm", "--set-aside") == aside
    assert not (job.store / "set-aside").exists() and describe(job.dir) == files
    job.wpp("verify")

    order(job, "echo 1 1<> edited; echo 1 > new")
    job.kill()
    job.restore()
    order(job, "rm edited")
    job.kill()
    (entry,) = (each for each in report(job, "wpp", "list")["jobs"] if each["name"])
    data = (job.store / "data").stat().st_blocks * 512
    assert entry["undo_bytes"] > 200_000
    assert entry["size_bytes"] >= data + entry["undo_bytes"] + entry["set_aside"]["size_bytes"]
    removed = report(job, "wpp", "rm")
    assert removed["freed_bytes"] == data + entry["undo_bytes"]
    assert removed["set_aside_bytes"] == entry["set_aside"]["size_bytes"]
    assert report(job, "wpp", "list")["removed"] == [entry["set_aside"]]

    awkward = """
        mkdir -p closed/inner "$(printf 'd/%.0s' {1..1100})"; ln -s "$HOME" closed/inner/link
        ln "$HOME/log" closed/hard; mkfifo closed/fifo; chmod 0 closed/inner; chmod 500 closed
    """
    job.command("bash", "-ec", awkward, cwd=job.store / "set-aside")
    files = describe(job.dir)
    del job.env["WPP_STORE"]
    job.command("bash", "-c", "ulimit -n 100; wpp rm --set-aside")
    assert not job.store.exists()
    assert describe(job.dir) == files | {"log": (files["log"][0], 1, *files["log"][2:])}


def test_only_a_stores_own_set_aside_is_cleared(job):
    (job.dir / "set-aside").mkdir()
    (job.dir / "set-aside/mine").touch()
    job.dir.chmod(0o755)
    assert "not a job" in job.wpp("rm", "--set-aside", "--store", job.dir, status=FAILED).stderr
    job.command("wpp-run", "true")
    assert "no files set aside" in job.wpp("rm", "--set-aside").stderr
    (job.store / "set-aside").symlink_to(job.dir / "set-aside")
    assert "symbolic link" in job.wpp("rm", "--set-aside", status=FAILED).stderr
    assert (job.dir / "set-aside/mine").exists()


def test_restart_needs_resume(job):
    restart = ["--changed-files", "restart"]
    del job.env["WPP_STORE"]
    for command, *rest in (["wpp-run", "true"], ["wpp-restore"], ["wpp-restore", "--dry-run"]):
        assert "only with wpp-run --resume" in job.command(command, *restart, *rest, status=2).stderr
    own = api.Job(job.store)
    for call in (
        own.restore,
        own.dry_run,
        lambda **settings: own.start(["true"], existing="fresh", **settings),
    ):
        with pytest.raises(UsageError, match="--resume"):
            call(changed_files="restart")
    assert not job.store.exists()

    def offered(*words):
        return job.wpp("completion", "bash", "--words", *words, "--changed-files", "re").stdout.split()

    assert offered("wpp-run") == offered("wpp", "setup", "systemd") == ["restart", "rewind"]
    assert offered("wpp-restore") == ["rewind"]


def test_python_restarts_only_a_job_whose_files_are_ahead(job):
    script = """if True:
        import os, subprocess
        from wpp_user import api
        job = api.Job(os.environ["WPP_STORE"])
        def start(**settings):
            argv = ["sh", "-c", "while read name; do echo > $name; echo; done"]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            return job.start(argv, existing="resume", changed_files="restart", popen=pipes, **settings)
        run = start(undo_limit=1 << 20)
        job.persist()
        run = start()
        assert run.restored and job.inspect().options["undo_limit"] == 1 << 20
        run.stdin.write(b"made\\n"), run.stdin.flush(), run.stdout.readline()
        assert [each.change for each in job.status().undo.going_back] == ["created"]
        os.kill(job.status(files=False).processes[0].pid, 9)
        assert run.wait() == -9
        run = start()
        assert run.restored is None and os.path.exists("made") and job.set_aside() is None
        run.stdin.close()
        assert run.wait() == 0
    """
    job.command(sys.executable, "-c", script)
