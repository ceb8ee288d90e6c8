"""One HTTP message, decoded only as far as the checks read it."""

from collections.abc import Iterable

from monitor.engine.messages.bodies import parse_body
from monitor.engine.messages.errors import BeyondLimits, InvalidJson, UnreadableBody
from monitor.language.unknown import Unknown
from monitor.language.values import Evaluated, Headers, Text


class Message:
    """A request or a reply. Headers and body are decoded when a check first reads them."""

    __slots__ = ("_body", "_error", "_headers", "_is_parsed", "_labels", "content", "fields", "limit", "status")

    def __init__(
        self, status: int, fields: Iterable[tuple[bytes, bytes]], content: bytes | Unknown, limit: int = 1 << 20
    ) -> None:
        self.status = status
        """Zero for a request."""
        self.fields = fields
        self.content = content
        self.limit = limit
        self._headers: Headers | None = None
        self._labels: tuple[str, str] | None = None
        self._body: Evaluated = None
        self._error: type[UnreadableBody] | None = None
        self._is_parsed = False

    @classmethod
    def decoded(
        cls, status: int, fields: Iterable[tuple[bytes, bytes]], content: bytes | Unknown, content_type: str
    ) -> "Message":
        """One from a recording, whose headers may name a compression or a charset that its content no longer has."""
        message = cls(status, fields, content)
        message._labels = content_type, ""
        return message

    @property
    def is_request(self) -> bool:
        return not self.status

    @property
    def headers(self) -> Headers:
        if self._headers is None:
            self._headers = headers = Headers()
            for raw_name, raw_value in self.fields:
                name, value = raw_name.decode("latin-1").lower(), raw_value.decode("latin-1").strip()
                separator = "; " if name == "cookie" else ", "
                headers[name] = Text(headers[name] + separator + value if name in headers else value)
        return self._headers

    def header(self, name: bytes) -> str:
        """One header by its lower-case name, without the cost of decoding them all."""
        return b",".join([value for field, value in self.fields if field.lower() == name]).decode("latin-1")

    @property
    def content_headers(self) -> tuple[str, str]:
        """`Content-Type` and `Content-Encoding`."""
        if self._labels is None:
            types, codings = [], []
            for name, value in self.fields:
                name = name.lower()
                if name == b"content-type":
                    types.append(value)
                elif name == b"content-encoding":
                    codings.append(value)
            self._labels = b",".join(types).decode("latin-1"), b",".join(codings).decode("latin-1")
        return self._labels

    @property
    def body(self) -> Evaluated:
        if not self._is_parsed:
            self._parse()
        return self._body

    @property
    def is_invalid_json(self) -> bool:
        if not self._is_parsed:
            self._parse()
        return self._error is InvalidJson

    @property
    def is_beyond_the_monitor(self) -> bool:
        """Whether its body is unreadable by a limit of ours, and so may well be valid."""
        if not self._is_parsed:
            self._parse()
        return isinstance(self.content, Unknown) or (self._error is not None and issubclass(self._error, BeyondLimits))

    def _parse(self) -> None:
        if isinstance(self.content, Unknown):
            self._body = self.content
        else:
            try:
                self._body = parse_body(self.content, *self.content_headers, self.limit)
            except UnreadableBody as error:
                self._body = error.as_unknown(by_client=self.is_request)
                self._error = type(error)
        self._is_parsed = True
