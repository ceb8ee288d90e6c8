"""A small value that fits a schema, for a request of `test` or a reply of `mock`."""

import math
from collections.abc import Iterator, Mapping
from decimal import Decimal
from itertools import islice
from typing import Any

from monitor.analysis.sample_texts import sample_text
from monitor.language.values import Number, Value
from monitor.model.interface import JsonSchema, Schema

MAX_DEPTH = 12
MAX_ITEMS = 100
MAX_CHOICES = 4
"""How many of the branches of a `oneOf` or `anyOf` are tried."""


def sample(schema: Schema | None) -> Value:
    """The first candidate that the schema's validator accepts, or else the likeliest."""
    if schema is None:
        return None
    candidates = _candidates(schema)
    first = next(candidates)
    if fits(schema, first):
        return first
    return next((each for each in candidates if fits(schema, each)), first)


def fits(schema: Schema, value: Value) -> bool:
    """True also for a schema that cannot be validated by itself."""
    try:
        return schema.validator is None or schema.validator.is_valid(schema.key, value)
    except ValueError:
        return False


def _candidates(schema: Schema) -> Iterator[Value]:
    """The examples in a file are the most natural values, but they often break its own schema."""
    for trusts_examples in True, False:
        for choice in range(MAX_CHOICES):
            yield _Sampler(schema.definitions, choice, trusts_examples).value([schema.body])
    yield _Sampler(schema.definitions, 0, trusts_examples=False, omits_optional=False).value([schema.body])


class _Sampler:
    """Makes one value. Wherever a schema offers alternatives, it takes the one at `choice`."""

    def __init__(
        self, definitions: Mapping[str, JsonSchema], choice: int, trusts_examples: bool, omits_optional: bool = True
    ) -> None:
        self._definitions = definitions
        self._choice = choice
        self._trusts_examples = trusts_examples
        self._omits_optional = omits_optional

    def value(self, schemas: list[JsonSchema], depth: int = 0, serial: int = 0) -> Value:
        """It must fit all of `schemas`. Values with different serial numbers differ, where they can."""
        seen: set[str] = set()
        schema = Schema({"allOf": [part for each in schemas for part in self._parts(each, seen)]}, {})
        if stated := self._stated_values(schema):
            return stated[serial % len(stated)]
        kind = _type_of(schema)
        if depth > MAX_DEPTH or kind == "null":
            return None
        if kind == "object":
            return self._object(schema, depth, serial)
        if kind == "array":
            return self._array(schema, depth)
        if kind in ("integer", "number"):
            return _number(schema, kind == "integer", serial)
        return serial == 0 if kind == "boolean" else sample_text(schema, serial)

    def _parts(self, schema: JsonSchema, seen: set[str]) -> Iterator[dict[str, Any]]:
        """The keywords that apply, with references followed and one branch of each alternative chosen."""
        if not isinstance(schema, dict):
            return
        yield {key: value for key, value in schema.items() if key not in ("$ref", "allOf", "anyOf", "oneOf", "else")}
        name = schema.get("$ref", "").rpartition("/")[2]
        if name in self._definitions and name not in seen:
            seen.add(name)
            yield from self._parts(self._definitions[name], seen)
        alternatives = filter(None, (schema.get("anyOf"), schema.get("oneOf")))
        chosen = [branches[self._choice % len(branches)] for branches in alternatives]
        for part in *schema.get("allOf", ()), *chosen, *self._branch_of_condition(schema):
            yield from self._parts(part, seen)

    def _branch_of_condition(self, schema: dict[str, Any]) -> list[JsonSchema]:
        if "then" in schema and ("else" not in schema or self._choice % 2):
            return [schema.get("if", True), schema["then"]]
        return [schema.get("else", True)]

    def _stated_values(self, schema: Schema) -> list[Value]:
        allowed = [[part["const"]] for part in schema.parts if "const" in part]
        allowed += [part["enum"] for part in schema.parts if part.get("enum")]
        suggested = [schema.keyword("example"), schema.keyword("default")] if self._trusts_examples else []
        values = [*suggested, *(allowed[0] if allowed else ())]
        return [value for value in values if value is not None and all(value in each for each in allowed)]

    def _object(self, schema: Schema, depth: int, serial: int) -> dict[str, Value]:
        names = dict.fromkeys(name for part in schema.parts for name in part.get("required", ()))
        wanted = int(schema.keyword("minProperties") or 0)
        optional = [name for name in schema.properties if name not in names]
        if not self._omits_optional and depth < 2:
            wanted = max(wanted, len(names) + len(optional))
        spare = [*optional, *(f"key{number}" for number in range(MAX_ITEMS))]
        names |= dict.fromkeys(islice(spare, max(0, wanted - len(names))))
        misplaced = schema.all_properties.keys() - schema.properties.keys()
        return {
            name: self.value(_field_schemas(schema, name), depth + 1, serial) for name in names if name not in misplaced
        }

    def _array(self, schema: Schema, depth: int) -> list[Value]:
        leading = schema.keyword("prefixItems") or []
        others = [part[key] for part in schema.parts for key in ("items", "contains") if key in part]
        length = max(int(schema.keyword("minItems") or 0), len(leading), bool(schema.keyword("contains")))
        differ = bool(schema.keyword("uniqueItems"))
        return [
            self.value(leading[index : index + 1] or others, depth + 1, index * differ)
            for index in range(min(length, MAX_ITEMS))
        ]


def _field_schemas(schema: Schema, name: str) -> list[JsonSchema]:
    named = [part["properties"][name] for part in schema.parts if name in part.get("properties", ())]
    return named or [schema.other_properties.body]


def _type_of(schema: Schema) -> str:
    """One that all its parts allow. Without any, the keywords tell."""
    allowed = ["object", "array", "string", "integer", "number", "boolean", "null"]
    for part in schema.parts:
        if named := part.get("type"):
            names = [named] if isinstance(named, str) else named
            allowed = [kind for kind in allowed if kind in names or (kind == "integer" and "number" in names)]
    if schema.types and allowed:
        return "number" if allowed[0] == "integer" and "number" in allowed else allowed[0]
    if schema.properties or schema.keyword("required"):
        return "object"
    return "array" if schema.keyword("items") else "string"


def _number(schema: Schema, is_whole: bool, serial: int) -> Number:
    """1, unless a bound or a step rules that out."""
    step = Decimal(str(schema.keyword("multipleOf") or 1))
    low, high = _bound(schema, "minimum", "exclusiveMinimum"), _bound(schema, "maximum", "exclusiveMaximum")
    steps = 1 + serial
    if low:
        steps = max(steps, _steps_beyond(low[0] / step, low[1]) + serial)
    if high:
        steps = min(steps, -_steps_beyond(-high[0] / step, high[1]))
    number = steps * step
    if low and high and not is_whole and (number < low[0] or (number == low[0] and low[1])):
        number = (low[0] + high[0]) / 2  # no whole number lies between the bounds
    return int(number) if number == int(number) else number


def _bound(schema: Schema, inclusive: str, exclusive: str) -> tuple[Decimal, bool] | None:
    """The bound, and whether it is itself ruled out."""
    for keyword in exclusive, inclusive:
        if (bound := schema.keyword(keyword)) is not None:
            return Decimal(str(bound)), keyword == exclusive
    return None


def _steps_beyond(bound: Decimal, is_exclusive: bool) -> int:
    return math.floor(bound) + 1 if is_exclusive else math.ceil(bound)
