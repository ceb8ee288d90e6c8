"""Write a request's body in the form that its `Content-Type` names."""

from collections.abc import Iterator
from hashlib import sha256
from urllib.parse import urlencode

from monitor.analysis.samples import sample
from monitor.engine.messages.json_body import json_text
from monitor.engine.messages.media_types import FORM, MULTIPART, is_json, media_type_of
from monitor.language.functions import to_string
from monitor.language.values import Value
from monitor.model.interface import Content

JSON = "application/json"


def encoded(body: Value, content_type: str) -> tuple[bytes, str]:
    """The bytes, and the `Content-Type` that they go with. Text for any type but JSON is sent as it is."""
    media_type = media_type_of(content_type)
    if isinstance(body, str) and not is_json(media_type):
        return body.encode(errors="replace"), content_type
    if isinstance(body, dict) and media_type == FORM:
        return urlencode([(name, _text(value)) for name, value in _fields(body)]).encode(), content_type
    if isinstance(body, dict) and media_type == MULTIPART:
        parts = [_part(name, value) for name, value in _fields(body)]
        boundary = sha256(b"".join(parts)).hexdigest()[:32]  # so no part can hold it
        delimiter = f"--{boundary}".encode()
        content = b"".join(b"%b\r\n%b\r\n" % (delimiter, part) for part in parts) + delimiter + b"--\r\n"
        return content, f"{MULTIPART}; boundary={boundary}"
    return json_text(body).encode(), content_type


def _fields(body: dict[str, Value], holder: str = "") -> Iterator[tuple[str, Value]]:
    """A map is written as `card[number]`, and a list by repeating its name, or as `items[0][price]` if it has maps."""
    for key, value in body.items():
        name = f"{holder}[{key}]" if holder else key
        for index, item in enumerate(value if isinstance(value, list) else [value]):
            if isinstance(item, dict) and not _is_file(item):
                yield from _fields(item, f"{name}[{index}]" if isinstance(value, list) else name)
            elif item is not None:
                yield name, item


def _is_file(value: dict[str, Value]) -> bool:
    return "filename" in value and value.keys() <= {"filename", "content", "type"}


def _text(value: Value) -> str:
    return json_text(value) if isinstance(value, list | dict) else to_string(value)


def _part(name: str, value: Value) -> bytes:
    head = f'Content-Disposition: form-data; name="{_escaped(name)}"'
    if isinstance(value, dict):
        head += f'; filename="{_escaped(value["filename"])}"'
        head += f"\r\nContent-Type: {_escaped(value.get('type') or 'application/octet-stream')}"
        value = value.get("content") or ""
    return f"{head}\r\n\r\n{_text(value)}".encode(errors="replace")


def _escaped(value: Value) -> str:
    return _text(value).replace('"', "%22").replace("\r", "%0D").replace("\n", "%0A")


def sample_body(content: Content) -> tuple[Value, str | None]:
    """For the described type that is easiest to write. The type is None where it is plain JSON."""
    if not content:
        return None, None
    content_type = min(content, key=_difficulty)
    schema, media_type = content[content_type], media_type_of(content_type)
    body = sample(schema)
    if media_type in (JSON, "*/*", "application/*"):
        return body, None
    if schema and isinstance(body, dict) and media_type == MULTIPART:
        files = [name for name, inner in schema.properties.items() if inner.is_binary]
        body |= {name: {"filename": "sample.bin", "content": "sample"} for name in files}
    if body is None and not is_json(media_type):
        body = {} if media_type in (FORM, MULTIPART) else "sample"
    return body, "application/octet-stream" if "*" in media_type else content_type


def _difficulty(content_type: str) -> int:
    media_type = media_type_of(content_type)
    return [media_type == JSON, is_json(media_type), media_type == FORM, media_type == MULTIPART, True].index(True)
