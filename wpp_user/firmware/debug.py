"""The thesis's debug numbers."""

from __future__ import annotations

import mmap
import struct

from wpp_user.errors import UsageError
from wpp_user.firmware import events
from wpp_user.firmware.mailbox import Log, Mailbox
from wpp_user.firmware.pages import PAGE
from wpp_user.firmware.regions import Region

TEST_PAGE_ENTRY, TEST_REGION, LOG_EVENTS, LOG_COMMANDS = 30, 40, 50, 60

_TEST_ADDRESS = 0x1000_0000


def debug(mailbox: Mailbox, number: int, log: Log) -> None:
    if number in (TEST_PAGE_ENTRY, TEST_REGION):
        space = next(space for space in range(2**64 - 1, 0, -1) if space not in mailbox.state.spaces)
        try:
            found = (_pass_page_entry if number == TEST_PAGE_ENTRY else _pass_region)(mailbox, space)
        finally:
            mailbox.post(events.RemoveSpace(space))
        log(f"firmware: {found}, and was removed again")
    elif number == LOG_EVENTS:
        mailbox.event_log = None if mailbox.event_log else log
        log(f"logging of firmware events is {'on' if mailbox.event_log else 'off'}")
    elif number == LOG_COMMANDS:
        mailbox.command_log = None if mailbox.command_log else log
        mailbox.state.store.device.trace(mailbox.command_log is not None)
        log(f"logging of device commands is {'on' if mailbox.command_log else 'off'}")
    else:
        raise UsageError(f"{number} is not a debug number; those are 30, 40, 50 and 60.")


def _pass_page_entry(mailbox: Mailbox, space: int) -> str:
    start, end = _TEST_ADDRESS, _TEST_ADDRESS + PAGE
    mailbox.post(events.AddPageEntries(space, struct.pack("<3Q", start, end, 1), start, end))
    return (
        f"the test page entry for {start:#x} reached the table as {mailbox.state.pages.entry(space, start)}"
    )


def _pass_region(mailbox: Mailbox, space: int) -> str:
    region = Region(_TEST_ADDRESS, _TEST_ADDRESS + PAGE, mmap.PROT_READ, mmap.MAP_PRIVATE)
    mailbox.post(events.AddRegions(space, [region]))
    (found,) = mailbox.state.space(space)
    return f"the test region reached the table as {found.start:#x}-{found.end:#x}"
