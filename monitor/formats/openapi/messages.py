"""An operation's parameters, request body and replies."""

import re
from dataclasses import replace

from monitor.formats.openapi.nodes import Node
from monitor.formats.openapi.references import References
from monitor.formats.openapi.schemas import SchemaReader
from monitor.model.interface import Content, Interface, Parameter, ReplyShape, Schema

_COLLECTION_FORMATS = {"csv": ",", "ssv": " ", "tsv": "\t", "pipes": "|", "multi": None}
_SEPARATORS = {"spaceDelimited": " ", "pipeDelimited": "|"}
_STYLES = ("form", "simple", "label", "matrix", "deepObject", "cookie", *_SEPARATORS)
_LOCATIONS = {"path": "path", "query": "query", "header": "header", "cookie": "cookie", "formData": "form"}
# The specification says to ignore parameters of these names.
_DESCRIBED_ELSEWHERE = ("accept", "content-type", "authorization")
_IS_STATUS = re.compile(r"[1-5](\d\d|XX)|default").fullmatch


class MessageReader:
    """Reads interfaces, and warns of each part that it has to leave out."""

    def __init__(self, root: Node, references: References, version: str, allows_read_only: bool) -> None:
        self._root = root
        self._references = references
        self._is_swagger = version.startswith("2")
        is_modern = version >= "3.1"  # which lets a service ignore a read-only field
        self._requests = SchemaReader(references, "readOnly", not (allows_read_only or is_modern), is_modern)
        self._replies = SchemaReader(references, "writeOnly", True, is_modern)
        self._parameters: dict[tuple[int, str], Parameter] = {}
        """Those that operations share are read once."""
        self._gaps = 0

    def compile(self) -> None:
        self._requests.schemas.compile()
        self._replies.schemas.compile()

    def _declared_parameters(self, of_path: Node | None, operation: Node) -> list[Node]:
        """Those of the operation replace those of its path."""
        listed = self._references.items(of_path) + self._references.items(operation.get("parameters"))
        found = filter(None, map(self._references.follow, listed))
        return list({(each.text("in"), each.text("name")): each for each in found}.values())

    def read(self, of_path: Node | None, operation: Node) -> tuple[Interface, list[Node]]:
        """Also returns the parameters as they are written."""
        at_first = self._gap_count
        declared = self._declared_parameters(of_path, operation)
        parameters = tuple(filter(None, map(self._request_parameter, declared)))
        if self._is_swagger:
            body = next((each for each in declared if each.raw("in") == "body"), None)
        else:
            body = self._references.follow(operation.get("requestBody"))
        request_has_gap = self._gap_count > at_first
        content = self._content(body, operation, self._requests)
        needs_body = body is not None and body.is_set("required")
        replies = self._replies_of(operation)
        return Interface(
            parameters, content, needs_body, replies, self._gap_count > at_first, request_has_gap
        ), declared

    @property
    def _gap_count(self) -> int:
        return self._gaps + self._references.failures

    def _leave_out(self, node: Node, message: str) -> None:
        self._gaps += 1
        self._references.diagnostics.warn("not-carried", message, node.key_place)

    # Parameters

    def _request_parameter(self, node: Node) -> Parameter | None:
        name, location = node.text("name"), node.text("in")
        if (location == "body" and self._is_swagger) or (location == "header" and name.lower() in _DESCRIBED_ELSEWHERE):
            return None
        if location not in _LOCATIONS or not name:
            self._leave_out(node, f"this parameter needs a `name`, and an `in` of {', '.join(_LOCATIONS)}")
            return None
        return self._parameter(node, name, _LOCATIONS[location], self._requests)

    def _parameter(self, node: Node, name: str, location: str, reader: SchemaReader) -> Parameter:
        key = id(node.value), name
        if key not in self._parameters:
            self._parameters[key] = self._new_parameter(node, name, location, reader)
        return self._parameters[key]

    def _new_parameter(self, node: Node, name: str, location: str, reader: SchemaReader) -> Parameter:
        default_style = "simple" if location in ("path", "header") else "form"
        plain = Parameter(name, location, node.is_set("required"), None, default_style)
        allows_empty = node.is_set("allowEmptyValue")
        if self._is_swagger and not node.get("schema"):
            separator = _COLLECTION_FORMATS.get(node.text("collectionFormat"), ",")
            return replace(plain, schema=reader.read(node, allows_empty), separator=separator)
        for media_type, described in self._references.members(node.get("content")).items():
            style = "json" if "json" in media_type else default_style
            return replace(plain, schema=reader.read(described.get("schema")), style=style)
        return self._styled(replace(plain, schema=reader.read(node.get("schema"), allows_empty)), node)

    def _styled(self, parameter: Parameter, node: Node) -> Parameter:
        """By default, only the `form` style explodes."""
        style = node.text("style", parameter.style)
        if style not in _STYLES:
            self._leave_out(node.child("style"), f"`{style}` is no style, so the value is not checked")
            return replace(parameter, schema=None, required=False)
        style = "form" if style == "cookie" else style
        explode = node.is_set("explode") if node.get("explode") else style == "form"
        separator = _SEPARATORS.get(style, "." if style == "label" and explode else ",")
        repeats = explode and style not in ("simple", "label")
        return replace(parameter, style=style, separator=None if repeats else separator, explode=explode)

    # Bodies

    def _replies_of(self, operation: Node) -> dict[str, ReplyShape]:
        replies = {}
        for key, node in self._references.members(operation.get("responses")).items():
            status = key.upper().replace("DEFAULT", "default")
            if _IS_STATUS(status):
                replies[status] = self._reply(self._references.follow(node), operation)
            elif not key.startswith("x-"):
                self._leave_out(node, f"`{key}` is no status, so this reply is not checked")
        return replies

    def _reply(self, node: Node | None, operation: Node) -> ReplyShape:
        if node is None:
            return ReplyShape(has_gap=True)
        headers = []
        for name, written in self._references.members(node.get("headers")).items():
            if name.lower() != "content-type" and (header := self._references.follow(written)):
                headers.append(self._parameter(header, name, "header", self._replies))
        return ReplyShape(tuple(headers), self._content(node, operation, self._replies))

    def _content(self, holder: Node | None, operation: Node, reader: SchemaReader) -> Content:
        if holder is None:
            return {}
        written = (
            self._swagger_content(holder, operation, reader) if self._is_swagger else self._by_type(holder, reader)
        )
        content = {each.strip().lower(): schema for types, schema in written.items() for each in types.split(",")}
        has_xml_schema = any(schema and schema.types - {"string"} and "xml" in key for key, schema in content.items())
        if has_xml_schema and not any("json" in key for key in content):
            self._leave_out(holder, "an XML body is not checked against its schema")
        return content

    def _by_type(self, holder: Node, reader: SchemaReader) -> Content:
        if holder.get("schema"):
            self._leave_out(
                holder.child("schema"), "in OpenAPI 3 a body's `schema` goes under `content`; this is not checked"
            )
        content = {}
        for media_type, written in self._references.members(holder.get("content")).items():
            described = self._references.follow(written) or written
            content[media_type] = schema = reader.read(described.get("schema") or described.get("itemSchema"))
            if schema:
                schema.encodings = self._encodings(described)
        return content

    def _encodings(self, media_type: Node) -> dict[str, Parameter]:
        """A style wins over a content type."""
        encodings = {}
        for name, encoding in self._references.members(media_type.get("encoding")).items():
            if encoding.get("style") or encoding.get("explode"):
                encodings[name] = self._styled(Parameter(name, "form", False, None), encoding)
            elif "json" in encoding.text("contentType"):
                encodings[name] = Parameter(name, "form", False, None, "json")
        return encodings

    def _swagger_content(self, holder: Node, operation: Node, reader: SchemaReader) -> dict[str, Schema | None]:
        """Swagger has one schema for all media types."""
        schema = reader.read(holder.get("schema"))
        if schema is None:
            return {}
        direction = "consumes" if reader is self._requests else "produces"
        listed = self._references.items(operation.get(direction)) or self._references.items(self._root.get(direction))
        return dict.fromkeys([each.value for each in listed if isinstance(each.value, str)] or ["*/*"], schema)
