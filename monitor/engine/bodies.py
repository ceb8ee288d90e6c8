"""Bytes to values: content codings, JSON, XML and forms.

A body that two parsers could read in two ways is unreadable, since the service's reading is what counts.
"""

import json
import re
import zlib
from collections.abc import Iterable
from decimal import Decimal
from typing import TYPE_CHECKING, NoReturn
from urllib.parse import parse_qsl

import brotli

from monitor.language.functions import to_string
from monitor.language.unknown import Reason, Unknown
from monitor.language.values import Element, Prose, Repeated, Text, Value

if TYPE_CHECKING:
    from lxml.etree import _Element

MAX_DEPTH = 100
NOT_JSON = "is not valid JSON"
FORM = "application/x-www-form-urlencoded"


class _Unreadable(Exception):
    pass


class _TooLarge(Exception):
    pass


def too_large(limit: int, by_client: bool) -> Unknown:
    return Unknown(Reason.BODY_TOO_LARGE, f"the body is larger than --inspect-limit ({limit} bytes)", by_client)


def decode(content: bytes, content_type: str, codings: str, limit: int, by_client: bool) -> Value:
    """The body as a value; null when it is empty, and an unknown when it cannot be read."""
    try:
        for coding in reversed(codings.lower().split(",")) if content and codings else ():
            content = _inflate(content, coding.strip(), limit)
        return _parse(content, content_type) if content else None
    except _TooLarge:
        return too_large(limit, by_client)
    except _Unreadable as error:
        return Unknown(Reason.BODY_UNREADABLE, f"the body {error}", by_client)


def json_text(value: Value) -> str:
    """A time or a duration is written as text."""

    def plain(odd: Value) -> Value:
        if isinstance(odd, Decimal):
            return int(odd) if odd == odd.to_integral_value() else float(odd)
        return None if isinstance(odd, Unknown) else to_string(odd)

    return json.dumps(value, default=plain)


def parameters(encoded: str) -> dict[str, Value]:
    """A query string or a form."""
    pairs = parse_qsl(encoded, keep_blank_values=True, errors="replace")
    return _grouped(((name, Text(value)) for name, value in pairs), {})


def _grouped(pairs: Iterable[tuple[str, Value]], into: dict[str, Value]) -> dict[str, Value]:
    for name, value in pairs:
        if name not in into:
            into[name] = value
        elif isinstance(into[name], Repeated):
            into[name].append(value)
        else:
            into[name] = Repeated([into[name], value])
    return into


def _inflate(content: bytes, coding: str, limit: int) -> bytes:
    if coding == "identity":
        return content
    try:
        if coding == "br":
            decoder = brotli.Decompressor()
            plain: bytes = decoder.process(content, output_buffer_limit=limit + 1)
            whole = decoder.is_finished()
        elif coding in ("gzip", "x-gzip", "deflate"):
            wrapped = coding != "deflate" or content[0] & 0x0F == 8
            inflater = zlib.decompressobj(zlib.MAX_WBITS | 32 if wrapped else -zlib.MAX_WBITS)
            plain = inflater.decompress(content, limit + 1)
            whole = inflater.eof and not inflater.unused_data
        else:
            raise _Unreadable("has a Content-Encoding other than gzip, deflate and br")
    except (zlib.error, brotli.error, IndexError):
        raise _Unreadable(f"is not valid {coding}") from None
    if len(plain) > limit:
        raise _TooLarge
    if not whole:
        raise _Unreadable(f"is not one whole {coding} stream")
    return plain


def _parse(content: bytes, content_type: str) -> Value:
    media = content_type.partition(";")[0].strip().lower()
    if media.endswith(("/json", "+json")):
        return _json(content, content_type)
    if media.endswith(("/xml", "+xml")):
        return _xml(content)
    if media == "multipart/form-data":
        try:
            return _multipart(content, content_type)
        except (TypeError, ValueError, LookupError, AttributeError):  # `email` trips over some odd parameters
            raise _Unreadable("is not a valid multipart form") from None
    # Many services read JSON whatever the label says, and `curl -d` labels it as a form.
    if content.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"{", b"["):
        if media == FORM and re.search(rb"&[\w%.\[\]-]++=", content):
            raise _Unreadable("could be JSON or a form")
        try:
            return _json(content, content_type)
        except _Unreadable:
            if not media.startswith("text/"):
                raise
    text = _text(content, content_type)
    return parameters(text) if media == FORM else Prose(text)


