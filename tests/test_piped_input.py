"""Standard input that is a pipe, whose writer is not part of the job."""

import os
import socket
from subprocess import PIPE

import pytest

PAUSE = "echo started; until [ -e go ]; do sleep 0.01; done"
EARLY_END = "sees its input end early"


def save(job, script, data, *, ends):
    job.run(["sh", "-c", script], stdin=PIPE)
    os.write(job.process.stdin.fileno(), data)
    if ends:
        job.process.stdin.close()
    job.wait_for_output("started")
    job.persist()


def finish(job, **popen):
    job.go()
    return job.command("wpp-restore", "-q", **popen)


def test_input_that_had_all_arrived_is_kept(any_job):
    save(any_job, f"read one; {PAUSE}; cat", b"one\n" + b"two\n" * 15000, ends=True)
    any_job.restore()
    any_job.snapshot()
    any_job.persist()
    result = finish(any_job)
    assert (result.stdout, result.stderr) == ("two\n" * 15000, "")
    assert "standard input" not in any_job.stderr


def test_a_job_in_the_middle_of_its_input_is_warned_at_the_save_and_at_each_restore(job):
    save(job, f"read one; {PAUSE}; cat", b"one\ntwo\n", ends=False)
    assert "a pipe that has not ended" in job.stderr
    job.restore()
    job.persist()
    assert job.stderr.count(EARLY_END) == 1
    result = finish(job)
    assert result.stdout == "two\n" and EARLY_END in result.stderr


@pytest.mark.parametrize("data", [b"", b"waiting\n"], ids=["empty", "with data"])
def test_a_job_that_has_not_begun_to_read_is_warned_only_when_it_does(user_job, data):
    job = user_job
    save(job, f"{PAUSE}; cat /dev/stdin; until [ -e end ]; do sleep 0.01; done", data, ends=False)
    job.restore()
    job.snapshot()
    job.persist()
    assert "standard input" not in job.stderr
    job.restore()
    job.go()
    job.wait_for_output(EARLY_END, "stderr")
    (job.dir / "end").touch()
    assert job.wait() == 0 and job.stdout == "started\n" + data.decode()


@pytest.mark.parametrize("reads", [False, True], ids=["unread", "read"])
def test_given_input_takes_the_place_of_what_waited(job, reads):
    save(job, f"{PAUSE}; {'cat' if reads else 'true'}", b"old\n", ends=True)
    job.go()
    result = job.command("sh", "-c", "echo new | wpp-restore -q")
    assert result.stdout == "new\n" * reads
    assert ("the 4 B that waited" in result.stderr) == bool(result.stderr) == reads


def test_a_pipe_that_outlives_the_persist_just_goes_on(job):
    reader, writer = os.pipe()
    os.write(writer, b"one\ntwo\n")
    job.run(["sh", "-c", f"read one; {PAUSE}; cat"], stdin=reader)
    job.wait_for_output("started")
    job.persist()
    os.write(writer, b"three\n")
    os.close(writer)
    result = finish(job, stdin=reader)
    os.close(reader)
    assert (result.stdout, result.stderr) == ("two\nthree\n", "")


def test_a_socket_counts_as_a_pipe(job):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.send(b"waiting\n")
        job.run(["sh", "-c", f"{PAUSE}; cat"], stdin=theirs)
        job.wait_for_output("started")
        job.persist()
    result = finish(job)
    assert result.stdout == "waiting\n" and EARLY_END in result.stderr
