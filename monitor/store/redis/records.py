"""Records in Redis."""

import contextlib
import math
from dataclasses import replace

from monitor.engine.clocks import Record
from monitor.store.encoding import decode, encode
from monitor.store.interface import Key, StoreUnavailable
from monitor.store.redis.link import Link

_LONGEST_BACKLOG = 50_000


class RedisRecords:
    def __init__(self, link: Link, most: int) -> None:
        self.refused = 0
        self._link = link
        self._most = most
        self._backlog: dict[Key, tuple[dict[str, str], float]] = {}
        """Instances that were written to while Redis was away. Once it is back, each gets a look."""
        link.on_return.append(self._catch_up)

    async def _catch_up(self) -> None:
        while self._backlog:
            key, (variables, look_by) = self._backlog.popitem()
            await self.take(key, variables, "", look_by)

    async def take(self, key: Key, variables: dict[str, str], stamp: str, look_by: float) -> Record:
        fresh = Record(variables)
        try:
            row = await self._link.call(
                "take", **key._asdict(), stamp=stamp, look_by=look_by, fresh=encode(fresh), most=self._most
            )
        except StoreUnavailable:
            if len(self._backlog) < _LONGEST_BACKLOG:
                self._backlog[key] = variables, look_by
            else:
                self.refused += 1
            raise
        self.refused += row == "full"
        with contextlib.suppress(ValueError):
            return _record(row) if isinstance(row, list) else fresh
        return fresh

    async def peek(self, key: Key) -> Record | None:
        row = await self._link.call("peek", **key._asdict())
        with contextlib.suppress(ValueError):
            return _record(row) if row else None
        return None

    async def put(self, key: Key, stamp: str, record: Record | None) -> bool:
        due = "+inf" if record is None or record.due is None else repr(record.due)
        text, unsettled = record and encode(record), bool(record and record.unsettled)
        return bool(
            await self._link.call("put", **key._asdict(), stamp=stamp, record=text, unsettled=unsettled, due=due)
        )

    async def unsettle(self, key: Key) -> None:
        await self._link.call("unsettle", **key._asdict())

    async def lease(self, subject: str, now: float, until: float, stamp: str, most: int) -> list[tuple[Key, Record]]:
        leased = []
        for row in await self._link.call("lease", subject=subject, now=now, till=until, stamp=stamp, most=most):
            with contextlib.suppress(ValueError):  # the next write to the instance replaces it
                leased.append((Key(subject, row[0]), _record(row)))
        return leased

    async def close(self) -> None:
        await self._link.close()


def _record(row: list[str]) -> Record:
    _, text, due, unsettled, blind_until = row
    record = decode(text, None if float(due) == math.inf else float(due), unsettled == "1")
    missed_a_write = 0 < float(blind_until) / 1000 > record.seen
    return replace(record, unsettled=True) if missed_a_write else record
