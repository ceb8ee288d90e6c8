"""Carry out what the engine asks for: the only place where its generators meet probes and the clock."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol, TypeVar

from monitor.engine.messages.message import Message
from monitor.engine.probing import Answer, Pause, SansIO
from monitor.engine.questions.instance import InstanceKey
from monitor.engine.timeline import Update
from monitor.language.unknown import Reason, Unknown
from monitor.proxy.correlation import TraceCorrelator
from monitor.proxy.probe_budget import ProbeBudget
from monitor.proxy.recent import RecentTraffic
from monitor.proxy.shared_probes import Look, Send, SharedProbes, after_look, key_of
from monitor.recording.entries import Entry
from monitor.recording.recorder import Recorder
from monitor.store.interface import Store, StoreLimits
from monitor.telemetry import Telemetry
from monitor.upstream.prober import Priority, ProbeContext, Result, Targets
from monitor.wire.buffers import BufferBudget

T = TypeVar("T")
_SAMPLED_OUT = Unknown(Reason.SAMPLED_OUT, "--sample or --probe-share left this exchange out")
_PROBE_REQUEST = Message(0, [], b"")

Wait = Callable[[Pause], Awaitable[None]]


def sleep(pause: Pause) -> Awaitable[None]:
    return asyncio.sleep(pause.seconds)


class Probes(Protocol):
    """Sends a round of probes to the service, or to a simulation of it."""

    async def probe(self, targets: Targets, context: ProbeContext, priority: Priority) -> list[Result]: ...

    async def note_reply(self, context: ProbeContext, reply: Message) -> None: ...

    def note_end(self, context: ProbeContext, reply: Message) -> None: ...


@dataclass
class Services:
    """What every exchange on one port shares."""

    prober: Probes
    store: Store
    telemetry: Telemetry
    inspect_limit: int
    budget: BufferBudget
    sample: float = 1.0
    queue_timeout: float = StoreLimits.queue_timeout
    now: Callable[[], float] = time.time
    correlator: TraceCorrelator | None = None
    """Only where there are partners."""
    partner: str = ""
    """The one that these exchanges go to."""
    probe_budget: ProbeBudget | None = None
    recorder: Recorder | None = None
    recent: RecentTraffic = field(default_factory=RecentTraffic)
    background: set["asyncio.Task[object]"] = field(default_factory=set)
    """Checks that go on after their reply has left."""

    async def drive(
        self,
        steps: SansIO[T],
        context: ProbeContext | None,
        priority: Priority,
        wait: Wait = sleep,
        shared: SharedProbes | None = None,
        look: Look | None = None,
    ) -> T:
        """Run a generator of the engine to its end. Without a context, no probe is sent.

        `look` serves the first round, as far as it goes.
        """
        try:
            command = next(steps)
            while True:
                if isinstance(command, Pause):
                    started = self.now()
                    await wait(command)
                    answer = Answer(started, self.now())
                elif context is None:
                    answer = Answer(self.now(), self.now(), [_SAMPLED_OUT] * len(command.probes))
                elif shared or look:
                    answer, look = await self._share(command.probes, context, priority, shared, look), None
                else:
                    answer = await self._send(context, priority, command.probes)
                command = steps.send(answer)
        except StopIteration as stop:
            result: T = stop.value
            return result

    async def _send(self, context: ProbeContext, priority: Priority, targets: Targets) -> Answer:
        started = self.now()
        context.sent += len(targets)
        replies = await self.prober.probe(targets, context, priority)
        answer = Answer(started, self.now(), replies)
        if self.recorder:
            context.taken += _as_entries(targets, answer)
        return answer

    async def _share(
        self,
        targets: Targets,
        context: ProbeContext,
        priority: Priority,
        shared: SharedProbes | None,
        look: Look | None,
    ) -> Answer:
        send: Send = partial(self._send, context, priority)
        if shared:
            send = partial(shared.fetch, context=context, priority=priority, now=self.now(), send=send)
        if look is None:
            return await send(targets)
        if self.recorder:
            context.taken += _reused_entries(targets, context, look)
        return await after_look(look, targets, context, self.now(), send)

    def in_background(self, work: Coroutine[object, object, None]) -> None:
        task = asyncio.create_task(work)
        self.background.add(task)
        task.add_done_callback(self.background.discard)

    async def put_record(self, key: InstanceKey, token: str, update: Update) -> None:
        """Only whoever gets to store the record reports on it. Raises StoreUnavailable."""
        if await self.store.records.put(key, token, update.record):
            for report in update.reports:
                self.telemetry.record(report)


def _as_entries(targets: Targets, answer: Answer) -> Iterator[Entry]:
    """Each probe gets the times of its round, as the engine did."""
    times = answer.started, answer.started, answer.ended
    for (resource, target), reply in zip(targets, answer.replies, strict=True):
        yield Entry(resource.method, "http", "localhost", target, _PROBE_REQUEST, reply, *times, is_probe=True)


def _reused_entries(targets: Targets, context: ProbeContext, look: Look) -> Iterator[Entry]:
    for resource, target in targets:
        if reply := look.replies.get(key_of(resource, target, context)):
            (entry,) = _as_entries([(resource, target)], Answer(look.started, look.ended, [reply]))
            entry.is_reused = True
            yield entry
