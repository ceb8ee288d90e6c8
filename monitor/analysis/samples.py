"""Concrete data for calls and replies: from a schema, from an `example` with `${...}`, or from a look at a service."""

import re
import uuid
from collections.abc import Callable, Mapping
from dataclasses import replace

from monitor.analysis.world import Leaf, World, status_of
from monitor.language.errors import TextError, TextErrors
from monitor.language.expression import Expression
from monitor.language.functions import to_string
from monitor.language.nodes import Aspect, Given, Memory, Probe, Variable
from monitor.language.resolver import Vocabulary, resolve
from monitor.language.scope import Scope
from monitor.language.unknown import Unknown
from monitor.language.values import Value, member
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


def sample(schema: Schema | None, depth: int = 0) -> Value:
    """A small value that fits the common keywords. A `pattern` needs an example."""
    if schema is None or depth > 8:
        return None
    given = [schema.keyword(name) for name in ("const", "example", "default")] + (schema.keyword("enum") or [])
    if found := [value for value in given if value is not None]:
        return found[0]
    if schema.properties or "object" in schema.types:
        required = {name for part in schema.parts for name in part.get("required", ())}
        return {name: sample(inner, depth + 1) for name, inner in schema.properties.items() if name in required}
    if "array" in schema.types:
        return [sample(schema.items, depth + 1)] * min(int(schema.keyword("minItems") or 0), 100)
    if schema.types & {"integer", "number"}:
        least = [schema.keyword("minimum"), (bound := schema.keyword("exclusiveMinimum")) is not None and bound + 1]
        number = max([1, *(each for each in least if each)])
        return number if schema.keyword("maximum") is None else min(number, schema.keyword("maximum"))
    if "boolean" in schema.types:
        return True
    text = _FORMATTED.get(schema.keyword("format") or schema.keyword("x-format"))
    return (
        text or "sample".ljust(min(int(schema.keyword("minLength") or 0), 10_000), "x")[: schema.keyword("maxLength")]
    )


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
                    raise Diagnostics().fatal(
                        "expression", f"in ${{{source}}}: {fault.message}", place, fault.hint
                    ) from None

        _texts_changed(data, compile_each)

    def fill(self, scope: Scope, spell: Callable[[str], str] = str) -> Value:
        def value(source: str) -> Value:
            return None if isinstance(found := self.expressions[source].evaluate(scope), Unknown) else found

        def inserted(match: re.Match[str]) -> str:
            return "" if isinstance(found := value(match[1]), list | dict | None) else spell(to_string(found))

        def filled(text: str) -> Value:
            return value(whole[1]) if (whole := _INSERT.fullmatch(text)) else _INSERT.sub(inserted, text)

        return _texts_changed(self._data, filled)


def _texts_changed(data: Value, change: Callable[[str], Value]) -> Value:
    if isinstance(data, dict):
        return {key: _texts_changed(item, change) for key, item in data.items()}
    if isinstance(data, list):
        return [_texts_changed(item, change) for item in data]
    return change(data) if isinstance(data, str) else data


def observed(scope: Scope, memory: Mapping[str, str], old: bool = False) -> World:
    """What a look showed. `memory` gives the name under which each remembered slot is written."""
    values: dict[Leaf, Value] = {Leaf(Variable(name)): value for name, value in scope.variables.items()}
    values |= {Leaf(Memory(key, memory[key]), (), old): value for key, value in scope.memory.items() if key in memory}
    for resource, seen in scope.observations.items():
        if not isinstance(seen, Unknown):
            body = None if isinstance(seen.body, Unknown) else seen.body
            for name in resource.select:
                body = member(body, name) if isinstance(body, dict) else None
            values |= {status_of(resource, old): seen.status, Leaf(Probe(resource, Aspect.VALUE), (), old): body}
            values |= {Leaf(Probe(resource, Aspect.HEADERS), (name,), old): text for name, text in seen.headers.items()}
    return World(values, scope.now)


def with_request(
    world: World, body: Value, query: Mapping[str, Value], headers: Mapping[str, Value], actor: Value
) -> World:
    values = {Leaf(Given("request.body")): body, Leaf(Given("actor")): actor}
    values |= {Leaf(Given("request.query"), (name,)): text for name, text in query.items()}
    values |= {Leaf(Given("request.headers"), (name.lower(),)): text for name, text in headers.items()}
    return replace(world, values=world.values | values)
