"""Send a round of probes at once. They use callbacks, not a task each, which would cost more than the probe."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from time import perf_counter
from typing import Any
from weakref import WeakKeyDictionary

from monitor.engine.messages.errors import too_large
from monitor.engine.messages.message import Message
from monitor.language.resource import Resource
from monitor.language.unknown import Reason, Unknown
from monitor.upstream.pool import Pool, Unreachable
from monitor.upstream.probe_headers import CallerHeaders
from monitor.upstream.rate_limit import Breaker, Bucket, ProbeLimits
from monitor.upstream.timeouts import Timeouts
from monitor.wire.buffers import NO_ROOM
from monitor.wire.client import LazyFields, ServiceConnection

Result = Message | Unknown
Targets = list[tuple[Resource, str]]

_NO_SLOT = Unknown(Reason.PROBE_BUDGET, "more probes are in flight than --max-probes allows")
_NO_TOKEN = Unknown(Reason.PROBE_BUDGET, "more probes are due than --probe-rate allows")
_BREAKER = Unknown(Reason.BREAKER_OPEN, "this resource's probes failed more often in a row than --breaker-failures")


class ProbeReply(Message):
    """A reply whose head has not been split into headers yet."""

    __slots__ = ()
    fields: LazyFields

    @property
    def content_headers(self) -> tuple[str, str]:
        return self.fields.content_headers()


class Priority(Enum):
    """What a round of probes may do when probes are scarce."""

    OPTIONAL = auto()
    """A caller is waiting and nothing will be rejected: skip the probe rather than queue it."""
    BACKGROUND = auto()
    """Nobody is waiting, so it may queue."""
    BLOCKING = auto()
    """A rejection depends on it. It may queue, and it ignores the breaker, which a caller could trip on purpose."""


@dataclass(slots=True)
class ProbeContext:
    """What all the probes of one exchange have in common."""

    headers: CallerHeaders
    timeout: float
    record: Callable[[Resource, Result, float | None], None]
    """Told of each result and how long it took; None for a probe that was never sent."""
    accepted_target: tuple[Resource, str] | None = None
    """One that the service has let the caller's credentials read."""
    sent: int = 0
    taken: list[Any] = field(default_factory=list)
    """What the driver keeps of each probe, if traffic is recorded."""


class Prober:
    """Sends the probes of one service, within --max-probes, --probe-rate and the breakers."""

    def __init__(self, pool: Pool, limits: ProbeLimits, body_limit: int) -> None:
        self._loop = asyncio.get_running_loop()
        self.pool = pool
        self.body_limit = body_limit
        self.prefix = pool.upstream.prefix
        self.in_flight = 0
        self._limits = limits
        self._bucket = Bucket(limits.probe_rate) if limits.probe_rate else None
        self._breakers: WeakKeyDictionary[Resource, Breaker] = WeakKeyDictionary()
        self._failing = False
        self._queue: deque[_Probe] = deque()
        self._dispatching = False
        self._timeouts: dict[float, Timeouts[_Round]] = {}

    async def probe(self, targets: Targets, context: ProbeContext, priority: Priority) -> list[Result]:
        round_ = _Round(self, context, len(targets), self._loop.create_future())
        probes = [_Probe(round_, index, resource, target) for index, (resource, target) in enumerate(targets)]
        if self._failing and priority is not Priority.BLOCKING:
            probes = self._past_breakers(probes)
        if not probes:
            return round_.results
        over_budget = None
        if priority is Priority.OPTIONAL and self._is_saturated:
            over_budget = _NO_SLOT
        elif self._bucket and not await self._wait_for_rate(self._bucket, len(probes), context, priority):
            over_budget = _NO_TOKEN
        if over_budget is None:
            await self._send(round_, probes)
        else:
            for probe in probes:
                probe.finish(over_budget)
        return round_.results

    def _past_breakers(self, probes: list["_Probe"]) -> list["_Probe"]:
        now = self._loop.time()
        for probe in probes:
            breaker = self._breakers.get(probe.resource)
            if breaker and not breaker.allows(now):
                probe.finish(_BREAKER)
        return [probe for probe in probes if not probe.done]

    async def _wait_for_rate(self, bucket: Bucket, count: int, context: ProbeContext, priority: Priority) -> bool:
        """Returns whether --probe-rate allows the probes in time."""
        longest_wait = 0 if priority is Priority.OPTIONAL else context.timeout
        wait = bucket.reserve(count, self._loop.time(), longest_wait)
        if wait:
            await asyncio.sleep(wait)
        return wait is not None

    async def _send(self, round_: "_Round", probes: list["_Probe"]) -> None:
        round_.began, round_.sent = perf_counter(), probes
        self._queue.extend(probes)
        self._dispatch_soon()
        timeouts = self._timeouts.get(round_.context.timeout) or self._new_timeouts(round_.context.timeout)
        timeouts.start(round_)
        try:
            await round_.done
        finally:
            timeouts.stop(round_)
            if round_.open:
                round_.expire()
            round_.sent = []  # they refer back to it

    def _new_timeouts(self, seconds: float) -> "Timeouts[_Round]":
        self._timeouts[seconds] = Timeouts(seconds, _Round.expire)
        return self._timeouts[seconds]

    @property
    def _is_saturated(self) -> bool:
        """Whether a new probe would have to wait for more than one other to end."""
        return self.in_flight + len(self._queue) >= 2 * self._limits.max_probes

    def _dispatch_soon(self) -> None:
        """All that is due in this turn of the loop goes out back to back, since waking the service costs most."""
        if not self._dispatching:
            self._dispatching = True
            self._loop.call_soon(self._dispatch)

    def _dispatch(self) -> None:
        self._dispatching = False
        ready = []
        while self._queue and self.in_flight < self._limits.max_probes:
            if not (probe := self._queue.popleft()).done:
                self.in_flight += 1
                probe.prepare(self.pool.take())
                ready.append(probe)
        for probe in ready:
            probe.send()

    def ended(self, resource: Resource, result: Result) -> None:
        self.in_flight -= 1
        # A 429 is about one caller, and says nothing of the resource.
        if isinstance(result, Unknown) or (result.status >= 500 and result.status not in resource.absent):
            if self._limits.breaker_failures and result is not _NO_SLOT:
                self._breakers.setdefault(resource, Breaker(self._limits)).failed(self._loop.time())
                self._failing = True
        elif self._failing and result.status != 429:
            self._breakers.pop(resource, None)
            self._failing = bool(self._breakers)
        if self._queue:
            self._dispatch_soon()


