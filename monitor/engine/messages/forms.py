"""Query strings, URL-encoded forms and multipart forms."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING
from urllib.parse import unquote_plus

from monitor.engine.messages.errors import TooDeep, UnreadableBody
from monitor.language.values import Form, Indexed, Repeated, Text, Value

if TYPE_CHECKING:
    from email.message import Message as MimePart

FORM = "application/x-www-form-urlencoded"
MULTIPART = "multipart/form-data"
_NOT_MULTIPART = "is not a valid multipart form"
_BRACKETED = re.compile(r"([^\[\]]+)((?:\[[^\[\]]+\]){0,20})(\[\])?").fullmatch


def parse_query(encoded: str) -> dict[str, Value]:
    """A query string, or a form in the same encoding."""
    pairs = []
    for pair in encoded.split("&"):
        if pair:
            name, _, value = pair.partition("=")
            pairs.append((_unescaped(name), Text(_unescaped(value))))
    return _with_nesting(grouped(pairs))


def _unescaped(text: str) -> str:
    return unquote_plus(text, errors="replace") if "%" in text or "+" in text else text


def grouped(pairs: Iterable[tuple[str, Value]]) -> dict[str, Value]:
    """A name that comes more than once gets all its values."""
    fields: dict[str, Value] = {}
    for name, value in pairs:
        if name not in fields:
            fields[name] = value
        elif isinstance(earlier := fields[name], Repeated):
            earlier.append(value)
        else:
            fields[name] = Repeated([earlier, value])
    return fields


def _with_nesting(fields: dict[str, Value]) -> dict[str, Value]:
    """Rails, PHP and Stripe send maps and lists as `card[number]`, `items[0][price]` and `tags[]`."""
    bracketed = [match for name in fields if "[" in name and (match := _BRACKETED(name))]
    if not bracketed:
        return fields
    tree: dict[str, Value] = {}
    for match in bracketed:
        first, steps, ends_in_list = match.groups()
        value = fields[match.string]
        if ends_in_list:
            value = list(value) if isinstance(value, Repeated) else [value]
        _insert(tree, [first, *re.findall(r"[^\[\]]+", steps)], value)
    form = Form(fields)
    form.nested = {name: _with_lists(branch) for name, branch in tree.items()}
    return form


def _insert(tree: dict[str, Value], path: list[str], value: Value) -> None:
    """Where a name is both a value and a map, the first one sent stays."""
    *parents, last = path
    for name in parents:
        branch = tree.setdefault(name, {})
        if not isinstance(branch, dict):
            return
        tree = branch
    tree.setdefault(last, value)


def _with_lists(value: Value) -> Value:
    if not isinstance(value, dict):
        return value
    fields = {name: _with_lists(item) for name, item in value.items()}
    indexes = [str(index) for index in range(len(fields))]
    return Indexed(map(fields.get, indexes)) if fields.keys() == set(indexes) else fields


def parse_multipart(content: bytes, content_type: str) -> dict[str, Value]:
    """Raises UnreadableBody."""
    from email import message_from_bytes  # on first use: most services speak JSON

    try:
        form = message_from_bytes(b"Content-Type: %b\r\n\r\n%b" % (content_type.encode("latin-1", "replace"), content))
        if form.defects or not form.is_multipart():
            raise UnreadableBody(_NOT_MULTIPART)
        _, *parts = form.walk()
        return _with_nesting(grouped(map(_field, parts)))
    except RecursionError:
        raise TooDeep from None
    except (TypeError, ValueError, LookupError, AttributeError):  # `email` trips over some odd parameters
        raise UnreadableBody(_NOT_MULTIPART) from None


def _field(part: "MimePart") -> tuple[str, Value]:
    """Of a file, only the name and the size are kept."""
    name = part.get_param("name", header="content-disposition")
    data = part.get_payload(decode=True)
    if not isinstance(name, str) or not isinstance(data, bytes):
        raise UnreadableBody("has a part that is not a named field")
    if filename := part.get_filename():
        return name, {"filename": filename, "size": len(data)}
    return name, Text(data.decode(errors="replace"))
