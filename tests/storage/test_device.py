"""The contract that every back end meets."""

import contextlib
import os
import random
import signal
from pathlib import Path

import pytest

from fpga_backend.device import Device
from fpga_backend.errors import Damaged, Fault, Missing, Refused
from wpp_native.storage import lib

MIB = 1 << 20


@pytest.fixture(params=["on disk", "in memory"])
def path(request, tmp_path, quick_directory):
    return os.fsencode((tmp_path if request.param == "on disk" else quick_directory) / "device")


@pytest.fixture
def device(path, backend):
    with contextlib.closing(Device(path, backend, create=True)) as device:
        device.resize(4 * MIB)
        yield device


def test_any_bytes_at_any_offset(device):
    dice, model = random.Random(1), bytearray(4 * MIB)
    for _ in range(25):
        unit = dice.choice([1, 4096])
        data = dice.randbytes(dice.choice([1, 3, 600]) * unit)
        offset = dice.randrange(0, len(model) - len(data), unit)
        device.write(offset, data)
        device.drain()
        model[offset : offset + len(data)] = data
        start = max(offset - unit, 0)
        assert device.read(start, len(data) + unit) == model[start : start + len(data) + unit]
    assert device.read(0, len(model)) == model


@pytest.mark.parametrize("reader", ["file", "mmap"])
def test_either_back_end_reads_what_was_written(device, path, reader):
    device.write(5, b"hello")
    device.barrier()
    assert device.bytes_written == 5
    with contextlib.closing(Device(path, reader, read_only=True)) as other:
        assert other.read(3, 9) == b"\0\0hello\0\0"


def test_every_128th_ring_entry_is_skipped(device):
    device.trace(True)
    for page in range(300):
        device.write(page * 4096, page.to_bytes(4096, "little"))
    device.drain()
    entries = {int(line.split()[2].rstrip(":")) for line in device.trace(False)}
    assert entries == set(range(256)) - {127, 255}
    assert device.read(0, 300 * 4096) == b"".join(page.to_bytes(4096, "little") for page in range(300))


@pytest.mark.parametrize("length", [100, 8192])
def test_reading_past_the_end_is_truncation(device, path, length):
    os.truncate(path, 4096)
    with pytest.raises(Damaged, match="truncated"):
        device.read(4096 - length // 2, length)


def test_a_failed_write_blocks_the_barrier_until_recovery(device, path, backend):
    with contextlib.closing(Device(path, backend, read_only=True)) as reader:
        reader.write(0, b"x")
        for _ in range(2):
            with pytest.raises(Fault):
                reader.barrier()
        assert reader.read(0, 1) == b"\0"
        assert reader.recover()
        assert not reader.recover()


def test_more_than_the_disk_holds_is_refused_without_filling_it(device, path):
    with pytest.raises(Fault, match="No space"):
        device.resize(2**60)
    assert device.size() == 4 * MIB
    assert os.stat(path).st_blocks * 512 < 5 * MIB
    device.barrier()


def test_one_writer_at_a_time(device, path):
    with pytest.raises(Refused, match="in use"):
        Device(path)
    device.close()
    Device(path).close()


def test_what_is_no_device_is_refused(path):
    with pytest.raises(Missing):
        Device(path)
    os.mkfifo(path)
    with pytest.raises(Refused, match="neither a regular file"):
        Device(path, read_only=True)


def test_it_is_private_and_leaves_signals_and_children_alone(path, backend):
    tasks, fds = set(os.listdir("/proc/self/task")), set(os.listdir("/proc/self/fd"))
    with contextlib.closing(Device(path, backend, create=True)) as device:
        assert os.stat(path).st_mode & 0o777 == 0o600
        assert set(os.listdir("/proc/self/task")) <= tasks
        device.barrier()
        (thread,) = set(os.listdir("/proc/self/task")) - tasks
        blocked = Path(f"/proc/self/task/{thread}/status").read_text().split("SigBlk:")[1].split()[0]
        assert all(int(blocked, 16) >> number - 1 & 1 for number in (signal.SIGCHLD, signal.SIGTERM))
        ours = [fd for fd in range(1024) if os.path.realpath(b"/proc/self/fd/%d" % fd) == path]
        assert ours and not any(map(os.get_inheritable, ours))
    assert len(os.listdir("/proc/self/fd")) == len(fds)


def test_the_checksum_is_crc32c_with_and_without_the_instruction():
    assert lib.crc32c(b"123456789", 9) == 0xE3069283
    data = random.Random(2).randbytes(5000)
    assert all(lib.crc32c(data, n) == lib.crc32c_by_table(data, n) for n in (*range(20), 4096, 5000))
