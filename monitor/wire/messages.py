"""Requests and replies as they arrive: a head at once, and a body piece by piece."""

Field = tuple[bytes, bytes]

HOP_BY_HOP = frozenset(
    {b"connection", b"keep-alive", b"te", b"transfer-encoding", b"upgrade"}
    | {b"proxy-authenticate", b"proxy-authorization", b"proxy-connection"}
)
FORWARDING = (b"x-forwarded-for", b"x-forwarded-proto", b"x-forwarded-host")
OVERRIDES = (b"x-http-method-override", b"x-http-method", b"x-method-override")
STEERING = HOP_BY_HOP | {b"host", b"content-length", b"content-type", b"expect", *FORWARDING, *OVERRIDES}
"""The headers that the proxy itself acts on."""

_FRAMING = (b"content-length", b"host")
_join_field = b": ".join


class WireError(Exception):
    """A message that cannot be delivered. `status` is what a client is told."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status
        self.detail = detail


class Timeout(WireError):
    pass


class Closed(WireError):
    """The peer went away."""


class Incoming:
    __slots__ = (
        *(
            "buffered",
            "complete",
            "error",
            "fields",
            "has_head",
            "head_size",
            "keep_alive",
            "pieces",
            "steering",
        ),
        "trailers",
    )

    def __init__(self) -> None:
        self.fields: list[Field] = []
        """The end-to-end headers, in order and as spelled."""
        self.steering: dict[bytes, bytes] = {}
        """By lower-case name, with repeated values joined."""
        self.pieces: list[bytes] = []
        self.trailers: list[Field] = []
        self.buffered = self.head_size = 0
        self.has_head = self.complete = self.keep_alive = False
        self.error: WireError | None = None

    def drop_connection_fields(self) -> None:
        """Drop the headers that `Connection` names. It cannot name away the message's framing."""
        named = {name.strip() for name in self.steering[b"connection"].lower().split(b",")}
        named.difference_update(_FRAMING, HOP_BY_HOP, (b"close",))
        if named:
            self.drop(named)
            for name in named:
                self.steering.pop(name, None)

    def drop(self, names: "set[bytes] | tuple[bytes, ...]") -> None:
        self.fields = [field for field in self.fields if field[0].lower() not in names]

    @property
    def declared_length(self) -> int | None:
        length = self.steering.get(b"content-length")
        return None if length is None else int(length)

    @property
    def media_type(self) -> bytes:
        return self.steering.get(b"content-type", b"").partition(b";")[0].strip().lower()


class Request(Incoming):
    __slots__ = ("method", "target", "upgrade", "version")

    def __init__(self) -> None:
        Incoming.__init__(self)
        self.method = self.target = b""
        self.version = "1.1"
        self.upgrade = False


class Reply(Incoming):
    __slots__ = ("interim", "reason", "status")

    def __init__(self) -> None:
        Incoming.__init__(self)
        self.status = 0
        self.reason = b""
        self.interim: list[Reply] = []
        """1xx replies that came first and have not been passed on."""


def header_lines(fields: list[Field]) -> bytes:
    return b"\r\n".join(map(_join_field, fields)) + b"\r\n" if fields else b""


def chunked(data: bytes, message: Incoming) -> bytes:
    """Frame what has been taken from a message, and end the body if the message has ended."""
    framed = b"%x\r\n%b\r\n" % (len(data), data) if data else b""
    return b"%b0\r\n%b\r\n" % (framed, header_lines(message.trailers)) if message.complete else framed
