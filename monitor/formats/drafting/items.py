"""The things that an API keeps, each with a GET of its own, and what each write does to one of them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

from monitor.language.paths import Parts, PathTemplate, Slot
from monitor.language.resolver import RESERVED
from monitor.model.interface import Content, Interface, Schema, json_schema_of
from monitor.model.rules import Route, Rule

_Words = tuple[str, ...]
"""A path without its variables' names or a suffix, in the singular. So /silences and /silence/{id}.json are related."""
_VARIABLE = "{}"


@dataclass(frozen=True)
class Item:
    """Something with a GET of its own, whose path ends in a variable."""

    name: str
    template: PathTemplate
    read: Interface

    @property
    def variable(self) -> str:
        return self.template.variables[-1]

    @cached_property
    def schema(self) -> Schema | None:
        return success_schema(self.read)


class Effect(Enum):
    """What REST leads one to expect of a write."""

    CREATES = auto()
    UPDATES = auto()
    DELETES = auto()
    ACTS = auto()
    """An action, such as POST /orders/{id}/pay."""


@dataclass(frozen=True)
class Write:
    """An operation that changes an item."""

    name: str
    route: Route
    """With the item's names for its variables, so that the resource can use them."""
    interface: Interface
    item: Item
    effect: Effect

    @cached_property
    def sent(self) -> Schema | None:
        return _body_schema(self.interface.content)

    @property
    def verb(self) -> str:
        """Of an action."""
        return _words(self.route.template)[-1].lower()


def success_schema(interface: Interface) -> Schema | None:
    return next(filter(None, (json_schema_of(shape.content) for shape in interface.successes)), None)


def _body_schema(content: Content) -> Schema | None:
    return json_schema_of(content) or next((schema for key, schema in content.items() if "form" in key), None)


def find_writes(interfaces: list[Rule]) -> list[Write]:
    """Those on one item are together."""
    described = {
        rule.route.shape: (rule.route, rule) for rule in reversed(interfaces) if rule.route and not rule.is_alias
    }
    rules = list(described.values())[::-1]
    read = {_words(route.template): (route.template, rule) for route, rule in rules if route.method == "GET"}
    items = _items(read, taken={name for route, _ in rules for name in route.template.variables})
    by_item: dict[str, list[Write]] = {}
    for route, rule in rules:
        if rule.interface and (found := _target_of(route, items, is_readable=_words(route.template) in read)):
            item, effect = found
            names = dict(zip(route.template.variables, item.template.variables, strict=False))
            write = Write(rule.name, Route(route.method, route.template.renamed(names)), rule.interface, item, effect)
            by_item.setdefault(item.name, []).append(write)
    return [write for writes in by_item.values() for write in writes]


def _target_of(route: Route, items: dict[_Words, Item], is_readable: bool) -> tuple[Item, Effect] | None:
    words = _words(route.template)
    if words in items and route.method in ("PUT", "PATCH", "POST", "DELETE"):
        return items[words], Effect.DELETES if route.method == "DELETE" else Effect.UPDATES
    if route.method == "POST" and (*words, _VARIABLE) in items:
        return items[(*words, _VARIABLE)], Effect.CREATES
    is_action = route.method in ("POST", "PUT", "PATCH") and not is_readable and _VARIABLE not in "".join(words[-1:])
    return (items[words[:-1]], Effect.ACTS) if is_action and words[:-1] in items else None


def _words(template: PathTemplate) -> _Words:
    words = []
    for segment in map(_spelled, template.segments):
        word, _, verb = re.sub(r"\.(json|xml)$", "", segment).partition(f"{_VARIABLE}:")
        words += [_VARIABLE, verb] if verb and not word else [_singular(word)]  # Google's `{name}:cancel`
    return tuple(words)


def _spelled(segment: Parts) -> str:
    return "".join(_VARIABLE if isinstance(part, Slot) else part for part in segment)


def _singular(word: str) -> str:
    return re.sub(r"ies$", "y", word) if word.endswith("ies") else re.sub(r"(?<=ss|ch|sh)es$|(?<![su])s$", "", word)


def _items(read: dict[_Words, tuple[PathTemplate, Rule]], taken: set[str]) -> dict[_Words, Item]:
    """The shortest paths get the shortest names."""
    items, taken = {}, taken | set(RESERVED)
    for words in sorted((words for words in read if words[-1:] == (_VARIABLE,)), key=len):
        template, rule = read[words]
        if rule.interface and template.variables:
            name = next(name for name in _names_for(words) if name not in taken)
            taken.add(name)
            items[words] = Item(name, template, rule.interface)
    return items


def _names_for(words: _Words) -> Iterator[str]:
    """`hook`, then `repo_hook`, and so on."""
    spelled = (re.sub(r"(?<=[a-z])(?=[A-Z])|\W+", "_", word, flags=re.ASCII).strip("_").lower() for word in words)
    nouns = [word for word in spelled if word[:1].isalpha()] or ["item"]
    for count in range(1, min(len(nouns), 3) + 1):
        yield "_".join(nouns[-count:])
    yield f"the_{nouns[-1]}"
    for number in range(2, 1_000_000):
        yield f"{nouns[-1]}_{number}"
