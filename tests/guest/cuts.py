"""Cuts the power at random moments while a busy job is being saved. Each boot checks the last cut."""

import random
import re
import shlex
import time
from dataclasses import dataclass
from pathlib import Path

from tests.guest.job import GuestJob
from tests.guest.kernels import SERIES
from tests.support import wait_for

KEEP_SAVING = Path(__file__).with_name("programs") / "keep_saving.py"


@dataclass
class Cut:
    kernel: str
    during_save: bool
    acknowledged_steps: int  # the job had come at least this far when the last acknowledged save began
    restored_steps: int


def cut_repeatedly(guest, count, seed):
    """Yield each Cut once the job is back and has found its memory whole and its log up to date."""
    chance = random.Random(seed)
    job = GuestJob(guest)
    series = SERIES[0]
    guest.boot(series)
    job.run("ledger")
    nonce, _ = job.wait_for_line("whole").split()
    for number in range(count):
        report = _cut_while_saving(guest, chance)
        acknowledged = int(re.findall(r"acknowledged (\d+)\.", report)[-1])
        cut_under, series = series, SERIES[(number + 1) // 2 % len(SERIES)]
        guest.boot(series)
        job.restore()
        restored_nonce, restored = job.wait_for_line("whole").split()
        assert restored_nonce == nonce
        assert int(restored) >= acknowledged, "an acknowledged save was lost"
        during_save = report.rfind("saving") > report.rfind("acknowledged")
        yield Cut(cut_under, during_save, acknowledged, int(restored))


def _cut_while_saving(guest, chance):
    """Return what keep_saving.py got out to the console."""
    earlier = len(guest.console)

    def acknowledgements():
        report = guest.console[earlier:]
        assert "failed" not in report and "Traceback" not in report, report
        return len(re.findall(r"acknowledged \d+\.", report))

    guest.run(f"touch /run/churn; python -c {shlex.quote(KEEP_SAVING.read_text())} > /dev/console 2>&1 &")
    # Time one save, to spread the cuts over the whole of the next, however slow the machine is.
    wait_for(lambda: acknowledgements() >= 1, timeout=300)
    start = time.monotonic()
    wait_for(lambda: acknowledgements() >= 2, timeout=300)
    time.sleep(chance.uniform(0, 1.2) * (time.monotonic() - start))
    guest.cut_power()
    return guest.console[earlier:]
