"""Locks, writes in flight and pending checks, within one process.

Whether a check had a conflict is worked out only when someone asks, which a passing check never does.
"""

import asyncio
from collections import Counter, deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile

from monitor.engine.questions.conflicts import AccessSet, Inquiry, Narrowing
from monitor.language.unknown import Truth
from monitor.store.interface import Departure, QueueTimeout, StoreLimits
from monitor.store.local_groups import LocalGroups
from monitor.store.write_log import EndedWrite, WriteLog

MAX_LOOKBACK = 120.0
"""Seconds. Redis forgets a write after as long."""


@dataclass(slots=True)
class _Standing:
    entered: int = 0
    entered_at: float = 0.0
    locks: list[str] = field(default_factory=list)
    waiters: list["asyncio.Future[object]"] = field(default_factory=list)


class LocalTraffic:
    """The `Traffic` of one process."""

    def __init__(self, limits: StoreLimits) -> None:
        self.groups: LocalGroups | None = LocalGroups()
        """None where replicas keep their groups together."""
        self._limits = limits
        self._count = 0
        """Writes that have ended."""
        self._open: dict[AccessSet, _Standing] = {}
        self._writing: set[AccessSet] = set()
        self._ended = WriteLog()
        self._recent = WriteLog()
        """Writes that have ended, and may not show yet."""
        self._pending: dict[AccessSet, frozenset[str]] = {}
        """Each pending check, with what it read when it became one."""
        self._pending_reads: Counter[str] = Counter()
        """How many pending checks read each token, so that most writes need not look at any of them."""
        self._locks: dict[str, deque[asyncio.Future[object]]] = {}

    async def enter(self, access: AccessSet) -> None:
        if access.waits_once_for:
            await self._let_checks_finish(access.waits_once_for, among=set(self._pending))
        standing = _Standing()
        try:
            if access.locks:
                await self._take_locks(access, standing)
            awaited = access.writes | access.waits_for if access.waits_for else access.writes
            if self._pending and not self._pending_reads.keys().isdisjoint(awaited):
                access.earlier_look = await self._let_checks_finish(awaited)
        except BaseException:
            self._pass_locks(standing.locks)
            raise
        standing.entered, standing.entered_at = self._count, asyncio.get_running_loop().time()
        self._open[access] = standing
        if access.writes:
            self._writing.add(access)
        if access.group and self.groups:
            self.groups.join(access, access.group)

    async def _take_locks(self, access: AccessSet, standing: _Standing) -> None:
        loop = asyncio.get_running_loop()
        deadline = loop.time() + self._limits.queue_timeout
        for lock in access.locks:
            queue = self._locks.get(lock)
            if queue is None:
                self._locks[lock] = deque()
                standing.locks.append(lock)
            elif lock not in access.spare_locks:
                queue.append(ticket := loop.create_future())
                try:
                    await asyncio.wait([ticket], timeout=max(0, deadline - loop.time()))
                finally:
                    if ticket.done():
                        standing.locks.append(lock)
                    else:
                        queue.remove(ticket)
                if not ticket.done():
                    raise QueueTimeout
                access.earlier_look = ticket.result()

    def _pass_locks(self, locks: list[str], look: object = None) -> None:
        for lock in locks:
            if queue := self._locks[lock]:
                queue.popleft().set_result(look)
            else:
                del self._locks[lock]

    async def _let_checks_finish(self, awaited: Collection[str], among: Collection[AccessSet] | None = None) -> object:
        """Returns the last look of the last of them, if that has only just ended."""
        loop, look = asyncio.get_running_loop(), None
        deadline = loop.time() + self._limits.settle_timeout
        while (left := deadline - loop.time()) > 0.001:
            checks = (other for other, reads in self._pending.items() if not reads.isdisjoint(awaited))
            check = next((other for other in checks if among is None or other in among), None)
            if check is None:
                return look
            self._open[check].waiters.append(done := loop.create_future())
            try:
                await asyncio.wait([done], timeout=left)
                look = done.result() if done.done() else None
            finally:
                done.cancel()
        return None

    async def mark_pending(self, access: AccessSet) -> None:
        if not access.lagging:
            self._end_write(access)
        self._begin_pending(access, frozenset(access.reads))

    def _begin_pending(self, access: AccessSet, tokens: frozenset[str]) -> None:
        self._pending[access] = tokens
        self._pending_reads.update(tokens)

    def _end_write(self, access: AccessSet) -> None:
        if access not in self._writing:
            return
        self._writing.remove(access)
        self._note_ended(access, access.writes)

    def _note_ended(self, writer: AccessSet, tokens: set[str]) -> None:
        self._count += 1
        write = EndedWrite(self._count, asyncio.get_running_loop().time(), writer, tokens)
        self._ended.add(write)
        if writer.shows_within:
            self._forget_writes_that_show(write.ended_at)
            self._recent.add(write)

    def _forget_writes_that_show(self, now: float) -> None:
        """A check that is still open may yet ask what came before it."""
        oldest = next(iter(self._open.values())).entered_at if self._open else now
        self._recent.forget_while(lambda write: write.ended_at + min(write.writer.shows_within, MAX_LOOKBACK) < oldest)

    async def narrow(self, access: AccessSet, narrowing: Narrowing) -> None:
        standing = self._open[access]
        if access in self._writing and (ended := access.writes - narrowing.writes):
            self._note_ended(access, ended)
        access.writes = narrowing.writes
        if access in self._pending:
            self._end_pending(access)
        self._begin_pending(access, narrowing.pending)
        _wake(standing)
        self._pass_locks([lock for lock in standing.locks if lock not in narrowing.locks])
        standing.locks = [lock for lock in standing.locks if lock in narrowing.locks]

    def is_awaited(self, access: AccessSet) -> bool:
        standing = self._open[access]
        return any(self._locks[lock] for lock in standing.locks) or not all(each.done() for each in standing.waiters)

    async def conflict(self, access: AccessSet, inquiry: Inquiry | None = None) -> Truth:
        inquiry = inquiry or Inquiry(access.reads)
        standing = self._open[access]
        asked = {*inquiry.since_entry, *inquiry.recent}
        is_other = partial(_is_other, access, inquiry.besides_group)
        if any(is_other(writer) and not asked.isdisjoint(writer.writes) for writer in self._writing):
            return True
        if _was_written(self._ended, lambda write: write.number > standing.entered, is_other, asked):
            return True
        if not inquiry.recent:
            return False
        since = standing.entered_at - min(inquiry.lookback, MAX_LOOKBACK)
        return _was_written(self._recent, lambda write: write.ended_at > since, is_other, inquiry.recent)

    async def depart_if_alone(self, access: AccessSet) -> bool:
        return self.groups is None or self.groups.depart_if_alone(access)

    async def depart(self, access: AccessSet, record: str, max_size: int) -> Departure:
        assert self.groups
        return self.groups.depart(access, record, max_size)

    def withdraw(self, access: AccessSet) -> None:
        """Undo `enter`, as if it had written nothing."""
        self._writing.discard(access)
        self._pass_locks(self._open.pop(access).locks)

    def leave(self, access: AccessSet, linger: float = 0.0) -> None:
        standing = self._open.pop(access, None)
        if standing is None:
            return
        if access.group and self.groups:
            self.groups.abandon(access)
        if linger > 0 and access.writes:
            self._writing.add(access)
            asyncio.get_running_loop().call_later(linger, self._end_write, access)
        else:
            self._end_write(access)
        if access in self._pending:
            self._end_pending(access)
        _wake(standing, access.last_look)
        self._pass_locks(standing.locks, access.last_look)
        access.reads, access.last_look = set(), None
        self._forget_old_writes()

    def _end_pending(self, access: AccessSet) -> None:
        counts = self._pending_reads
        for token in self._pending.pop(access):
            others = counts.pop(token) - 1
            if others:
                counts[token] = others

    def _forget_old_writes(self) -> None:
        oldest = next(iter(self._open.values())).entered if self._open else self._count
        self._ended.forget_while(lambda write: write.number <= oldest)

    async def close(self) -> None:
        pass


def _was_written(
    log: WriteLog, counts: Callable[[EndedWrite], bool], is_other: Callable[[AccessSet], bool], tokens: Collection[str]
) -> bool:
    """`counts` is true of the writes that ended late enough."""
    if log.last_lost and counts(log.last_lost):
        return True
    writes = takewhile(counts, log.newest_first())
    return any(is_other(write.writer) and not write.tokens.isdisjoint(tokens) for write in writes)


def _is_other(asker: AccessSet, besides_group: bool, writer: AccessSet) -> bool:
    is_in_group = besides_group and asker.group_id is not None and writer.group_id == asker.group_id
    return writer is not asker and not is_in_group


def _wake(standing: _Standing, look: object = None) -> None:
    for waiter in standing.waiters:
        if not waiter.done():
            waiter.set_result(look)
    standing.waiters.clear()
