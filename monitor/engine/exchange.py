"""Requests, replies and callers, as the engine sees them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from monitor.engine import bodies
from monitor.language.unknown import Reason, Unknown
from monitor.language.values import Headers, Roles, Text, Value

_UNREAD = object()
_UNANSWERED = Unknown(Reason.NO_REPLY, "the partner gave no reply")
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
    def issued_cookies(self) -> str:
        """What a reply sets, as the `Cookie` header that would send it back."""
        return "; ".join(v.decode("latin-1").partition(";")[0] for n, v in self.fields if n.lower() == b"set-cookie")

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
        return trace_id_of(self.message.headers.get("traceparent", ""))


def trace_id_of(traceparent: str) -> str | None:
    return found[1] if (found := _TRACEPARENT(traceparent)) else None


@dataclass(eq=False, slots=True)
class PartnerCall:
    """A call that the service made."""

    partner: str
    call: Call
    reply: Message | None = None
    is_over: bool = False
    was_blocked: bool = False

    def __str__(self) -> str:
        return f"{self.partner} {self.call.method} {self.call.path}"

    @property
    def has_failed(self) -> bool:
        return self.reply.status >= 400 if self.reply else self.is_over

    @property
    def described(self) -> str:
        return f"{self} -> {'blocked' if self.was_blocked else self.reply.status if self.reply else 'no reply'}"

    def as_value(self) -> dict[str, Value]:
        call, reply = self.call, self.reply
        sent = {"query": bodies.parameters(call.query), "headers": call.message.headers, "body": call.message.body}
        answer = {"status": reply.status, "headers": reply.headers, "body": reply.body} if reply else _UNANSWERED
        return {"to": self.partner, "method": call.method, "path": call.path, **sent, "reply": answer}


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
    partner_calls: list[PartnerCall] = field(default_factory=list)
    partner_doubt: Unknown | None = None
    """Why `partner_calls` may not be all of them."""

    @property
    def effective_calls(self) -> list[PartnerCall]:
        """Without those that were blocked, or that failed and were made again."""
        calls = [made for made in self.partner_calls if not made.was_blocked]
        last = {str(made): made for made in calls}
        return [made for made in calls if not made.has_failed or last[str(made)] is made]

    def _answered_calls(self) -> Value:
        if self.partner_doubt is not None:
            return self.partner_doubt
        calls = [made.as_value() for made in self.effective_calls]
        replies = (call["reply"] if isinstance(call["reply"], Unknown) else call["reply"]["body"] for call in calls)
        return next(
            (part for part in (*replies, *(call["body"] for call in calls)) if isinstance(part, Unknown)), calls
        )

    def given(self, name: str) -> Value:
        call = self.call
        match name:
            case "request.body":
                return call.message.body
            case "request.headers":
                return call.message.headers
            case "request.query":
                return bodies.parameters(call.query)
            case "calls":
                return self._answered_calls()
            case "actor" | "claims":
                return call.caller if isinstance(call.caller, Unknown) else getattr(call.caller, name)
        return getattr(self.reply, name.removeprefix("response."))
