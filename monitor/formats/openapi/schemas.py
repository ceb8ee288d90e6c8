"""OpenAPI's schemas to JSON Schema 2020-12, as either requests or replies must meet them.

A keyword that cannot be used gets a warning, and leaves a `GAP` in its place. The rest of its schema still counts.
"""

from typing import Any

from monitor.formats.openapi import keywords
from monitor.formats.openapi.composition import Composition
from monitor.formats.openapi.keywords import Unusable
from monitor.formats.openapi.nodes import Node
from monitor.formats.openapi.patterns import usable_pattern
from monitor.formats.openapi.references import References, has_reference
from monitor.formats.schemas import SchemaSet, reference_to
from monitor.formats.source import MAX_DEPTH
from monitor.model.interface import MARK, JsonSchema, Schema
from monitor.model.validator import GAP

_ONE = ("additionalProperties", "not", "if", "contains", "propertyNames", "unevaluatedItems", "unevaluatedProperties")
_Names = frozenset[str]
_NO_NAMES: _Names = frozenset()


class SchemaReader:
    """Converts the schemas of one direction. Each target of a `$ref` becomes one shared definition."""

    def __init__(self, references: References, mark: str, bars_marked: bool, is_modern: bool) -> None:
        """A field with the `mark` is never required, and may be barred. `is_modern` is for OpenAPI 3.1 and later."""
        self.schemas = SchemaSet(references.diagnostics)
        self._references = references
        self._composition = Composition(references)
        self._mark, self._bars_marked, self._is_modern = mark, bars_marked, is_modern
        self._names: dict[tuple[int, _Names], str] = {}
        self._waiting: list[tuple[str, Node, _Names]] = []
        self._depth = 0

    def read(self, node: Node | None, allows_empty_text: bool = False) -> Schema | None:
        if node is None:
            return None
        body = self._convert(node)
        while self._waiting:  # not by recursion, since a chain of references can be any length
            name, target, optional = self._waiting.pop()
            self.schemas.definitions[name] = self._convert(target, optional)
        return self.schemas.add({"if": {"const": ""}, "else": body} if allows_empty_text else body, lambda: node.place)

    def _convert(self, node: Node, optional: _Names = _NO_NAMES) -> JsonSchema:
        """`optional` holds the fields that another part of the same object has marked."""
        if isinstance(node.value, bool):
            return node.value
        if not isinstance(node.value, dict) or self._depth > MAX_DEPTH // 2:
            why = "is nested too deeply" if isinstance(node.value, dict) else "is not a map"
            return self._gap(node, f"this schema {why}")
        self._depth += 1
        schema: dict[str, Any] = {}
        if has_reference(node):
            schema = self._reference(node, optional)
        if not schema or self._is_modern:  # before 3.1, whatever stands beside a $ref is ignored
            self._add_keywords(node, optional, schema)
        self._depth -= 1
        return keywords.or_null(schema) if node.is_set("nullable") or node.is_set("x-nullable") else schema

    def _gap(self, node: Node, problem: str) -> dict[str, Any]:
        place = node.key_place
        self._references.diagnostics.warn("schema", f"{problem}, so it is not checked", place, "mend it")
        return {GAP: f"line {place.line}"}

    def _reference(self, node: Node, optional: _Names) -> dict[str, Any]:
        target = self._references.target(node)
        if target is None:
            return {GAP: f"line {node.place.line}"}
        if optional:
            optional -= self._composition.marked_fields(target, self._mark)
        key = id(target.value), optional
        if key not in self._names:
            self._names[key] = f"d{len(self._names)}"
            self._waiting.append((self._names[key], target, optional))
        return {"$ref": reference_to(self._names[key])}

    def _add_keywords(self, node: Node, optional: _Names, schema: dict[str, Any]) -> None:
        if "properties" in node.value or "allOf" in node.value or "$ref" in node.value:
            optional |= self._composition.marked_fields(node, self._mark)
        for name in node.value:
            try:
                self._add_keyword(node, name, optional, schema)
            except Unusable as problem:
                schema |= self._gap(node.child(name), f"`{name}` {problem}")
        if optional and "required" in schema:
            schema["required"] = [name for name in schema["required"] if name not in optional]
        keywords.modernise(schema, node)

    def _add_keyword(self, node: Node, name: str, optional: _Names, schema: dict[str, Any]) -> None:
        if name == "required" and isinstance(node.value[name], bool) and (not node.value[name] or node.raw("in")):
            return  # it asks nothing, or belongs to the Swagger parameter that this also is
        if name in keywords.READERS:
            is_empty = node.value[name] is None and name != "const"
            schema |= {} if is_empty else {name: keywords.READERS[name](self._followed(node.child(name)))}
        elif name in _ONE:
            schema[name] = self._convert(node.child(name))
        elif name in ("then", "else"):
            schema[name] = self._convert(node.child(name), optional)
        elif name in ("allOf", "anyOf", "oneOf"):
            self._add_combination(node, name, optional, schema)
        elif name in _STRUCTURES:
            schema |= _STRUCTURES[name](self, node.child(name))

    def _followed(self, node: Node) -> Node:
        """`enum: {$ref: ...}` is not valid, but is found."""
        is_data = node.key in ("const", "default", "example")
        return node if is_data else self._references.follow(node) or node

    def _add_combination(self, node: Node, name: str, optional: _Names, schema: dict[str, Any]) -> None:
        branches = self._references.items(node.child(name))
        if not branches:
            raise Unusable("must be a list of schemas")
        converted = [self._convert(branch, optional) for branch in branches]
        if name == "allOf":
            schema.setdefault("allOf", []).extend(converted)
        elif node.raw("discriminator"):
            schema.setdefault("allOf", []).append(self._composition.discriminated(node, branches, converted))
        else:
            schema[name] = converted

    # The keywords that hold other schemas

    def _members(self, node: Node) -> dict[str, Node]:
        if not isinstance(node.value, dict | None):
            raise Unusable("must be a map")
        if has_reference(node) and self._references.follow(node) is None:
            raise Unusable("leads nowhere")
        return self._references.members(node)

    def _properties(self, node: Node) -> dict[str, Any]:
        properties = {}
        for name, field in self._members(node).items():
            if not self._composition.is_marked(field, self._mark):
                properties[name] = self._convert(field)
            elif self._bars_marked:
                properties[name] = {MARK: self._mark, "not": {MARK: self._mark}}
            else:
                properties[name] = {MARK: self._mark, "allOf": [self._convert(field)]}
        return {"properties": properties}

    def _pattern_properties(self, node: Node) -> dict[str, Any]:
        by_pattern = {}
        for pattern, field in self._members(node).items():
            usable = usable_pattern(pattern)
            # An unusable pattern stands for any name, so that `additionalProperties` does not bar those that it means.
            by_pattern[usable or ""] = (
                self._convert(field) if usable else self._gap(field, "this pattern is unreadable")
            )
        return {"patternProperties": by_pattern}

    def _dependencies(self, node: Node) -> dict[str, Any]:
        schemas: dict[str, JsonSchema] = {}
        for name, each in self._members(node).items():
            is_names = isinstance(each.value, list)
            schemas[name] = {"required": keywords.READERS["required"](each)} if is_names else self._convert(each)
        return {"dependentSchemas": schemas}

    def _items(self, node: Node) -> dict[str, Any]:
        if not isinstance(node.value, list):
            return {"items": self._convert(node)}
        rest = node.parent.get("additionalItems") if node.parent else None
        return self._prefix_items(node) | ({"items": self._convert(rest)} if rest else {})

    def _prefix_items(self, node: Node) -> dict[str, Any]:
        if not isinstance(node.value, list):
            raise Unusable("must be a list of schemas")
        return {"prefixItems": [self._convert(item) for item in node.children()]} if node.value else {}

    def _dynamic_reference(self, node: Node) -> dict[str, Any]:
        raise Unusable("is not supported")

    def _discriminator(self, node: Node) -> dict[str, Any]:
        if node.parent and not (node.parent.raw("oneOf") or node.parent.raw("anyOf")):
            message = "this `discriminator` has no branches beside it, so the fields of subtypes are not checked"
            self._references.diagnostics.warn("not-carried", message, node.key_place, "list the subtypes in `oneOf`")
        return {}


_STRUCTURES = {
    "properties": SchemaReader._properties,
    "patternProperties": SchemaReader._pattern_properties,
    "dependentSchemas": SchemaReader._dependencies,
    "dependencies": SchemaReader._dependencies,
    "items": SchemaReader._items,
    "prefixItems": SchemaReader._prefix_items,
    "$dynamicRef": SchemaReader._dynamic_reference,
    "$recursiveRef": SchemaReader._dynamic_reference,
    "discriminator": SchemaReader._discriminator,
}
