"""The one path by which a request reaches the service and its reply reaches the client."""

import asyncio
from collections.abc import Callable
from time import perf_counter

from monitor.engine.bodies import too_large
from monitor.engine.exchange import Message, Timing
from monitor.language.unknown import Reason, Unknown
from monitor.proxy.inspection import Inspection
from monitor.proxy.replies import ReplyWriter
from monitor.telemetry.metrics import Outcome
from monitor.upstream.pool import Pool, Unreachable
from monitor.wire.client import ServiceConnection
from monitor.wire.limits import Limits
from monitor.wire.messages import Closed, Reply, Request, WireError, chunked, header_lines
from monitor.wire.peer import relay
from monitor.wire.server import ClientConnection

_CUT_OFF = Unknown(Reason.NO_REPLY, "the reply was cut off")
_ENDLESS = Unknown(Reason.BODY_UNREADABLE, "the reply is a stream")
_STREAMS = (b"text/event-stream", b"multipart/x-mixed-replace", b"application/x-ndjson", b"application/jsonl")


class Forwarding:
    """One request's trip. It is sent once; only a read that an idle connection swallowed is sent again."""

    __slots__ = (
        *(
            "_client",
            "_inspection",
            "_limits",
            "_now",
            "_pool",
            "_request",
            "_sent_at",
            "_service",
            "_upload",
        ),
        *("_uploaded_at", "held", "unanswered", "waited", "writer"),
    )

    def __init__(
        self, pool: Pool, limits: Limits, client: ClientConnection, request: Request, now: Callable[[], float]
    ) -> None:
        self._pool = pool
        self._limits = limits
        self._client = client
        self._request = request
        self._now = now
        self._inspection: Inspection | None = None
        self._service: ServiceConnection | None = None
        self._upload: asyncio.Task[None] | None = None
        self._sent_at = self._uploaded_at = 0.0
        self.writer = ReplyWriter(client, request)
        self.unanswered = False
        """The service may have got the request, and has not replied."""
        self.waited: float | None = None
        self.held = 0.0
        """Seconds for which the reply waited on its checks."""

    async def run(self, forwarding: bytes, is_write: bool, inspection: Inspection | None) -> Outcome:
        """`inspection` is told of the reply, or that there is none. Raises WireError."""
        self._inspection = inspection
        try:
            reply = await self._exchange_heads(forwarding, is_write)
            service = self._service
            assert service
            self.unanswered = False
            self.waited = max(0.0, service.head_at - self._uploaded_at) if self._request.complete else 0.0
            if inspection and await self._show_to_inspection(service, reply, inspection):
                return Outcome.REPLACED
            if reply.status == 101:
                await self._tunnel(service, reply)
            elif reply.complete:
                self.writer.send(reply, service.take(reply))
            else:
                await self._stream(service, reply)
            if self._upload and self._client.reusable:
                await self._upload  # a service may answer first and read on
            return Outcome.FORWARDED
        except WireError as error:
            if self._inspection:
                timing = Timing(self._sent_at, self._now(), 0.0)
                await self._inspection.replied(None, timing, delivered=not isinstance(error, Unreachable))
            raise
        finally:
            self._release()

    def _release(self) -> None:
        self._client.on_gone = None
        uploaded = self._upload is None or (self._upload.done() and self._request.complete and not self._request.pieces)
        if self._upload:
            self._upload.cancel()
        if self._service and uploaded:
            self._pool.give_back(self._service)
        elif self._service:
            self._service.abandon()

    # The request

    async def _exchange_heads(self, forwarding: bytes, is_write: bool) -> Reply:
        request, client = self._request, self._client
        if request.error:
            raise request.error
        body = client.take(request)
        data = self._head(forwarding) + (chunked(body, request) if b"transfer-encoding" in request.steering else body)
        whole = request.complete
        self._sent_at = self._now()
        service = self._pool.take(for_write=is_write or not whole)
        while True:
            self._service = service = service or await self._pool.connect()
            self._uploaded_at = perf_counter()
            reply = service.expect(bodiless=request.method == b"HEAD")
            service.write(data)
            self.unanswered = True
            if not whole:
                self._upload = asyncio.create_task(self._send_body(service))
            if not is_write:  # a write is seen through, so that it can be checked
                client.on_gone = service.abandon
            while not reply.has_head and not reply.error:
                # While the upload goes on, its own limits apply.
                await service.more(self._limits.for_first_byte if whole or _is_done(self._upload) else None)
                if reply.interim:
                    self.writer.interim(reply)
            if reply.has_head:
                reply.sort_fields()
                return reply
            assert reply.error
            if is_write or not whole or service.uses == 1 or service.heard or client.closed or service.abandoned:
                raise request.error or reply.error
            service = None

    def _head(self, forwarding: bytes) -> bytes:
        request, upstream = self._request, self._pool.upstream
        steering = request.steering
        if b"host" not in steering:
            forwarding += b"Host: %b\r\n" % upstream.authority.encode()
        if b"transfer-encoding" in steering:
            forwarding += b"Transfer-Encoding: %b\r\n" % steering[b"transfer-encoding"]
        if request.upgrade:
            forwarding += b"Connection: Upgrade\r\nUpgrade: %b\r\n" % steering.get(b"upgrade", b"")
        target = (
            upstream.prefix.encode() + request.target if upstream.prefix and request.target != b"*" else request.target
        )
        return b"%b %b HTTP/1.1\r\n%b%b\r\n" % (
            request.method,
            target,
            header_lines(request.fields),
            forwarding,
        )

    async def _send_body(self, service: ServiceConnection) -> None:
        request, client = self._request, self._client
        is_chunked = b"transfer-encoding" in request.steering
        try:
            while True:
                if not request.pieces and not request.complete:
                    await client.more_of(request)
                ended, data = request.complete, client.take(request)
                service.write(chunked(data, request) if is_chunked else data)
                if ended:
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

    async def _show_to_inspection(self, service: ServiceConnection, reply: Reply, inspection: Inspection) -> bool:
        """Pass the reply on as it comes, all but its end, which waits until the check is pending.

        The client is not waited for, so a slow reader cannot hold up the check. Returns whether the reply was replaced.
        """
        limit, hold = self._limits.inspect_limit, inspection.holds_reply
        passed: list[bytes] = []
        size = 0
        endless = reply.status == 101 or (reply.media_type in _STREAMS and b"content-length" not in reply.steering)
        try:
            while not (reply.complete or reply.error or endless) and size + reply.buffered <= limit:
                if not hold:
                    passed.append(data := service.take(reply))
                    size += len(data)
                    self.writer.send(reply, data)
                await service.more(self._limits.for_service)
        except WireError as error:
            reply.error = error
        content: bytes | Unknown = (
            _CUT_OFF if reply.error else _ENDLESS if endless else too_large(limit, by_client=False)
        )
        if reply.complete and size + reply.buffered <= limit:
            content = b"".join(passed + reply.pieces)
        self._inspection = None
        began = perf_counter()
        timing = Timing(self._sent_at, self._now(), self.waited or 0.0)
        problem = await inspection.replied(Message(reply.status, reply.fields, content, limit), timing, reply.complete)
        self.held = perf_counter() - began
        if problem:
            self.writer.problem(problem)
        return problem is not None

    async def _stream(self, service: ServiceConnection, reply: Reply) -> None:
        client = self._client
        client.on_gone = service.abandon
        if reply.media_type in _STREAMS:
            client.may_half_close_until = 0.0  # a quiet stream would never find out that its client has left
        while True:
            if reply.error and not self.writer.started:
                raise self._request.error or reply.error
            ended = reply.complete
            self.writer.send(reply, service.take(reply))
            if ended:
                return
            if reply.error:
                raise self._request.error or reply.error
            if client.congested or client.closed:
                try:
                    await client.drain(self._limits.for_client)
                except WireError as error:
                    client.abort()
                    raise Closed(400, error.detail) from None
            if not (reply.pieces or reply.complete or reply.error):
                await service.more(self._limits.for_service)

    async def _tunnel(self, service: ServiceConnection, reply: Reply) -> None:
        client = self._client
        if not self._request.upgrade or service.upgraded is None:
            raise WireError(502, "the service switched protocols unasked")
        client.on_gone = None
        self.writer.send(reply, b"")
        self._service = None
        await relay(client, client.accept_upgrade(), service, service.accept_upgrade(), self._limits.for_service)


def _is_done(task: "asyncio.Task[None] | None") -> bool:
    return task is not None and task.done()
