"""Records in Redis."""

import contextlib
import math

from monitor.engine.questions.instance import InstanceKey
from monitor.engine.tracking.records import Record
from monitor.store.encoding import decode, encode
from monitor.store.interface import StoreUnavailable
from monitor.store.redis.link import Link


class RedisRecords:
    """A `Backend` that all replicas share."""

    can_lose_data = True

    def __init__(self, link: Link, capacity: int) -> None:
        self.refused = 0
        self._link = link
        self._capacity = capacity

    @property
    def trouble(self) -> str | None:
        return self._link.trouble

    @property
    def doubt_before(self) -> float:
        return self._link.doubt_before

    @property
    def losses(self) -> int:
        return self._link.losses

    async def reconnect(self) -> None:
        """The link does that by itself."""
        if self._link.trouble is not None:
            raise StoreUnavailable

    async def doubt_all(self) -> None:
        await self._link.call("doubt_all")

    def set_behind(self, is_behind: bool) -> None:
        """Other replicas cannot know which records were missed, so the link has them doubt all."""
        if is_behind:
            self._link.note_missed_write()

    async def take(self, key: InstanceKey, variables: dict[str, str], token: str, due_by: float) -> Record:
        fresh = Record(variables)
        row = await self._link.call(
            "take", **key._asdict(), token=token, due_by=due_by, fresh=encode(fresh), limit=self._capacity
        )
        if row == "full":
            self.refused += 1
        with contextlib.suppress(ValueError):
            return _record(row) if isinstance(row, list) else fresh
        return fresh

    async def peek(self, key: InstanceKey) -> Record | None:
        row = await self._link.call("peek", **key._asdict())
        with contextlib.suppress(ValueError):
            return _record(row) if row else None
        return None

    async def put(self, key: InstanceKey, token: str, record: Record | None) -> bool:
        due = "+inf" if record is None or record.due is None else repr(record.due)
        text, unsettled = record and encode(record), bool(record and record.unsettled)
        return bool(
            await self._link.call("put", **key._asdict(), token=token, record=text, unsettled=unsettled, due=due)
        )

    async def unsettle(self, *keys: InstanceKey) -> None:
        await self._link.call("unsettle", instances=[key._asdict() for key in keys])

    async def lease(
        self, entity: str, now: float, until: float, token: str, limit: int
    ) -> list[tuple[InstanceKey, Record]]:
        leased = []
        for row in await self._link.call("lease", entity=entity, now=now, till=until, token=token, limit=limit):
            with contextlib.suppress(ValueError):  # the next write to the instance replaces it
                leased.append((InstanceKey(entity, row[0]), _record(row)))
        return leased

    async def close(self) -> None:
        await self._link.close()


def _record(row: list[str]) -> Record:
    _, text, due, unsettled = row
    return decode(text, None if float(due) == math.inf else float(due), unsettled == "1")
