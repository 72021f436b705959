"""Cuts the power under a user's job that keeps changing its files. Every boot gives the same command."""

import json
import random
import shlex
import time
from pathlib import Path

from fpga_backend.format import MAGIC
from tests.guest.cuts import ANY_TIME, Cut, cut_at, moments, restored_generation, series_of_boot
from tests.guest.disk import MOMENTS, Aim
from tests.guest.qemu import PATIENCE
from tests.support import filetree, wait_for

COMMAND = "wpp-run --every 500ms --resume --changed-files rewind ./job"
STAGES = RESTORE, SAVE, RUN = "restore", "save", "run"
CUTS_IN_A_JOB = 10


class Boot:
    """A boot of the guest, in which the user has given the command. All that it says goes to the console."""

    def __init__(self, guest):
        self._guest, self._start = guest, len(guest.console)
        self.flushes_before = guest.disk.flushes
        guest.run(f"(set +e; {_as_user(COMMAND)}; echo ended with $?.) 2>&1 | cat > /dev/console &")

    @property
    def output(self):
        return self._guest.console[self._start :]

    def check(self):
        output = self.output
        assert not any(sign in output for sign in ["ended with", "failed", "cannot", "Traceback"]), output

    def wait_until_restored(self):
        wait_for(lambda: self.check() or restored_generation(self.output), "the restore", PATIENCE)


def cut_and_rewind(guest, count, seed):
    """Yield the Cuts of one job after another, once its files have matched a run without wpp."""
    chance = random.Random(seed)
    for first in range(0, count, CUTS_IN_A_JOB):
        yield from _run_job(guest, chance, range(first, min(first + CUTS_IN_A_JOB, count)))


def _run_job(guest, chance, numbers):
    guest.boot(series_of_boot(numbers[0]))
    guest.run("rm -rf out undisturbed .local; cp /usr/bin/rearrange job; chown user .; sync")
    boot = Boot(guest)
    # With no generation, the next boot would start the job anew on the files that it has made.
    wait_for(lambda: boot.check() or guest.run("[ -d out ]", status=None).returncode == 0, timeout=PATIENCE)
    guest.run(_as_user("until wpp-trigger snapshot; do pidof job; done"))

    cuts = []
    # Every restore that is cut has an uninterrupted one before it, which shows how many flushes to expect.
    stages = [RUN, SAVE, RESTORE, *chance.choices(STAGES, k=len(numbers))]
    flushes_in_restore = 0
    for number, moment, stage in zip(numbers, moments(chance), stages, strict=False):
        if stage == RESTORE:
            moment = chance.choice(MOMENTS) if moment == ANY_TIME else moment
            cut_at(guest, Aim(moment, chance.randrange(max(flushes_in_restore, 1))), boot.check)
            stage = RUN if restored_generation(boot.output) else RESTORE
        else:
            if cuts:
                boot.wait_until_restored()
                flushes_in_restore = guest.disk.flushes - boot.flushes_before
            stage = _cut_running_job(guest, chance, boot, moment, stage)
        if cuts:
            cuts[-1].generation = restored_generation(boot.output)
        cuts.append(Cut(series_of_boot(number), moment, stage, guest.disk.sectors_lost, 0))
        guest.boot(series_of_boot(number + 1))
        boot = Boot(guest)

    boot.wait_until_restored()
    cuts[-1].generation = restored_generation(boot.output)
    guest.run("sleep 1; touch /run/stop")
    wait_for(lambda: "ended with" in boot.output, "the end of the job", PATIENCE)
    assert "ended with 0." in boot.output and "failed" not in boot.output, boot.output
    _compare_with_undisturbed_run(guest)
    guest.run("sync")
    guest.cut_power()
    return cuts


def _cut_running_job(guest, chance, boot, moment, stage):
    """Return the stage that was hit for certain: a cut aimed at the run may also meet a save."""
    if moment == ANY_TIME:
        time.sleep(chance.uniform(0, 5))
        boot.check()
        guest.cut_power()
        return RUN
    if stage == SAVE:
        cut_at(guest, Aim(moment, 0, after_write=MAGIC), boot.check)
    else:
        # Half of these come after a save of this boot, or the job would hardly get on.
        cut_at(guest, Aim(moment, chance.randrange(40), chance.choice([b"", MAGIC])), boot.check)
    return stage


def _compare_with_undisturbed_run(guest):
    guest.run(_as_user("mkdir undisturbed; cd undisturbed; ../job $(cat ../out/steps.*)"))
    describe = f"python -c {shlex.quote(Path(filetree.__file__).read_text())}"
    found, expected = (
        json.loads(guest.run(f"{describe} {top}").stdout) for top in ["out", "undisturbed/out"]
    )
    assert len(expected) > 12, "the job has hardly run"
    assert found == expected, guest.run("diff -r undisturbed/out out | head -40", status=None).stdout


def _as_user(script):
    return f"su user -c {shlex.quote(f'set -e; PATH=/opt/wpp/bin:$PATH; {script}')}"
