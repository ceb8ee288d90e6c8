"""What happens to each request, from its head to the last count."""

from collections.abc import Sequence
from time import perf_counter

from monitor.proxy import matching
from monitor.proxy.catalog import Catalog
from monitor.proxy.driver import Services
from monitor.proxy.forwarding import Forwarding
from monitor.proxy.inspection import Inspection
from monitor.proxy.matching import Matched
from monitor.proxy.origins import Client, Network
from monitor.proxy.problems import RETRY_SOON, Problem
from monitor.telemetry.metrics import UNMATCHED, Outcome
from monitor.upstream.pool import Pool
from monitor.wire.limits import Limits
from monitor.wire.messages import OVERRIDES, Closed, Request, WireError
from monitor.wire.server import ClientConnection


class Proxy:
    def __init__(
        self,
        catalog: Catalog,
        services: Services,
        pool: Pool,
        limits: Limits,
        trusted: Sequence[Network],
        rewrite_host: bool,
    ) -> None:
        self.catalog = catalog
        self._services = services
        self._pool = pool
        self._limits = limits
        self._trusted = trusted
        self._own_host = pool.upstream.authority.encode() if rewrite_host else None

    async def handle(self, request: Request, connection: ClientConnection) -> None:
        began, catalog = perf_counter(), self.catalog
        trip = Forwarding(self._pool, self._limits, connection, request, self._services.now)
        matched = inspection = None
        outcome, overhead = Outcome.CLIENT_ERROR, 0.0
        try:
            if request.error:
                raise request.error
            matched = matching.match(catalog, request, self._pool.upstream.prefix)
            if matched.is_write or matched.query or not request.steering.keys().isdisjoint(OVERRIDES):
                await self._heed_overrides(catalog, request, matched, connection)
            client = connection.client = connection.client or Client.of(connection, self._trusted)
            forwarding = client.forwarding(request)
            if self._own_host:
                request.fields = [(n, self._own_host if n.lower() == b"host" else v) for n, v in request.fields]
            if matched.endpoints or matched.is_write or self._services.ties:
                inspection = Inspection(self._services, catalog, matched)
                if inspection.reads_request and not request.complete:
                    await connection.buffer(request, self._limits.inspect_limit)
                    began = perf_counter()
                if refusal := await inspection.admit(request, client.origin, forwarding):
                    outcome, overhead = Outcome.BLOCKED, perf_counter() - began
                    trip.writer.problem(refusal)
                    return
            overhead = perf_counter() - began
            outcome = await trip.run(
                forwarding, matched.is_write, inspection if inspection and inspection.is_checked else None
            )
        except WireError as error:
            outcome = self._answer_error(error, trip)
        except Exception as error:
            self._services.telemetry.fault(next((contract.name for contract in catalog.contracts), ""), error)
            trip.writer.problem(Problem(500, "The monitor failed; see the `internal_error` line in its log."))
        finally:
            if inspection:
                inspection.close(trip.unanswered)
            _count(catalog, matched, outcome, overhead + trip.held, trip.waited)

    async def _heed_overrides(
        self, catalog: Catalog, request: Request, matched: Matched, connection: ClientConnection
    ) -> None:
        form_read = matching.may_hide_override(catalog, request, matched)
        if form_read:
            await connection.buffer(request, self._limits.inspect_limit)
        matching.apply_overrides(catalog, request, matched, form_read)

    def _answer_error(self, error: WireError, trip: Forwarding) -> Outcome:
        if isinstance(error, Closed) and error.status == 400:
            trip.writer.hang_up()
            return Outcome.CLIENT_ERROR
        retry = [RETRY_SOON] if error.status == 503 else []
        trip.writer.problem(Problem(error.status, f"{error.detail[:1].upper()}{error.detail[1:]}.", fields=retry))
        if error.status not in (502, 504):
            return Outcome.CLIENT_ERROR
        partner = self._services.partner
        topic = {"status": error.status, **({"partner": partner} if partner else {})}
        detail = error.detail.replace("the service", f"the partner `{partner}`") if partner else error.detail
        self._services.telemetry.thinned.notice("upstream_error", topic, "warning", detail=detail)
        return Outcome.UPSTREAM_ERROR


def _count(catalog: Catalog, matched: Matched | None, outcome: Outcome, overhead: float, waited: float | None) -> None:
    if matched and matched.endpoints:
        homes = [(catalog.contracts[endpoint.contract].metrics, endpoint.name) for endpoint, _ in matched.endpoints]
    else:
        home = catalog.home_of(matched.path if matched else "")
        homes = [(home, UNMATCHED)] if home else []
    for metrics, operation in homes:
        metrics.requests[operation, outcome] += 1
        metrics.overhead.observe(overhead)
        if waited is not None:
            metrics.upstream_duration.observe(waited)
