"""A contract as plain maps and lists, in the shape of the YAML file.

Drawings and SSL are translated to this and then read like any YAML contract, so there is one reader of machines.
A leaf may be a `Snippet`, which keeps its place in the original, or a `Todo`, which makes the whole a skeleton.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from monitor.formats.source import Snippet, Source
from monitor.formats.yaml_tree import Mapping, Scalar, Sequence, Tree
from monitor.language.values import Value
from monitor.model.diagnostics import Place

TODO = "TODO"
Document = dict[str, Value]


@dataclass(frozen=True)
class Todo:
    what: str
    place: Place

    def __str__(self) -> str:
        return f"{TODO} {self.what}"


def todos(value: Value) -> Iterator[Todo]:
    if isinstance(value, Todo):
        yield value
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from todos(item)


def plain(value: Value) -> Value:
    """Without places, for writing."""
    if isinstance(value, dict):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(plain, value))
    return value.text.strip() if isinstance(value, Snippet) else str(value) if isinstance(value, Todo) else value


def to_tree(value: Value, source: Source, at: int = 0) -> Tree:
    """What has no place of its own takes that of the first snippet inside it, or else of what holds it."""
    if isinstance(value, Tree):
        return value
    if isinstance(value, Snippet):
        return Scalar(value.source, value.start, value.text, value.end, plain=False)
    at = next((snippet.start for snippet in _snippets(value) if snippet.source is source), at)
    if isinstance(value, list):
        return Sequence(source, at, [to_tree(item, source, at) for item in value])
    if not isinstance(value, dict):
        text = "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
        return Scalar(source, at, text, at, plain=not isinstance(value, str | Todo))
    mapping = Mapping(source, at)
    for name, item in value.items():
        key = to_tree(name, source, at)
        assert isinstance(key, Scalar)
        mapping.entries[key.text] = key, to_tree(item, source, key.start)
    return mapping


def _snippets(value: Value) -> Iterator[Snippet]:
    if isinstance(value, Snippet):
        yield value
    for item in (*value, *value.values()) if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _snippets(item)
