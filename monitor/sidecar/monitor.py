"""A running monitor: its two ports, its background work, and its orderly end."""

import asyncio
import errno
import os
import ssl
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from types import TracebackType
from typing import Self

from aiohttp import web

from monitor import __version__
from monitor.admin.app import Admin, Learning, Situation
from monitor.formats import load_contracts
from monitor.language.unknown import Unknown
from monitor.proxy.correlation import TraceCorrelator
from monitor.proxy.deadlines import DeadlineWatcher
from monitor.proxy.driver import Services
from monitor.proxy.forwarding import ForwardingSetup
from monitor.proxy.handler import Proxy
from monitor.proxy.probe_budget import ProbeBudget
from monitor.proxy.recent import RecentTraffic
from monitor.recording.recorder import Sink
from monitor.sidecar.assembly import enforce, prepare
from monitor.sidecar.following import begin_following
from monitor.sidecar.listening import start_server, start_site
from monitor.sidecar.options import Address, Options, Partner, StartupError, TlsOptions
from monitor.sidecar.recording import run_of, start_recorder
from monitor.sidecar.reloading import Reloader, fingerprint
from monitor.sidecar.tls import listener_context, upstream_tls
from monitor.sidecar.tracing import export_spans
from monitor.store import open_store
from monitor.store.interface import Store, StoreError
from monitor.telemetry import Telemetry
from monitor.upstream.address import Upstream, UpstreamTls
from monitor.upstream.careful_prober import CarefulProber
from monitor.upstream.pool import Pool
from monitor.upstream.prober import Prober
from monitor.wire.buffers import BufferBudget
from monitor.wire.messages import Request
from monitor.wire.server import ClientConnection
from monitor.wire.tls import TlsLayer

_Handle = Callable[[Request, ClientConnection], Coroutine[object, object, None]]
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


