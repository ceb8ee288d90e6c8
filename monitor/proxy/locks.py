"""One request's standing among the others: its locks, and the write set and read set that reveal a conflict."""

import contextlib

from monitor.engine.questions import conflicts
from monitor.engine.questions.conflicts import AccessSet
from monitor.engine.questions.instance import InstanceKey
from monitor.language.unknown import Truth
from monitor.proxy.catalog import Catalog
from monitor.proxy.contract_check import ContractCheck
from monitor.proxy.matching import Matched
from monitor.store.interface import Store, StoreUnavailable

UNANSWERED_LINGER = 5.0
"""For how many seconds a write whose outcome nobody saw may still take effect."""


class LockScope:
    """What a request holds in the store, from before its first probe until its verdict."""

    def __init__(self, store: Store) -> None:
        self.read_lag = 0.0
        """How long a write to this path may take to show, by the `within` of the machines that it lies under."""
        self._store = store
        self._access = AccessSet()
        self._is_entered = self._is_pending = False

    async def acquire(self, catalog: Catalog, matched: Matched, checks: list[ContractCheck]) -> None:
        """Raises QueueTimeout."""
        unfollowed = self._add_path(catalog, matched, checks) if matched.is_write else ()
        for check in checks:
            self._add_call(check)
        if self._access.writes or any(check.reads_state for check in checks):
            await self._store.traffic.enter(self._access)
            self._is_entered = True
        for key in unfollowed:
            with contextlib.suppress(StoreUnavailable):
                await self._store.records.unsettle(key)

    def _add_path(self, catalog: Catalog, matched: Matched, checks: list[ContractCheck]) -> set[InstanceKey]:
        """Returns the instances whose records this write may outdate, since no check follows it there."""
        for path in matched.target.normalised:
            self._access.writes |= conflicts.written_by_path(matched.method, path)
        followed = [entity for check in checks for entity in check.judgement.endpoint.recorded_entities]
        unfollowed = set()
        for entity, key in catalog.instances.under(matched.target):
            self._access.writes.add(conflicts.instance_token(key))
            if entity.machine:
                self.read_lag = max(self.read_lag, entity.machine.lag)
            if entity.has_records and entity not in followed:
                unfollowed.add(key)
        return unfollowed

    def _add_call(self, check: ContractCheck) -> None:
        access, endpoint, observer = self._access, check.judgement.endpoint, check.judgement.context.observer
        access.reentrant |= endpoint.reentrant
        access.lagging |= endpoint.within > 0
        if endpoint.is_write:
            written = conflicts.written_by_contract(endpoint, observer)
            access.writes |= written
            access.writes |= conflicts.being_created(endpoint, observer)
            if endpoint.takes_lock:
                access.locks = sorted({*access.locks, *written, *conflicts.guarded_paths(endpoint, observer)})

    def cancel_write(self) -> None:
        """The call never reached the service."""
        self._access.writes = set()

    def add_what_reply_names(self, check: ContractCheck) -> None:
        """Only now is every instance known, and with them all that the check will read."""
        access, endpoint, context = self._access, check.judgement.endpoint, check.judgement.context
        if endpoint.is_write and endpoint.variables.need_reply and not context.reply_class.is_missing:
            access.writes -= conflicts.any_creation(endpoint)
            access.writes |= conflicts.written_by_contract(endpoint, context.observer)
        self._add_reads(check)

    def _add_reads(self, check: ContractCheck) -> None:
        self._access.reads |= conflicts.read_by_checks(check.judgement.endpoint, check.judgement.context.observer)

    async def mark_pending(self) -> None:
        """From here on, a write that would conflict with the checks waits a little for their verdict."""
        if self._is_entered:
            self._is_pending = True
            await self._store.traffic.mark_pending(self._access)

    async def conflict(self, check: ContractCheck) -> Truth:
        """Whether another write has changed, or may have changed, what the check read."""
        if not self._is_entered:
            return False
        if not self._is_pending:
            self._add_reads(check)
        if check.judgement.accepted_without_instance:  # it may just have been being created
            self._access.reads |= conflicts.any_creation(check.judgement.endpoint)
        return await self._store.traffic.conflict(self._access)

    def release(self, linger: float) -> None:
        if self._is_entered:
            self._store.traffic.leave(self._access, linger)
