"""A body against the schema of its media type."""

from collections.abc import Iterator
from dataclasses import replace

from monitor.engine.checks.schema_faults import Fault, Location, not_checked, schema_faults
from monitor.engine.messages import parameters
from monitor.engine.messages.encodings import decode_text, decompress
from monitor.engine.messages.errors import UnreadableBody
from monitor.engine.messages.media_types import FORM, MULTIPART, best_declared, is_json, is_json_lines, media_type_of
from monitor.engine.messages.message import Message
from monitor.language.unknown import Unknown
from monitor.model.interface import Content, Schema

_ABOUT_TEXT = ("minLength", "maxLength", "pattern", "enum", "const", "format")


def body_faults(message: Message, content: Content, direction: str) -> list[Fault | Unknown]:
    content_type = message.content_headers[0]
    declared = [content_type] if content_type in content and len(content) == 1 else best_declared(content_type, content)
    if not declared:
        location = Location(direction, "headers", ("Content-Type",))
        return [
            Fault(location, "contentType", f"is not one of {', '.join(content)}", media_type_of(content_type) or None)
        ]
    schemas = [content[each] for each in declared]
    return min((list(_faults(message, each, Location(direction, "body"))) if each else [] for each in schemas), key=len)


def unreadable(message: Message) -> Unknown:
    """A body that only we cannot read may well be valid. It is not the caller's doing, so it is not rejected."""
    body = message.body
    assert isinstance(body, Unknown)
    return replace(body, by_client=False) if message.is_beyond_the_monitor else body


def _faults(message: Message, schema: Schema, location: Location) -> Iterator[Fault | Unknown]:
    media_type = media_type_of(message.content_headers[0])
    is_lines = is_json_lines(media_type) and schema.types != {"string"}
    if schema.is_binary or not (is_json(media_type) or is_lines or media_type in (FORM, MULTIPART)):
        yield from _text_faults(message, schema, location)
        return
    body = message.body
    if message.is_invalid_json:
        yield Fault(location, "syntax", "is not valid JSON")
    elif isinstance(body, Unknown):
        yield unreadable(message)
    elif is_lines and isinstance(body, list) and "array" not in schema.types:
        for index, record in enumerate(body):
            yield from schema_faults(schema, record, location.below(index))
    elif media_type in (FORM, MULTIPART) and isinstance(body, dict):
        yield from schema_faults(schema, parameters.typed_form(body, schema), location)
    else:
        yield from schema_faults(schema, body, location)


def _text_faults(message: Message, schema: Schema, location: Location) -> Iterator[Fault | Unknown]:
    """For a body that is one value: a file, a text or a number."""
    if schema.all_properties or not schema.types.isdisjoint(("object", "array")):
        yield not_checked("a body that is neither JSON nor a form")
    elif schema.types - {"string", "null"} or any(schema.keyword(name) is not None for name in _ABOUT_TEXT):
        text = _text_of(message, schema.is_binary)
        if isinstance(text, Unknown):
            yield replace(text, by_client=False)
        else:
            yield from schema_faults(schema, parameters.typed(text, schema), location)


def _text_of(message: Message, is_binary: bool) -> str | Unknown:
    content, (content_type, codings) = message.content, message.content_headers
    if isinstance(content, Unknown):
        return content
    try:
        content = decompress(content, codings, message.limit)
        return content.decode("latin-1") if is_binary or not content else decode_text(content, content_type)
    except UnreadableBody as error:
        return error.as_unknown(by_client=False)
