"""A call, its caller, its reply, and the calls that the service made on its account."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import cast

from monitor.engine.messages.forms import parse_query
from monitor.engine.messages.message import Message
from monitor.language.unknown import Reason, Unknown
from monitor.language.values import Evaluated, Roles, Value

_UNANSWERED = Unknown(Reason.NO_REPLY, "the partner gave no reply")
_NO_REPLY_YET = Unknown(Reason.NO_REPLY, "the service has not replied")
_TRACEPARENT = re.compile(r"(?!ff)[0-9a-f]{2}-(?!0{32})([0-9a-f]{32})-[0-9a-f]{16}-[0-9a-f]{2}(-.*)?")


@dataclass(frozen=True, slots=True)
class Caller:
    """Who made a call, as far as the contract's `actors` can tell."""

    roles: tuple[str, ...] = ()
    claims: Mapping[str, Value] | None = None
    """Those of a verified token or certificate."""
    token_problem: str | None = None
    """Which test the caller's token failed. It quotes nothing from the token."""
    lapsed_roles: tuple[str, ...] = ()
    """Those of a token that expired so lately that many services still accept it."""

    @property
    def is_known(self) -> bool:
        return bool(self.roles) or self.claims is not None

    @property
    def actor(self) -> Value:
        return Roles(self.roles) if len(self.roles) > 1 else next(iter(self.roles), None)


NOBODY = Caller()


@dataclass(slots=True)
class Call:
    """A request as the contract sees it: after any method override, and with its caller."""

    method: str
    path: str
    query: str
    message: Message
    caller: Caller | Unknown = NOBODY
    sent_as: str | None = None
    """The method in the request line, where `method` comes from an override, which the service may ignore."""
    scheme: str = "http"
    ambiguous_route: bool = False
    """It could be taken for another operation, so what the service did cannot be held against this one."""

    @property
    def trace_id(self) -> str | None:
        return trace_id_of(self.message.headers.get("traceparent", ""))


def trace_id_of(traceparent: str) -> str | None:
    found = _TRACEPARENT.fullmatch(traceparent)
    return found[1] if found else None


@dataclass(eq=False, slots=True)
class PartnerCall:
    """A call that the service made to a partner while it served an exchange."""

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
        if self.was_blocked:
            return f"{self} -> blocked"
        return f"{self} -> {self.reply.status if self.reply else 'no reply'}"

    @property
    def reply_body(self) -> Evaluated:
        return self.reply.body if self.reply else _UNANSWERED

    def as_value(self) -> dict[str, Value]:
        """The call as expressions read it."""
        call, reply = self.call, self.reply
        answer = {"status": reply.status, "headers": reply.headers, "body": reply.body} if reply else _UNANSWERED
        fields = {
            "to": self.partner,
            "method": call.method,
            "path": call.path,
            "query": parse_query(call.query),
            "headers": call.message.headers,
            "body": call.message.body,
            "reply": answer,
        }
        # A body or the reply may be unknown. Reading that field then gives the unknown, and the others stay usable.
        return cast(dict[str, Value], fields)


@dataclass(slots=True)
class Timing:
    """When the request left for the service, and when its reply had arrived, in seconds since the epoch."""

    sent: float
    replied: float
    waited: float
    """Seconds from the end of the request to the head of the reply."""


@dataclass(slots=True)
class Exchange:
    """One call and what came of it. The fields after `call` are filled in as the exchange goes on."""

    call: Call
    reply: Message | None = None
    timing: Timing = field(default_factory=partial(Timing, 0, 0, 0))
    partner_calls: list[PartnerCall] = field(default_factory=list)
    partner_calls_unknown: Unknown | None = None
    """Why `partner_calls` may not be all of them."""

    @property
    def effective_calls(self) -> list[PartnerCall]:
        """Without those that were blocked, or that failed and were made again."""
        calls = [made for made in self.partner_calls if not made.was_blocked]
        last_attempts = {str(made): made for made in calls}
        return [made for made in calls if not made.has_failed or last_attempts[str(made)] is made]

    def given(self, name: str) -> Evaluated:
        """The part of the exchange that an expression names, such as `request.body`."""
        call = self.call
        match name:
            case "request.body":
                return call.message.body
            case "request.headers":
                return call.message.headers
            case "request.query":
                return parse_query(call.query)
            case "calls":
                return self._calls_as_value()
            case "actor":
                return call.caller if isinstance(call.caller, Unknown) else call.caller.actor
            case "claims":
                return call.caller if isinstance(call.caller, Unknown) else call.caller.claims
        return self._part_of_reply(name)

    def _part_of_reply(self, name: str) -> Evaluated:
        if self.reply is None:
            return _NO_REPLY_YET
        if name == "response.status":
            return self.reply.status
        return self.reply.headers if name == "response.headers" else self.reply.body

    def _calls_as_value(self) -> Evaluated:
        """The list is unknown as a whole if any part of it is."""
        if self.partner_calls_unknown is not None:
            return self.partner_calls_unknown
        calls = self.effective_calls
        bodies = [made.reply_body for made in calls] + [made.call.message.body for made in calls]
        for body in bodies:
            if isinstance(body, Unknown):
                return body
        return [made.as_value() for made in calls]
