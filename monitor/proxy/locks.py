"""One request's standing among the others: its locks, and the write set and read set that reveal a conflict."""

import asyncio
import contextlib

from monitor.engine.probing import Hold, Pause, existence
from monitor.engine.questions import conflicts
from monitor.engine.questions.conflicts import (
    HOLD,
    HOLD_ONCE,
    LOCK_ON_STATE,
    SHOWING,
    AccessSet,
    Inquiry,
    Narrowing,
    marked,
)
from monitor.engine.races.verdict import MAX_CALLS
from monitor.language.unknown import Truth
from monitor.proxy.catalog import Catalog
from monitor.proxy.contract_check import ContractCheck
from monitor.proxy.footprint import Footprint
from monitor.proxy.shared_probes import Look
from monitor.store.interface import Departure, Store, StoreUnavailable

PAUSE_IF_AWAITED = 0.05
"""How often a check probes while a write waits for the state to move."""


class LockScope:
    """What a request holds in the store, from before its first probe until its verdict."""

    def __init__(self, store: Store, catalog: Catalog) -> None:
        self._store = store
        self._catalog = catalog
        self._access = AccessSet()
        self._is_entered = False
        self._holds: dict[ContractCheck, Hold] = {}
        self._hold = Hold.ALL_WRITES
        self.grouped_check: ContractCheck | None = None
        """The one by whose instance the write has joined those that it overlaps with."""

    async def acquire(self, footprint: Footprint | None, checks: list[ContractCheck]) -> None:
        """A read has no footprint. Raises QueueTimeout."""
        access = self._access
        if footprint:
            access.writes |= footprint.tokens
            access.waits_once_for = frozenset(marked(HOLD_ONCE, footprint.touch_tokens))
            access.shows_within = self._catalog.lag if footprint.may_go_unseen else 0.0
        for check in checks:
            self._add_call(check)
        if access.writes and self._catalog.lag:
            self._heed_lagging_writes(checks)
        self._join_group(checks)
        if any(check.endpoint.reentrant for check in checks):
            access.spare_locks = frozenset(access.locks)
        if access.writes or any(check.reads_state for check in checks):
            self._say_what_is_taken_next(checks)
            await self._store.traffic.enter(access)
            self._is_entered = True
        if access.lagging and access.writes:
            await self._heed_stale_baseline(checks)
        if footprint and footprint.unfollowed:
            with contextlib.suppress(StoreUnavailable):
                await self._store.records.unsettle(*footprint.unfollowed)

    def _say_what_is_taken_next(self, checks: list[ContractCheck]) -> None:
        if self._store.is_shared:
            self._access.takes = [take for check in checks for take in check.records_to_take()]

    def _add_call(self, check: ContractCheck) -> None:
        access, endpoint, observer = self._access, check.endpoint, check.judgement.context.observer
        access.lagging |= endpoint.within > 0
        if endpoint.is_write:
            written = conflicts.written_by_contract(endpoint, observer)
            access.writes |= written
            access.writes |= conflicts.being_created(endpoint, observer)
            if endpoint.takes_lock:
                access.locks = sorted({*access.locks, *written, *conflicts.guarded_paths(endpoint, observer)})

    def _heed_lagging_writes(self, checks: list[ContractCheck]) -> None:
        """A write with a precondition waits until those before it show. One with `within` makes the next wait."""
        access = self._access
        on_state = marked(LOCK_ON_STATE, access.locks)
        if any(check.endpoint.asks_of_state for check in checks):
            access.waits_for = frozenset(marked(HOLD, access.writes))
        elif access.lagging:
            access.spare_locks = frozenset(on_state)
        else:
            return
        # They sort first, so a write that waits for one holds no lock that others need.
        access.locks = sorted({*on_state, *access.locks})

    async def _heed_stale_baseline(self, checks: list[ContractCheck]) -> None:
        """While an earlier deposit has yet to show, its effect can be taken for this one's, which then goes unseen."""
        access = self._access
        reads = {token for check in checks for token in self._reads_of(check)}
        if await self._store.traffic.conflict(access, Inquiry(reads)) is True:
            access.shows_within = self._catalog.lag
            for check in checks:
                access.writes |= conflicts.keys_read_by_checks(check.endpoint, check.judgement.context.observer)

    def _join_group(self, checks: list[ContractCheck]) -> None:
        """A write that holds its lock until its verdict overlaps with no other that is checked alike."""
        for check in checks:
            endpoint, context = check.endpoint, check.judgement.context
            if endpoint.access.can_race and (not endpoint.takes_lock or self._catalog.lag):
                caller = "" if endpoint.entities else context.caller_hash
                self._access.group = conflicts.group_token(endpoint, context.observer, caller)
                self.grouped_check = check if self._access.group else None
                return

    async def depart_if_alone(self) -> bool:
        return await self._store.traffic.depart_if_alone(self._access)

    async def depart(self, record: str) -> Departure:
        return await self._store.traffic.depart(self._access, record, MAX_CALLS)

    def cancel_write(self) -> None:
        """The call never reached the service."""
        self._access.writes = set()

    def add_what_reply_names(self, check: ContractCheck) -> None:
        """Only now is every instance known, and with them all that the check will read."""
        access, endpoint, context = self._access, check.endpoint, check.judgement.context
        if endpoint.is_write and endpoint.variables.need_reply and not context.reply_class.is_missing:
            access.writes -= conflicts.any_creation(endpoint)
            access.writes |= conflicts.written_by_contract(endpoint, context.observer)
        elif endpoint.access.may_write_elsewhere:
            access.writes |= conflicts.written_by_contract(endpoint, context.observer)
        access.reads |= conflicts.read_by_checks(endpoint, context.observer)
        access.reads |= marked(HOLD_ONCE, self._catalog.touches.read_by(endpoint))
        self._holds[check] = Hold.ALL_WRITES

    async def mark_pending(self, checks: list[ContractCheck]) -> None:
        """From here on, a write that would conflict with the checks waits a little for their verdict."""
        if self._is_entered:
            self._say_what_is_taken_next(checks)
            await self._store.traffic.mark_pending(self._access)

    # While a check waits out `within`

    async def pause(self, check: ContractCheck, pause: Pause) -> None:
        self._holds[check] = pause.hold
        hold = max(self._holds.values())
        if self._is_entered and hold < self._hold:
            self._hold = hold
            await self._store.traffic.narrow(self._access, self._narrowing(hold))
        if not self._is_entered or pause.hold is not Hold.GUARDED_WRITES:
            await asyncio.sleep(pause.seconds)
            return
        left = pause.seconds
        while left > 0:
            await asyncio.sleep(min(left, PAUSE_IF_AWAITED))
            left = 0 if self.is_awaited else left - PAUSE_IF_AWAITED

    @property
    def is_awaited(self) -> bool:
        return self._is_entered and self._store.traffic.is_awaited(self._access)

    def note_judged(self, check: ContractCheck) -> None:
        self._holds[check] = Hold.NO_WRITES

    def _narrowing(self, hold: Hold) -> Narrowing:
        access = self._access
        if hold is Hold.NO_WRITES:
            return Narrowing([], frozenset(), marked(SHOWING, access.writes))
        on_state = [lock for lock in access.locks if lock.startswith(LOCK_ON_STATE)]
        return Narrowing(on_state, frozenset(marked(HOLD, access.reads)), access.writes)

    # The last look of one check as the first of the next

    async def offer_last_looks(self, checks: list[ContractCheck]) -> None:
        """Not where reads lag, or where another replica could write between the two."""
        if self._store.is_shared or self._catalog.lag:
            return
        looks = [look for check in checks if (look := check.last_look()) and await self.conflict(check) is False]
        if looks:
            replies = {key: reply for look in looks for key, reply in look.replies.items()}
            self._access.last_look = Look(
                min(each.started for each in looks), max(each.ended for each in looks), replies
            )

    def take_earlier_look(self) -> Look | None:
        look, self._access.earlier_look = self._access.earlier_look, None
        return look if isinstance(look, Look) else None

    # Who else wrote?

    async def conflict(self, check: ContractCheck, besides_group: bool = False) -> Truth:
        """Whether another write has changed, or may have changed, what the check read."""
        if not self._is_entered:
            return False
        reads = self._reads_of(check) | self._broad_reads_of(check)
        if check.judgement.accepted_without_instance:  # it may just have been being created
            reads |= conflicts.creations_by_others(check.endpoint)
        return await self._store.traffic.conflict(self._access, Inquiry(reads, besides_group=besides_group))

    async def follows_lagging_write(self, check: ContractCheck, besides_group: bool = False) -> Truth:
        """Whether the probes before the call may have missed what an earlier write did."""
        if not (self._is_entered and self._catalog.lag):
            return False
        still_showing = marked(SHOWING, self._reads_of(check))
        inquiry = Inquiry(still_showing, self._unseen_reads_of(check), check.endpoint.access.lag, besides_group)
        return await self._store.traffic.conflict(self._access, inquiry)

    async def follows_unseen_write(self, check: ContractCheck, lookback: float) -> bool:
        """Whether a write that no check waited for ended less than `lookback` seconds before this one entered."""
        if not self._is_entered:
            return False
        inquiry = Inquiry(recent=self._unseen_reads_of(check), lookback=lookback)
        return await self._store.traffic.conflict(self._access, inquiry) is True

    def _reads_of(self, check: ContractCheck) -> set[str]:
        return conflicts.read_by_checks(check.endpoint, check.judgement.context.observer)

    def _unseen_reads_of(self, check: ContractCheck) -> set[str]:
        context = check.judgement.context
        tokens = conflicts.keys_read_by_checks(check.endpoint, context.observer) | {conflicts.ANYTHING}
        exists = existence(context.before)
        if not any(exists.values()):
            tokens |= conflicts.unlisted_creations(exists, context.observer)
        return tokens | self._catalog.touches.read_by(check.endpoint)

    def _broad_reads_of(self, check: ContractCheck) -> set[str]:
        """`touches`, and the other instances that the probed resources belong to."""
        endpoint, catalog = check.endpoint, self._catalog
        owners = conflicts.owners_of_probes(endpoint, check.judgement.context.observer, catalog.instances)
        return {conflicts.ANYTHING} | catalog.touches.read_by(endpoint) | owners

    def release(self, linger: float) -> None:
        if self._is_entered:
            self._store.traffic.leave(self._access, linger)
