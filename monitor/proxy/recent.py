"""What this process has lately seen of other traffic, for the hints on violations."""

import math
import re
from collections import deque
from dataclasses import dataclass

from monitor.wire.messages import Field

MAX_WRITES, MAX_KEYS = 16, 4096
_IS_IDEMPOTENCY_HEADER = re.compile(rb"(x-)?idempoten(cy|ce)-(key|token)", re.IGNORECASE).fullmatch


@dataclass(slots=True, eq=False)
class UnlistedWrite:
    """A write that no rule describes."""

    method: str
    path: str
    ended: float = math.inf


class RecentTraffic:
    """The last unlisted writes, and hashes of the last idempotency keys."""

    def __init__(self) -> None:
        self._writes: deque[UnlistedWrite] = deque(maxlen=MAX_WRITES)
        self._keys: dict[int, None] = {}

    def begin_write(self, method: str, path: str) -> UnlistedWrite:
        self._writes.append(write := UnlistedWrite(method, path))
        return write

    def write_since(self, time: float, besides: UnlistedWrite | None) -> UnlistedWrite | None:
        return next((write for write in reversed(self._writes) if write.ended >= time and write is not besides), None)

    def repeated_header(self, path: str, fields: list[Field]) -> str | None:
        """Notes the request's idempotency key. Returns the header's name if the key is not new."""
        for name, value in fields:
            if _IS_IDEMPOTENCY_HEADER(name):
                return name.decode() if self._was_seen(hash((path, value))) else None
        return None

    def _was_seen(self, key: int) -> bool:
        if key in self._keys:
            return True
        if len(self._keys) >= MAX_KEYS:
            del self._keys[next(iter(self._keys))]
        self._keys[key] = None
        return False
