"""The records of the instances that one exchange concerns: taken before the call, and put back after it."""

import contextlib
import secrets
from dataclasses import replace

from monitor.engine import remembering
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
    endpoint = case.endpoint
    kept = {part.subject for part in endpoint.parts if part.arcs or (part.machine.remembers and not endpoint.is_write)}
    return [
        subject for subject in endpoint.subjects if subject.has_records and (subject in kept or not subject.machine)
    ]


def _only_reads(case: Case, subject: Subject) -> bool:
    arcs = (arc for part in case.endpoint.parts if part.subject is subject for arc in part.arcs)
    changes = case.endpoint.is_write or any(arc.sources != arc.targets or arc.transition.effects for arc in arcs)
    return not changes and subject.machine is not None and subject.machine.remembers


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
                if _only_reads(case, subject):
                    record = await services.store.records.peek(key) or Record(variables)
                else:
                    record = await self._take(key, variables)
            except StoreUnavailable:
                case.no_record = STORE_DOWN
            else:
                self._taken[subject] = key, record
                case.records[subject] = as_of(record, subject.machine, now)
                if subject.machine and subject.machine.remembers and not case.forwarded:
                    case.observer.memory |= remembering.recalled(subject.machine, record, now)

    async def _take(self, key: Key, variables: dict[str, str]) -> Record:
        services = self._services
        return await services.store.records.take(key, variables, self._stamp, services.now() + _LOOK_IF_ABANDONED)

    async def put(self, in_doubt: bool, blames_service: bool) -> None:
        """`in_doubt` says that the last look may not show the state in which this exchange left the instance."""
        services = self._services
        for subject, (key, record) in self._taken.items():
            with contextlib.suppress(StoreUnavailable):
                update: Update | None
                update = self._update(subject, record, in_doubt, blames_service)
                if _only_reads(self._case, subject):
                    update = await self._after_read(key, record, update, in_doubt, blames_service)
                if update and await services.store.records.put(key, self._stamp, update.record):
                    for report in update.reports:
                        services.telemetry.record(report)

    async def _after_read(self, key: Key, seen: Record, update: Update, in_doubt: bool, blamed: bool) -> Update | None:
        """A read takes the record only if it has learned something, or shown it to be wrong."""
        learned = update.record is not None and update.record.memory != seen.memory
        if in_doubt or not (learned or blamed):
            return None
        current = await self._take(key, seen.variables)
        return update if replace(current, due=None) == replace(seen, due=None) else Update(None)

    def _update(self, subject: Subject, record: Record, in_doubt: bool, blames_service: bool) -> Update:
        case = self._case
        if subject.machine is None:
            return after_plain_write(case, record)
        if subject.machine.remembers:
            return Update(remembering.after_call(case, subject, record, parted=in_doubt or blames_service))
        if in_doubt:
            return lost_track(record, self._services.now())
        return self._catalog.timelines[subject].after_call(case, record)
