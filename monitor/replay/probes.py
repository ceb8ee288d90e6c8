"""Answer the engine's probes from the recording: with the exchange's own probes first, and else with other GETs."""

from dataclasses import dataclass, replace
from typing import TypeVar

from monitor.engine.messages.message import Message
from monitor.engine.probing import Answer, Pause, SansIO
from monitor.language.resource import Resource
from monitor.language.unknown import Reason, Unknown
from monitor.proxy.driver import Services, Wait, sleep
from monitor.proxy.shared_probes import Look, SharedProbes
from monitor.recording.entries import Entry
from monitor.replay.stand_ins import AFTER_TIES, MAX_DRIFT, PLAYING, Clock, Playing
from monitor.replay.window import StandIns, key_of
from monitor.upstream.prober import Priority, ProbeContext, Result, Targets

T = TypeVar("T")
NOT_RECORDED = Unknown(Reason.NOT_RECORDED, "the recording has no GET that shows the state at that moment")


class NoProbes:
    """In a replay nothing is sent, and no caller can be harmed."""

    async def probe(self, targets: Targets, context: ProbeContext, priority: Priority) -> list[Result]:
        return [NOT_RECORDED] * len(targets)

    async def note_reply(self, context: ProbeContext, reply: Message) -> None: ...

    def note_end(self, context: ProbeContext, reply: Message) -> None: ...


@dataclass(kw_only=True)
class RecordedServices(Services):
    """Its driver tells the engine when each answer was really read, which may be well before it was asked for."""

    clock: Clock
    stand_ins: StandIns

    async def drive(
        self,
        steps: SansIO[T],
        context: ProbeContext | None,
        priority: Priority,
        wait: Wait = sleep,
        shared: SharedProbes | None = None,
        look: Look | None = None,
    ) -> T:
        """What was shared or reused is in the recording as such."""
        try:
            command = next(steps)
            answers = _Answers(self, PLAYING.get(), context)
            while True:
                started = self.now()
                if isinstance(command, Pause):
                    await wait(answers.shortened(command, started))
                    command = steps.send(Answer(started, self.now()))
                    continue
                found = [answers.find(resource, target) for resource, target in command.probes]
                reads = [read for read in found if read]
                await self.clock.wait_until(max((read.ended for read in reads), default=0.0))
                started = min((read.sent for read in reads), default=started)
                replies = [read.reply if read else NOT_RECORDED for read in found]
                command = steps.send(Answer(started, self.now(), replies))
        except StopIteration as stop:
            result: T = stop.value
            return result


class _Answers:
    """For one phase of one check."""

    def __init__(self, services: RecordedServices, playing: Playing | None, check: object) -> None:
        self._services = services
        self._playing = playing
        self._used = playing.used.setdefault(id(check), set()) if playing else set()
        self._last: dict[str, Entry] = {}
        """By target. It may confirm a failure, as a second probe would, but it cannot show what a wait has changed."""
        self._not_before = 0.0

    def shortened(self, pause: Pause, now: float) -> Pause:
        """The monitor ends a pause early when a write is waiting. The recording shows when."""
        self._last.clear()
        self._not_before = now
        own = (probe.began for probe in self._own_probes() if probe.began >= now - AFTER_TIES)
        return replace(pause, seconds=max(0.0, min(pause.seconds, next(own, now + pause.seconds) - now)))

    def find(self, resource: Resource, target: str) -> Entry | None:
        key = key_of(target)
        read = self._own(resource, key) or self._last.get(key) or self._stand_in(resource, target)
        if read:
            self._last[key] = read
        return read

    def _own(self, resource: Resource, key: str) -> Entry | None:
        candidates = self._own_probes() if self._playing else self._services.stand_ins.for_deadline(key, self._due)
        for probe in candidates:
            if probe.method in ("GET", resource.method) and key_of(probe.target) == key and probe not in self._used:
                self._used.add(probe)
                return probe
        return None

    @property
    def _due(self) -> float:
        return self._services.now() - 2 * MAX_DRIFT

    def _own_probes(self) -> list[Entry]:
        """Those on this side of the call."""
        if self._playing is None:
            return []
        call = self._playing.entry
        if self._playing.has_reply:
            return [probe for probe in call.probes if probe.began >= call.ended - AFTER_TIES]
        before = [probe for probe in call.probes if probe.ended <= call.sent + AFTER_TIES]
        if not self._playing.has_entered:
            return [probe for probe in before if not probe.is_reused]
        return [probe for probe in before if probe.is_reused or probe.began >= (call.entered or 0.0) - MAX_DRIFT]

    def _stand_in(self, resource: Resource, target: str) -> Entry | None:
        stand_ins, playing = self._services.stand_ins, self._playing
        if playing is None:
            now = self._services.now()
            deadline = Entry("GET", "", "", target, Message(0, [], b""), NOT_RECORDED, now, now, now, is_probe=True)
            return stand_ins.after(deadline, resource, target, now)
        if playing.has_reply:
            return stand_ins.after(playing.entry, resource, target, self._not_before)
        return stand_ins.before(playing.entry, resource, target)
