"""A device that fails: earlier generations stay whole, and a later save succeeds."""

import errno
import itertools

import pytest

from fpga_backend import device
from tests.storage.faults import ALWAYS, FLUSH, READ, RESIZE, WRITE
from tests.storage.toy import SPACE, Toy, open_store
from tests.support import wait_for
from wpp_user.errors import StoreDamaged, StoreError


def saves(toy, firmware):
    try:
        return toy.save(firmware)
    except StoreError:
        return None


@pytest.mark.parametrize("keep", [1, 2])
@pytest.mark.parametrize(("call", "error"), [(WRITE, errno.EIO), (FLUSH, errno.EIO), (RESIZE, errno.ENOSPC)])
def test_a_failure_at_each_call_of_a_save(path, faults, backend, keep, call, error):
    for after in itertools.count():
        path.unlink(missing_ok=True)
        toy = Toy(300, seed=after)
        with open_store(path, backend=backend, keep=keep) as firmware:
            first, before = toy.save(firmware).number, toy.state()
            toy.churn(280)
            faults.fail(call, error, after=after, times=ALWAYS)
            if saves(toy, firmware):
                assert after > 0
                return
            faults.heal()
            assert [generation.number for generation in firmware.generations()] == [first]
            failed = toy.state()
            # The record may have landed all the same, so its pages must outlast what the drain does next.
            toy.churn(300)
            toy.report(firmware)
            firmware.store_pages(toy.sources)
            assert toy.saved_in(path) in ({1: before}, {1: before, 2: failed}, {2: failed})
            number = toy.save(firmware).number
        assert toy.saved_in(path) == {**({1: before} if keep == 2 else {}), number: toy.state()}


@pytest.mark.parametrize("call", [WRITE, FLUSH])
@pytest.mark.parametrize("after", range(3))
def test_a_failure_while_the_store_is_made(path, faults, call, after):
    toy = Toy(10)
    with open_store(path) as firmware:
        faults.fail(call, errno.EIO, after=after)
        assert not saves(toy, firmware)
        number = toy.save(firmware).number
    assert toy.saved_in(path) == {number: toy.state()}


def test_what_was_drained_before_a_failed_flush_is_written_again(path, faults):
    toy = Toy(40)
    with open_store(path) as firmware:
        toy.save(firmware)
        for address in toy.addresses[:10]:
            toy.write(address, b"new!" * 1024)
        toy.report(firmware)
        firmware.store_pages(toy.sources)
        faults.fail(FLUSH, errno.EIO)
        with pytest.raises(StoreError, match=r"cannot flush .*: Input/output error"):
            firmware.write_ahead()
        assert firmware.counts(SPACE).pending == 10
        # The kernel may have dropped the data that it could not write.
        path.write_bytes(path.read_bytes().replace(b"new!", b"lost"))
        toy.save(firmware)
    assert toy.saved_in(path)[2] == toy.state()


@pytest.mark.parametrize(("call", "after"), [(WRITE, 0), (FLUSH, 0), (FLUSH, 1), (RESIZE, 0)])
def test_a_stalled_command_is_an_error_and_harmless_when_it_ends(
    path, faults, monkeypatch, backend, call, after
):
    monkeypatch.setattr(device, "STALL_SECONDS", 0.2)
    toy = Toy(20)
    with open_store(path, backend=backend) as firmware:
        wait_for(lambda: saves(toy, firmware), "the first save")
        toy.churn(20)
        faults.stall(call, after=after)
        with pytest.raises(StoreError, match="made no progress"):
            toy.save(firmware)
        toy.churn(20)
        assert not saves(toy, firmware)
        faults.heal()
        wait_for(lambda: saves(toy, firmware), "a save after the stall")
        number = firmware.generations()[-1].number
    monkeypatch.undo()  # A busy disk can take longer than that limit by itself.
    assert toy.saved_in(path)[number] == toy.state()


def test_a_store_stays_locked_until_its_stalled_write_has_ended(path, faults, monkeypatch):
    def opens():
        try:
            open_store(path).close()
        except StoreError as error:
            assert "in use" in str(error)
            return False
        return True

    monkeypatch.setattr(device, "STALL_SECONDS", 0.2)
    with open_store(path) as firmware:
        faults.stall(WRITE)
        wait_for(lambda: not saves(Toy(4), firmware) and faults.hits, "the stall")
    assert not opens()
    faults.heal()
    wait_for(opens, "the lock to go")


def test_a_file_system_that_refuses_direct_writes_gets_buffered_ones(path, faults):
    toy = Toy(10)
    with open_store(path) as firmware:
        faults.fail(WRITE, errno.EINVAL)
        toy.save(firmware)
    assert faults.hits == 1
    assert toy.saved_in(path) == {1: toy.state()}


def test_a_read_error_is_not_called_damage(path, faults, backend):
    toy = Toy(10)
    with open_store(path, backend=backend) as firmware:
        toy.save(firmware)
        for after in range(4):
            faults.fail(READ, errno.EIO, after=after)
            with pytest.raises(StoreError, match=r"cannot read .*: Input/output error") as caught:
                firmware.verify(1)
            assert not isinstance(caught.value, StoreDamaged)
        firmware.verify(1)


def test_reserved_space_lasts_through_a_full_disk(path, faults):
    toy = Toy(600)
    with open_store(path) as firmware:
        toy.report(firmware)
        firmware.reserve(600)
        faults.fail(RESIZE, errno.ENOSPC, times=ALWAYS)
        toy.save(firmware)
        assert faults.hits == 0
        with pytest.raises(StoreError, match=r"data needs 39 MiB more: No space left"):
            firmware.reserve(10_000)


def test_a_failed_note_costs_nothing(path, faults):
    toy = Toy(10)
    with open_store(path) as firmware:
        toy.save(firmware)
        faults.fail(WRITE, errno.EIO)
        firmware.annotate(b"times")
        assert faults.hits == 1
        toy.save(firmware)
    assert toy.saved_in(path) == {1: toy.state(), 2: toy.state()}
