"""Look at each instance when its record falls due, with or without traffic."""

import asyncio
import contextlib
import secrets
from collections.abc import Callable
from dataclasses import replace

from monitor.engine.clocks import Record
from monitor.engine.looking import Observer
from monitor.engine.timeline import SOON, Timeline, Update
from monitor.proxy import meeting
from monitor.proxy.catalog import Catalog, Enforced
from monitor.proxy.driver import Services
from monitor.store.interface import Claim, Key, StoreUnavailable
from monitor.upstream.prober import Errand, Urgency

TICK = 0.1
_AT_ONCE = 16


class DeadlineWatcher:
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
        for subject, timeline in catalog.timelines.items():
            enforced = catalog.contracts[subject.contract]
            stamp, now = secrets.token_hex(8), services.now()
            # Long enough for a round of probes that has to queue; if this process dies, another takes over then.
            until = now + 2 * subject.contract.probes.timeout + 3
            with contextlib.suppress(StoreUnavailable):
                due = await services.store.records.lease(meeting.subject_id(subject), now, until, stamp, _AT_ONCE)
                await asyncio.gather(*(self._attend(enforced, timeline, key, stamp, record) for key, record in due))
                more |= len(due) == _AT_ONCE
        return more

    async def _attend(self, enforced: Enforced, timeline: Timeline, key: Key, stamp: str, record: Record) -> None:
        services = self._services
        try:
            update = await self._look(enforced, timeline, key, record)
            if await services.store.records.put(key, stamp, update.record):
                for report in update.reports:
                    services.telemetry.record(report)
        except StoreUnavailable:
            pass
        except Exception as error:
            services.telemetry.fault(enforced.derived.contract.name, error)

    async def _look(self, enforced: Enforced, timeline: Timeline, key: Key, record: Record) -> Update:
        services, traffic = self._services, self._services.store.traffic
        # No caller is involved, so these probes carry `probes.headers` alone.
        headers = enforced.probe_headers.for_caller([], b"")
        errand = Errand(headers, enforced.derived.contract.probes.timeout, enforced.metrics.probed)
        claim = Claim(set(), {meeting.instance_token(key)})
        observer = Observer(lambda name: None, record.variables, {}, services.now())
        meeting.watch(claim, timeline.machine.resources, frozenset(), observer)
        await traffic.enter(claim)
        try:
            update = await services.drive(timeline.look(record, observer), errand, Urgency.PATIENT)
            if await traffic.disturbance(claim) is None:
                return update
            return Update(replace(record, due=services.now() + SOON))
        finally:
            traffic.leave(claim)
