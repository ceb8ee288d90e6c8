"""Query strings and URL-encoded forms. Schemas and expressions both read what this makes of them."""

import re
from collections.abc import Iterable, Sequence
from urllib.parse import unquote_to_bytes

from monitor.language.values import Form, Indexed, Repeated, Text, Value

_BRACKETED = re.compile(r"([^\[\]]+)((?:\[[^\[\]]*\]){1,20})").fullmatch
_STEP = re.compile(r"\[([^\[\]]*)\]")


def parse_query(encoded: str, charset: str = "utf-8") -> dict[str, Value]:
    """A query string, or a form in the same encoding."""
    pairs: list[tuple[str, Value]] = []
    for pair in encoded.split("&"):
        if pair:
            name, _, value = pair.partition("=")
            pairs.append((_unescaped(name, charset), Text(_unescaped(value, charset))))
    return fields_of(pairs)


def _unescaped(text: str, charset: str) -> str:
    """In Shift_JIS the second byte of a character may be a plain letter, so the whole is decoded at once."""
    if "%" not in text:
        return text.replace("+", " ")
    charset = "utf-8" if charset.startswith(("utf", "ascii")) else charset
    return unquote_to_bytes(text.replace("+", " ").encode(charset, "replace")).decode(charset, "replace")


def grouped(pairs: Iterable[tuple[str, Value]]) -> dict[str, Value]:
    """A name that comes more than once gets all its values."""
    fields: dict[str, Value] = {}
    for name, value in pairs:
        _add(fields, name, value)
    return fields


def fields_of(pairs: Sequence[tuple[str, Value]]) -> dict[str, Value]:
    """With bracketed names, the result is a `Form`."""
    fields = grouped(pairs)
    tree: dict[str, Value] = {}
    for name, value in pairs:
        if "[" in name and (match := _BRACKETED(name)):
            _insert(tree, [match[1], *_STEP.findall(match[2])], value)
    if not tree:
        return fields
    form = Form(fields)
    form.nested = {name: _with_lists(branch) for name, branch in tree.items()}
    return form


def root_of(name: str) -> str:
    """`card`, for `card[number]`."""
    match = _BRACKETED(name) if "[" in name else None
    return match[1] if match else name


def _add(fields: dict[str, Value], name: str, value: Value) -> None:
    if name not in fields:
        fields[name] = value
    elif isinstance(earlier := fields[name], Repeated):
        earlier.append(value)
    else:
        fields[name] = Repeated([earlier, value])


def _insert(tree: dict[str, Value], path: list[str], value: Value) -> None:
    """Rails, PHP and Stripe send maps and lists as `card[number]`, `items[0][price]`, `tags[]` and `lines[][price]`.

    Where a name is both a value and a map, the first one sent stays.
    """
    name, *rest = path
    if not rest:
        if isinstance(tree.get(name, ""), str | Repeated):
            _add(tree, name, value)
        return
    branch = tree.setdefault(name, {} if rest[0] else [])
    if rest[0] and type(branch) is dict:
        _insert(branch, rest, value)
    elif not rest[0] and type(branch) is list:
        _append(branch, rest[1:], value)


def _append(items: list[Value], path: list[str], value: Value) -> None:
    """A name that the last item already has begins the next item."""
    if not path:
        items.append(value)
        return
    last = items[-1] if items else None
    if type(last) is not dict or _holds(last, path):
        items.append(last := {})
    _insert(last, path, value)


def _holds(tree: Value, path: list[str]) -> bool:
    for name in path:
        if not isinstance(tree, dict) or name not in tree:
            return False
        tree = tree[name]
    return True


def _with_lists(value: Value) -> Value:
    if type(value) is list:
        return list(map(_with_lists, value))
    if type(value) is not dict:
        return value
    fields = {name: _with_lists(item) for name, item in value.items()}
    indexes = [str(index) for index in range(len(fields))]
    return Indexed(map(fields.get, indexes)) if fields.keys() == set(indexes) else fields
