"""A client and a service that speak bytes, with a parser of their own, so that they see exactly what was sent."""

import asyncio
import contextlib
from dataclasses import dataclass, field

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}"
NOT_FOUND = b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n"


@dataclass
class Raw:
    line: bytes
    fields: list
    body: bytes = b""
    trailers: list = field(default_factory=list)

    @property
    def status(self):
        return int(self.line.split()[1])

    @property
    def method(self):
        return self.line.split()[0]

    @property
    def target(self):
        return self.line.split()[1]

    @property
    def is_probe(self):
        return self.get(b"user-agent").startswith(b"contract-monitor/")

    def all(self, name):
        return [value for field, value in self.fields if field.lower() == name]

    def get(self, name):
        return b", ".join(self.all(name))


def message(line, *headers, body=None):
    length = [b"Content-Length: %d" % len(body)] if body is not None else []
    return b"\r\n".join([line, *headers, *length, b"", body or b""])


def request(line, *headers, body=None):
    return message(line + b" HTTP/1.1", b"Host: shop.test", *headers, body=body)


def reply(status, *headers, body=b""):
    return message(b"HTTP/1.1 %d Whatever" % status, *headers, body=body)


async def _read_fields(reader):
    fields = []
    while (line := await reader.readuntil(b"\r\n")) != b"\r\n":
        name, _, value = line[:-2].partition(b":")
        fields.append((name, value.strip(b" \t")))
    return fields


async def read_head(reader):
    return Raw((await reader.readuntil(b"\r\n"))[:-2], await _read_fields(reader))


async def read_chunk(reader):
    size = int((await reader.readuntil(b"\r\n")).partition(b";")[0], 16)
    return (await reader.readexactly(size + 2))[:-2] if size else b""


async def read_body(reader, head, until_close=False):
    if head.get(b"transfer-encoding").endswith(b"chunked"):
        while chunk := await read_chunk(reader):
            head.body += chunk
        head.trailers = await _read_fields(reader)
    elif head.all(b"content-length"):
        head.body = await reader.readexactly(int(head.get(b"content-length")))
    elif until_close:
        head.body = await reader.read()
    return head


class RawClient:
    def __init__(self, port, **options):
        self.port, self.options = port, options

    async def __aenter__(self):
        self.reader, self.writer = await asyncio.open_connection("127.0.0.1", self.port, limit=1 << 20, **self.options)
        return self

    async def __aexit__(self, *_):
        self.writer.transport.abort()

    def send(self, data):
        self.writer.write(data)

    async def reply(self, bodiless=False):
        head = await read_head(self.reader)
        if bodiless or head.status < 200 or head.status in (204, 304):
            return head
        return await read_body(self.reader, head, until_close=True)

    async def ask(self, data):
        self.send(data)
        return await self.reply(bodiless=data.startswith(b"HEAD"))

    async def is_closed(self):
        try:
            return await self.reader.read(1) == b""
        except ConnectionError:
            return True


class RawService:
    """`script` is the bytes of every reply, or `async script(request, reader, writer)`, which may return them.

    Probes get `probe_script` instead. With `heads_only`, the script reads the request's body itself.
    """

    def __init__(self, script=None, probe_script=OK, heads_only=False, path=None, ssl=None):
        self.script, self.probe_script, self.heads_only = script or OK, probe_script, heads_only
        self.path, self.ssl = path, ssl
        self.requests, self.probes = [], []
        self.connections = {}

    async def __aenter__(self):
        if self.path:
            self.server = await asyncio.start_unix_server(self._serve, self.path)
        else:
            self.server = await asyncio.start_server(
                self._serve, "127.0.0.1", 0, limit=1 << 20, ssl=self.ssl, backlog=1024
            )
            self.port = self.server.sockets[0].getsockname()[1]
            self.url = f"http://127.0.0.1:{self.port}"
        return self

    async def __aexit__(self, *_):
        self.server.close()
        for task in list(self.connections):
            task.cancel()

    async def _serve(self, reader, writer):
        self.connections[asyncio.current_task()] = writer
        with contextlib.suppress(asyncio.IncompleteReadError, OSError, asyncio.CancelledError):
            while not writer.is_closing():
                head = await read_head(reader)
                if not self.heads_only:
                    await read_body(reader, head)
                (self.probes if head.is_probe else self.requests).append(head)
                script = self.probe_script if head.is_probe else self.script
                if answer := script if isinstance(script, bytes) else await script(head, reader, writer):
                    writer.write(answer)
        del self.connections[asyncio.current_task()]
        writer.close()
