"""From parameters and forms as they are sent to the typed values that their schemas describe.

Text that does not fit its type stays text, so that the schema then rejects it.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from enum import Enum

from monitor.engine.messages.errors import UnreadableBody
from monitor.engine.messages.forms import parse_query, root_of
from monitor.engine.messages.json_body import parse_json
from monitor.engine.messages.multipart import JsonPart, Upload
from monitor.language.values import Form, Indexed, Value, parse_number
from monitor.model.interface import Parameter, Schema

Sent = Mapping[str, Value]
"""By name: a text, a file, or a list of them for a repeated name."""
_ANYTHING = Schema(True, {})


class Missing(Enum):
    """The parameter was not sent, which is not the same as null."""

    MISSING = "missing"


MISSING = Missing.MISSING


def matrix_parameters(path: str) -> dict[str, Value]:
    return parse_query("&".join(re.findall(r";([^;/]*)", path)).replace("+", "%2B"))


# Styles


def value_of(parameter: Parameter, sent: Sent, others: Collection[str] = ()) -> Value | Missing:
    """`others` names the parameters that are declared beside it."""
    schema = parameter.schema or _ANYTHING
    name = parameter.name.lower() if parameter.location == "header" else parameter.variable or parameter.name
    if name in sent:
        return _from_style(sent[name], parameter, schema)
    if isinstance(sent, Form) and name in sent.nested and _may_be_nested(parameter, schema):
        return typed(sent.nested[name], schema)
    if _is_spread(parameter, schema):
        return typed_map(_own_fields(schema, sent, others), schema) or MISSING
    return MISSING


def _may_be_nested(parameter: Parameter, schema: Schema) -> bool:
    """`price[min]` may well be a parameter of its own, beside `price`."""
    return parameter.style == "deepObject" or _is_object(schema) or "array" in schema.types


def _is_object(schema: Schema) -> bool:
    return "object" in schema.types or bool(schema.all_properties)


def _is_spread(parameter: Parameter, schema: Schema) -> bool:
    """An exploded object sends each of its properties as a parameter."""
    return parameter.style in ("form", "matrix") and parameter.explode and _is_object(schema)


def _own_fields(schema: Schema, sent: Sent, others: Collection[str]) -> Sent:
    """An object with no properties of its own takes all that no other parameter does."""
    if schema.all_properties or schema.keyword("additionalProperties") is False:
        return {name: raw for name, raw in _by_root(sent, schema).items() if name in schema.all_properties}
    return {name: raw for name, raw in sent.items() if name not in others and root_of(name) not in others}


def _from_style(raw: Value, parameter: Parameter, schema: Schema) -> Value:
    if parameter.style == "json":
        return _from_json(raw, schema)
    if not isinstance(raw, str) or isinstance(raw, JsonPart):
        return typed(raw, schema)
    text = raw.removeprefix(".") if parameter.style == "label" else raw
    if not parameter.separator or schema.types.isdisjoint(("array", "object")):
        return typed(text, schema)
    items = [item.strip() for item in text.split(parameter.separator)] if text else []
    if len(items) == 1 and "string" in schema.types:
        return typed(text, schema)
    if "array" in schema.types:
        return typed(items, schema)
    return typed_map(_paired(items, parameter.explode), schema)


def _paired(items: list[str], explode: bool) -> Sent:
    """An object is `R=100,G=200` if it is exploded, and `R,100,G,200` if not."""
    if explode:
        return {key: value for key, _, value in (item.partition("=") for item in items)}
    return dict(zip(items[::2], [*items[1::2], ""], strict=False))


# Forms


def typed_form(sent: Sent, schema: Schema) -> dict[str, Value]:
    """`schema.encodings` may give a field the style of a parameter."""
    rest, styled = _by_root(sent, schema), {}
    for name, encoding in schema.encodings.items():
        field = schema.all_properties.get(name, _ANYTHING)
        value = value_of(replace(encoding, schema=field), sent, schema.all_properties)
        if value is MISSING:
            continue
        styled[name] = value
        spread = value.keys() - schema.all_properties.keys() if name not in rest and isinstance(value, dict) else ()
        for used in (name, *spread):
            rest.pop(used, None)
    return typed_map(rest, schema) | styled


def _by_root(sent: Sent, schema: Schema) -> dict[str, Value]:
    """`size[height]` is a field of `size`, unless the schema has a property of just that name."""
    if not isinstance(sent, Form):
        return dict(sent)
    fields = {}
    for name, raw in sent.items():
        root = root_of(name)
        if root == name or name in schema.all_properties or root not in sent.nested:
            fields[name] = raw
        else:
            fields.setdefault(root, sent.nested[root])
    return fields


# Types


def typed_map(sent: Sent, schema: Schema) -> dict[str, Value]:
    return {
        str(name): typed(raw, schema.all_properties.get(name, schema.other_properties)) for name, raw in sent.items()
    }


def typed(raw: Value, schema: Schema) -> Value:
    types = schema.types
    if _says_json(raw) and not (schema.is_binary or schema.items.is_binary or types == {"string"}):
        return _from_json(raw, schema)
    if isinstance(raw, list):
        return _typed_list(raw, schema)
    if type(raw) is dict:
        is_sparse_list = "array" in types and not _is_object(schema) and all(name.isdigit() for name in raw)
        return _typed_list(list(raw.values()), schema) if is_sparse_list else typed_map(raw, schema)
    if isinstance(raw, Upload):
        return _typed_file(raw, schema)
    return _typed_text(str(raw), schema) if isinstance(raw, str) else raw


def _typed_file(upload: Upload, schema: Schema) -> Value:
    """As text, each byte is one character. So `maxLength` counts bytes."""
    if schema.is_binary or "string" in schema.types or not schema.types:
        return upload.data.decode("latin-1")
    if "array" in schema.types:
        return [_typed_file(upload, _of_one_item(schema))]
    return _typed_text(upload.data.decode(errors="replace"), schema)


def _typed_list(raw: list[Value], schema: Schema) -> Value:
    if isinstance(raw, Indexed) and "array" not in schema.types and _is_object(schema):
        return typed_map({str(index): item for index, item in enumerate(raw)}, schema)
    return [typed(item, schema.items) for item in raw]


def _says_json(raw: Value) -> bool:
    return isinstance(raw.json if isinstance(raw, Upload) else raw, JsonPart)


def _from_json(raw: Value, schema: Schema) -> Value:
    """A list may come as one JSON text, or as one for each item."""
    if isinstance(raw, list):
        return [_from_json(item, schema.items) for item in raw]
    text = raw.data.decode(errors="replace") if isinstance(raw, Upload) else raw
    value = _json_or_text(text) if isinstance(text, str) else typed(text, schema)
    is_one_item = schema.types == {"array"} and isinstance(raw, Upload | JsonPart) and not isinstance(value, list)
    return [value] if is_one_item else value


def _json_or_text(text: str) -> Value:
    try:
        return parse_json(text)
    except UnreadableBody:
        return str(text)


def _typed_text(text: str, schema: Schema) -> Value:
    types = schema.types
    if _takes_as_text(text, schema):
        return text
    number = parse_number(text) if _may_be_number(text, schema) else None
    if number is not None:
        return number
    if "boolean" in types and text.lower() in ("true", "false"):
        return text.lower() == "true"
    if _is_object(schema) and isinstance(decoded := _json_or_text(text), dict):
        return decoded
    if not text and "null" in types and "string" not in types:
        return None
    return [_typed_text(text, _of_one_item(schema))] if "array" in types else text


def _of_one_item(schema: Schema) -> Schema:
    """A single value stands for a list of one, but not for a list of lists: a schema may nest those without end."""
    return _ANYTHING if "array" in schema.items.types else schema.items


def _takes_as_text(text: str, schema: Schema) -> bool:
    """Stripe writes "a number, or empty" as a number or a string whose `enum` is just that."""
    if "string" not in schema.types or schema.types == {"string"}:
        return "string" in schema.types
    if schema.validator:
        return schema.validator.is_valid(schema.key, str(text))
    return any("string" in part.get("type", ()) and text in part.get("enum", [text]) for part in schema.parts)


def _may_be_number(text: str, schema: Schema) -> bool:
    if schema.types:
        return not schema.types.isdisjoint(("integer", "number"))
    choices = schema.keyword("enum")  # without a `type`, `enum: [1, 2]` still means numbers
    return bool(choices) and text not in choices
