"""Make a reply fit what the linked OpenAPI or WADL file says of it."""

from dataclasses import replace

from monitor.analysis.samples import fits, sample
from monitor.engine.messages.media_types import is_json, media_type_of
from monitor.language.functions import to_string
from monitor.language.values import Value, is_number, parse_number
from monitor.mock.state import MockReply
from monitor.model.contract import Contract
from monitor.model.interface import Interface, ReplyShape, Schema, json_schema_of
from monitor.model.rules import Route

MAX_DEPTH = 20


class Descriptions:
    """The interfaces of a contract, by route."""

    def __init__(self, contract: Contract) -> None:
        self._by_shape = {rule.route.shape: rule.interface for rule in reversed(contract.interfaces) if rule.route}

    def reply_schema(self, route: Route, status: int) -> Schema | None:
        shape = _shape_of(self._by_shape.get(route.shape), status)
        return json_schema_of(shape.content) if shape else None


def _shape_of(interface: Interface | None, status: int) -> ReplyShape | None:
    return (interface.declared_reply(status) or interface.replies.get("default")) if interface else None


def as_described(reply: MockReply, interface: Interface | None) -> MockReply:
    shape = _shape_of(interface, reply.status)
    if shape is None or reply.text is not None:
        return reply
    required = {each.name.lower(): sample(each.schema) for each in shape.headers if each.required}
    headers = {name: _header_text(value) for name, value in required.items()} | reply.headers
    if not shape.content or reply.status in (204, 304):
        return replace(reply, headers=headers)
    content_type = min(shape.content, key=lambda each: not (is_json(media_type_of(each)) or "*" in each))
    schema = shape.content[content_type]
    headers["content-type"] = "application/json" if content_type.startswith(("*", "application/*")) else content_type
    if is_json(media_type_of(headers["content-type"])):
        return replace(reply, headers=headers, body=_fitted(reply.body, schema) if schema else reply.body)
    text = sample(schema)
    headers["content-type"] = content_type.replace("*", "plain")
    return replace(reply, headers=headers, text=(text if isinstance(text, str) else "").encode())


def _header_text(value: Value) -> str:
    first = next(iter(value), None) if isinstance(value, list) else value
    return "sample" if isinstance(first, list | dict | None) else to_string(first)


def _fitted(body: Value, schema: Schema) -> Value:
    """As much of the body as the schema allows."""
    if fits(schema, body):
        return body
    conformed = _conformed(body, schema, 0)
    if fits(schema, conformed):
        return conformed
    plain = sample(schema)
    if not isinstance(plain, dict) or not isinstance(conformed, dict):
        return plain
    for name, value in conformed.items():
        if fits(schema, plain | {name: value}):
            plain[name] = value
    return plain


def _conformed(value: Value, schema: Schema, depth: int) -> Value:
    """With the required fields added, the forbidden ones removed, and numbers and text of the right type."""
    if depth > MAX_DEPTH:
        return value
    if isinstance(value, dict):
        required = sample(schema)
        fields = (required if isinstance(required, dict) else {}) | value
        return {
            name: _conformed(item, schema.properties.get(name, schema.other_properties), depth + 1)
            for name, item in fields.items()
            if _is_allowed(name, schema)
        }
    if isinstance(value, list):
        return [_conformed(item, schema.items, depth + 1) for item in value]
    if is_number(value) and "string" in schema.types and schema.types.isdisjoint(("integer", "number")):
        return to_string(value)
    if isinstance(value, str) and "string" not in schema.types and (number := parse_number(value)) is not None:
        return number if schema.types else value
    return value


def _is_allowed(name: str, schema: Schema) -> bool:
    if name in schema.all_properties:
        return name in schema.properties
    return schema.keyword("additionalProperties") is not False
