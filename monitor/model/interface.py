"""The shape that an operation's messages must have: parameters, statuses and bodies."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from monitor.model.checks import Mode
from monitor.model.validator import Validator

JsonSchema = dict[str, Any] | bool
MARK = "x-mark"
"""A keyword on a field that has no place in this message. Its value is `readOnly` or `writeOnly`."""


@dataclass(eq=False)
class Schema:
    """JSON Schema 2020-12. A `$ref` ends in the name of one of `definitions`."""

    body: JsonSchema
    definitions: Mapping[str, JsonSchema]
    validator: Validator | None = None
    """Only the schema of a whole body or parameter has one. It knows this schema by `key`."""
    key: str = ""
    has_gap: bool = False
    """Whether the reader had to leave out a part of it."""
    encodings: Mapping[str, "Parameter"] = field(default_factory=dict)
    """Of a form: how some of its fields are written."""

    def _parts(self, schema: JsonSchema, seen: set[str]) -> Iterator[dict[str, Any]]:
        """The schema, and all that it refers to or combines."""
        if isinstance(schema, dict):
            yield schema
            name = schema.get("$ref", "").rpartition("/")[2]
            if name in self.definitions and name not in seen:
                seen.add(name)
                yield from self._parts(self.definitions[name], seen)
            yield from self._parts(schema.get("else", True), seen)
            for keyword in ("allOf", "anyOf", "oneOf"):
                for part in schema.get(keyword, ()):
                    yield from self._parts(part, seen)

    @cached_property
    def parts(self) -> list[dict[str, Any]]:
        return list(self._parts(self.body, set()))

    def keyword(self, name: str) -> Any:
        """Its value in the first part that has it. The type is whatever JSON Schema gives that keyword."""
        return next((part[name] for part in self.parts if name in part), None)

    @cached_property
    def types(self) -> frozenset[str]:
        named = (part.get("type", ()) for part in self.parts)
        return frozenset(name for names in named for name in ([names] if isinstance(names, str) else names))

    @cached_property
    def items(self) -> "Schema":
        return self._any_of([part["items"] for part in self.parts if part.get("items")])

    @cached_property
    def other_properties(self) -> "Schema":
        """Of the fields that `properties` does not name."""
        by_pattern = [each for part in self.parts for each in part.get("patternProperties", {}).values()]
        return self._any_of([*by_pattern, *filter(None, (part.get("additionalProperties") for part in self.parts))])

    @cached_property
    def all_properties(self) -> dict[str, "Schema"]:
        listed: dict[str, list[JsonSchema]] = {}
        for part in self.parts:
            for name, schema in part.get("properties", {}).items():
                listed.setdefault(name, []).append(schema)
        return {name: self._any_of(schemas) for name, schemas in listed.items() if False not in schemas}

    @cached_property
    def properties(self) -> dict[str, "Schema"]:
        """Those that belong in this message: a request's are not `readOnly`."""
        return {name: schema for name, schema in self.all_properties.items() if not schema.keyword(MARK)}

    @cached_property
    def is_binary(self) -> bool:
        return any(part.get("x-format") == "binary" for part in self.parts)

    def at(self, path: tuple[str, ...]) -> "Schema | None":
        """That of a nested field, if every step to it is a listed property."""
        if not path:
            return self
        inner = self.properties.get(path[0])
        return inner.at(path[1:]) if inner else None

    def _any_of(self, schemas: list[JsonSchema]) -> "Schema":
        return Schema(schemas[0] if len(schemas) == 1 else {"anyOf": schemas}, self.definitions)


@dataclass(frozen=True)
class Parameter:
    """A value that a message carries outside a JSON body, and how it is written there."""

    name: str
    location: str
    """path, query, header, cookie, matrix or form."""
    required: bool
    schema: Schema | None
    style: str = "form"
    """One of OpenAPI's, or `json`."""
    separator: str | None = None
    """Between the items of a list or a map; None where they come as repeated parameters."""
    explode: bool = False
    variable: str = ""
    """Of one in the path: its name in the template, if a template cannot have its own."""


Content = Mapping[str, Schema | None]
"""By media type or range, with any parameters. An empty one allows anything."""


