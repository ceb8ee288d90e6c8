"""From the text of a request's parameters to the typed values that their schemas describe."""

import re
from collections.abc import Mapping
from urllib.parse import unquote

from monitor.engine import bodies
from monitor.language.unknown import Unknown
from monitor.language.values import Value, parse_number
from monitor.model.interface import Parameter, Schema

MISSING = object()
Found = Mapping[str, Value]
"""By name: a text, or a list of them for a repeated name."""


def cookies(header: str) -> dict[str, Value]:
    pairs = (pair.partition("=") for pair in header.split(";"))
    return {name.strip(): unquote(value.strip().strip('"')) for name, _, value in pairs if name.strip()}


def matrix(path: str) -> dict[str, Value]:
    return bodies.parameters("&".join(re.findall(r";([^;/]*)", path)))


def value_of(parameter: Parameter, found: Found) -> Value:
    """MISSING where the parameter was not sent. Text that does not fit its type stays text, and so fails."""
    schema, name = parameter.schema, parameter.name.lower() if parameter.location == "header" else parameter.name
    types = schema.types if schema else frozenset()
    if schema and parameter.style == "deepObject":
        nested = ((re.fullmatch(rf"{re.escape(name)}\[([^\]]*)\]", key), text) for key, text in found.items())
        return typed_map({match[1]: text for match, text in nested if match}, schema) or MISSING
    if schema and "object" in types and parameter.explode and parameter.style == "form":
        return typed_map({key: found[key] for key in schema.properties if key in found}, schema) or MISSING
    raw = found.get(name, MISSING)
    if raw is MISSING or schema is None:
        return raw
    if parameter.style == "json" and isinstance(raw, str):
        decoded = bodies.decode(raw.encode(errors="replace"), "application/json", "", len(raw) * 4, by_client=True)
        return str(raw) if isinstance(decoded, Unknown) else decoded
    if parameter.style == "label" and isinstance(raw, str):
        raw = raw.removeprefix(".")
    if parameter.separator and isinstance(raw, str) and types & {"array", "object"}:
        raw = [item.strip() for item in raw.split(parameter.separator)] if raw else []
        if "array" not in types:
            pairs = (
                (item.partition("=")[::2] for item in raw)
                if parameter.explode
                else zip(raw[::2], raw[1::2], strict=False)
            )
            return typed_map(dict(pairs), schema)
    return typed(raw, schema)


def typed_map(found: Found, schema: Schema) -> dict[str, Value]:
    joined = {name: found[name].split(by) for name, by in schema.separators.items() if isinstance(found.get(name), str)}
    joined = {
        n: items for n, items in joined.items() if n in schema.properties and "array" in schema.properties[n].types
    }
    return {str(name): typed(joined.get(name, raw), schema.properties.get(name)) for name, raw in found.items()}


def typed(raw: Value, schema: Schema | None) -> Value:
    types = schema.types if schema else frozenset()
    if isinstance(raw, list) or (schema and "array" in types and "string" not in types):
        return [typed(item, schema and schema.items) for item in (raw if isinstance(raw, list) else [raw])]
    if not isinstance(raw, str):
        return raw.get("filename", raw) if isinstance(raw, dict) else raw  # a file counts as text
    text = str(raw)
    if schema and schema.validator and "string" in types and schema.validator.is_valid(text):
        return text
    choices = schema.keyword("enum") if schema and not types else None
    numeric = types & {"integer", "number"} or (choices and text not in choices)
    if numeric and (number := parse_number(text)) is not None:
        return number
    if "boolean" in types and text.lower() in ("true", "false"):
        return text.lower() == "true"
    if "object" in types and isinstance(
        decoded := bodies.decode(text.encode(errors="replace"), "/json", "", 0, True), dict
    ):
        return decoded
    return None if "null" in types and not text and "string" not in types else text
