"""One seeded run: clients, a network that delays and fails, the shop, and the real monitor without its sockets."""

import asyncio
import json
import random
import re
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from monitor.engine.messages.exchange import Timing
from monitor.formats import load_contract
from monitor.identity.sources import Origin
from monitor.language.unknown import Reason, Unknown
from monitor.model.checks import MODES, Policy
from monitor.proxy.context import RequestContext
from monitor.proxy.deadlines import DeadlineWatcher
from monitor.proxy.driver import Services
from monitor.proxy.pipeline import serve
from monitor.replay.virtual_time import VirtualLoop
from monitor.sidecar.assembly import enforce, prepare
from monitor.sidecar.options import Options
from monitor.sidecar.recording import run_of
from monitor.store import open_store
from monitor.store.recovery import RecoveringRecords
from monitor.telemetry import Telemetry
from monitor.telemetry.logs import make_log
from monitor.upstream.address import Upstream
from monitor.wire.buffers import BufferBudget
from monitor.wire.messages import Closed, Request
from tests.simulation.desk import JOB_SECONDS, TENANTS, Desk, use_desk
from tests.simulation.races import race_in_rounds
from tests.simulation.shop import LEGAL_IN, Shop
from tests.simulation.store_faults import CARTS, FlakyBackend, shop_with_cart
from tests.support.running import Lines
from tests.support.transcript import NOW, TIMEOUT, json_message

FINGERPRINT = b"simulation"
ROUTES = {
    "create": ("PUT", ""),
    "pay": ("PUT", "/payment"),
    "settle": ("PUT", "/receipt"),
    "cancel": ("PUT", "/cancel"),
    "purge": ("DELETE", ""),
    "archive": ("POST", "/archive"),
    "reward": ("POST", "/points"),
    "unchecked": ("PATCH", "/notes/1"),
}


@dataclass(frozen=True)
class World:
    mode: str = "flag"
    clients: int = 8
    orders: int | None = 3
    """How many they share; with None, each has one of its own."""
    think: float = 1.0
    latency: float = 0.01
    lag: float = 0.0
    failures: float = 0.0
    fault: str | None = None
    store_faults: bool = False
    """With these, as many clients again use carts."""
    habits: bool = False
    """The service is the desk, and not the shop."""
    in_rounds: bool = False
    """Clients send several calls on one order at once."""


@dataclass
class Tally:
    exchanges: int = 0
    legal_calls_blocked: int = 0
    """Of the calls on carts, which are all legal."""
    verdicts: Counter = field(default_factory=Counter)
    reasons: Counter = field(default_factory=Counter)
    blamed: list = field(default_factory=list)
    checks: Counter = field(default_factory=Counter)
    """As in `contract_checks_total`."""
    damaged: set = field(default_factory=set)
    """The orders on which a race did damage."""

    def count(self, report):
        for truth in report.verdicts.values():
            self.verdicts["inconclusive" if isinstance(truth, Unknown) else "pass" if truth else "violation"] += 1
        self.reasons.update(str(unknown.reason) for unknown in report.unknowns)
        self.blamed += [violation for violation in report.violations if violation.blame == "provider"]

    @property
    def conclusive(self):
        return 1 - self.verdicts["inconclusive"] / self.verdicts.total()


def contracts_of(world):
    with tempfile.TemporaryDirectory() as directory:
        text = Path(__file__).with_name("desk.yaml" if world.habits else "shop.yaml").read_text()
        text = text.replace("LAG", f"{world.lag}s").replace("JOB", f"{JOB_SECONDS + world.lag:.3f}s")
        (path := Path(directory, "shop.yaml")).write_text(text)
        contracts = [load_contract(path)]
        if world.store_faults:
            path.write_text(CARTS)
            contracts.append(load_contract(path))
    return contracts


def simulate(world, exchanges, seed, until=lambda tally: False, recorder=None):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(_Run(world, seed, until).play(contracts_of(world), exchanges, recorder))