@dataclass(frozen=True, eq=False)
class ReplyShape:
    """The headers and the body that a reply with one status must have."""

    headers: tuple[Parameter, ...] = ()
    content: Content = field(default_factory=dict)
    has_gap: bool = False
    """Its `$ref` leads nowhere."""

    @cached_property
    def needs_body(self) -> bool:
        """An empty text is a text, and no lines are JSON Lines. But empty JSON is not JSON."""
        types = {key.partition(";")[0].strip(): schema for key, schema in self.content.items()}
        return all(
            schema and not schema.is_binary and key.endswith(("/json", "+json")) for key, schema in types.items()
        )


@dataclass(frozen=True)
class Interface:
    """An operation's messages, as OpenAPI or WADL describe them."""

    parameters: tuple[Parameter, ...] = ()
    content: Content = field(default_factory=dict)
    needs_body: bool = False
    replies: Mapping[str, ReplyShape] = field(default_factory=dict)
    """By `200`, `2XX` or `default`. An empty one allows any status."""
    has_gap: bool = False
    """Whether the reader had to leave out a part of it that is not within a schema."""
    request_has_gap: bool = False

    @cached_property
    def parameters_by_location(self) -> dict[str, dict[str, Parameter]]:
        """And by name. One in the path that has the style `matrix` is found among the matrix parameters."""
        found: dict[str, dict[str, Parameter]] = {}
        for each in self.parameters:
            found.setdefault("matrix" if each.style == "matrix" else each.location, {})[each.name] = each
        return found

    def declared_reply(self, status: int) -> ReplyShape | None:
        """Without `default`."""
        return self.replies.get(str(status)) or self.replies.get(f"{status // 100}XX")

    @cached_property
    def successes(self) -> list[ReplyShape]:
        return [shape for status, shape in self.replies.items() if status.startswith("2")]

    @cached_property
    def is_wholly_checked(self) -> bool:
        parameters = [*self.parameters, *(header for shape in self.replies.values() for header in shape.headers)]
        contents = [self.content, *(shape.content for shape in self.replies.values())]
        schemas = [*(each.schema for each in parameters), *(each for content in contents for each in content.values())]
        return not self.has_gap and not any(schema.has_gap for schema in schemas if schema)

    @cached_property
    def checks_request(self) -> bool:
        return bool(self.parameters or self.content or self.needs_body)

    @cached_property
    def reads_request_body(self) -> bool:
        return self.needs_body or bool(self.content) or any(p.location == "form" for p in self.parameters)


def json_schema_of(content: Content) -> Schema | None:
    return next((schema for media, schema in content.items() if schema and ("json" in media or "*" in media)), None)


@dataclass(frozen=True)
class Deviation:
    """An entry of `accept`. A part that is None matches anything."""

    operation: str | None = None
    direction: str | None = None
    """`request` or `response`."""
    pointer: str | None = None
    """A step of `*` stands for any one."""
    keyword: str | None = None

    def covers(self, operations: tuple[str, ...], direction: str, pointer: str, keyword: str) -> bool:
        if self.operation not in (None, *operations) or self.direction not in (None, direction):
            return False
        return self.keyword in (None, keyword) and (self.pointer is None or _points_at(self.pointer, pointer))

    def as_written(self) -> dict[str, str]:
        parts = {"operation": self.operation, "in": self.direction, "pointer": self.pointer, "keyword": self.keyword}
        return {key: value for key, value in parts.items() if value is not None}


def _points_at(pattern: str, pointer: str) -> bool:
    wanted, steps = pattern.split("/"), pointer.split("/")
    return len(wanted) == len(steps) and all(each in ("*", step) for each, step in zip(wanted, steps, strict=True))


@dataclass(frozen=True)
class SchemaSettings:
    """The contract's `schemas`."""

    exact_statuses: bool = False
    """Whether a status that the file does not declare is a violation."""
    allows_read_only: bool = False
    mode: Mode | None = None
    accepted: tuple[Deviation, ...] = ()


@dataclass(frozen=True)
class Coverage:
    """How much of an OpenAPI file is checked, in operations."""

    whole: int
    partial: int
    left_out: int

    def __str__(self) -> str:
        text = f"{self.whole:,} of {self.whole + self.partial + self.left_out:,} operations are checked in full"
        text += f", {self.partial:,} in part" if self.partial else ""
        return text + (f", {self.left_out:,} not at all" if self.left_out else "")
