"""Which instances can a write have changed that no rule describes? Those whose key it holds as a whole value."""

import re
from collections.abc import Iterator
from urllib.parse import unquote

from monitor.engine.messages.forms import parse_query
from monitor.engine.messages.media_types import FORM, MULTIPART, is_json, media_type_of
from monitor.engine.messages.message import Message
from monitor.language.functions import to_string
from monitor.language.unknown import Unknown
from monitor.language.values import Form, Prose, Value, is_number
from monitor.model.routing import Target

MAX_VALUES = 512
MAX_LENGTH = 256
"""A longer text is no key."""
MAX_BODY = 256 * 1024
_BETWEEN_WORDS = re.compile(r"""[\s,;:="'\[\]{}<>]+""")
MAX_URL_LENGTH = 500
_BETWEEN_PARTS_OF_URL = re.compile(r"[/?&=#]")
_LIST_OF_IDS = re.compile(r"[^\s,]+(,[^\s,]+)+")


def may_hold_keys(content_type: str) -> bool:
    """An image or an archive holds none that the monitor could find."""
    media_type = media_type_of(content_type)
    is_text = media_type.startswith("text/") or media_type.endswith(("xml", "ndjson", "jsonl", "yaml", "graphql"))
    return is_text or is_json(media_type) or media_type in ("", FORM, MULTIPART)


def values_in(target: Target, request: Message) -> tuple[set[str], bool]:
    """The values of the path, query and body, and whether those are all of them."""
    values = {segment for path in target.normalised for segment in path}
    body, is_whole = _body_of(request)
    for value in _scalars([parse_query(target.query), body]):
        if len(values) >= MAX_VALUES:
            return values, False
        if 0 < len(value) <= MAX_LENGTH:
            values.add(value)
    return values, is_whole


def _body_of(request: Message) -> tuple[Value, bool]:
    content_type, _ = request.content_headers
    if not may_hold_keys(content_type):
        return None, True
    content = request.content
    if isinstance(content, Unknown) or len(content) > MAX_BODY:
        # A large multipart body is an upload, and one of those must not put every check in doubt.
        return None, media_type_of(content_type) == MULTIPART
    body = request.body
    if isinstance(body, Unknown):  # such as a line of JSON for each row
        is_compressed = bool(request.content_headers[1])
        return Prose(content.decode(errors="replace")), not is_compressed
    return body, True


def _scalars(value: Value) -> Iterator[str]:
    if isinstance(value, Prose):
        yield from _BETWEEN_WORDS.split(value)
    elif isinstance(value, str):
        yield value
        if "," in value and _LIST_OF_IDS.fullmatch(value):
            yield from value.split(",")
        if "/" in value and " " not in value:  # a batch names each instance by its URL
            yield from map(unquote, _BETWEEN_PARTS_OF_URL.split(value[:MAX_URL_LENGTH]))
    elif is_number(value):
        yield to_string(value)
    elif isinstance(value, list):
        for item in value:
            yield from _scalars(item)
    elif isinstance(value, dict):
        yield from map(str, value)  # as in {"7": {"price": 3}}
        yield from _scalars(list(value.values()))
        if isinstance(value, Form):
            yield from _scalars(value.nested)
