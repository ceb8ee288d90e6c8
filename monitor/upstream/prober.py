"""Send a round of probes at once. They use callbacks, not a task each, which would cost more than the probe."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from time import perf_counter
from weakref import WeakKeyDictionary

from monitor.engine.bodies import too_large
from monitor.engine.exchange import Message
from monitor.language.resource import Resource
from monitor.language.unknown import Reason, Unknown
from monitor.upstream.pool import Pool, Unreachable
from monitor.upstream.probe_headers import CallerHeaders
from monitor.upstream.restraint import Breaker, Bucket, ProbeLimits
from monitor.wire.client import LazyFields, ServiceConnection

Result = Message | Unknown

_NO_SLOT = Unknown(Reason.PROBE_BUDGET, "more probes are in flight than --max-probes allows")
_NO_TOKEN = Unknown(Reason.PROBE_BUDGET, "more probes are due than --probe-rate allows")
_BREAKER = Unknown(Reason.BREAKER_OPEN, "this resource's probes failed more often in a row than --breaker-failures")


class Urgency(Enum):
    OPTIONAL = auto()
    """A caller is waiting and nothing will be refused: skip the probe rather than queue it."""
    PATIENT = auto()
    """Nobody is waiting, so it may queue."""
    GATE = auto()
    """A refusal depends on it. It may queue, and it ignores the breaker, which a caller could trip on purpose."""


@dataclass(slots=True)
class Errand:
    """What all the probes of one exchange have in common."""

    headers: CallerHeaders
    timeout: float
    record: Callable[[Resource, Result, float | None], None]
    """Told of each result and how long it took; None for a probe that was never sent."""


class Prober:
    def __init__(self, pool: Pool, limits: ProbeLimits, body_limit: int) -> None:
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

    async def look(self, targets: list[tuple[Resource, str]], errand: Errand, urgency: Urgency) -> list[Result]:
        loop = asyncio.get_running_loop()
        round_ = _Round(self, errand, len(targets), loop.create_future())
        probes = [_Probe(round_, index, resource, target) for index, (resource, target) in enumerate(targets)]
        if self._failing and urgency is not Urgency.GATE:
            for probe in probes:
                if (breaker := self._breakers.get(probe.resource)) and not breaker.allows(loop.time()):
                    probe.finish(_BREAKER)
            probes = [probe for probe in probes if not probe.done]
        skip = _NO_SLOT if urgency is Urgency.OPTIONAL and self._is_saturated else None
        if self._bucket and probes and skip is None:
            wait = self._bucket.reserve(len(probes), loop.time(), 0 if urgency is Urgency.OPTIONAL else errand.timeout)
            if wait is None:
                skip = _NO_TOKEN
            elif wait:
                await asyncio.sleep(wait)
        if skip is not None:
            for probe in probes:
                probe.finish(skip)
        elif probes:
            round_.began = perf_counter()
            self._queue.extend(probes)
            self._dispatch_soon()
            timer = loop.call_later(errand.timeout, _expire, probes)
            try:
                await round_.done
            finally:
                timer.cancel()
                if round_.open:
                    _expire(probes)
        return round_.results

    @property
    def _is_saturated(self) -> bool:
        """Whether a new probe would have to wait for more than one other to end."""
        return self.in_flight + len(self._queue) >= 2 * self._limits.max_probes

    def _dispatch_soon(self) -> None:
        """All that is due in this turn of the loop goes out back to back, since waking the service costs most."""
        if not self._dispatching:
            self._dispatching = True
            asyncio.get_running_loop().call_soon(self._dispatch)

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
        if isinstance(result, Unknown) or (
            (result.status >= 500 or result.status == 429) and result.status not in resource.absent
        ):
            if self._limits.breaker_failures and result is not _NO_SLOT:
                self._breakers.setdefault(resource, Breaker(self._limits)).failed(asyncio.get_running_loop().time())
                self._failing = True
        elif self._failing:
            self._breakers.pop(resource, None)
            self._failing = bool(self._breakers)
        if self._queue:
            self._dispatch_soon()


def _expire(probes: list["_Probe"]) -> None:
    for probe in probes:
        probe.expire()


class _Round:
    __slots__ = ("began", "done", "errand", "open", "prober", "results")

    def __init__(self, prober: Prober, errand: Errand, size: int, done: "asyncio.Future[None]") -> None:
        self.prober = prober
        self.errand = errand
        self.open = size
        self.began = 0.0
        self.done = done
        self.results: list[Result] = [_NO_SLOT] * size


class _Probe:
    done = False
    started: float | None = None
    connection: ServiceConnection | None = None
    connecting: "asyncio.Task[None] | None" = None

    def __init__(self, round_: _Round, index: int, resource: Resource, target: str) -> None:
        self.round = round_
        self.index = index
        self.resource = resource
        self.target = target

    def prepare(self, connection: ServiceConnection | None) -> None:
        resource, round_ = self.resource, self.round
        self.started = self.started or perf_counter()
        line = f"{resource.method} {round_.prober.prefix}{self.target} HTTP/1.1\r\n".encode()
        self.request = line + round_.errand.headers.lines(resource)
        self.connection = connection
        if connection:
            connection.listener = self._heard
            connection.expect(resource.method == "HEAD")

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
            self.finish(Message(reply.status, LazyFields(reply.unparsed), b"".join(reply.pieces), limit))
        elif reply.buffered > limit:
            self.finish(Message(reply.status, LazyFields(reply.unparsed), too_large(limit, by_client=False)))
        elif reply.error and connection.uses > 1 and not connection.heard:
            # The service closed an idle connection just as it was taken.
            connection.listener = self.connection = None
            self.connecting = asyncio.create_task(self._connect())
        elif reply.error:
            self.finish(Unknown(Reason.PROBE_FAILED, reply.error.detail))
        else:
            connection.resume()

    def expire(self) -> None:
        if self.done:
            return
        if self.connecting:
            self.connecting.cancel()
        timeout = self.round.errand.timeout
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
            round_.errand.record(self.resource, result, None)
        else:
            round_.errand.record(self.resource, result, perf_counter() - self.started)
            round_.prober.ended(self.resource, result)
        round_.open -= 1
        if not round_.open and not round_.done.done():
            round_.done.set_result(None)
