"""What happens by default when the files are ahead of the save, and with each value of --changed-files."""

import os
import resource

import pytest

from tests.support import wait_for
from tests.support.terminal import Terminal

LISTEN = "server = socket.create_server(('127.0.0.1', 0))"
SYNC = "os.fsync(os.open('.', os.O_RDONLY))"


def test_a_server_that_changed_nothing_resumes(script):
    script.start(f"{LISTEN}; {SYNC}; data = open('data', 'w+')")
    script.crash_after("open('data', 'r+').close(); print('a line of its log', flush=True)")
    assert "rewound" not in script.resume()


@pytest.mark.parametrize("write", ["Path('data').write_text('new')", "open('data', 'a').write('new')"])
def test_a_server_that_has_written_is_refused(script, write):
    script.start("Path('data').touch()")
    script.crash_after(f"{LISTEN}; {write}; {SYNC}")
    said = script.refusal()
    assert (
        f"{script.dir}/data" in said and said.index("restart") < said.index("rewind") and "keep" not in said
    )
    script.resume("--changed-files", "rewind")
    assert script.read("data") == ""


@pytest.mark.parametrize("half", [LISTEN, SYNC])
def test_listening_or_syncing_alone_makes_no_server(script, half):
    script.start(half)
    script.crash_after("Path('data').touch()")
    script.resume()
    assert not os.listdir(script.dir)


def test_restart_begins_afresh_only_if_the_files_are_ahead(script):
    job, options = script.job, ["--resume", "--changed-files", "restart"]
    limit = "import resource; assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] == 512"
    lowered = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (512, 4096))}
    script.start("memory = 1", options, **lowered)
    job.persist()
    script.start("assert memory == 1; Path('data').write_text('new')", options, **lowered)
    job.kill()
    script.forget_process()
    script.start(f"assert 'memory' not in globals(); {limit}", options, **lowered)
    assert script.read("data") == "new" and "starts afresh" in job.stderr


@pytest.mark.parametrize(("options", "left"), [([], "1\n2\n"), (["--changed-files", "rewind"], "1\n")])
def test_an_appended_file_is_cut_only_when_asked(script, options, left):
    script.start(
        "Path('closed').write_text('1\\n'); held = open('held', 'a', buffering=1); held.write('1\\n')"
    )
    script.crash_after("held.write('2\\n'); open('closed', 'a').write('2\\n')")
    said = script.resume(*options)
    assert (script.read("held"), script.read("closed")) == (left, left)
    assert (f"{script.dir}/closed" in said and "lines may repeat" in said) == (not options)


@pytest.mark.parametrize(("first", "options"), [("w", []), ("a", ["--changed-files", "rewind"])])
def test_output_that_is_a_file_goes_back(script, first, options):
    script.write_as_stranger("out", "")
    with open(script.dir / "out", first) as out:
        script.start("print(1, flush=True)", reply_to=2, stdout=out)
    script.crash_after("print('lost', flush=True)")
    with open(script.dir / "out", "a") as out:
        script.resume(*options, stdout=out)
    script.do("print(2, flush=True)")
    assert script.read("out") == "1\n2\n"


@pytest.mark.parametrize("typed", [True, False])
def test_what_was_typed_is_not_taken_back_unasked(script, typed):
    with Terminal(script.job.account) as terminal:
        script.start(stdin=terminal.slave)
        terminal.type("a line\n")
        script.crash_after(f"Path('notes').write_text({'input()' if typed else repr('computed')})")
    if typed:
        assert f"These files would go back to the save: {script.dir}/notes." in script.refusal()
    script.resume(*["--changed-files", "rewind"] * typed)
    assert not os.listdir(script.dir)


def test_keep_says_what_it_risks_and_destroys_nothing(script):
    script.start("out = open('part', 'wb', buffering=0); out.write(b'a' * 5_000_000)")
    script.crash_after("out.write(b'end'); Path('result').write_text('whole')")
    assert "which can corrupt them" in script.resume("--changed-files", "keep")
    assert script.read("result") == "whole"
    assert script.set_aside() == {"result": b"whole", "part": b"a" * 5_000_000 + b"end"}


def test_keep_does_not_go_on_in_a_file_of_zeros(script):
    script.start("out = open('part', 'wb', buffering=0); out.write(b'a' * 5_000_000)")
    script.crash_after("os.rename('part', 'result')")
    assert "part is missing, and the save has no copy" in script.refusal("--changed-files", "keep")


@pytest.mark.parametrize("options", [["--track", "sample"], ["--undo-limit", "0B"]])
def test_without_a_record_only_a_job_that_ran_on_is_warned_of(script, options):
    script.start(options=options)
    script.job.persist()
    assert "no record" not in script.resume()
    script.do("Path('made').touch()")
    script.job.kill()
    assert "ran on after this save, and there is no record" in script.resume()
    assert os.listdir(script.dir) == ["made"]


def test_a_record_past_its_limit_is_given_up_until_the_next_save(script):
    script.start("Path('a').write_bytes(os.urandom(3 << 20))", ["--undo-limit", "2MiB"])
    script.job.snapshot()
    script.do("Path('a').write_text('new')")
    assert "--undo-limit of 2 MiB" in script.job.stderr and "rewound to generation 1" in script.job.stderr
    assert script.undo_size() == 0
    script.crash_after("Path('a').write_text('newer')")
    assert "had to be given up" in script.refusal("--generation", 1)
    script.resume()
    assert script.read("a") == "new"


def test_what_no_generation_needs_is_given_back(script):
    script.start("Path('a').write_bytes(os.urandom(8 << 20))")
    script.job.snapshot()
    script.do("os.unlink('a')")
    script.job.snapshot()
    assert script.undo_size() >= 8 << 20
    script.job.snapshot()
    wait_for(lambda: script.undo_size() < 1 << 20, "the space")


def test_a_crash_before_the_first_save_goes_back_to_the_start(script):
    job, options = script.job, ["--every", "1h", "--resume", "--changed-files", "rewind"]
    script.write_as_stranger("log", "old\n")
    for _ in range(3):
        script.forget_process()
        script.start("os.mkdir('results'); open('log', 'a').write('new\\n')", options)
        assert script.read("log") == "old\nnew\n"
        job.kill()
    assert job.stderr.count("files that the job had changed since its last start") == 2
