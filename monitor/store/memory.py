"""Records that last as long as the process."""

import heapq
from dataclasses import replace

from monitor.engine.clocks import Record
from monitor.store.interface import Key


class MemoryRecords:
    def __init__(self, most: int) -> None:
        self.refused = 0
        self._most = most
        self._rows: dict[Key, tuple[str, Record]] = {}
        self._without_due: dict[Key, None] = {}
        """Oldest first; these make room when the store is full."""
        self._schedules: dict[str, list[tuple[float, Key]]] = {}
        """A heap for each subject. An item is stale unless its time is still the record's."""

    def _write(self, key: Key, stamp: str, record: Record) -> None:
        self._rows[key] = stamp, record
        self._without_due.pop(key, None)
        if record.due is None:
            self._without_due[key] = None
            return
        schedule = self._schedules.setdefault(key.subject, [])
        heapq.heappush(schedule, (record.due, key))
        if len(schedule) > 2 * len(self._rows) + 1000:
            schedule[:] = {item for item in schedule if self._is_current(item)}
            heapq.heapify(schedule)

    def _is_current(self, item: tuple[float, Key]) -> bool:
        row = self._rows.get(item[1])
        return row is not None and row[1].due == item[0]

    def _drop(self, key: Key) -> None:
        del self._rows[key]
        self._without_due.pop(key, None)

    async def take(self, key: Key, variables: dict[str, str], stamp: str, look_by: float) -> Record:
        if key not in self._rows and len(self._rows) >= self._most:
            if not self._without_due:
                self.refused += 1
                return Record(variables)
            self._drop(next(iter(self._without_due)))
        _, record = self._rows.get(key) or ("", Record(variables))
        due = look_by if record.due is None else min(record.due, look_by)
        self._write(key, stamp, replace(record, unsettled=True, due=due))
        return record

    async def peek(self, key: Key) -> Record | None:
        return self._rows[key][1] if key in self._rows else None

    async def put(self, key: Key, stamp: str, record: Record | None) -> bool:
        if key not in self._rows or self._rows[key][0] != stamp:
            return False
        if record is None:
            self._drop(key)
        else:
            self._write(key, "", record)
        return True

    async def unsettle(self, key: Key) -> None:
        if row := self._rows.get(key):
            self._rows[key] = "", replace(row[1], unsettled=True)

    async def lease(self, subject: str, now: float, until: float, stamp: str, most: int) -> list[tuple[Key, Record]]:
        schedule = self._schedules.get(subject, [])
        leased: list[tuple[Key, Record]] = []
        while schedule and schedule[0][0] <= now and len(leased) < most:
            if self._is_current(item := heapq.heappop(schedule)):
                _, record = self._rows[item[1]]
                leased.append((item[1], record))
                self._write(item[1], stamp, replace(record, due=until))
        return leased

    async def close(self) -> None:
        pass
