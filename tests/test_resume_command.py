"""wpp-run --resume with a command line that is not the saved one."""

import pytest

from tests.support.job import FAILED

SCRIPT = 'echo ready; until [ -e "$WPP_TEST_DIR/go" ]; do sleep 0.01; done; echo "ran $0 $*"\n'


def save_first_script(job, *options):
    for name in ("a.sh", "b.sh"):
        (job.dir / name).write_text(SCRIPT)
    job.run(["sh", "a.sh", "seed 1"], ["--resume", *options])
    job.wait_for_output("^ready\n")
    job.persist()
    job.go()


def test_a_job_with_its_default_name_is_refused(job):
    del job.env["WPP_STORE"]
    save_first_script(job)
    for other in (["sh", "b.sh", "seed 1"], ["sh", "a.sh", "seed", "1"], ["sh", "a.sh"]):
        refused = job.command("wpp-run", "--resume", *other, status=FAILED)
        assert "saved: sh a.sh 'seed 1'\n" in refused.stderr and f"given: sh {other[1]}" in refused.stderr
        assert not refused.stdout
    # Another path to the program is no other command, but another directory is worth a word.
    resumed = job.command("wpp-run", "--resume", "/bin/sh", "a.sh", "seed 1", cwd=job.root)
    assert resumed.stdout == "ran a.sh seed 1\n"
    assert "given:" not in resumed.stderr and f"was started in {job.dir}," in resumed.stderr


@pytest.mark.parametrize("options", [(), ("--name", "sim")], ids=["variable", "name"])
def test_a_named_job_goes_on_with_a_warning(job, options):
    if options:
        del job.env["WPP_STORE"]
    save_first_script(job, *options)
    resumed = job.command("wpp-run", "-q", "--resume", *options, "sh", "b.sh", "\x1b[2J")
    assert resumed.stdout == "ran a.sh seed 1\n"
    assert resumed.stderr.count("saved: sh a.sh 'seed 1'\n  given: sh b.sh $'\\x1b[2J'\n") == 1
