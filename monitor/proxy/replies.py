"""Write a reply to a client, in the framing that this client can take."""

from monitor.proxy.problems import Problem
from monitor.wire.messages import Reply, Request, chunked, header_lines
from monitor.wire.server import ClientConnection


class ReplyWriter:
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
        self._client.write(head + (chunked(data, reply) if self._chunked else data))

    def _head(self, reply: Reply) -> bytes:
        self.started = True
        client, request, status = self._client, self._request, reply.status
        extra = b""
        if status == 101:
            extra = b"Connection: Upgrade\r\nUpgrade: %b\r\n" % reply.steering.get(b"upgrade", b"")
        elif b"content-length" not in reply.steering and status not in (204, 304) and request.method != b"HEAD":
            if request.version == "1.1":
                self._chunked = True
                coding = reply.steering.get(b"transfer-encoding", b"chunked").strip()
                extra = b"Transfer-Encoding: %b%b\r\n" % (
                    coding,
                    b"" if coding.lower().endswith(b"chunked") else b", chunked",
                )
            else:
                self.unframed, client.reusable = True, False
        if status >= 400 and not request.complete:
            client.reusable = False  # the rest of the upload is not wanted
        if status != 101:
            extra += self._connection_line()
        return b"HTTP/1.1 %d %b\r\n%b%b\r\n" % (status, reply.reason, header_lines(reply.fields), extra)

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
        fields = [(b"Content-Type", b"application/problem+json"), (b"Content-Length", b"%d" % len(body))]
        lines = header_lines([*fields, (b"Cache-Control", b"no-store"), *problem.fields]) + self._connection_line()
        head = b"HTTP/1.1 %d %b\r\n%b\r\n" % (problem.status, problem.title.encode(), lines)
        client.write(head if request.method == b"HEAD" else head + body)
