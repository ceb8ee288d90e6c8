"""Probe each instance when its record falls due, with or without traffic."""

import asyncio
import contextlib
import secrets
from collections.abc import Callable, Mapping
from dataclasses import replace

from monitor.engine.probing import Observer
from monitor.engine.questions import conflicts
from monitor.engine.questions.conflicts import AccessSet
from monitor.engine.questions.instance import InstanceKey
from monitor.engine.questions.scope import HOST, header_variable, stored_headers
from monitor.engine.timeline import Timeline, Update
from monitor.engine.tracking.records import SOON, Record
from monitor.language.scope import no_exchange
from monitor.language.unknown import Reason, Unknown
from monitor.model.machine import KeySource
from monitor.proxy.catalog import Catalog, Enforced
from monitor.proxy.driver import Services
from monitor.proxy.generations import vetted
from monitor.store.interface import StoreUnavailable
from monitor.upstream.prober import Priority, ProbeContext
from monitor.wire.messages import header_lines

TICK = 0.1
BATCH_SIZE = 16
_SCOPE_NEEDS_CALLER = Unknown(Reason.INSTANCE_UNKNOWN, "the `scope` is a credential, which no probe for a deadline has")


class DeadlineWatcher:
    """The background task that leases due records from the store, and has their timelines judge them."""

    def __init__(self, services: Services, catalog: Callable[[], Catalog]) -> None:
        self._services = services
        self._catalog = catalog

    async def run(self) -> None:
        while True:
            if not await self.sweep():
                await asyncio.sleep(TICK)

    async def sweep(self) -> bool:
        """Returns whether more may be due already."""
        catalog, services = self._catalog(), self._services
        more = False
        for entity, timeline in catalog.timelines.items():
            enforced = catalog.contracts[entity.contract]
            token, now = secrets.token_hex(8), services.now()
            # Long enough for a round of probes that has to queue; if this process dies, another takes over then.
            until = now + 2 * entity.contract.probes.timeout + 3
            with contextlib.suppress(StoreUnavailable):
                due = await services.store.records.lease(entity.id, now, until, token, BATCH_SIZE)
                await asyncio.gather(*(self._attend(enforced, timeline, key, token, record) for key, record in due))
                more |= len(due) == BATCH_SIZE
        return more

    async def _attend(
        self, enforced: Enforced, timeline: Timeline, key: InstanceKey, token: str, record: Record
    ) -> None:
        try:
            await self._services.put_record(key, token, await self._probe(enforced, timeline, key, record))
        except StoreUnavailable:
            pass  # the lease runs out, and the record falls due again
        except Exception as error:
            self._services.telemetry.fault(enforced.derived.contract.name, error)

    async def _probe(self, enforced: Enforced, timeline: Timeline, key: InstanceKey, record: Record) -> Update:
        services, traffic = self._services, self._services.store.traffic
        catalog, entity = self._catalog(), timeline.entity
        record = await vetted(services, catalog, entity, record)
        scope = stored_headers(entity.contract, record.variables)
        if len(scope) < len(entity.contract.scope):
            return timeline.abandon(record, _SCOPE_NEEDS_CALLER, services.now())
        probe_context = _without_caller(enforced, scope, record.variables.get(header_variable(HOST), ""))
        observer = Observer(no_exchange, record.variables, services.now())
        reads = conflicts.read_by_probes(timeline.machine.resources, (), observer)
        reads |= conflicts.keys_read(entity.key[-1:], record.variables) | catalog.touches.reaching(entity)
        access = AccessSet(reads=reads | {conflicts.instance_token(key), conflicts.ANYTHING})
        await traffic.enter(access)
        try:
            update = await services.drive(timeline.probe(record, observer), probe_context, Priority.BACKGROUND)
            if await traffic.conflict(access) is False:
                return update
            return Update(replace(record, due=services.now() + SOON))
        finally:
            traffic.leave(access)
            if services.recorder and probe_context.taken:
                first, *others = probe_context.taken
                services.recorder.add(replace(first, probes=others), enforced.probe_headers.secrets)


def _without_caller(enforced: Enforced, scope: Mapping[KeySource, str], host: str) -> ProbeContext:
    """Such probes carry only `probes.headers`, and the headers that say whose instance it is."""
    headers = {source.name: value for source, value in scope.items() if source.name.lower() != "host"}
    fields = [(name.encode(), value.encode("latin-1")) for name, value in (headers | {"Host": host}).items() if value]
    forwarded = [(b"X-Forwarded-Host", host.encode("latin-1"))] if host else []
    return enforced.probe_context(fields, header_lines(forwarded))
