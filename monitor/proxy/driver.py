"""Carry out what the engine asks for: the only place where its dialogues meet probes and the clock."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from monitor.engine.looking import Answer, Dialogue, Look
from monitor.language.resource import Resource
from monitor.language.unknown import Reason, Unknown
from monitor.proxy.ties import Ties
from monitor.store.interface import Store
from monitor.telemetry import Telemetry
from monitor.upstream.prober import Errand, Result, Urgency

T = TypeVar("T")
_SAMPLED_OUT = Unknown(Reason.SAMPLED_OUT, "--sample left this exchange out")


class Probes(Protocol):
    async def look(self, targets: list[tuple[Resource, str]], errand: Errand, urgency: Urgency) -> list[Result]: ...


@dataclass
class Services:
    """What every exchange shares."""

    prober: Probes
    store: Store
    telemetry: Telemetry
    inspect_limit: int
    sample: float = 1.0
    now: Callable[[], float] = time.time
    ties: Ties | None = None
    """Only where there are partners."""
    partner: str = ""
    """The one that these exchanges go to."""
    background: set["asyncio.Task[object]"] = field(default_factory=set)
    """Checks that go on after their reply has left."""

    async def drive(self, dialogue: Dialogue[T], errand: Errand | None, urgency: Urgency) -> T:
        """Without an errand, no probe is sent."""
        try:
            command = next(dialogue)
            while True:
                started = self.now()
                replies: list[Result] = []
                if not isinstance(command, Look):
                    await asyncio.sleep(command.seconds)
                elif errand:
                    replies = await self.prober.look(command.probes, errand, urgency)
                else:
                    replies = [_SAMPLED_OUT] * len(command.probes)
                command = dialogue.send(Answer(started, self.now(), replies))
        except StopIteration as stop:
            result: T = stop.value
            return result
