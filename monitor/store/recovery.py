"""One rule for every store: a record that may have missed a write is unsettled.

A cart's record says that it holds one item. The store is away while a second is added, or comes back with older data.
The record now looks sound, and is wrong: the monitor would blame the service for its count, and block the payment.
Of an unsettled record the monitor forgets the memory until it has learned it again, and probes the rest.

| What happened                  | What is unsettled              | Which deadlines are caught up               |
|--------------------------------|--------------------------------|---------------------------------------------|
| Writes could not be stored     | The records of those instances | Those of the same instances                 |
| More than `MAX_MISSED` of them | Every record                   | Those of the first `MAX_MISSED`             |
| The store lost data            | Every record                   | The last `MAX_RECENT` that this process set |
"""

import asyncio
import contextlib
import math
from dataclasses import dataclass, replace

from monitor.engine.questions.instance import InstanceKey
from monitor.engine.tracking.records import Record
from monitor.store.interface import Backend, StoreUnavailable

MAX_MISSED = 50_000
MAX_RECENT = 20_000
RETRY_EVERY = 0.25


@dataclass(frozen=True, slots=True)
class _Missed:
    """What it takes to make a record for an instance, and have it probed."""

    variables: dict[str, str]
    due_by: float


class RecoveringRecords:
    """`Records` over a backend that can fail. It notes what the backend misses, and makes up for it later."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._missed: dict[InstanceKey, _Missed | None] = {}
        """None for an unchecked write, which matters only if the instance has a record."""
        self._has_overflowed = False
        self._untracked = 0
        self._recent: dict[InstanceKey, dict[str, str]] = {}
        """The variables of the instances whose deadline this process has stored, the oldest first."""
        self._losses_handled = backend.losses
        self._catch_up_trouble: str | None = None
        self._recovering = asyncio.create_task(self._recover())

    @property
    def refused(self) -> int:
        return self._backend.refused + self._untracked

    def trouble(self) -> str | None:
        return self._backend.trouble or self._catch_up_trouble

    # The interface

    async def take(self, key: InstanceKey, variables: dict[str, str], token: str, due_by: float) -> Record:
        try:
            self._fail_fast()
            record = await self._backend.take(key, variables, token, due_by)
        except StoreUnavailable:
            self._note_missed(key, _Missed(variables, due_by))
            raise
        record = self._vetted(key, record)
        self._missed.pop(key, None)  # taking it has unsettled it
        self._note_recent(key, variables)  # until it is put back, it may have a deadline
        return record

    async def peek(self, key: InstanceKey) -> Record | None:
        self._fail_fast()
        record = await self._backend.peek(key)
        return record and self._vetted(key, record)

    async def put(self, key: InstanceKey, token: str, record: Record | None) -> bool:
        """If this fails, the record stays as it was taken: unsettled, and soon due."""
        self._fail_fast()
        self._note_recent(key, record.variables if record and record.due is not None else None)
        return await self._backend.put(key, token, record)

    async def unsettle(self, *keys: InstanceKey) -> None:
        try:
            self._fail_fast()
            await self._backend.unsettle(*keys)
        except StoreUnavailable:
            for key in keys:
                self._note_missed(key, None)
            raise

    async def lease(
        self, entity: str, now: float, until: float, token: str, limit: int
    ) -> list[tuple[InstanceKey, Record]]:
        self._fail_fast()
        leased = await self._backend.lease(entity, now, until, token, limit)
        return [(key, self._vetted(key, record)) for key, record in leased]

    async def close(self) -> None:
        self._recovering.cancel()
        await self._backend.close()

    def _fail_fast(self) -> None:
        """A request does not wait for a store that is known to be away."""
        if self._backend.trouble is not None:
            raise StoreUnavailable

    def _vetted(self, key: InstanceKey, record: Record) -> Record:
        is_too_old = -math.inf < record.seen < self._backend.doubt_before  # a new record has not been seen at all
        if key in self._missed or self._has_overflowed or is_too_old:
            return replace(record, unsettled=True)
        return record

    # Making up for it

    def _note_missed(self, key: InstanceKey, missed: _Missed | None) -> None:
        self._backend.set_behind(True)
        if key in self._missed or len(self._missed) < MAX_MISSED:
            self._missed[key] = missed or self._missed.get(key)
            return
        self._has_overflowed = True
        if missed:
            self._untracked += 1

    def _note_recent(self, key: InstanceKey, variables: dict[str, str] | None) -> None:
        """None says that the instance has no deadline."""
        self._recent.pop(key, None)
        if variables is not None and self._backend.can_lose_data:
            self._recent[key] = variables
            if len(self._recent) > MAX_RECENT:
                del self._recent[next(iter(self._recent))]

    async def _recover(self) -> None:
        while True:
            await asyncio.sleep(RETRY_EVERY)
            with contextlib.suppress(StoreUnavailable):
                if self._backend.trouble is not None:
                    await self._backend.reconnect()
                await self._catch_up()

    async def _catch_up(self) -> None:
        backend = self._backend
        if backend.losses != self._losses_handled:
            self._losses_handled = backend.losses
            for key, variables in self._recent.items():
                self._missed[key] = self._missed.get(key) or _Missed(variables, due_by=0.0)
        try:
            if self._has_overflowed:
                await backend.doubt_all()
                self._has_overflowed = False
            while self._missed:
                await self._replay(*next(iter(self._missed.items())))
        except StoreUnavailable:
            # A disk that is full may let the backend reconnect, and still take no new record.
            self._catch_up_trouble = backend.trouble
            raise
        self._catch_up_trouble = None
        backend.set_behind(False)

    async def _replay(self, key: InstanceKey, missed: _Missed | None) -> None:
        if missed is None:
            await self._backend.unsettle(key)
        else:
            await self._backend.take(key, missed.variables, "", missed.due_by)
        if self._missed.get(key) is missed:  # or else another was noted meanwhile
            self._missed.pop(key, None)
