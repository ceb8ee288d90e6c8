"""Records that last as long as the process."""

import heapq
from dataclasses import replace

from monitor.engine.questions.instance import InstanceKey
from monitor.engine.tracking.records import Record


class MemoryRecords:
    """`Records` in a dictionary, with a heap of due times."""

    def __init__(self, limit: int) -> None:
        self.refused = 0
        self._capacity = limit
        self._rows: dict[InstanceKey, tuple[str, Record]] = {}
        self._without_due: dict[InstanceKey, None] = {}
        """Oldest first; these make room when the store is full."""
        self._schedules: dict[str, list[tuple[float, InstanceKey]]] = {}
        """A heap for each subject. An item is stale unless its time is still the record's."""

    def _write(self, key: InstanceKey, token: str, record: Record) -> None:
        self._rows[key] = token, record
        self._without_due.pop(key, None)
        if record.due is None:
            self._without_due[key] = None
            return
        schedule = self._schedules.setdefault(key.entity, [])
        heapq.heappush(schedule, (record.due, key))
        if len(schedule) > 2 * len(self._rows) + 1000:
            schedule[:] = {item for item in schedule if self._is_current(item)}
            heapq.heapify(schedule)

    def _is_current(self, item: tuple[float, InstanceKey]) -> bool:
        row = self._rows.get(item[1])
        return row is not None and row[1].due == item[0]

    def _drop(self, key: InstanceKey) -> None:
        del self._rows[key]
        self._without_due.pop(key, None)

    async def take(self, key: InstanceKey, variables: dict[str, str], token: str, due_by: float) -> Record:
        if key not in self._rows and len(self._rows) >= self._capacity:
            if not self._without_due:
                self.refused += 1
                return Record(variables)
            self._drop(next(iter(self._without_due)))
        _, record = self._rows.get(key) or ("", Record(variables))
        due = due_by if record.due is None else min(record.due, due_by)
        self._write(key, token, replace(record, unsettled=True, due=due))
        return record

    async def peek(self, key: InstanceKey) -> Record | None:
        return self._rows[key][1] if key in self._rows else None

    async def put(self, key: InstanceKey, token: str, record: Record | None) -> bool:
        if key not in self._rows or self._rows[key][0] != token:
            return False
        if record is None:
            self._drop(key)
        else:
            self._write(key, "", record)
        return True

    async def unsettle(self, *keys: InstanceKey) -> None:
        for key in keys:
            if row := self._rows.get(key):
                self._rows[key] = "", replace(row[1], unsettled=True)

    async def lease(
        self,
        entity: str,
        now: float,
        until: float,
        token: str,
        limit: int,
    ) -> list[tuple[InstanceKey, Record]]:
        schedule = self._schedules.get(entity, [])
        leased: list[tuple[InstanceKey, Record]] = []
        while schedule and schedule[0][0] <= now and len(leased) < limit:
            if self._is_current(item := heapq.heappop(schedule)):
                _, record = self._rows[item[1]]
                leased.append((item[1], record))
                self._write(item[1], token, replace(record, due=until))
        return leased

    async def close(self) -> None:
        pass
