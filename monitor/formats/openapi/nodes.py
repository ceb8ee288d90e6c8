"""An OpenAPI file as plain data. A node knows the way to itself, so its line is looked up only if it is needed."""

import re
from collections.abc import Iterator
from typing import Any, Protocol

from monitor.formats.json_text import JsonPositions, parse_json_object
from monitor.formats.source import Source
from monitor.formats.yaml_tree import Mapping, Scalar, Sequence, Tree, parse_yaml
from monitor.model.diagnostics import Diagnostics, Place

Step = str | int


class File(Protocol):
    """Finds the parts of one file by their paths."""

    source: Source

    def offset_of(self, path: list[Step], of_key: bool) -> int: ...
    def tree_at(self, path: list[Step]) -> Tree: ...


class _JsonFile:
    def __init__(self, source: Source) -> None:
        self.source = source
        self._positions = JsonPositions(source)

    def offset_of(self, path: list[Step], of_key: bool) -> int:
        span = self._positions.span_of(path)
        return span.key if of_key else span.start

    def tree_at(self, path: list[Step]) -> Tree:
        return self._positions.tree_of(self._positions.span_of(path))


class _YamlFile:
    def __init__(self, root: Tree) -> None:
        self.source = root.source
        self._root = root

    def offset_of(self, path: list[Step], of_key: bool) -> int:
        holder = self.tree_at(path[:-1])
        if of_key and path and isinstance(holder, Mapping):
            return holder.entries[str(path[-1])][0].start
        return self.tree_at(path).start

    def tree_at(self, path: list[Step]) -> Tree:
        tree = self._root
        for step in path:
            assert isinstance(tree, Mapping | Sequence)
            tree = tree.entries[str(step)][1] if isinstance(tree, Mapping) else tree.items[int(step)]
        return tree


class Node:
    """A value in a file. Whatever its type, asking for a part that it lacks gives None or nothing."""

    __slots__ = ("file", "key", "parent", "value")

    def __init__(self, value: Any, file: File, parent: "Node | None" = None, key: Step = "") -> None:
        self.value = value
        self.file = file
        self.parent = parent
        self.key = key

    @property
    def name(self) -> str:
        return str(self.key)

    def child(self, key: Step) -> "Node":
        return Node(self.value[key], self.file, self, key)

    def get(self, key: str) -> "Node | None":
        return self.child(key) if self.raw(key) is not None else None

    def raw(self, key: str) -> Any:
        return self.value.get(key) if isinstance(self.value, dict) else None

    def text(self, key: str, default: str = "") -> str:
        value = self.raw(key)
        return default if value is None or isinstance(value, dict | list) else self.child(key).as_written

    def is_set(self, key: str) -> bool:
        value = self.raw(key)
        return value is True or (isinstance(value, str) and value.lower() == "true")

    def children(self) -> Iterator["Node"]:
        """The members of a map, or the items of a list."""
        if isinstance(self.value, dict):
            return map(self.child, self.value)
        return map(self.child, range(len(self.value) if isinstance(self.value, list) else 0))

    @property
    def as_written(self) -> str:
        """Of a scalar. An unquoted 1.10 stays "1.10"."""
        if isinstance(self.value, str):
            return self.value
        if isinstance(self.file, _JsonFile):
            return str(self.value).lower()
        tree = self.tree
        return tree.text if isinstance(tree, Scalar) else ""

    @property
    def path(self) -> list[Step]:
        steps, node = [], self
        while node.parent is not None:
            steps.append(node.key)
            node = node.parent
        return steps[::-1]

    @property
    def tree(self) -> Tree:
        return self.file.tree_at(self.path)

    @property
    def place(self) -> Place:
        return self.file.source.place(self.file.offset_of(self.path, of_key=False))

    @property
    def key_place(self) -> Place:
        return self.file.source.place(self.file.offset_of(self.path, of_key=True))


def read_part(source: Source, diagnostics: Diagnostics) -> Node:
    """A file that an OpenAPI file refers to. Raises ContractError."""
    if (data := parse_json_object(source)) is not None:
        return Node(data, _JsonFile(source))
    return _of_tree(parse_yaml(source, diagnostics, is_foreign=lambda tree: True))


def read_top(source: Source, diagnostics: Diagnostics) -> Node | Tree:
    """A node if the file is OpenAPI, and otherwise its tree. Raises ContractError."""
    data = parse_json_object(source)
    if data is not None and _is_openapi(data):
        return Node(data, _JsonFile(source))
    tree = parse_yaml(source, diagnostics, is_foreign=_is_openapi_tree)
    return _of_tree(tree) if _is_openapi_tree(tree) else tree


def _of_tree(tree: Tree) -> Node:
    return Node(tree.data(), _YamlFile(tree))


def _is_openapi_tree(tree: Tree) -> bool:
    entries = tree.entries if isinstance(tree, Mapping) else {}
    return _is_openapi({key: entries[key][1].data() for key in ("openapi", "swagger") if key in entries})


def _is_openapi(top: dict[str, Any]) -> bool:
    """A contract may have an `openapi` key too, but that names a file."""
    return "swagger" in top or bool(re.fullmatch(r"\d+(\.\d+)*(-\w+)?", str(top.get("openapi"))))
