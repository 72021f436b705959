"""WPP_CHECK=1 is on in every test. Here it has to find faults that were planted in the supervisor."""

import pytest

from tests.support import FAILED, Job

SAMPLE = """
import struct
from wpp_user.firmware import Firmware

def sample(firmware, space, runs, *rest, real=Firmware.sample):
    runs = [change(*run) for run in struct.iter_unpack("3Q", runs)]
    return real(firmware, space, b"".join(struct.pack("3Q", *run) for run in runs), *rest)

Firmware.sample = sample
"""
SEAL = """
import msgspec
from wpp_user.firmware import Firmware, Region

def seal(firmware, real=Firmware.seal):
    (space,) = (space for space in firmware.spaces() if len(firmware.regions(space)))
    (region,) = firmware.regions(space).overlapping(6 << 44, (6 << 44) + 4096)
    firmware.remove_regions(space, region.start, region.end)
    firmware.add_regions(space, change(region, msgspec.structs.replace))
    return real(firmware)

Firmware.seal = seal
"""
# two_moments.c has a file at 6 << 44, and a buffer 16 pages on.
FAULTS = {
    "is missing": SAMPLE + "change = lambda a, b, w: (a, a if a == (6 << 44) + 65536 else b, w)",
    "region at 0x600000000000 is missing": SEAL + "change = lambda region, _: []",
    "has protection 3": SEAL + "change = lambda region, replace: [replace(region, prot=3)]",
    "another file": SEAL + "change = lambda region, replace: [replace(region, file=1)]",
    "did not have": SEAL + "change = lambda region, _: [region, Region(1 << 30, 2 << 30, 0, 0)]",
}


@pytest.mark.parametrize("complaint", FAULTS)
def test_a_planted_fault_fails_the_save(job, complaint):
    job.patch(FAULTS[complaint])
    job.fails_its_check = True
    job.run([job.install("two_moments.c")], ["--no-drain"])
    job.wait_until_ready()
    said = job.trigger("persist", status=FAILED).stderr
    assert "self-check failed for generation 1" in said
    assert complaint in said
    job.finish()


def test_a_missed_write_is_found_also_when_no_trigger_asked():
    with pytest.raises(AssertionError, match="has other contents"), Job() as job:
        job.patch(SAMPLE + "change = lambda start, end, _: (start, end, 0)")
        job.run([job.install("dirty.c"), 1, 1], ["--quiet", "--every", "20ms"])
        job.wait_for_output("self-check failed", "stderr")
