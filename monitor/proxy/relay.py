"""What the pipeline needs from the network. `forwarding.py` provides it over sockets, and the simulation without."""

from typing import Protocol

from monitor.engine.messages.exchange import Timing
from monitor.engine.messages.message import Message
from monitor.identity.sources import Origin
from monitor.language.unknown import Unknown
from monitor.proxy.problems import Problem
from monitor.wire.messages import Request


class Relay(Protocol):
    """Carries one request to the service, and its reply back. The pipeline calls the methods in this order."""

    request: Request
    upstream_prefix: str
    forwarded_headers: bytes
    """The `X-Forwarded-*` lines, for the request and for its probes."""
    lacked_room: bool
    """The request's body was not gathered, since other bodies have used up --max-buffered."""
    unanswered: bool
    """The service may have got the request, and has not replied."""
    status: int | None
    """Of the reply, once its head is here."""
    waited: float | None
    """Seconds from the end of the request to the head of the reply."""

    @property
    def origin(self) -> Origin: ...

    @property
    def scheme(self) -> str:
        """The one that the client used."""

    @property
    def reply_is_complete(self) -> bool: ...

    async def buffer_request(self) -> None:
        """Wait for the request's body, or as much of it as --inspect-limit allows."""

    def add_forwarded_headers(self) -> None: ...

    async def send(self, is_write: bool) -> None:
        """Returns once the head of the reply is here. Raises WireError."""

    async def read_reply(self, hold: bool) -> Message:
        """For the checks. Unless `hold` is set, all but the end of the reply is passed on as it comes."""

    def request_content(self) -> bytes | Unknown:
        """For the recorder, once the request has been sent or rejected."""

    def timing(self) -> Timing:
        """Up to now."""

    async def deliver(self) -> None:
        """Pass on the reply, or what is left of it. Raises WireError."""

    def answer(self, problem: Problem) -> None:
        """Give the client a reply of the monitor's own instead."""

    def hang_up(self) -> None:
        """Give the client nothing more, in such a way that half a reply cannot look whole."""

    def close(self) -> None: ...
