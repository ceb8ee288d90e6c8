"""Find a function that is applied to a value of the wrong type, which would leave its check inconclusive every time.

A type is known for a literal, for the result of a function or operator, for some parts of the exchange, and for a
field that the OpenAPI file describes. Anything else may have any type.
"""

from collections.abc import Callable, Iterator
from datetime import timedelta

from monitor.language.functions import FUNCTIONS
from monitor.language.nodes import (
    Aspect,
    FunctionCall,
    Given,
    InState,
    ListOf,
    Literal,
    Loop,
    MapOf,
    Member,
    Node,
    Old,
    Operator,
    Probe,
    Variable,
)
from monitor.language.printer import show
from monitor.language.values import is_number

Types = frozenset[str]
"""A value has one of them. They are JSON Schema's, and `time`, `duration` and `untyped`."""
FieldTypes = Callable[[Node], Types | None]

STRING, NUMBER, BOOLEAN = frozenset({"string"}), frozenset({"number"}), frozenset({"boolean"})
ARRAY, OBJECT = frozenset({"array"}), frozenset({"object"})
TIME, DURATION = frozenset({"time"}), frozenset({"duration"})
UNTYPED = frozenset({"untyped"})
"""From a path, query or header. It serves as text, as a number, or as a list of one."""

_TEXT = STRING | UNTYPED
_NUMERIC = NUMBER | _TEXT
_ITEMS = ARRAY | OBJECT | UNTYPED
_TAKES: dict[str, tuple[Types, ...]] = {
    **dict.fromkeys(("lower", "upper", "trim", "sha256", "md5", "base64"), (_TEXT,)),
    **dict.fromkeys(("split", "hmac_sha256", "startsWith", "endsWith", "matches"), (_TEXT, _TEXT)),
    **dict.fromkeys(("number", "ceil", "floor", "round"), (_NUMERIC, _NUMERIC)),
    **dict.fromkeys(("unique", "sum", "sort", "without"), (_ITEMS, _ITEMS)),
    **dict.fromkeys(("keys", "merge"), (OBJECT, OBJECT)),
    **dict.fromkeys(("size", "contains"), (_ITEMS | STRING,)),
    **dict.fromkeys(("int", "time"), (_NUMERIC | TIME,)),
    "slice": (_ITEMS | STRING, _NUMERIC, _NUMERIC),
    "abs": (NUMBER | UNTYPED | DURATION,),
    "string": (_NUMERIC | BOOLEAN | TIME | DURATION,),
}
_GIVES: dict[str, Types] = {
    **dict.fromkeys(("lower", "upper", "trim", "sha256", "md5", "base64", "hmac_sha256", "string", "env"), STRING),
    **dict.fromkeys(("size", "count", "int", "number", "ceil", "floor", "round"), NUMBER),
    **dict.fromkeys(("has", "unique", "startsWith", "endsWith", "contains", "matches"), BOOLEAN),
    **dict.fromkeys(("split", "sort", "keys"), ARRAY),
    "merge": OBJECT,
    "time": TIME,
}
_OF_GIVENS = {"response.status": NUMBER, "now": TIME, "clock": DURATION, "calls": ARRAY}
_OF_GIVENS |= dict.fromkeys(("request.query", "request.headers", "response.headers"), OBJECT)
_OF_ASPECTS = {Aspect.EXISTS: BOOLEAN, Aspect.COUNT: NUMBER, Aspect.STATUS: NUMBER, Aspect.HEADERS: OBJECT}
_COMPARISONS = ("and", "or", "not", "implies", "==", "!=", "in", "<", "<=", ">", ">=")
_IN_WORDS = {"string": "text", "untyped": "text", "array": "a list", "object": "a map"}


def misapplied(expression: Node, field_types: FieldTypes) -> Iterator[tuple[str, str]]:
    """A message and a hint for each."""
    for node in expression.walk():
        name, takes = _signature(node)
        for argument, taken in zip(node.args, takes, strict=False):
            found = _types_of(argument, field_types)
            if found and found.isdisjoint(taken):
                message = f"`{name}` takes {_in_words(taken)}, but `{show(argument)}` is {_in_words(found)}"
                yield message, _hint(name, taken)


def _signature(node: Node) -> tuple[str, tuple[Types, ...]]:
    if isinstance(node, Loop):
        return node.kind, (_ITEMS,)
    if not isinstance(node, FunctionCall):
        return "", ()
    if node.name in ("min", "max") and len(node.args) == 1:
        return node.name, (_ITEMS,)
    return node.name, _TAKES.get(node.name, ())


def _types_of(node: Node, field_types: FieldTypes) -> Types | None:
    match node:
        case Old():
            return _types_of(node.args[0], field_types)
        case FunctionCall():
            return _GIVES.get(node.name)
        case Given(name=name) if name in _OF_GIVENS:
            return _OF_GIVENS[name]
        case Probe(aspect=aspect) if aspect in _OF_ASPECTS:
            return _OF_ASPECTS[aspect]
        case (
            Member(args=(Given("request.headers" | "response.headers") | Probe(aspect=Aspect.HEADERS), _)) | Variable()
        ):
            return UNTYPED
        case Member() | Probe() | Given():
            return field_types(node)
    return _types_by_form(node)


def _types_by_form(node: Node) -> Types | None:
    match node:
        case Literal(value=value) if value is not None:
            by_class = {bool: BOOLEAN, timedelta: DURATION}
            return NUMBER if is_number(value) else by_class.get(type(value), STRING)
        case ListOf() | Loop(kind="map" | "filter"):
            return ARRAY
        case MapOf():
            return OBJECT
        case Loop() | InState():
            return BOOLEAN
        case Operator(symbol=symbol) if symbol in _COMPARISONS:
            return BOOLEAN
    return None


def _in_words(types: Types) -> str:
    named = types - UNTYPED or types
    return " or ".join(sorted({_IN_WORDS.get(name, f"a {name}") for name in named}))


def _hint(name: str, taken: Types) -> str:
    if taken == _TEXT:
        return "convert it with string()"
    return f"write {FUNCTIONS[name].usage}" if name in FUNCTIONS else f"write list.{name}(item, expression)"