class _Round:
    __slots__ = ("began", "context", "done", "open", "prober", "results", "sent")

    def __init__(self, prober: Prober, context: ProbeContext, size: int, done: "asyncio.Future[None]") -> None:
        self.prober = prober
        self.context = context
        self.open = size
        self.began = 0.0
        self.done = done
        self.results: list[Result] = [_NO_SLOT] * size
        self.sent: list[_Probe] = []

    def expire(self) -> None:
        for probe in self.sent:
            probe.expire()


@dataclass(slots=True, eq=False)
class _Probe:
    round: _Round
    index: int
    resource: Resource
    target: str
    done: bool = False
    started: float | None = None
    request: bytes = b""
    connection: ServiceConnection | None = None
    connecting: "asyncio.Task[None] | None" = None

    def prepare(self, connection: ServiceConnection | None) -> None:
        resource, round_ = self.resource, self.round
        self.started = self.started or perf_counter()
        line = f"{resource.method} {round_.prober.prefix}{self.target} HTTP/1.1\r\n".encode()
        self.request = line + round_.context.headers.lines(resource)
        self.connection = connection
        if connection:
            connection.listener = self._heard
            connection.expect(resource.method == "HEAD", lazy_fields=True)

    def send(self) -> None:
        if self.connection is None:
            self.connecting = asyncio.create_task(self._connect())
        elif self.connection.closed:
            self._heard()
        else:
            self.connection.write(self.request)

    async def _connect(self) -> None:
        try:
            connection = await self.round.prober.pool.connect()
        except Unreachable as error:
            self.connecting = None
            self.finish(Unknown(Reason.PROBE_FAILED, error.detail))
        else:
            self.connecting = None
            self.prepare(connection)
            self.send()

    def _heard(self) -> None:
        connection, limit = self.connection, self.round.prober.body_limit
        assert connection
        reply = connection.incoming
        if reply.complete and reply.buffered <= limit:
            self.finish(ProbeReply(reply.status, LazyFields(reply.unparsed), b"".join(reply.pieces), limit))
        elif reply.buffered > limit:
            self.finish(ProbeReply(reply.status, LazyFields(reply.unparsed), too_large(limit, by_client=False)))
        elif reply.error and connection.was_swallowed:
            self.round.prober.pool.give_back(connection)
            self.connection = None
            self.connecting = asyncio.create_task(self._connect())
        elif reply.error:
            self.finish(Unknown(Reason.PROBE_FAILED, reply.error.detail))
        elif connection.budget.allows_more_of(reply.buffered):
            connection.resume()
        else:
            self.finish(ProbeReply(reply.status, LazyFields(reply.unparsed), NO_ROOM))

    def expire(self) -> None:
        if self.done:
            return
        if self.connecting:
            self.connecting.cancel()
        timeout = self.round.context.timeout
        late = Unknown(
            Reason.PROBE_TIMEOUT,
            f"{self.resource.name} did not answer within `probes.timeout` ({timeout:g}s)",
        )
        # One that spent its time in the queue was not slow: there were too many.
        queued = self.started is None or self.started - self.round.began > timeout / 4
        self.finish(_NO_SLOT if queued else late)

    def finish(self, result: Result) -> None:
        round_ = self.round
        self.done = True
        round_.results[self.index] = result
        if self.connection:
            round_.prober.pool.give_back(self.connection)
            self.connection = None
        if self.started is None:
            round_.context.record(self.resource, result, None)
        else:
            round_.context.record(self.resource, result, perf_counter() - self.started)
            round_.prober.ended(self.resource, result)
        round_.open -= 1
        if not round_.open and not round_.done.done():
            round_.done.set_result(None)
