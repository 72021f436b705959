"""What the job has made in a temporary directory is part of the save, open or not."""

import os
import resource
import shutil

import pytest

from tests.undo.trees import describe

MAKE = """
    top = Path(os.environ["TMPDIR"], "job"); os.makedirs(top / "runs/deep"); os.chdir(top)
    Path("runs/1").write_bytes(os.urandom(100_000)); Path("runs/deep/empty").touch(0o600)
    os.link("runs/1", "twin"); os.symlink("nowhere", "link"); os.mkfifo("fifo")
    os.setxattr("twin", "user.a", b"1")
    os.mkdir("draft"); Path("draft/x").write_text("x"); os.rename("draft", "final"); os.chmod("final", 0o500)
    Path("gone").touch(); os.unlink("gone"); os.chmod(top, 0o740)
    server = socket.socket(socket.AF_UNIX); server.bind(f"{top}/socket"); server.listen()
    large = open("large", "ab", buffering=0); large.write(os.urandom(5 << 20))
    os.fsync(large.fileno()); os.chdir(os.environ["HOME"])
"""


@pytest.fixture
def temporary(any_script):
    path = any_script.job.root / "tmp"
    path.mkdir()
    any_script.job.account.own(path)
    any_script.job.env["TMPDIR"] = str(path)
    return path


def reboot(job, temporary):
    job.command("chmod", "-R", "u+rwx", temporary / "job")
    shutil.rmtree(temporary / "job")


@pytest.mark.parametrize("ending", ["persist", "crash"])
def test_they_come_back_after_a_reboot(any_script, temporary, ending):
    script, job = any_script, any_script.job
    script.start(MAKE)
    before = describe(temporary)
    (temporary / "theirs").touch()
    for _ in range(2):
        if ending == "crash":
            script.crash_after("large.write(b'more'); shutil.rmtree(top / 'runs'); (top / 'later').touch()")
        else:
            job.persist()
        reboot(job, temporary)
        (temporary / "theirs").unlink(missing_ok=True)
        job.command("wpp-restore", "--dry-run")
        script.resume()
        assert describe(temporary) == before
    script.do("socket.socket(socket.AF_UNIX).connect(f'{top}/socket'); server.accept()")


def test_a_stranger_s_file_of_the_same_name_is_refused(any_script, temporary):
    script = any_script
    script.start("Path(os.environ['TMPDIR'], 'scratch').write_text('own')")
    script.job.persist()
    script.write_as_stranger("theirs", "theirs")
    os.rename(script.dir / "theirs", temporary / "scratch")
    assert "scratch is not the temporary file that the job has made" in script.refusal()
    script.resume("--changed-files", "rewind")
    assert (temporary / "scratch").read_text() == "own" and [*script.set_aside().values()] == [b"theirs"]


def test_too_many_are_warned_of(script):
    script.job.env["TMPDIR"] = str(script.dir)
    script.start("for number in range(5001): os.mkdir(str(number))")
    script.job.wait_for_output(r"the job has made 5001 temporary files", "stderr")


def test_there_may_be_more_than_a_process_can_open(script):
    script.job.env["TMPDIR"] = str(script.dir)
    script.start(
        "os.mkdir('runs')\nfor number in range(300): Path('runs', str(number)).write_text(str(number))"
    )
    before = describe(script.dir)
    script.job.persist()
    shutil.rmtree(script.dir / "runs")
    script.resume(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128)))
    assert describe(script.dir) == before
