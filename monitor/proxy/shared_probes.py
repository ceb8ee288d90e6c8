"""Probes that need not be sent, because another check has just sent the same one.

That is either another contract's check of the same request, or the check that this write has waited for. Two probes are
the same if the service cannot tell them apart: one target, and the same headers but for those of a trace.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field

from monitor.engine.messages.message import Message
from monitor.engine.probing import Answer, Observer
from monitor.language.resource import Resource
from monitor.language.unknown import Unknown
from monitor.upstream.prober import Priority, ProbeContext, Result, Targets

Key = tuple[str, str, bytes]
Send = Callable[[Targets], Awaitable[Answer]]


@dataclass(frozen=True, slots=True)
class Look:
    """The last snapshot of a check, for the write that is next in line."""

    started: float
    ended: float
    replies: dict[Key, Message]


def look_of(observer: Observer, context: ProbeContext) -> Look | None:
    snapshot = observer.latest
    return Look(snapshot.started, snapshot.now, dict(_answered(observer, context))) if snapshot else None


def _answered(observer: Observer, context: ProbeContext) -> Iterator[tuple[Key, Message]]:
    assert observer.latest
    for resource, seen in observer.latest.observations.items():
        target = observer.target_of(resource)
        if not isinstance(seen, Message) or isinstance(target, Unknown):
            continue
        if seen.status < 300 or seen.status in resource.absent:
            yield key_of(resource.origin, target, context), seen


def key_of(resource: Resource, target: str, context: ProbeContext) -> Key:
    return resource.method, target, context.headers.identity(resource)


@dataclass(slots=True, eq=False)
class _Round:
    """One that a check has sent."""

    started: float
    answer: "asyncio.Future[Answer]"
    priority: Priority
    timeout: float
    users: set[int] = field(default_factory=set)


@dataclass(slots=True)
class SharedProbes:
    """Those of one request, on one side of the call."""

    _sent: dict[Key, tuple[_Round, int]] = field(default_factory=dict)
    _last_answer: dict[int, float] = field(default_factory=dict)
    """By check. What it reads next must have been sent since, or it could confirm a failure with an older probe."""

    async def fetch(
        self, targets: Targets, context: ProbeContext, priority: Priority, now: float, send: Send
    ) -> Answer:
        keys = [key_of(resource, target, context) for resource, target in targets]
        sources = [self._usable(key, context, priority) for key in keys]
        missing = [index for index, source in enumerate(sources) if source is None]
        own = _Round(now, asyncio.get_running_loop().create_future(), priority, context.timeout)
        for position, index in enumerate(missing):
            sources[index] = self._sent[keys[index]] = own, position
        if missing:
            await _settle(own.answer, send([targets[index] for index in missing]))
        started, ended, replies = now, now, list[Result]()
        for round_, position in filter(None, sources):
            round_.users.add(id(context))
            answer = await asyncio.shield(round_.answer)
            started, ended = min(started, answer.started), max(ended, answer.ended)
            replies.append(answer.replies[position])
        self._last_answer[id(context)] = ended
        return Answer(started, ended, replies)

    def _usable(self, key: Key, context: ProbeContext, priority: Priority) -> tuple[_Round, int] | None:
        """A probe that may be skipped, or given up sooner, must not stand in for one on which a rejection depends."""
        source = self._sent.get(key)
        if source is None:
            return None
        round_ = source[0]
        is_fresh = round_.started >= self._last_answer.get(id(context), 0.0) and id(context) not in round_.users
        is_as_sure = priority is not Priority.BLOCKING or round_.priority is Priority.BLOCKING
        return source if is_fresh and is_as_sure and round_.timeout == context.timeout else None


async def _settle(future: "asyncio.Future[Answer]", sending: Awaitable[Answer]) -> None:
    try:
        future.set_result(await sending)
    except Exception as error:
        future.set_exception(error)
    finally:
        future.cancel()  # if the sender was cancelled, so are those who wait for it


async def after_look(look: Look, targets: Targets, context: ProbeContext, now: float, send: Send) -> Answer:
    """Sends only what the look lacks."""
    known = [look.replies.get(key_of(resource, target, context)) for resource, target in targets]
    missing = [each for each, reply in zip(targets, known, strict=True) if reply is None]
    fresh = await send(missing) if missing else Answer(now, now)
    if len(missing) == len(targets):
        return fresh
    replies = iter(fresh.replies)
    return Answer(look.started, fresh.ended, [reply or next(replies) for reply in known])
