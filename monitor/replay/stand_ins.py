"""What takes the place of the service, of its callers and of the wait for a lock, while an exchange is replayed."""

import asyncio
from contextvars import ContextVar
from dataclasses import dataclass, field

from monitor.engine.messages.exchange import Caller, Timing
from monitor.engine.messages.message import Message
from monitor.engine.questions.conflicts import ANYTHING, AccessSet, Inquiry
from monitor.identity import source_name
from monitor.identity.sources import HeaderIdentity, Origin
from monitor.language.unknown import Reason, Truth, Unknown
from monitor.model.contract import Actors, HeaderActors
from monitor.proxy.problems import Problem
from monitor.recording.entries import Entry
from monitor.store.interface import StoreLimits
from monitor.store.local_traffic import LocalTraffic
from monitor.upstream.pool import Unreachable
from monitor.wire.messages import Closed, Field, Request

AFTER_TIES = 0.000_002
"""A call may begin at the very moment at which another ended. Rounding must not put it first."""
MAX_DRIFT = 50 * AFTER_TIES
"""How far such nudges can move the replay away from the recorded time."""
_NO_CALLER = Unknown(Reason.NOT_RECORDED, "the recording does not say who the caller was")


class Clock:
    """The recording's time, on the virtual loop."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._offset = 0.0

    def set(self, time: float) -> None:
        self._offset = time - self._loop.time()

    def now(self) -> float:
        return self._offset + self._loop.time()

    async def wait_until(self, time: float) -> None:
        seconds = time - self.now()
        if seconds > 0:
            await asyncio.sleep(seconds)


@dataclass(slots=True, eq=False)
class Playing:
    """One exchange, as far as its replay has come."""

    entry: Entry
    has_entered: bool = False
    has_reply: bool = False
    used: dict[object, set[Entry]] = field(default_factory=dict)
    """By check, the probes that have answered it."""


PLAYING: ContextVar[Playing | None] = ContextVar("playing", default=None)
"""The pipeline does not know of recordings. This follows an exchange into each task that works on it."""


class RecordedRelay:
    """The `Relay` whose service answers as it did, and when it did."""

    upstream_prefix = ""
    forwarded_headers = b""
    origin = Origin()
    lacked_room = unanswered = False
    status: int | None = None
    waited: float | None = None

    def __init__(self, playing: Playing, clock: Clock) -> None:
        self._playing, self._entry, self._clock = playing, playing.entry, clock
        self.request = _request_of(playing.entry)
        self.scheme = playing.entry.scheme
        self.reply_is_complete = not playing.entry.is_streaming

    async def send(self, is_write: bool) -> None:
        entry = self._entry
        if entry.was_rejected:
            raise Unreachable(502, "the service never got this call")
        await self._clock.wait_until(entry.ended)
        self._playing.has_reply = True
        if isinstance(entry.reply, Unknown):
            self.unanswered = True
            raise Closed(400, "the recording has no reply")
        self.status, self.waited = entry.reply.status, entry.waited

    async def read_reply(self, hold: bool) -> Message:
        assert isinstance(self._entry.reply, Message)
        return self._entry.reply

    def request_content(self) -> bytes | Unknown:
        return self._entry.request.content

    def timing(self) -> Timing:
        return Timing(self._entry.sent, self._entry.ended, self._entry.waited)

    async def buffer_request(self) -> None:
        """It is all here."""

    async def deliver(self) -> None:
        """No client waits, so this and the rest have nothing to do."""

    def add_forwarded_headers(self) -> None: ...

    def answer(self, problem: Problem) -> None: ...

    def hang_up(self) -> None: ...

    def close(self) -> None: ...


def _request_of(entry: Entry) -> Request:
    content, target = entry.request.content, entry.target.encode(errors="surrogateescape")
    request = Request(list(entry.request.fields), method=entry.method.encode(), target=target, complete=True)
    request.pieces = [content] if isinstance(content, bytes) else []
    request.sort_fields()
    request.control_headers.pop(b"content-length", None)
    return request


class RecordedTraffic(LocalTraffic):
    """A write enters when it did. It must not wait longer, or a check that it has spoilt would seem to be clear."""

    def __init__(self, clock: Clock) -> None:
        super().__init__(StoreLimits(settle_timeout=0.0015))
        self._clock = clock

    async def enter(self, access: AccessSet) -> None:
        if playing := PLAYING.get():
            if playing.entry.entered is not None:
                await self._clock.wait_until(playing.entry.entered + AFTER_TIES)
            playing.has_entered = True
        access.locks = []
        await super().enter(access)

    async def conflict(self, access: AccessSet, inquiry: Inquiry | None = None) -> Truth:
        playing = PLAYING.get()
        is_about_any_write = inquiry is not None and ANYTHING in inquiry.since_entry and not inquiry.besides_group
        if playing and playing.entry.met_other_write and is_about_any_write:
            return True
        return await super().conflict(access, inquiry)


class RecordedIdentity:
    """A recorded token has expired or is masked, so only the monitor that saw it can say whose it was."""

    def __init__(self, actors: Actors) -> None:
        self._source = source_name(actors)
        self._header = HeaderIdentity(actors.header) if isinstance(actors, HeaderActors) else None

    async def identify(self, fields: list[Field], origin: Origin) -> Caller | Unknown:
        playing = PLAYING.get()
        if playing and self._source in playing.entry.callers:
            return playing.entry.callers[self._source]
        return await self._header.identify(fields, origin) if self._header else _NO_CALLER
