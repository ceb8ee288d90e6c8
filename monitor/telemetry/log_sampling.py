"""Keep a flood of one event from drowning the log. Counters are never sampled."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field

from monitor.telemetry.logs import Log


@dataclass(frozen=True)
class _Allowance:
    burst: int
    per_second: float
    summary_after: float


MAX_INSTANCES = 100
"""In one line."""
_FOR_VIOLATIONS = _Allowance(100, 10.0, 1.0)
_FOR_NOTICES = _Allowance(3, 1 / 60, 60.0)


@dataclass
class _Stream:
    event: str
    topic: Mapping[str, object]
    tokens: float
    filled_at: float
    left_out: int = 0
    instances: list[Mapping[str, str]] = field(default_factory=list)
    """Of the lines that were left out."""
    timer: asyncio.TimerHandle | None = None


class SampledLog:
    """Lines are sampled by event and topic. A topic holds nothing from traffic, so their number is bounded."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._streams: dict[tuple[object, ...], _Stream] = {}

    def warning(self, event: str, topic: Mapping[str, object], **fields: object) -> bool:
        """Returns whether the line was written."""
        if admitted := self._admits(event, topic, _FOR_VIOLATIONS):
            self._log.warning(event, **topic, **fields)
        return admitted

    def keep_instance(self, event: str, topic: Mapping[str, object], instance: Mapping[str, str]) -> None:
        """For a line that `warning` has just left out. The summary then names its instance."""
        stream = self._streams[event, *topic.values()]
        stream.instances.append(instance)
        if len(stream.instances) == MAX_INSTANCES:
            self._summarise(stream)

    def notice(self, event: str, topic: Mapping[str, object], level: str = "info", **fields: object) -> None:
        """For what repeats itself word for word."""
        if self._admits(event, topic, _FOR_NOTICES):
            getattr(self._log, level)(event, **topic, **fields)

    def _admits(self, event: str, topic: Mapping[str, object], allowance: _Allowance) -> bool:
        loop = asyncio.get_running_loop()
        now, key = loop.time(), (event, *topic.values())
        stream = self._streams.get(key) or self._streams.setdefault(key, _Stream(event, topic, allowance.burst, now))
        stream.tokens = min(allowance.burst, stream.tokens + (now - stream.filled_at) * allowance.per_second)
        stream.filled_at = now
        if stream.tokens >= 1:
            stream.tokens -= 1
            return True
        stream.left_out += 1
        stream.timer = stream.timer or loop.call_later(allowance.summary_after, self._summarise, stream)
        return False

    def _summarise(self, stream: _Stream) -> None:
        if stream.timer:
            stream.timer.cancel()
            named = {"instances": stream.instances} if stream.instances else {}
            self._log.warning("lines_suppressed", of=stream.event, **stream.topic, suppressed=stream.left_out, **named)
        stream.left_out, stream.instances, stream.timer = 0, [], None

    def flush(self) -> None:
        for stream in self._streams.values():
            self._summarise(stream)
