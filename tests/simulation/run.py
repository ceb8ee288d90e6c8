"""One seeded run: clients, a network that delays and fails, the shop, and the real monitor without its sockets."""

import asyncio
import json
import random
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from monitor.engine.exchange import Timing
from monitor.formats import load_contract
from monitor.identity.sources import Origin
from monitor.language.unknown import Reason, Unknown
from monitor.model.checks import MODES, Policy
from monitor.proxy import matching
from monitor.proxy.deadlines import DeadlineWatcher
from monitor.proxy.driver import Services
from monitor.proxy.inspection import Inspection
from monitor.sidecar.assembly import enforce, prepare
from monitor.sidecar.options import Options
from monitor.store import open_store
from monitor.telemetry import Telemetry
from monitor.telemetry.logs import make_log
from monitor.upstream.address import Upstream
from monitor.wire.messages import Request
from tests.simulation.shop import LEGAL_IN, Shop
from tests.simulation.virtual_time import VirtualLoop
from tests.support.running import Lines
from tests.support.transcript import NOW, TIMEOUT, json_message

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


@dataclass
class Tally:
    exchanges: int = 0
    verdicts: Counter = field(default_factory=Counter)
    reasons: Counter = field(default_factory=Counter)
    blamed: list = field(default_factory=list)

    def count(self, report):
        for truth in report.verdicts.values():
            self.verdicts["inconclusive" if isinstance(truth, Unknown) else "pass" if truth else "violation"] += 1
        self.reasons.update(str(doubt.reason) for doubt in report.doubts)
        self.blamed += [violation for violation in report.violations if violation.blame == "provider"]

    @property
    def conclusive(self):
        return 1 - self.verdicts["inconclusive"] / self.verdicts.total()


def simulate(world, exchanges, seed, until=lambda tally: False):
    with tempfile.TemporaryDirectory() as directory:
        text = Path(__file__).with_name("shop.yaml").read_text().replace("LAG", f"{world.lag}s")
        (path := Path(directory, "shop.yaml")).write_text(text)
        contract = load_contract(path)
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(_Run(world, seed, until).play(contract, exchanges))


class _Run:
    def __init__(self, world, seed, until):
        self.until = until
        self.world, self.dice, self.tally = world, random.Random(seed), Tally()
        self.shop = Shop(self.dice, self.now, world.lag, world.fault)

    def now(self):
        return NOW + asyncio.get_running_loop().time()

    def delay(self):
        """Mostly short, and now and then twenty times as long."""
        return self.dice.expovariate(1 / self.world.latency) * (20 if self.dice.random() < 0.02 else 1)

    def fails(self):
        return self.dice.random() < self.world.failures

    async def play(self, contract, exchanges):
        log = Lines()
        log.msg = log.info = log.warning = lambda line: None
        telemetry = Telemetry(make_log(log, colour=False))
        telemetry.listeners.append(self.tally.count)
        options = Options((), Upstream(), policy=Policy(MODES[self.world.mode]), store="shared", clock_skew=0.05)
        self.services = Services(self, await open_store(None, options.store_limits), telemetry, 1 << 20, now=self.now)
        self.catalog = enforce(prepare([contract], options, telemetry), options, telemetry)
        watcher = asyncio.create_task(DeadlineWatcher(self.services, lambda: self.catalog).run())
        await asyncio.gather(*(self.client(index, exchanges) for index in range(self.world.clients)))
        await asyncio.sleep(30)
        watcher.cancel()
        assert not log.text and not telemetry.metrics.pending, log.text
        return self.tally

    async def look(self, targets, errand, urgency):
        """Each probe reads at a moment of its own, so a round can be torn."""
        loop, results, longest = asyncio.get_running_loop(), [TIMEOUT] * len(targets), 0

        def read(index, target):
            _, _, number, part = f"{target}/".split("/")[:4]
            results[index] = json_message(*self.shop.read(int(number), part))

        for index, (_, target) in enumerate(targets):
            there, back = self.delay(), self.delay()
            if self.fails():
                results[index] = self.dice.choice([json_message(503, None), Unknown(Reason.PROBE_FAILED), TIMEOUT])
            elif there + back < errand.timeout:
                loop.call_later(there, read, index, target)
            longest = max(longest, min(there + back, errand.timeout))
        await asyncio.sleep(longest)
        return results

    async def client(self, index, exchanges):
        dice = self.dice
        while self.tally.exchanges < exchanges and not self.until(self.tally):
            self.tally.exchanges += 1
            number = index if self.world.orders is None else dice.randrange(self.world.orders)
            legal = [name for name, states in LEGAL_IN.items() if self.shop.where(number) in states]
            name = dice.choice(legal if dice.random() < 0.7 else list(ROUTES if self.world.orders else LEGAL_IN))
            body = {"price": 10, "amount": 10 if dice.random() < 0.9 else 1}
            await self.exchange(name, number, body, "buyer" if dice.random() < 0.95 else "thief")
            # Often at once, and now and then for long enough that the shop moves by itself.
            await asyncio.sleep(dice.expovariate(1 / self.world.think) * dice.choice([0, 1, 1, 1, 8]))

    async def exchange(self, name, number, body, role):
        """What `Proxy.handle` does, with the shop in place of a connection."""
        request, (method, path) = Request(), ROUTES[name]
        request.method, request.target = method.encode(), f"/orders/{number}{path}".encode()
        request.fields, request.pieces, request.complete = (
            [(b"X-Role", role.encode())],
            [json.dumps(body).encode()],
            True,
        )
        inspection = Inspection(self.services, self.catalog, matching.match(self.catalog, request, ""))
        status = 0
        try:
            if await inspection.admit(request, Origin(), b"") is None:
                sent = self.now()
                status = await self.forward(name, number, body, role)
                if inspection.is_checked:
                    await inspection.replied(status and json_message(status, None), Timing(sent, self.now(), 0))
        finally:
            inspection.close(unanswered=status is None)

    async def forward(self, name, number, body, role):
        if self.fails():  # the connection breaks, and the call is carried out all the same, a little later
            asyncio.get_running_loop().call_later(self.dice.uniform(0, 2), self.shop.call, name, number, body, role)
            return None
        await asyncio.sleep(self.delay())
        status = 429 if self.fails() else self.shop.call(name, number, body, role)
        await asyncio.sleep(self.delay())
        return status