class Monitor:
    """Serves while it is entered. Entering raises ContractError or StartupError."""

    listen: Address
    admin: Address
    proxy: Proxy
    services: Services
    reloader: Reloader

    def __init__(self, options: Options, telemetry: Telemetry, sinks: Sequence[Sink] = ()) -> None:
        """`sinks` get all traffic, as the file of --record does."""
        self.options = options
        self.telemetry = telemetry
        self.is_ready = False
        self.learning: Learning | None = None
        self._sinks = sinks
        self._exits = AsyncExitStack()
        self._budget = BufferBudget(options.limits.max_buffered)

    async def __aenter__(self) -> Self:
        try:
            await self._start()
        except BaseException:
            await self._exits.aclose()
            raise
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.is_ready = False
        await asyncio.sleep(self.options.drain_delay)
        await self._exits.aclose()
        self.telemetry.sampled_log.flush()

    async def _start(self) -> None:
        options, telemetry, exits = self.options, self.telemetry, self._exits
        loaded = fingerprint(list(options.contracts))
        contracts = load_contracts(options.contracts, options.max_contract_size)
        _refuse_loop(options)
        tls, probe_tls = upstream_tls(options.tls, options.upstream, options.probe_upstream)
        store = await self._open_store()
        pool = self._pool(options.upstream, tls)
        if options.probe_upstream:
            prober = self._prober(self._pool(options.probe_upstream, probe_tls, beside=pool), is_apart=True)
        else:
            prober = self._prober(pool)
        self.services = Services(prober, store, telemetry, options.limits.inspect_limit, self._budget, options.sample)
        self.services.probe_budget = self._probe_budget()
        self.services.queue_timeout = options.store_limits.queue_timeout
        catalog = enforce(prepare(contracts, options, telemetry), options, telemetry)
        await begin_following(catalog, None, self.services, is_lasting=options.store is not None)
        is_recorded = bool(options.record or self._sinks)
        if is_recorded:
            self.services.recorder = start_recorder(options, self._sinks, telemetry, exits)
            self.services.recorder.begin(run_of(options, loaded))
        setup = ForwardingSetup(pool, options.limits, options.trusted_proxies, options.rewrite_host, is_recorded)
        self.proxy = Proxy(catalog, self.services, setup)
        self.reloader = Reloader(self.proxy, options, self.services, loaded)
        self.services.correlator = TraceCorrelator() if options.partners else None
        for partner in options.partners:
            await self._serve_partner(partner)
        export_spans(options.otlp_endpoint, telemetry, exits)
        await self._serve_admin()
        await self._serve_proxy()
        watcher = asyncio.create_task(DeadlineWatcher(self.services, lambda: self.proxy.catalog).run())
        exits.callback(watcher.cancel)
        exits.callback(asyncio.create_task(self.reloader.run()).cancel)
        self.is_ready = True
        telemetry.log.info(
            "started",
            version=__version__,
            listen=str(self.listen),
            admin=str(self.admin),
            upstream=str(options.upstream),
            contracts=[contract.name for contract in contracts],
            mode=str(options.policy.mode()),
            store=store.kind,
        )

    def _probe_budget(self) -> ProbeBudget | None:
        return None if self.options.probe_share is None else ProbeBudget(self.options.probe_share)

    def _pool(self, upstream: Upstream, tls: UpstreamTls | None, beside: Pool | None = None) -> Pool:
        pool = Pool(upstream, tls, self.options.limits, self._budget, beside)
        self._exits.callback(pool.close)
        return pool

    def _prober(self, pool: Pool, is_apart: bool = False) -> CarefulProber:
        """`is_apart` says that probes go another way than calls do."""

        def log_pause(reason: Unknown) -> None:
            self.telemetry.sampled_log.notice(
                "probes_paused", {"reason": reason.reason}, "warning", detail=reason.detail
            )

        prober = Prober(pool, self.options.probe_limits, self.options.limits.inspect_limit)
        return CarefulProber(prober, shares_quota_with_calls=not is_apart, on_pause=log_pause)

    async def _serve_partner(self, partner: Partner) -> None:
        """The same proxy again, towards a partner. It is opened first, so that it is the last to close."""
        options, exits, limits = self.options, self._exits, self.options.limits
        tls, _ = upstream_tls(TlsOptions(), partner.upstream)
        store = await open_store(None, options.store_limits)
        exits.push_async_callback(store.close)
        pool = self._pool(partner.upstream, tls)
        prober = self._prober(pool)
        services = replace(self.services, prober=prober, store=store, partner=partner.name)
        services.recent, services.recorder, services.probe_budget = RecentTraffic(), None, self._probe_budget()
        setup = ForwardingSetup(pool, limits, rewrite_host=True)
        proxy = Proxy(self.proxy.catalog.partners[partner.name], services, setup)

        def handle(request: Request, connection: ClientConnection) -> Coroutine[object, object, None]:
            proxy.catalog = self.proxy.catalog.partners[partner.name]  # a reload replaces it
            return proxy.handle(request, connection)

        exits.callback(asyncio.create_task(DeadlineWatcher(services, lambda: proxy.catalog).run()).cancel)
        await self._listen(handle, partner.listen, f"--partner {partner.name}", None)

    async def _open_store(self) -> Store:
        try:
            store = await open_store(self.options.store, self.options.store_limits)
        except StoreError as error:
            raise StartupError(str(error)) from None
        self._exits.push_async_callback(store.close)
        self.telemetry.metrics.callbacks |= {
            "contract_store_up": ("Whether the store can be reached", store.is_up),
            "contract_store_refused_total": (
                "Instances not tracked for lack of room",
                lambda: store.records.refused,
            ),
        }
        self._exits.callback(asyncio.create_task(self._log_outages(store)).cancel)
        return store

    async def _log_outages(self, store: Store) -> None:
        last_cause, warned = None, set[str]()
        while True:
            cause = store.trouble()
            if cause is not None and last_cause is None:
                detail = "traffic flows; failed state checks are inconclusive"
                self.telemetry.log.error("store_down", cause=cause, detail=detail)
            elif cause is None and last_cause is not None:
                self.telemetry.log.info("store_up")
            last_cause = cause
            for warning in set(store.warnings()) - warned:
                warned.add(warning)
                self.telemetry.log.warning("store_warning", detail=warning)
            await asyncio.sleep(0.25)

    def _situation(self) -> Situation:
        store, catalogs = self.services.store, (self.proxy.catalog, *self.proxy.catalog.partners.values())
        enforced = [each for catalog in catalogs for each in catalog.contracts.values()]
        return Situation(
            ready=self.is_ready,
            upstream=str(self.options.upstream),
            store=store.kind,
            store_up=store.is_up(),
            reload_errors=self.reloader.errors,
            contracts=[each.derived for each in enforced],
            missing_fields=[
                {"contract": each.derived.contract.name, **missing.shown()}
                for each in enforced
                for missing in each.experience.missing_fields.reported
            ],
            learning=self.learning,
        )

    async def _serve_admin(self) -> None:
        address, token = self.options.admin, self.options.admin_token
        if address.host not in _LOOPBACK and token is None:
            detail = "the status page shows values from traffic to whoever can reach --admin; set --admin-token"
            self.telemetry.log.warning("status_page_open", detail=detail)
        admin = Admin(self.telemetry, self._situation, token, is_local=address.host in _LOOPBACK)
        runner = web.AppRunner(admin.app(), access_log=None, shutdown_timeout=1)
        await runner.setup()
        self._exits.push_async_callback(runner.cleanup)
        try:
            await start_site(runner, address)
        except (OSError, UnicodeError) as error:
            raise _cannot_listen("--admin", address, error) from None
        self.admin = Address(address.host, runner.addresses[0][1])

    async def _serve_proxy(self) -> None:
        context = listener_context(self.options.tls)
        self.listen = await self._listen(self.proxy.handle, self.options.listen, "--listen", context)

    async def _listen(self, handle: _Handle, address: Address, flag: str, context: ssl.SSLContext | None) -> Address:
        limits, connections = self.options.limits, set[ClientConnection]()

        def accept() -> asyncio.BufferedProtocol:
            connection = ClientConnection(handle, limits, self._budget, connections)
            return TlsLayer(connection, context, None, limits.header_timeout) if context else connection

        try:
            server = await start_server(accept, address)
        except (OSError, UnicodeError) as error:
            raise _cannot_listen(flag, address, error) from None
        self._exits.push_async_callback(self._drain, server, connections)
        return Address(address.host, server.sockets[0].getsockname()[1])

    async def _drain(self, server: asyncio.Server, connections: set[ClientConnection]) -> None:
        """Finish the requests in progress and their checks, for as long as --drain-timeout allows."""
        server.close()
        loop = asyncio.get_running_loop()
        deadline = loop.time() + self.options.drain_timeout
        for connection in connections:
            connection.stop_after_reply()
        while (work := [*(c.task for c in connections), *self.services.background]) and loop.time() < deadline:
            await asyncio.wait(work, timeout=deadline - loop.time())
            await asyncio.sleep(0)  # for the callbacks that take finished work off the lists
        if work:
            self.telemetry.log.warning("drain_cut_short", unfinished=len(work), detail="--drain-timeout has passed")
            for task in work:
                task.cancel()
            await asyncio.wait(work, timeout=1)


def _refuse_loop(options: Options) -> None:
    listen = options.listen
    for flag, upstream in ("--upstream", options.upstream), ("--probe-upstream", options.probe_upstream):
        if upstream is None or upstream.socket_path or upstream.port != listen.port:
            continue
        is_local = upstream.host in _LOOPBACK[:2] and listen.host in (*_LOOPBACK[:2], "0.0.0.0", "")
        if is_local or upstream.host == listen.host:
            raise StartupError(f"{flag} is the monitor's own address, {listen}; give --listen another port")


def _cannot_listen(flag: str, address: Address, error: Exception) -> StartupError:
    number = getattr(error, "errno", None) or 0
    if number == errno.EADDRINUSE:
        return StartupError(f"cannot listen on {address}: the address is already in use; choose another with {flag}")
    return StartupError(f"cannot listen on {address} ({flag}): {os.strerror(number) if number > 0 else 'unknown host'}")
