"""Concrete data for calls and replies: from a schema, from an `example` with `${...}`, or from a round of probes."""

import re
import uuid
from collections.abc import Callable, Mapping
from dataclasses import replace

from monitor.analysis.world import Leaf, World, body_of, status_of
from monitor.language.errors import TextError, TextErrors
from monitor.language.expression import Expression
from monitor.language.functions import to_string
from monitor.language.nodes import Aspect, Given, Memory, Probe, Variable
from monitor.language.resolver import Vocabulary, resolve
from monitor.language.resource import Resource
from monitor.language.scope import Observation, Scope
from monitor.language.unknown import Unknown
from monitor.language.values import Number, Value, member
from monitor.model.diagnostics import Diagnostics, Place
from monitor.model.interface import Schema

_FORMATTED = {
    "date-time": "2030-01-01T00:00:00Z",
    "date": "2030-01-01",
    "email": "someone@example.com",
    "uri": "https://example.com/",
    "uuid": str(uuid.UUID(int=1, version=4)),
    "ipv4": "192.0.2.1",
    "hostname": "example.com",
}
_INSERT = re.compile(r"\$\{((?:[^{}]|\{[^{}]*\})*)\}")
MAX_DEPTH = 8
MAX_ITEMS = 100
MAX_TEXT_LENGTH = 10_000


def sample(schema: Schema | None, depth: int = 0) -> Value:
    """A small value that fits the common keywords. A `pattern` needs an example."""
    if schema is None or depth > MAX_DEPTH:
        return None
    stated = _stated_value(schema)
    if stated is not None:
        return stated
    if schema.properties or "object" in schema.types:
        return _sample_object(schema, depth)
    if "array" in schema.types:
        return _sample_array(schema, depth)
    if schema.types & {"integer", "number"}:
        return _sample_number(schema)
    if "boolean" in schema.types:
        return True
    return _sample_text(schema)


def _stated_value(schema: Schema) -> Value:
    stated: list[Value] = [schema.keyword(name) for name in ("const", "example", "default")]
    choices: list[Value] = schema.keyword("enum") or []
    return next((value for value in stated + choices if value is not None), None)


def _sample_object(schema: Schema, depth: int) -> dict[str, Value]:
    required = {name for part in schema.parts for name in part.get("required", ())}
    return {name: sample(inner, depth + 1) for name, inner in schema.properties.items() if name in required}


def _sample_array(schema: Schema, depth: int) -> list[Value]:
    item = sample(schema.items, depth + 1)
    length = min(int(schema.keyword("minItems") or 0), MAX_ITEMS)
    return [item] * length


def _sample_number(schema: Schema) -> Number:
    """1, unless a bound rules that out."""
    number: Number = 1
    if minimum := schema.keyword("minimum"):
        number = max(number, minimum)
    if exclusive_minimum := schema.keyword("exclusiveMinimum"):
        number = max(number, exclusive_minimum + 1)
    maximum: Number | None = schema.keyword("maximum")
    return number if maximum is None else min(number, maximum)


def _sample_text(schema: Schema) -> str:
    text_format = schema.keyword("format") or schema.keyword("x-format")
    if text_format in _FORMATTED:
        return _FORMATTED[text_format]
    min_length = min(int(schema.keyword("minLength") or 0), MAX_TEXT_LENGTH)
    return "sample".ljust(min_length, "x")[: schema.keyword("maxLength")]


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


def observed(scope: Scope, memory: Mapping[str, str], old: bool = False) -> World:
    """What a round of probes showed. `memory` gives the name under which each remembered slot is written."""
    values: dict[Leaf, Value] = {Leaf(Variable(name)): value for name, value in scope.variables.items()}
    values |= {Leaf(Memory(key, memory[key]), (), old): value for key, value in scope.memory.items() if key in memory}
    for resource, seen in scope.observations.items():
        if not isinstance(seen, Unknown):
            values |= _observed_leaves(resource.origin, seen, old)  # a world has one state for all the items
    return World(values, scope.now)


def _observed_leaves(resource: Resource, seen: Observation, old: bool) -> dict[Leaf, Value]:
    body = None if isinstance(seen.body, Unknown) else seen.body
    for name in resource.select:
        body = member(body, name) if isinstance(body, dict) else None
    values: dict[Leaf, Value] = {status_of(resource, old): seen.status, body_of(resource, old): body}
    assert isinstance(seen.headers, Mapping)
    for name, text in seen.headers.items():
        values[Leaf(Probe(resource, Aspect.HEADERS), (name,), old)] = text
    return values


def with_request(
    world: World, body: Value, query: Mapping[str, Value], headers: Mapping[str, Value], actor: Value
) -> World:
    values = {Leaf(Given("request.body")): body, Leaf(Given("actor")): actor}
    values |= {Leaf(Given("request.query"), (name,)): text for name, text in query.items()}
    values |= {Leaf(Given("request.headers"), (name.lower(),)): text for name, text in headers.items()}
    return replace(world, values=world.values | values)
