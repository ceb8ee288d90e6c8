"""Write a reply to a client, in the framing that this client can take."""

from monitor.proxy.problems import Problem
from monitor.wire.messages import Reply, Request, chunked, header_lines
from monitor.wire.server import ClientConnection


class ReplyWriter:
    """Writes one reply, the service's or the monitor's own, and decides whether the connection outlives it."""

    __slots__ = ("_chunked", "_client", "_request", "started", "unframed")

    def __init__(self, client: ClientConnection, request: Request) -> None:
        self._client = client
        self._request = request
        self._chunked = self.started = False
        self.unframed = False
        """Whether only the end of the connection marks the end of the body."""

    def interim(self, reply: Reply) -> None:
        """Pass on 1xx replies. A 100 is the monitor's own to give, since it reads the body either way."""
        for early in reply.interim:
            if early.status != 100 and self._request.version == "1.1":
                self._client.write(
                    b"HTTP/1.1 %d %b\r\n%b\r\n" % (early.status, early.reason, header_lines(early.fields))
                )
        reply.interim = ()

    def send(self, reply: Reply, data: bytes) -> None:
        """The next piece of the body, after the head if that has not gone yet."""
        head = b"" if self.started else self._head(reply)
        self._client.write_soon(head + (chunked(data, reply) if self._chunked else data))

    def _head(self, reply: Reply) -> bytes:
        self.started = True
        if reply.status == 101:
            added = b"Connection: Upgrade\r\nUpgrade: %b\r\n" % reply.control_headers.get(b"upgrade", b"")
        else:
            if reply.status >= 400 and not self._request.complete:
                self._client.reusable = False  # the rest of the upload is not wanted
            added = self._framing_line(reply) + self._connection_line()
            if reply.status == 426 and b"upgrade" in reply.control_headers:  # it says which protocol to ask for
                added += b"Connection: Upgrade\r\nUpgrade: %b\r\n" % reply.control_headers[b"upgrade"]
        return b"HTTP/1.1 %d %b\r\n%b%b\r\n" % (reply.status, reply.reason, header_lines(reply.fields), added)

    def _framing_line(self, reply: Reply) -> bytes:
        """A body of unknown length is chunked, or for an HTTP/1.0 client, ends with the connection."""
        control, request = reply.control_headers, self._request
        if b"content-length" in control or reply.status in (204, 304) or request.method == b"HEAD":
            return b""
        if request.version != "1.1":
            self.unframed, self._client.reusable = True, False
            return b""
        self._chunked = True
        # The service's chunks have been undone. Any other coding, such as gzip, still applies.
        codings = [coding.strip() for coding in control.get(b"transfer-encoding", b"").split(b",")]
        remaining = [coding for coding in codings if coding.lower() not in (b"", b"chunked", b"identity")]
        return b"Transfer-Encoding: %b\r\n" % b", ".join([*remaining, b"chunked"])

    def _connection_line(self) -> bytes:
        if not self._client.reusable:
            return b"Connection: close\r\n"
        return b"" if self._request.version == "1.1" else b"Connection: keep-alive\r\n"

    def hang_up(self) -> None:
        """End the connection in such a way that a reply which has begun cannot look whole."""
        self._client.reusable = False
        if self.unframed:
            self._client.reset()

    def problem(self, problem: Problem) -> None:
        client, request = self._client, self._request
        if self.started:
            self.hang_up()
            return
        self.started = True
        client.reusable &= request.complete and not request.error
        body = problem.body()
        fields = [(b"Content-Type", problem.content_type.encode()), (b"Content-Length", b"%d" % len(body))]
        lines = header_lines([*fields, (b"Cache-Control", b"no-store"), *problem.fields]) + self._connection_line()
        head = b"HTTP/1.1 %d %b\r\n%b\r\n" % (problem.status, problem.title.encode(), lines)
        client.write(head if request.method == b"HEAD" else head + body)
