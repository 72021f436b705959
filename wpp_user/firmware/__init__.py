"""The firmware: the region and page tables that a save is made from, and the only way to the device."""

from fpga_backend.device import Backend
from fpga_backend.format import MAX_KEEP, MAX_NOTE
from wpp_user.firmware.checksums import Backing, CheckedRegion, PageSums
from wpp_user.firmware.endpoints import FileBytes, ProcessMemory, ProcessSink
from wpp_user.firmware.firmware import Firmware
from wpp_user.firmware.pages import PageCounts, PageEntry
from wpp_user.firmware.regions import MAX_REGIONS, MAX_SPACES, Region, RegionTable
from wpp_user.firmware.saved import SavedTables
from wpp_user.firmware.state import MAX_METADATA, Generation, Sealed

__all__ = [
    "MAX_KEEP",
    "MAX_METADATA",
    "MAX_NOTE",
    "MAX_REGIONS",
    "MAX_SPACES",
    "Backend",
    "Backing",
    "CheckedRegion",
    "FileBytes",
    "Firmware",
    "Generation",
    "PageCounts",
    "PageEntry",
    "PageSums",
    "ProcessMemory",
    "ProcessSink",
    "Region",
    "RegionTable",
    "SavedTables",
    "Sealed",
]
