"""Cuts the power while a busy job is being saved, mostly at flushes. Each boot checks the last cut."""

import random
import re
import shlex
import time
from dataclasses import dataclass
from pathlib import Path

from fpga_backend.format import MAGIC
from tests.guest.disk import AFTER, MOMENTS, Aim
from tests.guest.job import GuestJob
from tests.guest.kernels import SERIES
from tests.guest.qemu import PATIENCE
from tests.support import wait_for

KEEP_SAVING = Path(__file__).with_name("programs") / "keep_saving.py"
ANY_TIME = "any time"
# About as many as a save makes, with those of the file system's journal.
FLUSHES_IN_A_SAVE = 8


@dataclass
class Cut:
    kernel: str
    moment: str  # of a flush, or ANY_TIME
    stage: str  # what wpp was doing
    sectors_lost: int
    generation: int  # the one that came back; 0 if the next boot was cut before it said so


def moments(chance):
    """Each kind once in every four cuts."""
    while True:
        yield from chance.sample([*MOMENTS, ANY_TIME], 4)


def series_of_boot(number):
    """Two boots of each in turn, so that a save is restored on its own kernel as often as on the other."""
    return SERIES[number // 2 % len(SERIES)]


def cut_at(guest, aim, check):
    """Cut the power when the disk has reached its aim. Meanwhile `check` raises if it never will."""
    guest.disk.fail_at(aim)
    wait_for(lambda: guest.disk.failed.is_set() or check(), aim, PATIENCE)
    if aim.moment == AFTER:
        time.sleep(0.3)  # Lets the guest acknowledge what it now takes to be durable.
    guest.cut_power()


def restored_generation(output):
    found = re.search(r"restored .* from generation (\d+),", output)
    return int(found[1]) if found else 0


def cut_repeatedly(guest, count, seed):
    """Yield each Cut once the job is back and has found its memory whole and its log up to date."""
    chance = random.Random(seed)
    job = GuestJob(guest)
    guest.boot(series_of_boot(0))
    job.run("ledger")
    nonce, steps = job.wait_for_line("whole").split()
    for number, moment in zip(range(count), moments(chance), strict=False):
        # The first save after a restore is cut too, but the very first has nothing to fall back on.
        report = _cut_while_saving(guest, chance, moment, saves_first=chance.randint(number == 0, 1))
        acknowledged = max(map(int, [steps, *re.findall(r"acknowledged (\d+)\.", report)]))
        sectors_lost = guest.disk.sectors_lost
        guest.boot(series_of_boot(number + 1))
        job.restore()
        restored_nonce, steps = job.wait_for_line("whole").split()
        assert restored_nonce == nonce
        assert int(steps) >= acknowledged, "an acknowledged save was lost"
        stage = "save" if report.rfind("saving") > report.rfind("acknowledged") else "run"
        generation = restored_generation(job.wait_until("grep 'from generation' /run/output"))
        yield Cut(series_of_boot(number), moment, stage, sectors_lost, generation)


def _cut_while_saving(guest, chance, moment, saves_first):
    """Return what keep_saving.py got out to the console."""
    earlier = len(guest.console)

    def check():
        report = guest.console[earlier:]
        assert "failed" not in report and "Traceback" not in report, report

    def wait_for_save(number):
        wait_for(lambda: check() or guest.console[earlier:].count("saving") > number, timeout=PATIENCE)

    guest.run(f"touch /run/churn; python -c {shlex.quote(KEEP_SAVING.read_text())} > /dev/console 2>&1 &")
    wait_for_save(0)
    if moment == ANY_TIME:
        # Time one save, to spread the cuts over the whole of the next, however slow the machine is.
        start = time.monotonic()
        wait_for_save(1)
        time.sleep(chance.random() * (time.monotonic() - start))
        guest.cut_power()
    else:
        wait_for_save(saves_first)
        at_commit = Aim(moment, chance.choice([0, 0, 1]), after_write=MAGIC)
        cut_at(guest, chance.choice([at_commit, Aim(moment, chance.randrange(FLUSHES_IN_A_SAVE))]), check)
    return guest.console[earlier:]
