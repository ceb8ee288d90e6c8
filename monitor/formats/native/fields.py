"""Typed access to a YAML map. A faulty value is reported and left out, so that every fault is found in one pass."""

from collections.abc import Collection, Iterator
from collections.abc import Mapping as MappingOf
from typing import TypeVar

from monitor.formats.builder import Builder
from monitor.formats.source import Snippet
from monitor.formats.yaml_tree import Mapping, Scalar, Sequence, Tree
from monitor.language.errors import closest, suggest
from monitor.language.times import parse_duration
from monitor.model.diagnostics import Place

T = TypeVar("T")
# What operations and transitions call the same thing.
_COUNTERPARTS = {"requires": "guard", "guard": "requires", "request": "trigger", "trigger": "request"}


class Fields:
    """One map of the file. `what` names it in messages, and a key that is not in `keys` is reported."""

    def __init__(self, builder: Builder, tree: Tree, what: str, keys: Collection[str]) -> None:
        self.builder = builder
        self.diagnostics = builder.diagnostics
        self.tree = tree
        self.what = what
        self.entries = dict(entries(builder, tree, what, f"its keys are {', '.join(keys)}"))
        self._misspelt: set[str | None] = set()
        for key in self.entries:
            if key.text not in keys:
                written = _COUNTERPARTS.get(key.text, key.text)
                self._misspelt.add(closest(written, keys))
                hint = suggest(written, keys)
                self.diagnostics.error("unknown-key", f"unknown key `{key.text}` in {what}", key.place, hint)
        self._values = {key.text: value for key, value in self.entries.items()}

    @property
    def place(self) -> Place:
        return self.tree.place

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def key_place(self, key: str) -> Place:
        return next(scalar.place for scalar in self.entries if scalar.text == key)

    def misspelt(self, key: str) -> bool:
        """Whether an unknown key was probably meant as this one, which then need not be reported as missing."""
        return key in self._misspelt

    def peek(self, key: str) -> Tree | None:
        """Like `get`, but reports nothing."""
        return self._values.get(key)

    def get(self, key: str) -> Tree | None:
        value = self._values.get(key)
        if value is not None and value.is_null:
            self.diagnostics.error(
                "no-value", f"`{key}` has no value", self.key_place(key), "give one, or remove the key"
            )
            return None
        return value

    def require(self, key: str, example: str) -> None:
        if key not in self and isinstance(self.tree, Mapping) and not self.misspelt(key):
            self.diagnostics.error("missing-key", f"{self.what} needs `{key}`", self.place, f"add `{key}: {example}`")

    def forbid(self, keys: Collection[str], why: str, hint: str = "remove it") -> None:
        for key in keys:
            if key in self:
                self.diagnostics.error("misplaced-key", f"`{key}` {why}", self.key_place(key), hint)

    def snippet(self, key: str) -> Snippet | None:
        value = self.get(key)
        return scalar(self.builder, value, f"`{key}`") if value else None

    def text(self, key: str, default: str = "") -> str:
        snippet = self.snippet(key)
        return snippet.text if snippet else default

    def items(self, key: str) -> list[Tree]:
        """Where a list is allowed, a single item is too."""
        value = self.get(key)
        if value is None:
            return []
        return value.items if isinstance(value, Sequence) else [value]

    def snippets(self, key: str) -> list[Snippet]:
        return [snippet for item in self.items(key) if (snippet := scalar(self.builder, item, f"`{key}`"))]

    def texts(self, key: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(snippet.text for snippet in self.snippets(key)))

    def named(self, key: str) -> Iterator[tuple[Scalar, Tree]]:
        value = self.get(key)
        return entries(self.builder, value, f"`{key}`", "write `name: value` on each line") if value else iter(())

    def section(self, key: str, keys: Collection[str]) -> "Fields":
        return Fields(self.builder, self.get(key) or Mapping(self.tree.source, self.tree.start), f"`{key}`", keys)

    def choice(self, key: str, choices: MappingOf[str, T]) -> T | None:
        snippet = self.snippet(key)
        if snippet and snippet.text.lower() not in choices:
            hint = suggest(snippet.text, choices)
            self.diagnostics.error("bad-value", f"`{key}` cannot be `{snippet.text}`", snippet.place, hint)
        return choices.get(snippet.text.lower()) if snippet else None

    def flag(self, key: str) -> bool:
        return bool(self.choice(key, {"true": True, "false": False}))

    def seconds(self, key: str) -> float | None:
        snippet = self.snippet(key)
        duration = self.builder.attempt(snippet, "duration", parse_duration) if snippet else None
        return None if duration is None else duration.total_seconds()

    def statuses(self, key: str) -> frozenset[int]:
        statuses = set()
        for snippet in self.snippets(key):
            text = snippet.text
            if len(text) == 3 and text.isascii() and text.isdigit() and 200 <= int(text) <= 599:
                statuses.add(int(text))
            else:
                self.diagnostics.error("bad-value", f"`{text}` is not a status", snippet.place, "give 200 to 599")
        return frozenset(statuses)


def scalar(builder: Builder, tree: Tree, what: str) -> Snippet | None:
    if isinstance(tree, Scalar) and not tree.is_null:
        return tree.snippet
    if tree.is_null:
        found, hint = "nothing", "give a value"
    else:
        found = "a list" if isinstance(tree, Sequence) else "a map"
        hint = "give one value; put it in quotes if it holds `: ` or starts with a bracket"
    builder.diagnostics.error("wrong-type", f"{what} takes text, not {found}", tree.place, hint)
    return None


def entries(builder: Builder, tree: Tree, what: str, hint: str) -> Iterator[tuple[Scalar, Tree]]:
    if isinstance(tree, Mapping):
        yield from tree.entries.values()
    else:
        builder.diagnostics.error("wrong-type", f"{what} must be a map", tree.place, hint)
