"""Requests, replies and callers, as the engine sees them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from monitor.engine import bodies
from monitor.language.unknown import Unknown
from monitor.language.values import Headers, Roles, Text, Value

_UNREAD = object()
_TRACEPARENT = re.compile(r"(?!ff)[0-9a-f]{2}-(?!0{32})([0-9a-f]{32})-[0-9a-f]{16}-[0-9a-f]{2}(-.*)?").fullmatch


class Message:
    """A request or a reply. Headers and body are decoded when a check first reads them."""

    __slots__ = ("_body", "_headers", "content", "fields", "limit", "status")

    def __init__(
        self,
        status: int,
        fields: Iterable[tuple[bytes, bytes]],
        content: bytes | Unknown,
        limit: int = 1 << 20,
    ) -> None:
        self.status = status
        """Zero for a request."""
        self.fields = fields
        self.content = content
        self.limit = limit
        self._headers: Headers | None = None
        self._body: Value = _UNREAD

    @property
    def headers(self) -> Headers:
        if self._headers is None:
            self._headers = headers = Headers()
            for raw_name, raw_value in self.fields:
                name, value = raw_name.decode("latin-1").lower(), raw_value.decode("latin-1").strip()
                headers[name] = Text(f"{headers[name]}, {value}" if name in headers else value)
        return self._headers

    def label(self, name: bytes) -> str:
        """One header, without the cost of decoding them all."""
        return b",".join([value for field, value in self.fields if field.lower() == name]).decode("latin-1")

    @property
    def body(self) -> Value:
        if self._body is _UNREAD:
            if isinstance(self.content, Unknown):
                return self.content
            kind, codings = self.label(b"content-type"), self.label(b"content-encoding")
            self._body = bodies.decode(self.content, kind, codings, self.limit, by_client=not self.status)
        return self._body


@dataclass(frozen=True, slots=True)
class Caller:
    roles: tuple[str, ...] = ()
    claims: Mapping[str, Value] | None = None
    """Those of a verified token or certificate."""

    @property
    def is_known(self) -> bool:
        return bool(self.roles) or self.claims is not None

    @property
    def actor(self) -> Value:
        return Roles(self.roles) if len(self.roles) > 1 else next(iter(self.roles), None)


NOBODY = Caller()


@dataclass(slots=True)
class Call:
    method: str
    path: str
    query: str
    message: Message
    caller: Caller | Unknown = NOBODY
    sent_as: str | None = None
    """The method in the request line, where `method` comes from an override, which the service may ignore."""
    scheme: str = "http"
    two_faced: bool = False
    """It could be taken for another operation, so what the service did cannot be held against this one."""

    @property
    def trace_id(self) -> str | None:
        found = _TRACEPARENT(self.message.headers.get("traceparent", ""))
        return found[1] if found else None


@dataclass(frozen=True, slots=True)
class Timing:
    sent: float
    replied: float
    waited: float
    """Seconds from the end of the request to the head of the reply."""


@dataclass(slots=True)
class Exchange:
    call: Call
    reply: Message | None = None
    timing: Timing = field(default=Timing(0, 0, 0))

    def given(self, name: str) -> Value:
        call = self.call
        match name:
            case "request.body":
                return call.message.body
            case "request.headers":
                return call.message.headers
            case "request.query":
                return bodies.parameters(call.query)
            case "actor" | "claims":
                return call.caller if isinstance(call.caller, Unknown) else getattr(call.caller, name)
        return getattr(self.reply, name.removeprefix("response."))
