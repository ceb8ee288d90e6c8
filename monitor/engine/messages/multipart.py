"""Multipart forms. Each part is read by its own type and charset."""

from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

from monitor.engine.messages.encodings import charset_of
from monitor.engine.messages.errors import TooDeep, UnreadableBody
from monitor.engine.messages.forms import fields_of
from monitor.engine.messages.json_body import parse_json
from monitor.engine.messages.media_types import is_json
from monitor.language.values import Form, Markup, Mismatch, Text, Value

if TYPE_CHECKING:
    from email.message import Message as MimePart

_NOT_MULTIPART = "is not a valid multipart form"


class JsonPart(Markup):
    """A field that says that it is JSON. It is still text, but it has the fields of what it holds."""


class Upload(Form):
    """A file. An expression sees its `filename` and `size`, and if it is JSON, its other fields."""

    data: bytes
    json: JsonPart | None
    """Its text, if it says that it is JSON."""


def parse_multipart(content: bytes, content_type: str) -> dict[str, Value]:
    """Raises UnreadableBody."""
    from email import message_from_bytes  # on first use: most services speak JSON

    try:
        form = message_from_bytes(b"Content-Type: %b\r\n\r\n%b" % (content_type.encode("latin-1", "replace"), content))
        if form.defects or not form.is_multipart():
            raise UnreadableBody(_NOT_MULTIPART)
        _, *parts = form.walk()
        return fields_of([_field(part, charset_of(content_type) or "utf-8") for part in parts])
    except RecursionError:
        raise TooDeep from None
    except (TypeError, ValueError, LookupError, AttributeError):  # `email` trips over some odd parameters
        raise UnreadableBody(_NOT_MULTIPART) from None


def _field(part: "MimePart", usual_charset: str) -> tuple[str, Value]:
    name = part.get_param("name", header="content-disposition")
    data = part.get_payload(decode=True)
    if not isinstance(name, str) or not isinstance(data, bytes):
        raise UnreadableBody("has a part that is not a named field")
    says_json = is_json(part.get_content_type())
    if filename := part.get_filename():
        return name, _upload(filename, data, says_json)
    text = data.decode(charset_of(str(part.get("content-type", ""))) or usual_charset, "replace")
    return name, _json_part(text) if says_json else Text(text)


def _json_part(text: str) -> JsonPart:
    @cache
    def read_root() -> Value:
        try:
            return parse_json(text)
        except UnreadableBody:
            raise Mismatch("the part is not valid JSON") from None

    part = JsonPart(text)
    part.read_root = read_root
    return part


def _upload(filename: str, data: bytes, says_json: bool) -> Upload:
    upload = Upload(filename=filename, size=len(data))
    upload.data, upload.nested = data, {}
    upload.json = _json_part(data.decode(errors="replace")) if says_json else None
    with suppress(Mismatch):
        if upload.json and isinstance(fields := upload.json.read_root(), dict):
            upload.nested = fields
    return upload
