"""A generation's tables as they are on the device, for checks that must leave the working tables alone."""

from __future__ import annotations

from collections.abc import Mapping

from wpp_user.firmware.pages import PageTable
from wpp_user.firmware.regions import RegionTable


class SavedTables:
    def __init__(self, regions: Mapping[int, RegionTable], pages: PageTable) -> None:
        self.regions = regions  # By space.
        self.pages = pages

    def count_pages(self, space: int, start: int, end: int) -> int:
        return int(self.pages.count(space, start, end).stored)
