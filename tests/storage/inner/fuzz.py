"""Hostile stores, with the C under ASan and UBSan: each gets an answer or a StoreError, and nothing else."""

import collections
import contextlib
import ctypes
import os
import random
import struct

import pytest

import wpp_native.storage
from tests.storage.anatomy import FIRST_SLOT, PLACES, SLOT, Anatomy
from tests.storage.toy import LEAF, SPACE, Toy, open_store
from wpp_user.errors import StoreError
from wpp_user.firmware import FileBytes, Region

ROUNDS = int(os.environ.get("WPP_FUZZ_ROUNDS", "700"))
NUMBERS = [
    0,
    1,
    2,
    3,
    24,
    88,
    511,
    4096,
    4097,
    2**21,
    2**29,
    2**31,
    2**32 - 1,
    2**62,
    2**63 - 2**21,
    2**64 - 1,
]


@pytest.fixture
def sample(quick_directory):
    path, toy = quick_directory / "data", Toy(8, stride=LEAF // 4)
    with open_store(path) as firmware:
        firmware.add_regions(1, [Region(i * 8192, i * 8192 + 4096, 1, 2, 3, 4) for i in range(100)])
        for _ in range(3):
            toy.churn(3)
            toy.metadata = bytes(9000)
            toy.save(firmware)
    return path, toy, toy.saved_in(path), Anatomy(path.read_bytes())


def mutated(anatomy, dice):
    image = anatomy.image.copy()
    kinds = [
        PLACES,
        anatomy.catalog,
        *(slots for parts in anatomy.parts.values() for slots in parts.values()),
    ]
    for _ in range(dice.choice([1, 1, 2, 5])):
        start = dice.choice(dice.choice([*kinds, anatomy.catalog])) * SLOT
        used = len(image[start : start + (72 if start < FIRST_SLOT * SLOT else SLOT)].rstrip(b"\0"))
        at = start + dice.randrange(0, min(used + 8, SLOT - 8), 4)
        how = dice.randrange(4)
        if how == 0:
            image[at + dice.randrange(4)] ^= 1 << dice.randrange(8)
        elif how == 1:
            struct.pack_into("<Q", image, at - at % 8, dice.choice(NUMBERS))
        elif how == 2:
            struct.pack_into("<I", image, at, dice.randrange(len(image) // SLOT + 2))
        else:
            other = start + dice.randrange(0, min(used + 8, SLOT - 8), 8)
            image[at : at + 8] = image[other : other + 8]
    return image


def test_the_sanitizers_are_in_force():
    assert ctypes.CDLL(wpp_native.storage.__file__).__asan_init


def test_damage_never_gives_wrong_state(sample):
    path, toy, states, anatomy = sample
    outcomes = collections.Counter()
    for seed in range(ROUNDS // 3):
        dice = random.Random(seed)
        image = mutated(anatomy, dice)
        path.write_bytes(image[: dice.randrange(1, len(image))] if seed % 10 == 0 else image)
        try:
            assert toy.saved_in(path) == states, f"seed {seed}"
            outcomes["whole"] += 1
        except StoreError:
            outcomes["refused"] += 1
    assert outcomes["whole"] and outcomes["refused"]


def test_nonsense_with_right_checksums_is_survived(sample):
    path, toy, _, anatomy = sample
    reasons = collections.Counter()

    @contextlib.contextmanager
    def noted():
        try:
            yield
        except StoreError as error:
            reasons[str(error).rpartition(": ")[2]] += 1

    with open(os.devnull, "wb") as null:
        for seed in range(ROUNDS):
            path.write_bytes(anatomy.repaired(mutated(anatomy, random.Random(seed))))
            with noted(), open_store(path, backend="mmap" if seed % 4 == 0 else "file") as firmware:
                for generation in firmware.generations():
                    with noted():
                        firmware.verify(generation.number)
                        firmware.restore_from_device(generation.number)
                        firmware.get_pages(SPACE, FileBytes(null.fileno()), 0, 2**40)
                # Whatever it held, it takes a new save.
                firmware.reset()
                number = toy.save(firmware).number
                assert toy.load(firmware, number) == toy.state(), f"seed {seed}"
    assert {
        "a table is malformed.",
        "the region table is malformed.",
        "the list of generations is malformed.",
        "a stored length is too large.",
    } <= set(reasons)
