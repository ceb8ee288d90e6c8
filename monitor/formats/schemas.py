"""Compile JSON Schemas that share their definitions. Nothing is ever fetched.

A validator holds a copy of all that its schema refers to. So one for each schema would take memory in the square of the
file's size. Instead, a set has one validator, for an object with a member for each of its schemas.
"""

from collections.abc import Callable, Iterator
from typing import Any

from monitor.model.diagnostics import Diagnostics, Place
from monitor.model.interface import JsonSchema, Schema
from monitor.model.validator import GAP, Validator


def reference_to(name: str) -> str:
    return f"#/$defs/{name}"


class SchemaSet:
    """Every definition must be in before the set is compiled."""

    def __init__(self, diagnostics: Diagnostics) -> None:
        self.definitions: dict[str, JsonSchema] = {}
        self._diagnostics = diagnostics
        self._waiting: list[tuple[Schema, Callable[[], Place]]] = []

    def add(self, body: JsonSchema, place: Callable[[], Place]) -> Schema:
        self._waiting.append((schema := Schema(body, self.definitions), place))
        return schema

    def compile(self) -> None:
        if not self._waiting:
            return
        self._mark_gaps()
        try:
            self._compile([schema for schema, _ in self._waiting])
        except ValueError:
            for schema, place in self._waiting:
                self._compile_alone(schema, place)

    def _compile(self, schemas: list[Schema], definitions: dict[str, JsonSchema] | None = None) -> None:
        keys: dict[str, str] = {}
        for schema in schemas:
            schema.key = keys.setdefault(repr(schema.body), str(len(keys)))
        bodies = {schema.key: schema.body for schema in schemas}
        validator = Validator(bodies, self.definitions if definitions is None else definitions)
        for schema in schemas:
            schema.validator = validator

    def _compile_alone(self, schema: Schema, place: Callable[[], Place]) -> None:
        """For a fault that the reader did not foresee. It costs only the schemas that lead to it."""
        names = list(_references_in(schema.body))
        for name in names:  # grows
            names += set(_references_in(self.definitions.get(name, True))).difference(names)
        try:
            self._compile([schema], {name: self.definitions.get(name, True) for name in names})
        except ValueError as error:
            message = f"this schema is not valid, and is not checked: {str(error).splitlines()[0]}"
            self._diagnostics.warn("schema", message, place(), "mend it, or one that it refers to")
            schema.body, schema.has_gap = {GAP: f"line {place().line}"}, True
            self._compile([schema], {})

    def _mark_gaps(self) -> None:
        if not self._diagnostics.found:
            return
        referrers: dict[str, list[str]] = {}
        for name, body in self.definitions.items():
            for other in _references_in(body):
                referrers.setdefault(other, []).append(name)
        with_gap = [name for name, body in self.definitions.items() if _has_own_gap(body)]
        for name in with_gap:  # grows
            with_gap += referrers.pop(name, [])
        lead_to_gap = set(with_gap)
        for schema, _ in self._waiting:
            schema.has_gap = _has_own_gap(schema.body) or not lead_to_gap.isdisjoint(_references_in(schema.body))


def _maps_in(body: Any) -> Iterator[dict[str, Any]]:
    stack = [body]
    while stack:
        each = stack.pop()
        if isinstance(each, dict):
            yield each
            stack += each.values()
        elif isinstance(each, list):
            stack += each


def _references_in(body: JsonSchema) -> Iterator[str]:
    references = (each.get("$ref") for each in _maps_in(body))
    prefix = reference_to("")
    return (each.removeprefix(prefix) for each in references if isinstance(each, str) and each.startswith(prefix + "d"))


def _has_own_gap(body: JsonSchema) -> bool:
    return any(GAP in each for each in _maps_in(body))
