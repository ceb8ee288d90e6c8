"""Compile JSON Schemas that share their definitions. Nothing is ever fetched."""

from functools import cached_property
from typing import Any

from monitor.model.diagnostics import Diagnostics, Place
from monitor.model.interface import JsonSchema, Schema

_URI = "urn:contract-monitor:definitions"


def reference_to(name: str) -> str:
    return f"{_URI}#/$defs/{name}"


class SchemaSet:
    """Every definition must be in before the first schema is compiled."""

    def __init__(self, diagnostics: Diagnostics) -> None:
        self.definitions: dict[str, JsonSchema] = {}
        self._diagnostics = diagnostics
        self._waiting: list[tuple[Schema, Place]] = []

    def add(self, body: JsonSchema, place: Place) -> Schema:
        self._waiting.append((schema := Schema(body, self.definitions), place))
        return schema

    @cached_property
    def _registry(self) -> Any:
        import jsonschema_rs

        return jsonschema_rs.Registry([(_URI, {"$defs": self.definitions})], draft=jsonschema_rs.Draft202012)

    def compile(self) -> None:
        compiled: dict[str, Any] = {}
        for schema, place in self._waiting:
            key = repr(schema.body)
            schema.validator = compiled.get(key) or compiled.setdefault(key, self._validator(schema, place))

    def _validator(self, schema: Schema, place: Place) -> Any:
        import jsonschema_rs  # on first use: it is large, and many contracts have no schema

        try:
            return jsonschema_rs.Draft202012Validator(
                schema.body, validate_formats=True, registry=self._registry, offline=True
            )
        except (ValueError, jsonschema_rs.ReferencingError) as error:
            message = f"this schema is not valid, and is not checked: {str(error).splitlines()[0]}"
            self._diagnostics.warn("schema", message, place, "mend it, or one that it refers to")
            schema.body = True
            return jsonschema_rs.Draft202012Validator(True)
