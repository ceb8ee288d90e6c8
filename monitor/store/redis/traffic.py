"""Locks and pending checks across replicas. Each replica sorts out its own traffic first, which needs no Redis."""

import asyncio
import contextlib
import random
import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from hashlib import blake2b

from monitor.engine.questions.conflicts import LOCK_ON_STATE, VALUE, AccessSet, Inquiry, Narrowing, Take
from monitor.language.unknown import Truth
from monitor.store.interface import STORE_DOWN, Departure, QueueTimeout, StoreLimits, StoreUnavailable
from monitor.store.local_traffic import MAX_LOOKBACK, LocalTraffic
from monitor.store.redis.link import Link
from monitor.store.redis.records import RedisRecords, Row

_FIRST_PAUSE = 0.002
MAX_PAUSE = 0.025


@dataclass
class _Shared:
    id: str
    writing: bool = True
    pending: frozenset[str] = frozenset()
    narrowing: Narrowing | None = None
    group: str = ""
    """Its token, until the write has left it."""
    takes: tuple[Take, ...] = ()


def _hashed(tokens: Iterable[str]) -> list[str]:
    """Paths can be long, and can hold secrets."""
    return [blake2b(each.encode(errors="surrogatepass"), digest_size=_hash_size(each)).hexdigest() for each in tokens]


def _hash_size(token: str) -> int:
    """An unlisted write can bring hundreds of new values. They share 65,536 keys, at the risk of a false conflict."""
    return 2 if token.startswith(VALUE) else 10


