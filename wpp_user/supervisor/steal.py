"""How much longer work takes because the host of a virtual machine withholds the processors."""

from __future__ import annotations

from wpp_user.firmware.speed import Average

# /proc/stat counts in ticks, and a few of them say little.
_FEWEST_TICKS = 20
_MOST = 2.0


def _ticks() -> tuple[int, int]:
    """For which the processors worked, and for which they wanted to and were not let."""
    with open("/proc/stat", "rb") as stat:
        user, nice, system, _, _, hard, soft, stolen = map(int, stat.readline().split()[1:9])
    return user + nice + system + hard + soft, stolen


class Steal:
    """Processor time leaves that out, so a prediction made from it has to be stretched."""

    def __init__(self) -> None:
        self._worked, self._stolen = _ticks()
        self._stretch = Average(1)

    @property
    def stretch(self) -> float:
        return min(self._stretch.value, _MOST)

    def update(self) -> None:
        worked, stolen = _ticks()
        if (ticks := worked - self._worked) >= _FEWEST_TICKS:
            self._stretch.add(ticks + max(0, stolen - self._stolen), ticks)
            self._worked, self._stolen = worked, stolen