class _Run:
    def __init__(self, world, seed, until):
        self.until = until
        self.world, self.rng, self.tally = world, random.Random(seed), Tally()
        self.shop = Shop(self.rng, self.now, world.lag, world.fault)
        self.desks = {tenant: Desk(self, tenant) for tenant in TENANTS}

    def now(self):
        return NOW + asyncio.get_running_loop().time()

    def delay(self):
        """Mostly short, and now and then twenty times as long."""
        return self.rng.expovariate(1 / self.world.latency) * (20 if self.rng.random() < 0.02 else 1)

    def fails(self):
        return self.rng.random() < self.world.failures

    async def play(self, contracts, exchanges, recorder):
        log = Lines()
        log.msg = log.info = log.warning = lambda line: None
        telemetry = Telemetry(make_log(log, colour=False))
        telemetry.listeners.append(self.tally.count)
        options = Options((), Upstream(), policy=Policy(MODES[self.world.mode]), store="shared", clock_skew=0.05)
        self.services = Services(
            self, await open_store(None, options.store_limits), telemetry, 1 << 20, BufferBudget(1 << 25), now=self.now
        )
        self.services.recorder = recorder
        if recorder:
            recorder.begin(run_of(options, FINGERPRINT))
        self.catalog = enforce(prepare(contracts, options, telemetry), options, telemetry)
        watcher = asyncio.create_task(DeadlineWatcher(self.services, lambda: self.catalog).run())
        client = use_desk if self.world.habits else race_in_rounds if self.world.in_rounds else _Run.use_shop
        clients = [client(self, index, lambda: self.goes_on(exchanges)) for index in range(self.world.clients)]
        if self.world.store_faults:
            backend = FlakyBackend(self.rng, self.now)
            self.services.store.records = RecoveringRecords(backend)
            self.misbehaving = asyncio.create_task(backend.misbehave())
            clients += [shop_with_cart(self, n, lambda: self.goes_on(exchanges)) for n in range(self.world.clients)]
        await asyncio.gather(*clients)
        await asyncio.sleep(30)
        watcher.cancel()
        for metrics in telemetry.metrics.contracts.values():
            self.tally.checks += metrics.checks
        assert not log.text and not telemetry.metrics.pending, log.text
        return self.tally

    async def probe(self, targets, probe_context, priority):
        """Each probe reads at a moment of its own, so a round can be torn."""
        loop, results, longest = asyncio.get_running_loop(), [TIMEOUT] * len(targets), 0

        def read(index, target):
            if self.world.habits:
                tenant = re.search(rb"X-Tenant: (\w+)", probe_context.headers.lines(targets[index][0]))[1]
                results[index] = json_message(*self.desks[tenant.decode()].read(target))
                return
            _, _, number, part = f"{target}/".split("/")[:4]
            results[index] = json_message(*self.shop.read(int(number), part))

        for index, (_, target) in enumerate(targets):
            there, back = self.delay(), self.delay()
            if self.fails():
                results[index] = self.rng.choice([json_message(503, None), Unknown(Reason.PROBE_FAILED), TIMEOUT])
            elif there + back < probe_context.timeout:
                loop.call_later(there, read, index, target)
            longest = max(longest, min(there + back, probe_context.timeout))
        await asyncio.sleep(longest)
        return results

    async def note_reply(self, context, reply):
        """The shop has no quotas, and asks for no credentials."""

    def note_end(self, context, reply):
        pass

    def goes_on(self, exchanges):
        return self.tally.exchanges < exchanges and not self.until(self.tally)

    async def use_shop(self, index, keep_going):
        rng = self.rng
        while keep_going():
            self.tally.exchanges += 1
            number = index if self.world.orders is None else rng.randrange(self.world.orders)
            legal = [name for name, states in LEGAL_IN.items() if self.shop.where(number) in states]
            name = rng.choice(legal if rng.random() < 0.7 else list(ROUTES if self.world.orders else LEGAL_IN))
            body = {"price": 10, "amount": 10 if rng.random() < 0.9 else 1}
            await self.exchange(name, number, body, "buyer" if rng.random() < 0.95 else "thief")
            # Often at once, and now and then for long enough that the shop moves by itself.
            await asyncio.sleep(rng.expovariate(1 / self.world.think) * rng.choice([0, 1, 1, 1, 8]))

    def route_of(self, name, number):
        method, path = ROUTES[name]
        return method, f"/orders/{number}{path}"

    async def exchange(self, name, number, body, role):
        method, target = self.route_of(name, number)
        service = partial(self.carry, lambda: (self.shop.call(name, number, body, role), None))
        await self.send(method, target, json.dumps(body), {"X-Role": role}, service)

    async def send(self, method, target, body, headers, service):
        """`service` gives the status and the body of the reply, or None if the connection breaks."""
        request = Request(method=method.encode(), target=target.encode(), pieces=[body.encode()], complete=True)
        request.fields = [(name.encode(), value.encode()) for name, value in headers.items()]
        request.fields.append((b"Content-Type", b"application/json"))
        request.sort_fields()
        relay = _SimulatedRelay(request, service, self.now)
        await serve(RequestContext(self.services, self.catalog, relay))
        return relay

    async def carry(self, call):
        if self.fails():  # the connection breaks, and the call is carried out all the same, a little later
            asyncio.get_running_loop().call_later(self.rng.uniform(0, 2), call)
            return None
        await asyncio.sleep(self.delay())
        reply = (429, None) if self.fails() else call()
        await asyncio.sleep(self.delay())
        return reply


class _SimulatedRelay:
    """Stands in for the two connections of a request."""

    upstream_prefix, forwarded_headers, scheme, origin = "", b"", "http", Origin()
    reply_is_complete, unanswered, lacked_room, waited = True, False, False, None

    def __init__(self, request, service, now):
        self.request, self.service, self.now = request, service, now
        self.was_rejected, self.status = False, None

    async def send(self, is_write):
        self.sent = self.now()
        self.status, self.body = await self.service() or (None, None)
        self.unanswered = self.status is None
        if self.unanswered:
            raise Closed(400, "the connection broke")

    async def read_reply(self, hold):
        return json_message(self.status, self.body)

    def request_content(self):
        return b"".join(self.request.pieces)

    def timing(self):
        return Timing(self.sent, self.now(), 0)

    async def deliver(self):
        pass

    def answer(self, problem):
        self.was_rejected = True

    def _ignore(self, *_):
        """No client reads the replies."""

    add_forwarded_headers = hang_up = close = _ignore
