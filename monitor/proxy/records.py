"""The records of the instances that one exchange concerns: taken before the call, and put back after it."""

import contextlib
import secrets
from collections.abc import Iterator
from dataclasses import replace

from monitor.engine import record_updates
from monitor.engine.judgement import Judgement
from monitor.engine.questions.conflicts import Take
from monitor.engine.questions.instance import InstanceKey, key_of
from monitor.engine.questions.scope import HOST, SCOPE, header_variable
from monitor.engine.reports import is_credential
from monitor.engine.timeline import Update
from monitor.engine.tracking.memory import recalled
from monitor.engine.tracking.records import Record, as_of, lost_track
from monitor.model.entities import EntityType
from monitor.proxy.catalog import Catalog
from monitor.proxy.driver import Services
from monitor.proxy.generations import generation_key, vetted
from monitor.store.interface import STORE_DOWN, StoreUnavailable

# If the process dies during an exchange, its successor probes the instance this many seconds later.
PROBE_IF_ABANDONED = 5.0
MAX_HOST_LENGTH = 260


class RecordScope:
    """Holds records under one fencing token, so that of two overlapping exchanges only the later stores its result."""

    def __init__(self, services: Services, catalog: Catalog, judgement: Judgement) -> None:
        self._services = services
        self._catalog = catalog
        self._judgement = judgement
        self._context = judgement.context
        self._waiting = list(judgement.endpoint.recorded_entities)
        """Those whose key is not known yet."""
        self._token = secrets.token_hex(8)
        self._taken: dict[EntityType, tuple[InstanceKey, Record]] = {}

    async def take(self) -> None:
        """Once before the call, and once before its reply leaves, for an instance that the reply names."""
        for entity in list(self._waiting):
            if key := key_of(entity, self._context.variables):
                self._waiting.remove(entity)
                try:
                    await self._take(entity, key)
                except StoreUnavailable:
                    self._context.clocks.without_record = STORE_DOWN

    def to_take(self) -> Iterator[Take]:
        """What the next `take` will ask of the store."""
        for entity in self._waiting:
            if not self._only_reads(entity) and (key := key_of(entity, self._context.variables)):
                yield Take(
                    key, self._variables_to_keep(entity), self._token, PROBE_IF_ABANDONED, generation_key(entity)
                )

    async def _take(self, entity: EntityType, key: InstanceKey) -> None:
        context, machine, now = self._context, entity.machine, self._services.now()
        variables = self._variables_to_keep(entity)
        if self._only_reads(entity):
            record = await self._services.store.records.peek(key) or Record(variables)
        else:
            record = await self._take_exclusively(key, variables)
        record = await vetted(self._services, self._catalog, entity, record)
        self._taken[entity] = key, record
        context.clocks.records[entity] = as_of(record, machine, now)
        if machine and machine.remembers and not context.forwarded:
            context.recall(recalled(machine, record, now))

    def _variables_to_keep(self, entity: EntityType) -> dict[str, str]:
        """All that it takes to probe the instance without a call. That never includes a credential."""
        context = self._context
        variables = {name: value for name, value in context.variables.items() if name in entity.variables | {SCOPE}}
        timeline = self._catalog.timelines.get(entity)
        if timeline and timeline.deadlines:
            host = context.exchange.call.message.headers.get("host", "")
            if 0 < len(host) <= MAX_HOST_LENGTH:
                variables[header_variable(HOST)] = host
            for source, value in context.scope.items():
                if source.kind == "header" and not is_credential(source, context.settings.masker):
                    variables[header_variable(source)] = value
        return variables

    async def _take_exclusively(self, key: InstanceKey, variables: dict[str, str]) -> Record:
        services = self._services
        return await services.store.records.take(key, variables, self._token, services.now() + PROBE_IF_ABANDONED)

    def _only_reads(self, entity: EntityType) -> bool:
        """A read of remembered state leaves the record in the store, so that it does not unsettle other reads."""
        endpoint = self._judgement.endpoint
        if endpoint.is_write or entity.machine is None or not entity.machine.remembers:
            return False
        return not any(arc.sources != arc.targets or arc.transition.effects for arc in endpoint.binding_of(entity).arcs)

    async def put(self, in_doubt: bool, broke_state: bool) -> None:
        """`in_doubt` says that the last snapshot may not show the state in which the call left the instance."""
        services = self._services
        for entity, (key, record) in self._taken.items():
            with contextlib.suppress(StoreUnavailable):
                update = self._update(entity, record, in_doubt, broke_state)
                if self._only_reads(entity):
                    has_learned = update.record is not None and update.record.memory != record.memory
                    if in_doubt or not (has_learned or broke_state):
                        continue
                    update = await self._take_after_read(entity, key, record, update)
                await services.put_record(key, self._token, update)

    async def _take_after_read(self, entity: EntityType, key: InstanceKey, seen: Record, update: Update) -> Update:
        """What a read has learned holds only if nobody has changed the record since."""
        current = await self._take_exclusively(key, seen.variables)
        current = await vetted(self._services, self._catalog, entity, current)
        return update if replace(current, due=None) == replace(seen, due=None) else Update(None)

    def _update(self, entity: EntityType, record: Record, in_doubt: bool, broke_state: bool) -> Update:
        context, assessment = self._context, self._judgement.assessment
        if entity.machine is None:
            return Update(record_updates.without_machine(context, record))
        if entity.machine.remembers:
            if in_doubt or broke_state:
                return Update(None)  # the monitor and the service may have parted ways
            return Update(record_updates.with_memory(context, assessment, context.endpoint.binding_of(entity), record))
        if in_doubt:
            return Update(lost_track(record, self._services.now()))
        return self._catalog.timelines[entity].after_call(context, assessment, record)
