"""The keywords of a schema that hold plain values: what each must be, and how older drafts spell it."""

from collections.abc import Callable
from typing import Any

from monitor.formats.openapi.nodes import Node
from monitor.formats.openapi.patterns import usable_pattern
from monitor.language.values import is_number

_TYPES = ("object", "array", "string", "number", "integer", "boolean", "null")
# Any other format is a hint on which services disagree, and checking it would raise false alarms.
_FORMATS = ("date", "date-time", "uuid", "email", "ipv4", "ipv6")
_BITS = {"int32": 31, "int64": 63}


class Unusable(Exception):
    """Its text completes the sentence "this keyword ..."."""


def _demanding(is_valid: Callable[[Any], bool], what: str) -> Callable[[Node], Any]:
    def read(node: Node) -> Any:
        if not is_valid(node.value):
            raise Unusable(f"must be {what}")
        return node.value

    return read


def _is_count(value: Any) -> bool:
    return is_number(value) and value >= 0 and value == int(value)


def _is_names(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(name, str) for name in value)


def _type(node: Node) -> Any:
    if node.value == "file":
        return "string"
    listed = node.value if isinstance(node.value, list) else [node.value]
    names = ["null" if name is None else name for name in listed]
    if not names or not all(name in _TYPES for name in names):
        raise Unusable(f"must be one of {', '.join(_TYPES)}")
    return list(dict.fromkeys(names)) if isinstance(node.value, list) else names[0]


def _pattern(node: Node) -> str:
    pattern = usable_pattern(node.as_written) if not isinstance(node.value, dict | list | None) else None
    if pattern is None:
        raise Unusable("is no regular expression that the monitor can read")
    return pattern


def _required(node: Node) -> list[str]:
    if not isinstance(node.value, list) or any(isinstance(name, dict | list) for name in node.value):
        raise Unusable("must be a list of names, beside `properties`")
    return list(dict.fromkeys(name.as_written for name in node.children()))


def _enum(node: Node) -> list[Any]:
    if not isinstance(node.value, list) or not node.value:
        raise Unusable("must be a list of values")
    if node.parent and node.parent.raw("type") == "string":
        return [
            each.value if isinstance(each.value, dict | list | None) else each.as_written for each in node.children()
        ]
    return node.value


_NUMBER = _demanding(is_number, "a number")
_BOUND = _demanding(lambda value: is_number(value) or isinstance(value, bool), "a number")
_COUNT = _demanding(_is_count, "a whole number")
_AS_IT_IS: Callable[[Node], Any] = lambda node: node.value  # noqa: E731
READERS: dict[str, Callable[[Node], Any]] = {
    "type": _type,
    "pattern": _pattern,
    "required": _required,
    "enum": _enum,
    "multipleOf": _demanding(lambda value: is_number(value) and value > 0, "a number above zero"),
    "uniqueItems": _demanding(lambda value: isinstance(value, bool), "true or false"),
    "dependentRequired": _demanding(
        lambda value: isinstance(value, dict) and all(map(_is_names, value.values())), "a map of lists of names"
    ),
    **dict.fromkeys(("minimum", "maximum"), _NUMBER),
    **dict.fromkeys(("exclusiveMinimum", "exclusiveMaximum"), _BOUND),
    **{end + what: _COUNT for end in ("min", "max") for what in ("Length", "Items", "Properties", "Contains")},
    **dict.fromkeys(("const", "default", "example"), _AS_IT_IS),
}
"""Each raises Unusable."""


def modernise(schema: dict[str, Any], node: Node) -> None:
    """Rewrite what older drafts and OpenAPI spell in their own way."""
    for exclusive, bound in ("exclusiveMinimum", "minimum"), ("exclusiveMaximum", "maximum"):
        if isinstance(schema.get(exclusive), bool):
            is_exclusive = schema.pop(exclusive)
            if is_exclusive and bound in schema:
                schema[exclusive] = schema.pop(bound)
    is_file = node.raw("type") == "file" or (node.raw("contentMediaType") and not node.raw("contentEncoding"))
    name = node.text("format", "binary" if is_file else "")
    if name == "int-or-string" or node.raw("x-kubernetes-int-or-string"):
        schema["type"] = ["string", "integer"]
    elif name:
        _apply_format(schema, name)


def _apply_format(schema: dict[str, Any], name: str) -> None:
    if name in _FORMATS:
        schema["format"] = name
    elif name in _BITS:
        schema.setdefault("minimum", -(2 ** _BITS[name]))
        schema.setdefault("maximum", 2 ** _BITS[name] - 1)
    else:
        schema["x-format"] = name


def or_null(schema: dict[str, Any]) -> dict[str, Any]:
    """OpenAPI 3.0's `nullable`."""
    if isinstance(schema.get("type"), str) and schema.keys().isdisjoint(("$ref", "allOf", "anyOf", "oneOf", "not")):
        choices = {"enum": [*schema["enum"], None]} if "enum" in schema else {}
        return schema | {"type": list(dict.fromkeys([schema["type"], "null"]))} | choices
    # Unlike anyOf, this keeps the place of an error inside the value.
    return {"if": {"type": "null"}, "else": schema}
