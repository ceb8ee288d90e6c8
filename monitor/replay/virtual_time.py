"""An event loop whose clock jumps to the next timer, so that a day of traffic takes no day."""

import asyncio
import math
import selectors
from typing import Any

_COARSE_AFTER = 1e6
"""Seconds. Later, a float cannot hold the nanosecond by which the loop looks ahead for timers."""


class _Skipper(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout: float | None = None) -> list[Any]:
        assert timeout is not None, "every task waits, and no timer is set"
        self.now += timeout
        if self.now > _COARSE_AFTER:
            self.now = math.nextafter(self.now, math.inf)
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """Its time starts at zero."""

    def __init__(self) -> None:
        self._skipper = _Skipper()
        super().__init__(self._skipper)

    def time(self) -> float:
        return self._skipper.now
