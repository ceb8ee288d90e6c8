"""Data with `${...}` in it: a rule's `example`, or a step of a scenario."""

import re
import uuid
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property

from monitor.formats.builder import BEFORE_CALL, Builder, no_states
from monitor.language.errors import TextError, TextErrors
from monitor.language.expression import Expression
from monitor.language.functions import to_string
from monitor.language.nodes import Given, Memory, Node
from monitor.language.resolver import Vocabulary, resolve
from monitor.language.scope import Scope
from monitor.language.unknown import Unknown
from monitor.language.values import Value
from monitor.model.contract import Contract
from monitor.model.diagnostics import Diagnostics, Place
from monitor.model.rules import Rule

_INSERT = re.compile(r"\$\{((?:[^{}]|\{[^{}]*\})*)\}")
FRESH = "fresh"
"""In an example, a word that has never been used."""


def fresh_word() -> str:
    return "t" + uuid.uuid4().hex[:15]


class Template:
    """Data in which a text may hold `${expression}`. One that is nothing else takes the value's own type."""

    def __init__(self, data: Value, vocabulary: Vocabulary, place: Place) -> None:
        """Raises ContractError."""
        self.expressions: dict[str, Expression] = {}
        self._data = data

        def compile_each(text: str) -> None:
            for source in _INSERT.findall(text):
                try:
                    self.expressions[source] = Expression(resolve(source, vocabulary))
                except (TextError, TextErrors) as error:
                    fault = error.errors[0] if isinstance(error, TextErrors) else error
                    message = f"in ${{{source}}}: {fault.message}"
                    raise Diagnostics().fatal("expression", message, place, fault.hint) from None

        _map_texts(data, compile_each)

    def has_gap(self, scope: Scope) -> bool:
        """Whether it reads something of the service's state that is not there."""
        values = (each.evaluate(scope) for each in self.expressions.values() if each.resources)
        return any(isinstance(value, Unknown | None) for value in values)

    def fill(self, scope: Scope, spell: Callable[[str], str] = str) -> Value:
        def value(source: str) -> Value:
            found = self.expressions[source].evaluate(scope)
            return None if isinstance(found, Unknown) else found

        def inserted(match: re.Match[str]) -> str:
            found = value(match[1])
            return "" if isinstance(found, list | dict | None) else spell(to_string(found))

        def filled(text: str) -> Value:
            if whole := _INSERT.fullmatch(text):
                return value(whole[1])
            return _INSERT.sub(inserted, text)

        return _map_texts(self._data, filled)


def _map_texts(data: Value, change: Callable[[str], Value]) -> Value:
    if isinstance(data, dict):
        return {key: _map_texts(item, change) for key, item in data.items()}
    if isinstance(data, list):
        return [_map_texts(item, change) for item in data]
    return change(data) if isinstance(data, str) else data


class Example:
    """One sample of a rule's call. `test` sends its request, and `mock` answers with its reply.

    Each compiles only its own parts, and gets a ContractError if one of them is faulty.
    """

    def __init__(self, written: dict[str, Value], vocabulary: Vocabulary, place: Place) -> None:
        self.written = written
        self._vocabulary = vocabulary
        self._place = place

    @cached_property
    def request(self) -> Template:
        """Gives a map with any of `query`, `headers` and `body`."""
        for key in "query", "headers":
            self._map_at(key, allows_expression=True)
        parts = {key: self.written[key] for key in ("query", "headers", "body") if key in self.written}
        return Template(parts, self._vocabulary, self._place)

    @cached_property
    def path(self) -> dict[str, Template]:
        return {name: Template(value, self._vocabulary, self._place) for name, value in self._map_at("path").items()}

    @cached_property
    def reply(self) -> Template:
        return Template(self.written.get("reply"), self._vocabulary, self._place)

    def _map_at(self, key: str, allows_expression: bool = False) -> dict[str, Value]:
        part = self.written.get(key) or {}
        if isinstance(part, dict):
            return part
        if allows_expression and isinstance(part, str) and _INSERT.fullmatch(part):
            return {}
        message = f"the `{key}` of an example must be a map"
        raise Diagnostics().fatal("bad-value", message, self._place, "write it as {name: value}")


def examples_of(contract: Contract, fixtures: Collection[str] = ()) -> dict[Rule, list[Example]]:
    """Each rule that has a call gets one at least, if only an empty one."""
    builder = Builder(replace(contract, resources={}), Diagnostics())
    for resource in contract.resources.values():
        builder.declare(resource)
    names: dict[str, Node] = {
        name: Memory(slot, name) for slot, name in contract.memory_names.items() if name.isidentifier()
    }
    examples = {}
    for rule in contract.rules():
        if rule.route is None:
            continue
        variables = [*rule.route.template.variables, *rule.bind, *fixtures]
        vocabulary = builder.vocabulary(BEFORE_CALL, variables, no_states)
        is_taken = FRESH in vocabulary.variables or FRESH in builder.named
        vocabulary = replace(vocabulary, memory=names if is_taken else {FRESH: Given(FRESH), **names})
        written = rule.example if isinstance(rule.example, list) else [rule.example]
        examples[rule] = [Example(each if isinstance(each, dict) else {}, vocabulary, rule.place) for each in written]
    return examples


def with_fresh_word(scope: Scope, word: str) -> Scope:
    return scope.with_givens(lambda name: word if name == FRESH else scope.given(name))
