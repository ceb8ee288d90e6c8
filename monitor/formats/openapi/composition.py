"""What a schema says of its fields through `$ref` and `allOf`: which are read-only, and which picks a branch."""

from collections.abc import Iterator
from typing import Any

from monitor.formats.openapi.nodes import Node
from monitor.formats.openapi.references import References, has_reference
from monitor.model.interface import JsonSchema

MAX_PARTS = 100


class Composition:
    """Looks through the parts of schemas. It keeps what it has found, since many schemas share their parts."""

    def __init__(self, references: References) -> None:
        self._references = references
        self._own_marks: dict[tuple[int, str], frozenset[str]] = {}

    def parts(self, node: Node) -> list[Node]:
        """The schema, and those that hold of the same value."""
        parts, seen = [node], {id(node.value)}
        for part in parts:  # grows
            more = self._references.items(part.get("allOf"))
            if has_reference(part):
                more += filter(None, [self._references.target(part)])
            for each in more:
                if id(each.value) not in seen and len(parts) < MAX_PARTS:
                    seen.add(id(each.value))
                    parts.append(each)
        return parts

    def is_marked(self, field: Node, mark: str) -> bool:
        if field.raw("$ref") is None and field.raw("allOf") is None:
            return field.is_set(mark)
        return any(part.is_set(mark) for part in self.parts(field))

    def marked_fields(self, node: Node, mark: str) -> frozenset[str]:
        """`mark` is `readOnly` or `writeOnly`."""
        return frozenset().union(*(self._marked_in(part, mark) for part in self.parts(node)))

    def _marked_in(self, part: Node, mark: str) -> frozenset[str]:
        key = id(part.value), mark
        if key not in self._own_marks:
            fields = self._references.members(part.get("properties"))
            self._own_marks[key] = frozenset(name for name, field in fields.items() if self.is_marked(field, mark))
        return self._own_marks[key]

    def discriminated(self, node: Node, branches: list[Node], converted: list[JsonSchema]) -> JsonSchema:
        """For `oneOf` or `anyOf` with a `discriminator`: the field picks the branch, so several may fit."""
        discriminator = node.child("discriminator")
        name = discriminator.text("propertyName") or node.text("discriminator")
        choices: dict[str, list[JsonSchema]] = {}
        for branch, schema in zip(branches, converted, strict=True):
            values = list(self._values_for(branch, name, discriminator))
            if not values:
                return {"anyOf": converted}  # nothing tells when this branch is meant
            for value in dict.fromkeys(values):
                choices.setdefault(value, []).append(schema)
        cases: list[dict[str, Any]] = [{"properties": {name: {"enum": list(choices)}}}]
        for value, schemas in choices.items():
            chosen = schemas[0] if len(schemas) == 1 else {"anyOf": schemas}
            cases.append({"if": {"properties": {name: {"const": value}}}, "then": chosen})
        has_name = {"type": "object", "required": [name], "properties": {name: {"type": "string"}}}
        return {"if": has_name, "then": {"allOf": cases}, "else": {"anyOf": converted}}

    def _values_for(self, branch: Node, field: str, discriminator: Node) -> Iterator[str]:
        """Those that `mapping` gives it, the name of its schema, and those that it allows for the field itself."""
        reference = branch.text("$ref")
        own_name = _schema_name(reference)
        for value, target in self._references.members(discriminator.get("mapping")).items():
            if reference and _schema_name(str(target.value)) == own_name:
                yield value
        if reference:
            yield own_name
        for part in self.parts(branch):
            described = self._references.members(part.get("properties")).get(field)
            for each in self.parts(described) if described else ():
                listed = [each.raw("const"), *(choice.value for choice in self._references.items(each.get("enum")))]
                yield from (value for value in listed if isinstance(value, str))


def _schema_name(reference: str) -> str:
    """`Cat`, for `#/components/schemas/Cat` and for `pets/Cat.yaml`."""
    name = reference.rpartition("/")[2]
    return name if "#" in reference else name.removesuffix(".yaml").removesuffix(".yml").removesuffix(".json")
