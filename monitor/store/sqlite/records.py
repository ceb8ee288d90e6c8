"""Records in a SQLite file. One thread does the work, and commits whatever has queued up in one transaction."""

import asyncio
import contextlib
import queue
import sqlite3
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from monitor.engine.questions.instance import InstanceKey
from monitor.engine.tracking.records import Record
from monitor.store.encoding import decode, encode
from monitor.store.interface import StoreError, StoreUnavailable
from monitor.store.sqlite.file import connect, vet
from monitor.store.sqlite.lock_file import LockFile

T = TypeVar("T")
Job = tuple[Callable[[], Any], "asyncio.Future[Any]"]

_ONE = "subject = ? AND instance = ?"
MAX_WAIT = 2.0
MAX_QUEUED = 10_000


class SqliteRecords:
    """A `Backend` in one file."""

    losses, can_lose_data = 0, False  # an older copy can be put in its place only while it is closed

    def __init__(self, database: sqlite3.Connection, lock: LockFile, capacity: int) -> None:
        self.refused = 0
        self.trouble: str | None = None
        self._database = database
        self._lock = lock
        self._capacity = capacity
        self._count: int = database.execute("SELECT count(*) FROM instances").fetchone()[0]
        self._commits, self.doubt_before = database.execute("SELECT commits, doubt_before FROM progress").fetchone()
        if lock.shows_loss(self._commits):
            self._doubt_all()
        lock.begin(self._commits)
        self._jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="sqlite", daemon=True)
        self._thread.start()

    @classmethod
    async def open(cls, location: str, capacity: int) -> "SqliteRecords":
        return await asyncio.to_thread(cls._open, Path(location), capacity)

    @classmethod
    def _open(cls, path: Path, capacity: int) -> "SqliteRecords":
        try:
            if path.exists() and path.stat().st_size:
                vet(path)
            with contextlib.ExitStack() as on_error:
                lock = LockFile(path)
                on_error.callback(lock.release)
                records = cls(connect(path), lock, capacity)
                on_error.pop_all()
            return records
        except (OSError, sqlite3.Error) as error:
            raise StoreError(f"cannot use {path} as a store: {getattr(error, 'strerror', error)}") from None

    # The worker

    def _work(self) -> None:
        while True:
            batch = [self._jobs.get()]
            while not self._jobs.empty() and len(batch) < 500:
                batch.append(self._jobs.get())
            if jobs := [job for job in batch if job]:
                results = self._commit([work for work, _ in jobs])
                with contextlib.suppress(RuntimeError):  # the loop has closed
                    jobs[0][1].get_loop().call_soon_threadsafe(self._deliver, jobs, results)
            if None in batch:
                self._database.close()
                self._lock.end()
                return

    def _commit(self, works: list[Callable[[], Any]]) -> list[Any] | sqlite3.Error:
        database, count, changes = self._database, self._count, self._database.total_changes
        try:
            database.execute("BEGIN IMMEDIATE")
            results = [work() for work in works]
            has_changed = database.total_changes > changes
            if has_changed:
                database.execute("UPDATE progress SET commits = ?", (self._commits + 1,))
            database.execute("COMMIT")
        except sqlite3.Error as error:
            self._count = count
            with contextlib.suppress(sqlite3.Error):
                database.rollback()
            return error
        if has_changed:
            self._commits += 1
            self._lock.set_commits(self._commits)
        return results

    def _deliver(self, jobs: list[Job], results: list[Any] | sqlite3.Error) -> None:
        if isinstance(results, sqlite3.Error):
            self.trouble = f"SQLite says: {results}"
        for index, (_, future) in enumerate(jobs):
            if future.done():
                continue
            if isinstance(results, sqlite3.Error):
                future.set_exception(StoreUnavailable())
            else:
                future.set_result(results[index])

    async def _run(self, work: Callable[[], T]) -> T:
        if self._jobs.qsize() > MAX_QUEUED:
            self.trouble = f"more than {MAX_QUEUED} writes are waiting for the disk"
            raise StoreUnavailable
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._jobs.put((work, future))
        try:
            async with asyncio.timeout(MAX_WAIT):
                return await future
        except TimeoutError:
            self.trouble = self.trouble or f"the file did not answer within {MAX_WAIT:g}s"
            raise StoreUnavailable from None

    # Recovery

    async def reconnect(self) -> None:
        """Only a write shows that the file can be written."""
        await self._run(lambda: self._database.execute("UPDATE progress SET commits = commits").rowcount)
        self.trouble = None

    async def doubt_all(self) -> None:
        await self._run(self._doubt_all)

    def _doubt_all(self) -> None:
        self.doubt_before = time.time()
        self._database.execute("UPDATE progress SET doubt_before = ?", (self.doubt_before,))

    def set_behind(self, is_behind: bool) -> None:
        self._lock.set_behind(is_behind)

    # The interface

    async def take(self, key: InstanceKey, variables: dict[str, str], token: str, due_by: float) -> Record:
        def work() -> Record:
            execute = self._database.execute
            row = execute(f"SELECT record, due, unsettled FROM instances WHERE {_ONE}", key).fetchone()
            if row:
                change = "stamp = ?, unsettled = 1, due = min(coalesce(due, ?2), ?2)"
                execute(
                    f"UPDATE instances SET {change} WHERE subject = ?3 AND instance = ?4",
                    (token, due_by, *key),
                )
                with contextlib.suppress(ValueError):
                    return decode(row[0], row[1], bool(row[2]))
            elif self._make_room(key.entity):
                execute(
                    "INSERT INTO instances VALUES (?, ?, ?, 1, ?, ?)",
                    (*key, token, due_by, encode(Record(variables))),
                )
                self._count += 1
            return Record(variables)

        return await self._run(work)

    def _make_room(self, entity: str) -> bool:
        if self._count >= self._capacity:
            idle = "SELECT instance FROM instances WHERE subject = ?1 AND due IS NULL LIMIT 1"
            delete = f"DELETE FROM instances WHERE subject = ?1 AND instance = ({idle})"
            if not self._database.execute(delete, (entity,)).rowcount:
                self.refused += 1
                return False
            self._count -= 1
        return True

    async def peek(self, key: InstanceKey) -> Record | None:
        select = f"SELECT record, due, unsettled FROM instances WHERE {_ONE}"
        row = await self._run(lambda: self._database.execute(select, key).fetchone())
        with contextlib.suppress(ValueError):
            return decode(row[0], row[1], bool(row[2])) if row else None
        return None

    async def put(self, key: InstanceKey, token: str, record: Record | None) -> bool:
        def work() -> bool:
            execute = self._database.execute
            if record is None:
                changed = execute(f"DELETE FROM instances WHERE {_ONE} AND stamp = ?", (*key, token)).rowcount
                self._count -= changed
                return bool(changed)
            update = f"UPDATE instances SET stamp = '', unsettled = ?, due = ?, record = ? WHERE {_ONE} AND stamp = ?"
            return bool(execute(update, (record.unsettled, record.due, encode(record), *key, token)).rowcount)

        return await self._run(work)

    async def unsettle(self, *keys: InstanceKey) -> None:
        update = f"UPDATE instances SET stamp = '', unsettled = 1 WHERE {_ONE}"
        await self._run(lambda: self._database.executemany(update, keys).rowcount)

    async def lease(
        self, entity: str, now: float, until: float, token: str, limit: int
    ) -> list[tuple[InstanceKey, Record]]:
        def work() -> list[tuple[InstanceKey, Record]]:
            execute = self._database.execute
            select = "SELECT instance, record, due, unsettled FROM instances WHERE subject = ? AND due <= ?"
            leased = []
            for instance, text, due, unsettled in execute(
                f"{select} ORDER BY due LIMIT ?", (entity, now, limit)
            ).fetchall():
                key = InstanceKey(entity, instance)
                execute(f"UPDATE instances SET stamp = ?, due = ? WHERE {_ONE}", (token, until, *key))
                with contextlib.suppress(ValueError):  # the next write to the instance replaces it
                    leased.append((key, decode(text, due, bool(unsettled))))
            return leased

        return await self._run(work)

    async def close(self) -> None:
        self._jobs.put(None)
        await asyncio.to_thread(self._thread.join, 5)
