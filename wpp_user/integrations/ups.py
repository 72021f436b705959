"""Follows a UPS, and decides what the jobs are told."""

from __future__ import annotations

import math
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple, NoReturn

from wpp_user.errors import WppError
from wpp_user.integrations.nut import Address, Client, NoReading, Reading, UnknownUps
from wpp_user.text import duration, explain

# Jobs that have started meanwhile, and saves that failed, are caught up with this often.
REPEAT = 15.0


class Order(Enum):
    HURRY = auto()
    RELAX = auto()
    SNAPSHOT = auto()
    PERSIST = auto()


class Limits(NamedTuple):
    """In seconds."""

    interval: float = 1.0
    dead_time: float = 15.0  # As in upsmon.conf.
    min_runtime: float | None = None


class _Power(Enum):
    MAINS = auto()
    BATTERY = auto()
    LOW = auto()


class Policy:
    """Turns readings, and their absence, into orders."""

    def __init__(self, limits: Limits, say: Callable[[str], None]) -> None:
        self._limits, self._say = limits, say
        self._power: _Power | None = None
        self._heard = self._ordered = -math.inf
        self._trouble = ""

    @property
    def has_heard(self) -> bool:
        return self._power is not None

    def on_reading(self, reading: Reading, now: float) -> list[Order]:
        if self._trouble:
            self._say("can be read again")
        self._heard, self._trouble = now, ""
        power, news = self._judge(reading)
        if power != self._power:
            return self._change(power, news, now)
        if power == _Power.MAINS or now < self._ordered + REPEAT:
            return []
        self._ordered = now
        return [Order.PERSIST if power == _Power.LOW else Order.HURRY]

    def on_trouble(self, trouble: str) -> None:
        if trouble != self._trouble:
            self._trouble = trouble
            self._say(f"cannot be read: {trouble}; trying on")

    def on_silence(self, now: float) -> list[Order]:
        if self._power != _Power.BATTERY or now < self._heard + self._limits.dead_time:
            return []
        return self._change(_Power.LOW, f"on battery, and silent for {duration(now - self._heard)}", now)

    def _judge(self, reading: Reading) -> tuple[_Power, str]:
        if "FSD" in reading.status:
            return _Power.LOW, "forced shutdown"
        if "OB" not in reading.status:
            return _Power.MAINS, "on mains"
        # A calibration runs the battery down on purpose, with the mains standing by.
        if "CAL" not in reading.status:
            if "LB" in reading.status:
                return _Power.LOW, "battery low"
            least = self._limits.min_runtime
            if least is not None and reading.runtime is not None and reading.runtime <= least:
                return _Power.LOW, f"{duration(reading.runtime)} of battery left"
        if self._limits.min_runtime is not None and reading.runtime is None:
            return _Power.BATTERY, "on battery, and it does not tell for how long"
        return _Power.BATTERY, "on battery"

    def _change(self, power: _Power, news: str, now: float) -> list[Order]:
        self._power, self._ordered = power, now
        if power == _Power.LOW:
            self._say(f"{news}: persisting all jobs")
            return [Order.PERSIST]
        if power == _Power.BATTERY:
            self._say(f"{news}: taking snapshots and writing ahead")
            return [Order.HURRY, Order.SNAPSHOT]
        self._say(news)
        return [Order.RELAX]


class _Lane:
    """Carries out orders in a thread of its own. Of those that wait, only the latest counts."""

    def __init__(self, obey: Callable[[Order], None], say: Callable[[str], None]) -> None:
        self._obey, self._say = obey, say
        self.orders: queue.SimpleQueue[Order] = queue.SimpleQueue()
        threading.Thread(target=self._work, daemon=True).start()

    def _work(self) -> None:
        while order := self.orders.get():
            if self.orders.empty():
                try:
                    self._obey(order)
                except Exception as error:
                    self._say(str(error) if isinstance(error, WppError) else explain(error))


def _poll(client: Client, interval: float, news: queue.SimpleQueue[Reading | NoReading]) -> None:
    while True:
        try:
            news.put(client.read())
        except NoReading as error:
            news.put(error)
        time.sleep(interval)


def watch(
    address: Address, limits: Limits, obey: Callable[[Order], None], say: Callable[[str], None]
) -> NoReturn:
    """`obey` passes an order to all jobs. Neither a slow snapshot nor a slow server delays a persist."""
    policy = Policy(limits, lambda message: say(f"{address}: {message}"))
    pace = _Lane(obey, say)
    lanes = {Order.HURRY: pace, Order.RELAX: pace}
    lanes |= {order: _Lane(obey, say) for order in (Order.SNAPSHOT, Order.PERSIST)}
    news: queue.SimpleQueue[Reading | NoReading] = queue.SimpleQueue()
    client = Client(address, timeout=limits.dead_time / 3)
    threading.Thread(target=_poll, args=(client, limits.interval, news), daemon=True).start()
    while True:
        latest = None
        with suppress(queue.Empty):
            latest = news.get(timeout=limits.interval)
        if isinstance(latest, Reading):
            orders = policy.on_reading(latest, time.monotonic())
        else:
            if isinstance(latest, UnknownUps) and not policy.has_heard:
                raise WppError(f"cannot watch {address}: {latest}")
            if latest:
                policy.on_trouble(str(latest))
            orders = policy.on_silence(time.monotonic())
        for order in orders:
            lanes[order].orders.put(order)
