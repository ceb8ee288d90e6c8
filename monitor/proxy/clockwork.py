"""The records of the instances that one exchange concerns: taken before the call, and put back after it."""

import contextlib
import secrets

from monitor.engine.case import Case
from monitor.engine.clocks import Record, as_of
from monitor.engine.timeline import Update, after_plain_write, lost_track
from monitor.model.endpoint import Subject
from monitor.proxy.catalog import Catalog
from monitor.proxy.driver import Services
from monitor.proxy.meeting import key_of
from monitor.store.interface import STORE_DOWN, Key, StoreUnavailable

# If the process dies during an exchange, its successor looks at the instance this long after.
_LOOK_IF_ABANDONED = 5.0


def kept_subjects(case: Case) -> list[Subject]:
    """Those whose record this endpoint keeps. To a machine without a transition here, a write is just a write."""
    moved = {part.subject for part in case.endpoint.parts if part.arcs}
    return [s for s in case.endpoint.subjects if s.is_timed and (s in moved or s.machine is None)]


class Clockwork:
    def __init__(self, services: Services, catalog: Catalog, case: Case, subjects: list[Subject]) -> None:
        self._services = services
        self._catalog = catalog
        self._case = case
        self._waiting = subjects
        self._stamp = secrets.token_hex(8)
        self._taken: dict[Subject, tuple[Key, Record]] = {}

    async def take(self) -> None:
        """Once before the call, and once before its reply leaves, for an instance that the reply names."""
        case, services = self._case, self._services
        for subject in [subject for subject in self._waiting if key_of(subject, case.variables)]:
            self._waiting.remove(subject)
            key, now = key_of(subject, case.variables), services.now()
            assert key
            needed = (
                {name for r in subject.machine.resources for name in r.template.variables} if subject.machine else ()
            )
            variables = {name: value for name, value in case.variables.items() if name in needed or name in subject.key}
            try:
                record = await services.store.records.take(key, variables, self._stamp, now + _LOOK_IF_ABANDONED)
            except StoreUnavailable:
                case.no_record = STORE_DOWN
            else:
                self._taken[subject] = key, record
                case.records[subject] = as_of(record, subject.machine, now)

    async def put(self, in_doubt: bool) -> None:
        """`in_doubt` says that the last look may not show the state in which this exchange left the instance."""
        services = self._services
        for subject, (key, record) in self._taken.items():
            with contextlib.suppress(StoreUnavailable):
                update = self._update(subject, record, in_doubt)
                if await services.store.records.put(key, self._stamp, update.record):
                    for report in update.reports:
                        services.telemetry.record(report)

    def _update(self, subject: Subject, record: Record, in_doubt: bool) -> Update:
        case = self._case
        if subject.machine is None:
            return after_plain_write(case, record)
        if in_doubt:
            return lost_track(record, self._services.now())
        return self._catalog.timelines[subject].after_call(case, record)
