"""A message or a state as a flat map, from the path that an expression would read to the value there."""

import json
from contextlib import suppress
from decimal import Decimal
from hashlib import blake2b

from monitor.language.values import Evaluated, Form, Markup, Mismatch, Value, is_number, parse_number

Path = tuple[str, ...]
Fields = dict[Path, Value]
"""The values are scalars and lists. What is null is left out, as the language does not tell it from what is missing."""

REQUEST, QUERY, REPLY = ("request", "body"), ("request", "query"), ("response", "body")
EXISTS, ETAG = "\0exists", "\0etag"
"""As the second step of a resource's path, these stand for what is not in its body."""
MAX_FIELDS, MAX_DEPTH, MAX_ITEMS, MAX_TEXT = 200, 6, 100, 500
_KEYWORDS = frozenset({"and", "or", "not", "in", "implies"})


def flatten(body: Evaluated, root: Path) -> Fields:
    """Breadth first, so that a large body loses only its deepest fields."""
    if isinstance(body, Markup):
        with suppress(Mismatch):
            body = body.read_root()
    fields: Fields = {}
    if isinstance(body, list) and len(body) <= MAX_ITEMS:
        fields[root] = body
    holders = [(root, body)] if isinstance(body, dict) else []
    for prefix, holder in holders:  # it grows
        for name, value in _members(holder).items():
            if isinstance(value, dict):
                if len(prefix) < MAX_DEPTH and len(holders) < MAX_FIELDS:
                    holders.append(((*prefix, name), value))
            elif value is not None and len(fields) < MAX_FIELDS and not _is_too_long(value):
                fields[(*prefix, name)] = _shortened(value)
    return fields


def _members(holder: dict[str, Value]) -> dict[str, Value]:
    if isinstance(holder, Form):
        return {name: value for name, value in holder.items() if "[" not in name} | holder.nested
    return holder


def _is_too_long(value: Value) -> bool:
    return isinstance(value, list) and len(value) > MAX_ITEMS


def _shortened(value: Value) -> Value:
    """A long text still equals itself."""
    if isinstance(value, str) and len(value) > MAX_TEXT:
        return " ".join([blake2b(value.encode(errors="replace"), digest_size=16).hexdigest(), "long text"])
    return value


def below(fields: Fields, root: Path) -> Fields:
    return {path: value for path, value in fields.items() if path[: len(root)] == root}


def items_at(fields: Fields, path: Path) -> list[Value]:
    """In XML, a list of one item looks like that item."""
    value = fields.get(path)
    if isinstance(value, list):
        return value
    single = {each[-1]: item for each, item in fields.items() if each[:-1] == path}
    return [single] if single else []


def changed_paths(before: Fields, after: Fields) -> set[Path]:
    """Within the resources that were read both times."""
    if before == after:
        return set()
    read_twice = {path[0] for path in before if path[1:] == (EXISTS,) and path in after}
    paths = (path for path in before.keys() | after.keys() if path[0] in read_twice)
    return {path for path in paths if before.get(path) != after.get(path)}


def number_in(value: Value) -> int | Decimal | None:
    """Also from a text, as many services send their decimals."""
    if is_number(value):
        return value
    return parse_number(value) if isinstance(value, str) else None


def spelled(path: Path) -> str:
    """As an expression."""
    if path[1:] == (EXISTS,):
        return f"exists({path[0]})"
    if path[1:] == (ETAG,):
        return f'header({path[0]}, "ETag")'
    return path[0] + "".join(map(_step, path[1:]))


def _step(name: str) -> str:
    is_plain = name.isascii() and name.isidentifier() and name not in _KEYWORDS
    return f".{name}" if is_plain else f"[{literal(name)}]"


def literal(value: Value) -> str:
    return f"{value:f}" if isinstance(value, Decimal) else json.dumps(value, ensure_ascii=False)


def label(path: Path) -> str:
    """For a sentence."""
    return "ETag" if path[-1] == ETAG else path[-1]
