"""Descriptors that reach outside the job, and what a restore finds changed around them."""

import ctypes
import errno
import fcntl
import os
import re
import struct
from contextlib import suppress
from subprocess import PIPE, TimeoutExpired

import pytest

from tests.support import FAILED, PROGRAMS
from wpp_user.linux import arch
from wpp_user.state.descriptors.eventfd import counts_down

PYTHON = "/usr/bin/python3"
PAUSE = """
print("started", flush=True)
while not os.path.exists("go"):
    time.sleep(0.01)
"""


def python(before, after):
    return [PYTHON, "-c", f"import ctypes, os, select, time\n{before}{PAUSE}{after}"]


def run_and_persist(job, before, after, **popen):
    job.run(python(before, after), **popen)
    job.wait_for_output("started")
    job.persist()


def finish(job):
    job.go()
    assert job.wait() == 0, job.stderr
    return job.stdout.removeprefix("started\n")


def test_input_comes_from_the_new_pipe_and_still_does_not_block(any_job):
    after = "print(os.get_blocking(0), os.read(copy, 99))"
    run_and_persist(any_job, "copy = os.dup(0); os.set_blocking(0, False)", after, stdin=PIPE)
    any_job.restore(stdin=PIPE)
    any_job.persist()
    any_job.restore(stdin=PIPE)
    os.write(any_job.process.stdin.fileno(), b"new")
    assert finish(any_job) == "False b'new'\n"


def test_input_from_a_file_goes_on_in_that_file(job):
    (job.dir / "input").write_text("first second")
    with open(job.dir / "input") as file:
        run_and_persist(job, "os.read(0, 6)", "print(os.read(0, 99))", stdin=file)
    job.restore()
    assert finish(job) == "b'second'\n"


def test_a_pipe_that_the_job_opened_by_name_is_still_its_output(job):
    job.run(python("log = os.open('/dev/stdout', os.O_WRONLY)", "os.write(log, b'logged')"), stdout=PIPE)
    assert job.process.stdout.readline() == b"started\n"
    job.persist()
    job.restore()
    assert finish(job) == "logged"


def test_watched_input_that_is_now_empty_reports_its_end(job):
    before = "epoll = select.epoll(); epoll.register(0, select.EPOLLIN)"
    after = "print(len(epoll.poll()), os.read(0, 1)); epoll.unregister(0)"
    run_and_persist(job, before, after, stdin=PIPE)
    job.restore()
    job.persist()
    job.restore()
    assert finish(job) == "1 b''\n"


def test_watched_input_cannot_become_a_file(job):
    run_and_persist(job, "epoll = select.epoll(); epoll.register(0)", "", stdin=PIPE)
    with open(__file__) as file:
        refusal = job.command("wpp-restore", stdin=file, status=FAILED).stderr
    assert "the job watches its standard input with epoll" in refusal


@pytest.mark.parametrize("given", [(0,), (1,), (0, 1)], ids=["reader", "writer", "both"])
def test_a_pipe_to_the_outside_is_told_early_and_refused(job, given):
    ends = os.pipe()
    job.env["CHANNELS"] = " ".join(f"/dev/fd/{end}" for end in ends)
    job.run(python("", "print('unharmed')"), pass_fds=[ends[end] for end in given])
    job.wait_for_output("started")
    job.wait_for_output("a pipe shared with a process outside the job", "stderr")
    assert "is a pipe shared with a process outside the job" in job.trigger("persist", status=FAILED).stderr
    assert finish(job) == "unharmed\n"
    for end in ends:
        os.close(end)


def test_leaked_pipes_and_ptys_come_back_closed(job):
    ends = [*os.pipe(), *os.pipe(), *os.openpty()]
    reader, writer, master = leaked = [fcntl.fcntl(ends[i], fcntl.F_DUPFD_CLOEXEC, 200) for i in (0, 3, 4)]
    after = f"print(os.read({reader}, 1), os.read({master}, 1), select.select([{writer}], [], [])[0])"
    run_and_persist(job, f"os.dup2({reader}, 5)", after, pass_fds=leaked)
    job.restore()
    assert finish(job) == f"b'' b'' [{writer}]\n"
    assert job.stderr.count("was a pipe to the outside") == 1
    for fd in ends + leaked:
        os.close(fd)


def test_a_fifo_that_is_gone_is_made_again(any_job):
    before = "os.mkfifo('fifo', 0o640); fd = os.open('fifo', os.O_RDWR); os.write(fd, b'kept')"
    run_and_persist(any_job, before, "print(open('fifo', 'rb', 0).read(9), oct(os.stat('fifo').st_mode))")
    (any_job.dir / "fifo").unlink()
    (any_job.dir / "fifo").touch()
    assert "was a FIFO and is now something else" in any_job.command("wpp-restore", status=FAILED).stderr
    (any_job.dir / "fifo").unlink()
    any_job.restore()
    assert finish(any_job) == "b'kept' 0o10640\n"


