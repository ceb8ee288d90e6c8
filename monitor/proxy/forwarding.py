"""The one path by which a request reaches the service and its reply reaches the client."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from time import perf_counter

from monitor.engine.messages.errors import too_large
from monitor.engine.messages.exchange import Timing
from monitor.engine.messages.message import Message
from monitor.identity.sources import Origin
from monitor.language.unknown import Reason, Unknown
from monitor.proxy.forwarded import Client, Network
from monitor.proxy.problems import Problem
from monitor.proxy.replies import ReplyWriter
from monitor.upstream.pool import Pool
from monitor.wire.buffers import NO_ROOM
from monitor.wire.client import ServiceConnection
from monitor.wire.limits import Limits
from monitor.wire.messages import Closed, Reply, Request, WireError, chunked, header_lines
from monitor.wire.peer import relay
from monitor.wire.server import ClientConnection

_CUT_OFF = Unknown(Reason.NO_REPLY, "the reply was cut off")
_STILL_UPLOADING = Unknown(Reason.NOT_RECORDED, "the request's body had not ended")
_ENDLESS = Unknown(Reason.BODY_UNREADABLE, "the reply is a stream")
_STREAMS = (b"text/event-stream", b"multipart/x-mixed-replace", b"application/x-ndjson", b"application/jsonl")


@dataclass(frozen=True, slots=True)
class ForwardingSetup:
    """Where one port's requests go, and how."""

    pool: Pool
    limits: Limits
    trusted_proxies: Sequence[Network] = ()
    rewrite_host: bool = False
    keeps_requests: bool = False
    """Whether a copy of each body is kept as it goes by, for the recorder."""


