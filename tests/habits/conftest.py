"""A service that a test scripts, and the same monitor alone or as two replicas."""

import asyncio
import copy
import inspect
import itertools
from dataclasses import dataclass, field

import pytest
from aiohttp import web

from tests.support.programs import free_port, redis_server
from tests.support.running import eventually

# No time limit is under test, so none may pass just because the machine is busy.
PATIENT = "--settle-timeout", "60s", "--queue-timeout", "60s"
PREFIXES = itertools.count()


@dataclass
class Gate:
    """Holds requests at the service until the test opens it."""

    waiting: int = 0
    is_open: asyncio.Event = field(default_factory=asyncio.Event)

    async def pass_through(self):
        self.waiting += 1
        await self.is_open.wait()

    async def reached_by(self, count=1):
        await eventually(lambda: self.waiting >= count)

    def open(self):
        self.is_open.set()


class Service:
    """A GET reads `data` by its path and query. Any other request runs the handler that `on` has for it."""

    def __init__(self):
        self.data = {}
        self.stale = None
        """What reads show instead, while they lag."""
        self.requests = []
        self.key_of = lambda request: request.raw_path
        self._handlers = {}
        self._gates = {}

    def on(self, line, handler=lambda request, body: None):
        """The handler returns nothing for a 200, a status, or a status and a body."""
        self._handlers[line] = handler

    def gate(self, line):
        self._gates[line] = Gate()
        return self._gates[line]

    def lag(self):
        self.stale = copy.deepcopy(self.data)

    def catch_up(self):
        self.stale = None

    def count(self, line):
        return self.requests.count(line)

    async def handle(self, request):
        line = f"{request.method} {request.raw_path}"
        self.requests.append(line)
        body = await request.json() if request.content_type == "application/json" else await request.read()
        if gate := self._gates.get(line):
            await gate.pass_through()
        if request.method == "GET":
            shown = (self.data if self.stale is None else self.stale).get(self.key_of(request))
            return web.Response(status=404) if shown is None else web.json_response(shown)
        result = self._handlers.get(line, self._handlers.get(line.partition("?")[0]))(request, body)
        result = await result if inspect.isawaitable(result) else result
        status, answer = result if isinstance(result, tuple) else (result or 200, {})
        return web.json_response(answer, status=status)


@pytest.fixture
async def service(serve):
    scripted = Service()
    scripted.url = await serve(scripted.handle)
    yield scripted
    for gate in scripted._gates.values():
        gate.open()


class Replicas:
    """Sends each call through the next of its monitors, and gathers what they all say."""

    def __init__(self, monitors):
        self.monitors = monitors
        self._turns = itertools.cycle(monitors)

    def call(self, *arguments, **options):
        return next(self._turns).call(*arguments, **options)

    def start(self, *arguments, **options):
        return asyncio.ensure_future(self.call(*arguments, **options))

    async def settled(self):
        for each in self.monitors:
            await each.settled()

    async def violations(self):
        await self.settled()
        lines = [line for each in self.monitors for line in each.log.events("violation")]
        return sorted(lines, key=lambda line: line["timestamp"])

    async def found(self):
        return sorted((line["kind"], *line["requirements"]) for line in await self.violations())

    async def reasons(self):
        return {reason for each in self.monitors for reason in await each.reasons()}

    async def outcome(self):
        return await self.found(), await self.reasons()

    async def pending(self, count):
        await eventually(lambda: sum(each.monitor.telemetry.metrics.pending for each in self.monitors) == count)


@pytest.fixture(scope="session")
def redis_port(tmp_path_factory):
    with redis_server(port := free_port(), tmp_path_factory.mktemp("redis")):
        yield port


@pytest.fixture
def redis_url(redis_port):
    return f"redis://127.0.0.1:{redis_port}?prefix=habit{next(PREFIXES)}&socket_timeout=60&socket_connect_timeout=60"


@pytest.fixture(params=["alone", "replicas"])
def watch(request, monitor, service, write):
    """Starts one monitor, or two that share Redis."""
    store = ["--store", request.getfixturevalue("redis_url")] if request.param == "replicas" else []

    async def start(contract, *flags):
        contract = contract if "probes:" in contract else contract.rstrip() + "\n    probes: {timeout: 60s}\n"
        path, count = write(contract), 2 if store else 1
        return Replicas([await monitor(path, service, *PATIENT, *store, *flags) for _ in range(count)])

    return start
