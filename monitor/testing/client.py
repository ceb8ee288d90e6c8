"""Calls through a monitor of our own, each with the monitor's reports on it."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from urllib.parse import urlencode

import aiohttp
from yarl import URL

from monitor.engine.messages.forms import parse_query
from monitor.engine.messages.message import Message
from monitor.engine.probing import Answer, Observer, ProbeRound, Snapshot
from monitor.engine.reports import Report
from monitor.language.expression import Resources
from monitor.language.resource import Resource
from monitor.language.values import Value
from monitor.model.checks import Mode, Policy
from monitor.model.contract import ENVIRONMENT_REFERENCE, Contract
from monitor.sidecar.monitor import Monitor
from monitor.sidecar.options import Address, Options, StartupError, TlsOptions
from monitor.telemetry import Telemetry
from monitor.testing.bodies import JSON, encoded
from monitor.upstream.address import Upstream

_UNSENT = ("Accept-Encoding", "User-Agent", "Content-Type")
ANY_PORT = Address("127.0.0.1", 0)
MAX_REPLY_BYTES = 1 << 26


@dataclass(frozen=True)
class Request:
    """A call to be sent. Its body goes in the form that its `Content-Type` names, or else as JSON."""

    method: str
    path: str
    body: Value = None
    query: Mapping[str, str] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)

    @property
    def target(self) -> str:
        """`path` may have a query already, if the rule's route has. A name without a value there may get one."""
        path, _, in_route = self.path.partition("?")
        kept = [item for item in in_route.split("&") if item and ("=" in item or item not in self.query)]
        taken = parse_query("&".join(kept))
        others = urlencode({name: value for name, value in self.query.items() if name not in taken})
        query = "&".join(filter(None, [*kept, others]))
        return f"{path}?{query}" if query else path

    def encoded(self) -> tuple[bytes | None, dict[str, str]]:
        """The content, and the headers that go with it."""
        headers = {name.title(): value for name, value in self.headers.items()}
        if self.body is None:
            return None, headers
        content, headers["Content-Type"] = encoded(self.body, headers.get("Content-Type", JSON))
        return content, headers


class _UpstreamErrors:
    """The monitor's log, of which only failures to reach the service matter here."""

    last = ""

    def info(self, event: str, **fields: object) -> None:
        if event == "upstream_error":
            self.last = str(fields.get("detail") or fields)

    warning = error = info


async def send(session: aiohttp.ClientSession, base: str, request: Request) -> Message:
    body, headers = request.encoded()
    url = URL(base + request.target, encoded=True)
    async with session.request(request.method, url, data=body, headers=headers, allow_redirects=False) as reply:
        return Message(reply.status, reply.raw_headers, await reply.read(), limit=MAX_REPLY_BYTES)


class Client:
    """Sends calls through a monitor in this process, and keeps its reports."""

    def __init__(self, monitor: Monitor, session: aiohttp.ClientSession, errors: _UpstreamErrors) -> None:
        self.monitor = monitor
        self.url = f"http://{monitor.listen}"
        self.reports: list[Report] = []
        self.calls = 0
        self.was_throttled = False
        self._session = session
        self._errors = errors
        monitor.telemetry.listeners.append(self.reports.append)

    async def settled(self) -> None:
        """Wait until the monitor has judged every call so far."""
        await asyncio.sleep(0)
        while pending := list(self.monitor.services.background):
            await asyncio.wait(pending)
            await asyncio.sleep(0)

    async def call(self, request: Request) -> Message:
        """Returns once the call has been judged. Raises StartupError if the service has never answered."""
        try:
            reply = await send(self._session, self.url, request)
        except (aiohttp.ClientError, ValueError) as error:
            raise StartupError(f"{request.method} {request.path} failed: {error}") from None
        await self.settled()
        if self._errors.last and not self.calls:
            raise StartupError(f"cannot reach {self.monitor.options.upstream}: {self._errors.last}")
        self.calls += 1
        self.was_throttled |= reply.status == 429
        return reply

    async def probe(
        self, contract: Contract, resources: Resources, observer: Observer, credentials: Mapping[str, str]
    ) -> Snapshot:
        """The probes go through the monitor like any other call, so their replies are judged too."""
        headers = {**credentials, **_probe_headers(contract)}
        generator = observer.probe(resources)
        try:
            command = next(generator)
            while True:
                assert isinstance(command, ProbeRound)
                command = generator.send(await self._send_probes(command.probes, headers))
        except StopIteration as stop:
            snapshot: Snapshot = stop.value
            return snapshot

    async def _send_probes(self, probes: list[tuple[Resource, str]], headers: dict[str, str]) -> Answer:
        requests = [
            Request(resource.method, target, headers=headers | dict(resource.headers)) for resource, target in probes
        ]
        started = time.time()
        replies = await asyncio.gather(*map(self.call, requests))
        return Answer(started, time.time(), replies)


def _probe_headers(contract: Contract) -> dict[str, str]:
    return {
        name: ENVIRONMENT_REFERENCE.sub(lambda reference: os.environ.get(reference[1], ""), value)
        for name, value in contract.probes.headers
    }


def options_for(contracts: list[str], upstream: Upstream, tls: TlsOptions) -> Options:
    """It only watches, whatever the contract says, for illegal calls must reach the service."""
    policy = Policy(Mode.FLAG, Mode.FLAG)
    return Options(tuple(contracts), upstream, ANY_PORT, ANY_PORT, policy, rewrite_host=True, drain_timeout=1, tls=tls)


@asynccontextmanager
async def connected(options: Options) -> AsyncIterator[Client]:
    errors, no_cookies = _UpstreamErrors(), aiohttp.DummyCookieJar()
    async with (
        Monitor(options, Telemetry(errors)) as monitor,
        aiohttp.ClientSession(cookie_jar=no_cookies, auto_decompress=False, skip_auto_headers=_UNSENT) as session,
    ):
        yield Client(monitor, session, errors)