def test_a_watched_directory_that_is_gone_is_reported_as_deleted(any_job):
    before = "os.mkdir('seen'); c = ctypes.CDLL(None)\n"
    before += "fd = c.inotify_init(); c.inotify_add_watch(fd, b'seen', 0xFFF)"
    run_and_persist(any_job, before, "print(os.read(fd, 99).hex())")
    (any_job.dir / "seen").rmdir()
    any_job.restore()
    deleted, ignored = 0x400, 0x8000
    assert bytes.fromhex(finish(any_job)) == struct.pack("8I", 1, deleted, 0, 0, 1, ignored, 0, 0)


def test_watched_files_are_found_without_root(user_job):
    before = "c = ctypes.CDLL(None); fd = c.inotify_init()\n"
    before += "for path in b'/etc/passwd', b'/usr/lib', b'/var/lib/dpkg': c.inotify_add_watch(fd, path, 4)\n"
    before += "def watches(): return [line for line in open(f'/proc/self/fdinfo/{fd}') if 'wd:' in line]\n"
    before += "first = watches()"
    run_and_persist(user_job, before, "print(len(first), watches() == first)")
    user_job.restore()
    assert finish(user_job) == "3 True\n"


def deny_kcmp_and_pidfd_getfd():
    """As Docker's default profile does."""
    load_number, jump_if_equal, answer = 0x20, 0x15, 0x06
    steps = [
        (load_number, 0, 0, 0),
        (jump_if_equal, 2, 0, arch.syscall_number("kcmp")),
        (jump_if_equal, 1, 0, arch.syscall_number("pidfd_getfd")),
        (answer, 0, 0, 0x7FFF0000),
        (answer, 0, 0, 0x50000 | errno.EPERM),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    prctl, no_new_privileges, seccomp = ctypes.CDLL(None).prctl, 38, 22
    assert prctl(no_new_privileges, 1, 0, 0, 0) == 0
    assert prctl(seccomp, 2, struct.pack("HP", len(steps), ctypes.addressof(code)), 0, 0) == 0


@pytest.mark.parametrize("name", ["numbers", "many", "stream_copies", "pipe_reopened", "epoll_one_shot"])
def test_without_kcmp_and_pidfd_getfd(user_job, name):
    program = user_job.install(PROGRAMS / "descriptors" / f"{name}.c")
    user_job.run([program], preexec_fn=deny_kcmp_and_pidfd_getfd)
    user_job.wait_until_ready()
    user_job.snapshot()
    user_job.persist()
    user_job.restore(preexec_fn=deny_kcmp_and_pidfd_getfd)
    user_job.finish()


@pytest.mark.parametrize("count", [0, 1, 2, 9])
@pytest.mark.parametrize("semaphore", [False, True])
def test_probing_an_eventfd_leaves_its_count(count, semaphore):
    with open(os.eventfd(count, os.EFD_SEMAPHORE * semaphore), "rb") as file:
        assert counts_down(file.fileno(), count) == semaphore
        with open(f"/proc/self/fdinfo/{file.fileno()}") as info:
            assert f"eventfd-count: {count:16x}\n" in info.read()


def test_no_inotify_event_from_outside_is_lost_to_a_snapshot(job):
    before = "os.mkdir('seen'); c = ctypes.CDLL(None)\n"
    before += "fd = c.inotify_init(); c.inotify_add_watch(fd, b'seen', 0x100); os.mkdir('seen/n0')"
    job.run(python(before, "print(os.read(fd, 1 << 20).hex())"))
    job.wait_for_output("started")
    snapshot, names = job.spawn("wpp-trigger", "snapshot"), [b"n0"]
    while snapshot.poll() is None:
        names.append(b"n%d" % len(names))
        (job.dir / "seen" / names[-1].decode()).touch()
        with suppress(TimeoutExpired):
            snapshot.wait(0.02)
    events = bytes.fromhex(finish(job))
    # Where the save could not keep up, it has to say so.
    overflowed = events.startswith(struct.pack("iI", -1, 0x4000))
    assert snapshot.returncode == 0 and (overflowed or re.findall(rb"n\d+", events) == names)


def test_a_watched_description_that_only_the_outside_keeps_is_named_as_dropped(job):
    with open(os.eventfd(0), "rb") as kept:
        before = f"epoll = select.epoll(); epoll.register({kept.fileno()}); os.close({kept.fileno()})"
        run_and_persist(job, before, "print(epoll.poll(0))", pass_fds=[kept.fileno()])
    job.restore()
    assert finish(job) == "[]\n"
    assert "no longer watches 1 descriptor" in job.stderr
