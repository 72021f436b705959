"""The store over a disk that drops, reorders and tears every write since the last barrier.

A random life of a job runs on the real store while the shim records each call that reaches the kernel.
The power is then cut at many points of that record, and what is left must restore. The job's next life
begins on one of those remains.
"""

import errno
import random
import struct
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from tests.storage.anatomy import FIRST_SLOT, empty_format_1
from tests.storage.faults import FLUSH, RESIZE, WRITE
from tests.storage.toy import LEAF, PAGE, Toy, open_store
from wpp_user.errors import StoreDamaged, StoreError

CRASH_POINTS = 10_000
CUTS_PER_LIFE = 50
SECTOR = 512
LARGE_SECTOR = 64 << 10
STEPS = ["save"] * 5 + ["drain"] * 3 + ["ahead", "reopen", "restore", "failed save", "annotate", "discard"]
STEPS += ["shrink"] * 2
HEAD = struct.Struct("<3q")


def read_journal(data):
    """Yields (where the call ends in the journal, call, offset, bytes)."""
    at = 0
    while at < len(data):
        call, offset, length = HEAD.unpack_from(data, at)
        at += HEAD.size + length
        yield at, call, offset, data[at - length : at]


def apply(image, call, offset, data):
    if call == RESIZE:
        del image[offset:]
    image.extend(bytes(max(offset + len(data) - len(image), 0)))
    image[offset : offset + len(data)] = data


def torn(offset, data, dice):
    """Some of the write's sectors, of which one may have only its start."""
    share = dice.choice([0.1, 0.5, 0.9])
    pieces = [
        (offset + at, data[at : at + SECTOR]) for at in range(0, len(data), SECTOR) if dice.random() < share
    ]
    if pieces and dice.random() < 0.5:
        at, sector = pieces.pop(dice.randrange(len(pieces)))
        pieces.append((at, sector[: dice.randrange(SECTOR)]))
    return pieces


def is_record(offset):
    return offset < FIRST_SLOT * PAGE


def spoil(image, offset, data, dice, lead):
    """A disk with large sectors rewrites each one whole. The file begins `lead` bytes into one."""
    at = offset + dice.randrange(len(data))
    start = at - (at + lead) % LARGE_SECTOR
    start, end = max(start, 0), min(start + LARGE_SECTOR, len(image))
    image[start:end] = dice.choice([bytes, dice.randbytes])(max(end - start, 0))


def remains(base, calls, dice, spoils=lambda offset: False):
    """`spoils` says of a torn write whether it takes all of a large sector with it."""
    durable = max((i for i, (_, call, _, _) in enumerate(calls) if call == FLUSH), default=0)
    image = bytearray(base)
    for _, call, offset, data in calls[:durable]:
        apply(image, call, offset, data)
    for _, call, offset, data in dice.sample(calls[durable:], len(calls) - durable):
        fate = dice.choice(["lost", "whole", "torn"])
        if fate == "torn" and call == WRITE and spoils(offset):
            spoil(image, offset, data, dice, dice.choice([0, dice.randrange(0, LARGE_SECTOR, PAGE)]))
        elif fate == "torn" and call == WRITE:
            for piece in torn(offset, data, dice):
                apply(image, WRITE, *piece)
        elif fate != "lost":
            apply(image, call, offset, data)
    return image


class Life:
    """Runs steps on the store, and notes what may be found there at each point of the journal."""

    def __init__(self, directory, faults, toy, keep):
        self.path, self.journal = directory / "data", directory / "journal"
        self.faults, self.toy, self.keep = faults, toy, keep
        self.base = self.path.read_bytes()
        self.states = toy.saved_in(self.path)
        self.journal.write_bytes(b"")
        faults.aim(self.path, self.journal)
        # From each point on, the lists of generations that a restore may find.
        self.promises = [(0, [list(self.states)])]
        self.firmware = open_store(self.path, keep=keep)

    def listed(self):
        return [generation.number for generation in self.firmware.generations()]

    def promise(self, *choices, earliest=0):
        self.promises.append((self.journal.stat().st_size + earliest, list(choices)))

    def step(self, step):
        toy, firmware = self.toy, self.firmware
        if step in ("save", "failed save"):
            self.save(failing=step != "save")
        elif step == "drain":
            toy.churn(toy.random.randrange(1, 8))
            toy.report(firmware)
            firmware.store_pages(toy.sources)
        elif step == "ahead":
            firmware.write_ahead()
        elif step == "annotate":
            firmware.annotate(b"times")
        elif step == "shrink":
            firmware.shrink()
        elif step == "reopen":
            firmware.close()
            self.firmware = open_store(self.path, keep=self.keep)
        elif step == "restore" and self.listed():
            number = toy.random.choice(self.listed())
            firmware.restore_from_device(number)
            toy.become(self.states[number])
        elif step == "discard":
            self.promise(*self.promises[-1][1], [], earliest=1)
            firmware.discard()
            self.promise([])

    def save(self, failing):
        self.toy.churn(self.toy.random.randrange(8))
        if failing:
            self.firmware.write_ahead()  # so that the save has only its own two barriers
        number = max(self.states, default=0) + 1
        before = self.listed()
        self.promise(*self.promises[-1][1], [*before, number][-self.keep :], earliest=1)
        if failing:
            # The second barrier: the record was written, and may or may not last.
            self.faults.fail(FLUSH, errno.EIO, after=1)
            with pytest.raises(StoreError):
                self.toy.save(self.firmware)
        else:
            found = self.toy.save(self.firmware).number
            if found != number:  # the store remembers numbers that were discarded before this life
                self.promises[-1][1][-1][-1] = number = found
            self.promise(self.listed())
        self.states[number] = self.toy.state()

    def end(self):
        self.firmware.close()
        self.faults.aim("")
        return list(read_journal(self.journal.read_bytes()))

    def check_cut(self, calls, dice):
        calls = calls[: dice.randint(0, len(calls))]
        position = calls[-1][0] if calls else 0
        self.path.write_bytes(remains(self.base, calls, dice))
        found = self.toy.saved_in(self.path)
        assert list(found) in [choices for since, choices in self.promises if since <= position][-1]
        assert all(state == self.states[number] for number, state in found.items())