class Forwarding:
    """The `Relay` over sockets. A request is sent once; only a read that an idle connection swallowed is sent again."""

    _peer: Client
    _reply: Reply

    def __init__(
        self, setup: ForwardingSetup, client: ClientConnection, request: Request, now: Callable[[], float]
    ) -> None:
        self.request = request
        self.upstream_prefix = setup.pool.upstream.prefix
        self._setup = setup
        self._pool = setup.pool
        self._limits = setup.limits
        self._client = client
        self._now = now
        self._writer = ReplyWriter(client, request)
        self.forwarded_headers = b""
        self.unanswered = self.lacked_room = False
        self.waited: float | None = None
        self.status: int | None = None
        self._service: ServiceConnection | None = None
        self._upload: asyncio.Task[None] | None = None
        self._sent_at = self._uploaded_at = 0.0
        self._kept: bytearray | Unknown = bytearray()

    @property
    def origin(self) -> Origin:
        return self._peer.origin

    @property
    def scheme(self) -> str:
        return self._peer.scheme_of(self.request)

    # The request

    async def buffer_request(self) -> None:
        self.lacked_room = not await self._client.buffer(self.request, self._limits.inspect_limit)

    def add_forwarded_headers(self) -> None:
        client, request = self._client, self.request
        self._peer = client.client = client.client or Client.of(client, self._setup.trusted_proxies)
        self.forwarded_headers = self._peer.forwarded_headers(request)

    async def send(self, is_write: bool) -> None:
        request = self.request
        if request.error:
            raise request.error
        is_whole = request.complete
        data = self._head() + self._take_body()
        self._sent_at = self._now()
        service = self._pool.take(for_write=is_write or not is_whole) or await self._pool.connect()
        while True:
            reply = self._write_to(service, data, is_write, is_whole)
            while not reply.has_head and not reply.error:
                is_uploading = self._upload is not None and not self._upload.done()  # that has limits of its own
                await service.more(None if is_uploading else self._limits.for_first_byte)
                if reply.interim:
                    self._writer.interim(reply)
            if reply.has_head or not self._may_send_again(service, is_write, is_whole):
                break
            self._pool.give_back(service)
            self._service = None
            service = await self._pool.connect()
        if not reply.has_head:
            assert reply.error
            raise request.error or reply.error
        self._take_head(reply, service.head_at)

    def _take_head(self, reply: Reply, arrived_at: float) -> None:
        reply.sort_fields()
        self._reply, self.status, self.unanswered = reply, reply.status, False
        self.waited = max(0.0, arrived_at - self._uploaded_at) if self.request.complete else 0.0

    def _write_to(self, service: ServiceConnection, data: bytes, is_write: bool, is_whole: bool) -> Reply:
        self._service = service
        self._uploaded_at = perf_counter()
        reply = service.expect(bodiless=self.request.method == b"HEAD")
        service.write_soon(data)
        self.unanswered = True
        if not is_whole:
            self._upload = asyncio.create_task(self._send_body(service))
        if not is_write:  # a write is seen through, so that it can be checked
            self._client.on_gone = service.abandon
        return reply

    def _may_send_again(self, service: ServiceConnection, is_write: bool, is_whole: bool) -> bool:
        return service.was_swallowed and is_whole and not is_write and not self._client.closed

    def _take_body(self) -> bytes:
        """What has arrived of the body, in the framing that the client chose."""
        data = self._client.take(self.request)
        if data and self._setup.keeps_requests:
            self._keep(data)
        return chunked(data, self.request) if b"transfer-encoding" in self.request.control_headers else data

    def _keep(self, data: bytes) -> None:
        kept, budget, limit = self._kept, self._pool.budget, self._limits.inspect_limit
        if isinstance(kept, Unknown):
            return
        size = len(kept) + len(data)
        if size <= limit and budget.allows_more_of(size):
            kept += data
            budget.used += len(data)
        else:
            self._kept = NO_ROOM if size <= limit else too_large(limit, by_client=True)
            budget.used -= len(kept)

    def request_content(self) -> bytes | Unknown:
        if isinstance(self._kept, Unknown):
            return self._kept
        return b"".join([self._kept, *self.request.pieces]) if self.request.complete else _STILL_UPLOADING

    def _head(self) -> bytes:
        request, upstream = self.request, self._pool.upstream
        control, fields, added = request.control_headers, request.fields, self.forwarded_headers
        if self._setup.rewrite_host:
            host = upstream.authority.encode()
            fields = [(name, host if name.lower() == b"host" else value) for name, value in fields]
        if b"host" not in control:
            added += b"Host: %b\r\n" % upstream.authority.encode()
        if b"transfer-encoding" in control:
            added += b"Transfer-Encoding: %b\r\n" % control[b"transfer-encoding"]
        if request.upgrade:
            added += b"Connection: Upgrade\r\nUpgrade: %b\r\n" % control.get(b"upgrade", b"")
        target = request.target
        if upstream.prefix and target != b"*":
            target = upstream.prefix.encode() + target
        return b"%b %b HTTP/1.1\r\n%b%b\r\n" % (request.method, target, header_lines(fields), added)

    async def _send_body(self, service: ServiceConnection) -> None:
        request, client = self.request, self._client
        try:
            while True:
                if not request.pieces and not request.complete:
                    await client.more_of(request)
                is_last = request.complete
                service.write(self._take_body())
                if is_last:
                    break
                await self._drain_to(service)
        except WireError as error:
            client.reusable = False
            request.error = error
            service.abandon()  # it must not take half a body for the whole
        self._uploaded_at = perf_counter()
        if not service.incoming.has_head:
            service.expect_within(self._limits.for_first_byte)

    async def _drain_to(self, service: ServiceConnection) -> None:
        """A service that has answered and hung up is not at fault; the rest of the body is then thrown away."""
        try:
            await service.drain(self._limits.for_service)
        except Closed:
            if not service.incoming.has_head:
                raise

    # The reply

    @property
    def reply_is_complete(self) -> bool:
        return self._reply.complete

    def timing(self) -> Timing:
        return Timing(self._sent_at, self._now(), self.waited or 0.0)

    async def read_reply(self, hold: bool) -> Message:
        """The client is not waited for, so a slow reader cannot hold up the check."""
        service, reply, limit = self._service, self._reply, self._limits.inspect_limit
        assert service
        budget = self._pool.budget
        passed_on: list[bytes] = []
        size = 0
        try:
            while _may_read_on(reply, size, limit) and budget.allows_more_of(size + reply.buffered):
                if not hold:
                    data = service.take(reply)
                    passed_on.append(data)
                    size += len(data)
                    budget.used += len(data)
                    self._writer.send(reply, data)
                await service.more(self._limits.for_service)
        except WireError as error:
            reply.error = error
        finally:
            budget.used -= size
        if reply.complete and size + reply.buffered <= limit:
            return Message(reply.status, reply.fields, b"".join(passed_on + reply.pieces), limit)
        return Message(reply.status, reply.fields, _why_unread(reply, size, limit), limit)

    async def deliver(self) -> None:
        service, reply = self._service, self._reply
        assert service
        if reply.status == 101:
            await self._tunnel(service, reply)
        elif reply.complete:
            self._writer.send(reply, service.take(reply))
        else:
            await self._stream(service, reply)
        if self._upload and self._client.reusable:
            await self._upload  # a service may answer first and read on

    async def _stream(self, service: ServiceConnection, reply: Reply) -> None:
        client = self._client
        client.on_gone = service.abandon
        if reply.media_type in _STREAMS:
            client.may_half_close_until = 0.0  # a quiet stream would never find out that its client has left
        while True:
            if reply.error and not self._writer.started:
                raise self.request.error or reply.error
            ended = reply.complete
            self._writer.send(reply, service.take(reply))
            if ended:
                return
            if reply.error:
                raise self.request.error or reply.error
            if client.congested or client.closed:
                await self._drain_to_client()
            if not (reply.pieces or reply.complete or reply.error):
                await service.more(self._limits.for_service)

    async def _drain_to_client(self) -> None:
        try:
            await self._client.drain(self._limits.for_client)
        except WireError as error:
            self._client.abort()
            raise Closed(400, error.detail) from None

    async def _tunnel(self, service: ServiceConnection, reply: Reply) -> None:
        client = self._client
        if not self.request.upgrade or service.upgraded is None:
            raise WireError(502, "the service switched protocols unasked")
        client.on_gone = None
        self._writer.send(reply, b"")
        self._service = None
        await relay(client, client.accept_upgrade(), service, service.accept_upgrade(), self._limits.for_service)

    # The end

    def answer(self, problem: Problem) -> None:
        self._writer.problem(problem)

    def hang_up(self) -> None:
        self._writer.hang_up()

    def close(self) -> None:
        """The connection to the service is used again only if the whole request went out on it."""
        self._client.on_gone = None
        request, upload = self.request, self._upload
        is_uploaded = upload is None or (upload.done() and request.complete and not request.pieces)
        if upload:
            upload.cancel()
        if self._setup.keeps_requests and isinstance(self._kept, bytearray):
            self._pool.budget.used -= len(self._kept)
        if self._service and is_uploaded:
            self._pool.give_back(self._service)
        elif self._service:
            self._service.abandon()


def _is_endless(reply: Reply) -> bool:
    is_stream = reply.media_type in _STREAMS and b"content-length" not in reply.control_headers
    return is_stream or reply.status == 101


def _may_read_on(reply: Reply, taken: int, limit: int) -> bool:
    return not (reply.complete or reply.error or _is_endless(reply)) and taken + reply.buffered <= limit


def _why_unread(reply: Reply, taken: int, limit: int) -> Unknown:
    if reply.error:
        return _CUT_OFF
    if _is_endless(reply):
        return _ENDLESS
    return too_large(limit, by_client=False) if taken + reply.buffered > limit else NO_ROOM