def _text(content: bytes, content_type: str) -> str:
    if content[0] in b"{[" and content.isascii() and b"\0" not in content[:2] and ";" not in content_type:
        return content.decode()
    charset = re.search(r'charset="?([\w-]+)', content_type, re.IGNORECASE) if ";" in content_type else None
    # Some of Python's codecs take quadratic time, so a message cannot choose among all of them.
    if charset and not re.match(r"utf-?(8|16|32)|(us-)?ascii|iso-?8859|latin|windows-|cp125", charset[1].lower()):
        raise _Unreadable("has a charset that the monitor does not read")
    try:
        return content.decode(charset[1] if charset else json.detect_encoding(content)).removeprefix("\ufeff")
    except (UnicodeError, LookupError):
        raise _Unreadable("is not text in its charset") from None


def _no_repeats(pairs: list[tuple[str, Value]]) -> dict[str, Value]:
    members = dict(pairs)
    if len(members) != len(pairs):
        raise _Unreadable("repeats a JSON key")
    return members


def _not_json(word: str) -> NoReturn:
    raise ValueError(word)


_decode_json = json.JSONDecoder(parse_float=Decimal, parse_constant=_not_json, object_pairs_hook=_no_repeats).decode
_TOO_DEEP = f"is nested more than {MAX_DEPTH} deep"


def _json(content: bytes, content_type: str) -> Value:
    text = _text(content, content_type)
    try:
        value = _decode_json(text)
    except RecursionError:
        raise _Unreadable(_TOO_DEEP) from None
    except (ValueError, ArithmeticError):
        raise _Unreadable(NOT_JSON) from None
    if text.count("[") + text.count("{") > MAX_DEPTH:
        level = [value]
        for _ in range(MAX_DEPTH):
            inside = (item for holder in level for item in (holder.values() if type(holder) is dict else holder))
            level = [item for item in inside if type(item) in (dict, list)]
        if level:
            raise _Unreadable(_TOO_DEEP)
    return value


def _xml(content: bytes) -> Value:
    from lxml import etree  # on first use: most services speak JSON

    parser = etree.XMLParser(resolve_entities=False, no_network=True, remove_comments=True, remove_pis=True)
    try:
        root = etree.fromstring(content, parser)
    except etree.XMLSyntaxError:
        raise _Unreadable("is not well-formed XML") from None
    if root.getroottree().docinfo.internalDTD is not None:
        raise _Unreadable("has a DTD")
    return _element(root, 1)


def _element(element: "_Element", depth: int) -> Value:
    if depth > MAX_DEPTH:
        raise _Unreadable(_TOO_DEEP)
    text = Text((element.text or "").strip())
    pairs: list[tuple[str, Value]] = [(name, Text(value)) for name, value in element.items()]
    pairs += [(str(child.tag), _element(child, depth + 1)) for child in element]
    if not pairs:
        return text
    pairs += [("text", text)] if text else []
    return _grouped(((name.rpartition("}")[2], value) for name, value in pairs), Element())


def _multipart(content: bytes, content_type: str) -> Value:
    from email import message_from_bytes

    try:
        form = message_from_bytes(b"Content-Type: %b\r\n\r\n%b" % (content_type.encode("latin-1", "replace"), content))
    except RecursionError:
        raise _Unreadable(_TOO_DEEP) from None
    if form.defects or not form.is_multipart():
        raise _Unreadable("is not a valid multipart form")
    pairs: list[tuple[str, Value]] = []
    for part in list(form.walk())[1:]:
        name, data = part.get_param("name", header="content-disposition"), part.get_payload(decode=True)
        if not isinstance(name, str) or not isinstance(data, bytes):
            raise _Unreadable("has a part that is not a named field")
        filename = part.get_filename()
        pairs.append(
            (
                name,
                {"filename": filename, "size": len(data)} if filename else Text(data.decode(errors="replace")),
            )
        )
    return _grouped(pairs, {})