class RedisTraffic:
    """The `Traffic` of all replicas that share one Redis."""

    def __init__(self, link: Link, local: LocalTraffic, records: RedisRecords, limits: StoreLimits) -> None:
        self._link = link
        self._records = records
        self._local = local
        local.groups = None
        self._limits = limits
        self._lease = int(limits.lease * 1000)
        self._shared: dict[AccessSet, _Shared] = {}
        self._leaving: set[asyncio.Task[None]] = set()
        self._renewing = asyncio.create_task(self._renew())

    async def enter(self, access: AccessSet) -> None:
        loop = asyncio.get_running_loop()
        if access.waits_once_for:
            with contextlib.suppress(StoreUnavailable):
                await self._let_present_checks_finish(_hashed(access.waits_once_for))
            access.waits_once_for = frozenset()
        deadline = loop.time() + self._limits.queue_timeout
        while not await self._try_to_enter(access, deadline):
            await asyncio.sleep(MAX_PAUSE * random.uniform(0.5, 1))

    async def _let_present_checks_finish(self, tokens: list[str]) -> None:
        loop = asyncio.get_running_loop()
        deadline, pause = loop.time() + self._limits.settle_timeout, _FIRST_PAUSE
        pending = set(await self._link.call("pending_checks", tokens=tokens))
        while pending and loop.time() < deadline:
            await asyncio.sleep(pause)
            pause = min(2 * pause, MAX_PAUSE)
            pending.intersection_update(await self._link.call("pending_checks", tokens=tokens))

    async def _try_to_enter(self, access: AccessSet, deadline: float) -> bool:
        """A write that must wait for an earlier one to show steps back, or it would block this replica's others."""
        await self._local.enter(access)
        try:
            shared = await self._enter_shared(access, deadline)
        except StoreUnavailable:
            return True
        except BaseException:
            self._local.withdraw(access)
            raise
        if shared is None:
            self._local.withdraw(access)
            return False
        self._shared[access] = shared
        return True

    async def _enter_shared(self, access: AccessSet, deadline: float) -> _Shared | None:
        loop = asyncio.get_running_loop()
        shared, pause, settle_time = _Shared(secrets.token_hex(8)), _FIRST_PAUSE, self._limits.settle_timeout
        shared.group = _hashed([access.group])[0] if access.group else ""
        tokens: dict[str, object] = {
            "writes": _hashed(access.writes),
            "locks": _hashed(access.locks),
            "is_spare": [lock in access.spare_locks for lock in access.locks],
            "group": shared.group,
            "is_on_state": [lock.startswith(LOCK_ON_STATE) for lock in access.locks],
        }
        awaited = _hashed(access.writes | access.waits_for)
        while True:
            asked = loop.time()
            waits_for = awaited if settle_time > 0 else []
            tokens["takes"] = self._records.arguments_of(access.takes)
            answer = await self._link.call("enter", id=shared.id, lease=self._lease, waits_for=waits_for, **tokens)
            if isinstance(answer, list):
                shared.id, rows = answer
                self._keep_taken(access, shared, rows)
                access.group_id = shared.id.partition("@")[2] or None
                return shared
            if answer != "pending" and loop.time() >= deadline:
                raise QueueTimeout
            if answer == "held":
                return None
            await asyncio.sleep(pause * random.uniform(0.5, 1))
            pause = min(2 * pause, MAX_PAUSE)
            settle_time -= loop.time() - asked if answer == "pending" else 0

    async def mark_pending(self, access: AccessSet) -> None:
        await self._local.mark_pending(access)
        if shared := self._shared.get(access):
            shared.writing, shared.pending = access.lagging, frozenset(access.reads)
            tokens = {"writes": _hashed(access.writes), "reads": _hashed(access.reads)}
            more = {"lagging": access.lagging, "takes": self._records.arguments_of(access.takes)}
            with contextlib.suppress(StoreUnavailable):
                rows = await self._link.call("mark_pending", id=shared.id, lease=self._lease, **tokens, **more)
                self._keep_taken(access, shared, rows)

    def _keep_taken(self, access: AccessSet, shared: _Shared, rows: list[list[Row]]) -> None:
        self._records.keep_taken(access.takes, rows)
        shared.takes = (*shared.takes, *access.takes)

    async def narrow(self, access: AccessSet, narrowing: Narrowing) -> None:
        """Redis first, as in leaving."""
        if shared := self._shared.get(access):
            tokens = {
                "locks": _hashed(lock for lock in access.locks if lock not in narrowing.locks),
                "no_longer_pending": _hashed(shared.pending - narrowing.pending),
                "pending": _hashed(narrowing.pending),
                "ended": _hashed(access.writes - narrowing.writes),
                "begun": _hashed(narrowing.writes - access.writes),
            }
            shared.pending, shared.narrowing = narrowing.pending, narrowing
            with contextlib.suppress(StoreUnavailable):
                await self._link.call("narrow", id=shared.id, lease=self._lease, **tokens)
        await self._local.narrow(access, narrowing)

    def is_awaited(self, access: AccessSet) -> bool:
        return self._local.is_awaited(access)

    async def conflict(self, access: AccessSet, inquiry: Inquiry | None = None) -> Truth:
        inquiry = inquiry or Inquiry(access.reads)
        if await self._local.conflict(access, inquiry) is True:
            return True
        if access not in self._shared:
            return STORE_DOWN
        question = {
            "reads": _hashed(inquiry.since_entry),
            "recent": _hashed(inquiry.recent),
            "lookback": min(inquiry.lookback, MAX_LOOKBACK) * 1000,
            "besides_group": inquiry.besides_group,
        }
        try:
            answer = await self._link.call("conflict", id=self._shared[access].id, **question)
        except StoreUnavailable:
            return STORE_DOWN
        return {"none": False, "conflict": True}.get(answer, STORE_DOWN)

    async def depart_if_alone(self, access: AccessSet) -> bool:
        shared = self._shared.get(access)
        if shared is None or not shared.group:
            return True
        with contextlib.suppress(StoreUnavailable):
            if not await self._link.call("depart_if_alone", id=shared.id, group=shared.group):
                return False
            shared.group = ""
        return True

    async def depart(self, access: AccessSet, record: str, max_size: int) -> Departure:
        shared = self._shared[access]
        try:
            answer = await self._link.call("depart", id=shared.id, group=shared.group, record=record, max_size=max_size)
        except StoreUnavailable:
            return Departure(is_last=False, is_whole=False)
        shared.group = ""
        is_last, is_too_large, is_whole, records = answer
        return Departure(bool(is_last), bool(is_too_large), bool(is_whole), records)

    def _held(self, access: AccessSet, shared: _Shared) -> dict[str, object]:
        writes = shared.narrowing.writes if shared.narrowing else access.writes
        return {
            "id": shared.id,
            "group": shared.group,
            "has_written": bool(access.writes),
            "locks": _hashed(access.locks),
            "writes": _hashed(writes if shared.writing else ()),
            "reads": _hashed(shared.pending),
        }

    def leave(self, access: AccessSet, linger: float = 0.0) -> None:
        shared = self._shared.pop(access, None)
        if shared is None:
            self._local.leave(access, linger)
            return
        self._records.forget_taken(shared.takes)
        shared.writing = shared.writing or linger > 0
        task = asyncio.create_task(self._leave_shared(access, self._held(access, shared), linger))
        self._leaving.add(task)
        task.add_done_callback(self._leaving.discard)

    async def _leave_shared(self, access: AccessSet, held: dict[str, object], linger: float) -> None:
        """Redis first, or the next in this replica's queue would find the lock taken and have to poll."""
        try:
            with contextlib.suppress(StoreUnavailable):
                await self._link.call("leave", linger=linger * 1000, **held)
        finally:
            self._local.leave(access, linger)

    async def _renew(self) -> None:
        while True:
            await asyncio.sleep(self._limits.lease / 3)
            accesses = [self._held(access, shared) for access, shared in self._shared.items()]
            if accesses:
                with contextlib.suppress(StoreUnavailable):
                    await self._link.call("renew", accesses=accesses, lease=self._lease)

    async def close(self) -> None:
        self._renewing.cancel()
        await asyncio.gather(*self._leaving, return_exceptions=True)
