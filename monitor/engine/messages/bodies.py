"""Bytes to a value, by the body's media type.

A body that two parsers could read in two ways is unreadable, since the service's reading is what counts.
"""

import re
from functools import cache

from monitor.engine.messages.encodings import charset_of, decode_text, decompress
from monitor.engine.messages.errors import UnreadableBody
from monitor.engine.messages.forms import parse_query
from monitor.engine.messages.json_body import parse_json
from monitor.engine.messages.media_types import FORM, MULTIPART, is_json, is_json_lines, media_type_of
from monitor.engine.messages.multipart import parse_multipart
from monitor.language.values import Markup, Mismatch, Prose, Value

_FURTHER_FORM_FIELD = re.compile(rb"&[\w%.\[\]-]++=")


def parse_body(content: bytes, content_type: str, codings: str = "", limit: int = 0) -> Value:
    """An empty body is null. `limit` bounds its size once decompressed. Raises UnreadableBody."""
    if content and codings:
        content = decompress(content, codings, limit)
    if not content:
        return None
    media_type = media_type_of(content_type)
    if is_json(media_type):
        return parse_json(decode_text(content, content_type))
    if is_json_lines(media_type):
        return _parse_json_lines(decode_text(content, content_type))
    if media_type.endswith(("/xml", "+xml")):
        return _parse_xml(content)
    if media_type == MULTIPART:
        return parse_multipart(content, content_type)
    return _parse_text(content, content_type, media_type)


def _parse_json_lines(text: str) -> Value:
    """RFC 7464 begins each record with a separator, and a record may then span lines."""
    records = text.split("\x1e" if "\x1e" in text else "\n")
    return [parse_json(record) for record in records if record.strip()]


def _parse_text(content: bytes, content_type: str, media_type: str) -> Value:
    """Many services read JSON whatever the label says, and `curl -d` labels it as a form."""
    looks_like_json = content.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"{", b"[")
    if looks_like_json and media_type == FORM and _FURTHER_FORM_FIELD.search(content):
        raise UnreadableBody("could be JSON or a form")
    text = decode_text(content, content_type)
    if looks_like_json:
        try:
            return parse_json(text)
        except UnreadableBody:
            if not media_type.startswith("text/"):
                raise
    if media_type == FORM:
        return parse_query(text, charset_of(content_type) or "utf-8")
    return _markup(text, content) if not media_type and text.lstrip().startswith("<") else Prose(text)


def _markup(text: str, content: bytes) -> Markup:
    """boto3 sends XML without a type. It sends files so too, so this is parsed only if a check reads a field."""

    @cache
    def read_root() -> Value:
        try:
            return _parse_xml(content)
        except UnreadableBody:
            raise Mismatch("the body is plain text, which has no fields") from None

    markup = Markup(text)
    markup.read_root = read_root
    return markup


def _parse_xml(content: bytes) -> Value:
    from monitor.engine.messages.xml_body import parse_xml  # on first use: lxml is large

    return parse_xml(content)
