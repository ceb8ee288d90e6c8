"""Records in Redis."""

import asyncio
import contextlib
import math
import time
from collections.abc import Sequence

from monitor.engine.questions.conflicts import Take
from monitor.engine.questions.instance import InstanceKey
from monitor.engine.tracking.records import Record
from monitor.store.encoding import decode, encode
from monitor.store.interface import StoreUnavailable
from monitor.store.redis.link import Link

Row = list[str] | str


class RedisRecords:
    """A `Backend` that all replicas share."""

    can_lose_data = True

    def __init__(self, link: Link, capacity: int) -> None:
        self.refused = 0
        self._link = link
        self._capacity = capacity
        self._taken: dict[tuple[InstanceKey, str], tuple[Row, InstanceKey, Row]] = {}
        """By key and fencing token: what came with another command's answer, and has not been asked for yet."""
        self._peeked: tuple[object, InstanceKey | None, Row] = None, None, []
        """It serves only the task that took the record, and only until that task waits for anything."""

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

    def arguments_of(self, takes: Sequence[Take]) -> list[dict[str, object]]:
        """For a command that takes these records on its way."""
        now = time.time()
        return [
            {**self._taking(each.key, each.variables, each.token, now + each.due_in), "peek": each.then_peek._asdict()}
            for each in takes
        ]

    def keep_taken(self, takes: Sequence[Take], rows: list[list[Row]]) -> None:
        for each, (taken, peeked) in zip(takes, rows, strict=True):
            self._taken[each.key, each.token] = taken, each.then_peek, peeked

    def forget_taken(self, takes: Sequence[Take]) -> None:
        """For an exchange that ended before it asked for them."""
        for each in takes:
            self._taken.pop((each.key, each.token), None)

    def _taking(self, key: InstanceKey, variables: dict[str, str], token: str, due_by: float) -> dict[str, object]:
        fresh = encode(Record(variables))
        return {**key._asdict(), "token": token, "due_by": due_by, "fresh": fresh, "limit": self._capacity}

    async def take(self, key: InstanceKey, variables: dict[str, str], token: str, due_by: float) -> Record:
        fresh = Record(variables)
        if early := self._taken.pop((key, token), None):
            row, peeked_key, peeked = early
            self._peeked = asyncio.current_task(), peeked_key, peeked
            asyncio.get_running_loop().call_soon(self._forget_peeked)
        else:
            row = await self._link.call("take", **self._taking(key, variables, token, due_by))
        if row == "full":
            self.refused += 1
        with contextlib.suppress(ValueError):
            return _record(row) if isinstance(row, list) else fresh
        return fresh

    def _forget_peeked(self) -> None:
        self._peeked = None, None, []

    async def peek(self, key: InstanceKey) -> Record | None:
        task, peeked_key, row = self._peeked
        if task is not asyncio.current_task() or peeked_key != key:
            row = await self._link.call("peek", **key._asdict())
        with contextlib.suppress(ValueError):
            return _record(row) if row and isinstance(row, list) else None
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