def live(directory, faults, seed, keep, lives, disk=lambda calls: calls, start=b""):
    dice, toy = random.Random(seed), Toy(8, seed, stride=LEAF // 4)
    (directory / "data").write_bytes(start)
    for steps in lives:
        life = Life(directory, faults, toy, keep)
        for step in steps:
            life.step(step)
        calls = disk(life.end())
        for _ in range(CUTS_PER_LIFE):
            life.check_cut(calls, dice)


def test_a_cut_leaves_the_acknowledged_generation_or_a_newer_whole_one(quick_directory, faults):
    cuts = []
    steps = st.lists(st.sampled_from(STEPS), min_size=4, max_size=12).map(lambda steps: ["save", *steps])

    @settings(
        max_examples=CRASH_POINTS // (2 * CUTS_PER_LIFE),
        derandomize=True,
        phases=[Phase.generate],
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(st.integers(0, 2**32), st.integers(1, 3), st.tuples(steps, steps))
    def check(seed, keep, lives):
        live(
            quick_directory, faults, seed, keep, lives, start=empty_format_1() if len(cuts) % 4 == 0 else b""
        )
        cuts.append(CUTS_PER_LIFE * len(lives))

    check()
    assert sum(cuts) >= CRASH_POINTS


def cut_with_large_sectors(directory, faults, start, spoils):
    """Yields, for each cut, whether the last acknowledged generation or a newer one is whole."""
    dice, toy, path = random.Random(0), Toy(8, stride=LEAF // 4), directory / "data"
    path.write_bytes(start)
    with open_store(path) as firmware:
        toy.save(firmware)
    life = Life(directory, faults, toy, 2)
    for step in ["save", "drain", "save", "annotate", "reopen", "restore", "save", "save"]:
        life.step(step)
    calls = life.end()
    for end in (end for end, call in enumerate(calls, 1) if call[1] == WRITE and spoils(call[2])):
        promised = [choices for since, choices in life.promises if since <= calls[end - 1][0]][-1]
        for _ in range(12):
            path.write_bytes(remains(life.base, calls[:end], dice, spoils))
            whole = [0]
            with suppress(StoreError), open_store(path) as firmware:
                for generation in firmware.generations():
                    with suppress(StoreDamaged):
                        assert toy.load(firmware, generation.number) == life.states[generation.number]
                        whole.append(generation.number)
            yield max(whole) >= min(choice[-1] for choice in promised)


def test_a_record_that_spoils_its_large_sector_takes_no_generation_along(quick_directory, faults):
    outcomes = list(cut_with_large_sectors(quick_directory, faults, b"", is_record))
    assert outcomes and all(outcomes)
    assert not all(
        cut_with_large_sectors(quick_directory, faults, empty_format_1(), lambda at: at < 2 * PAGE)
    )


def test_a_page_that_spoils_its_large_sector_never_gives_wrong_state(quick_directory, faults):
    """It can damage a kept generation, as docs/store-format.md says."""
    assert set(cut_with_large_sectors(quick_directory, faults, b"", lambda _: True)) == {True, False}


@pytest.mark.parametrize("side", [-1, 1], ids=["before the record", "after the record"])
def test_the_check_fails_without_either_barrier(quick_directory, faults, side):
    def without_barrier(calls):
        records = [i for i, (_, call, offset, _) in enumerate(calls) if call == WRITE and is_record(offset)]
        ignored = {i + side for i in records[2:]}  # the first two format the store
        assert all(calls[i][1] == FLUSH for i in ignored)
        return [
            (end, WRITE, 0, b"") if i in ignored else (end, *call) for i, (end, *call) in enumerate(calls)
        ]

    def search(**options):
        for seed in range(8):
            live(quick_directory, faults, seed, 2, [["save"] * 6], **options)

    search()
    with pytest.raises((AssertionError, StoreError), match=r"is damaged|assert \[.*\] in \["):
        search(disk=without_barrier)
