"""An OpenAPI document to the interfaces of its operations."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from monitor.formats.builder import Builder
from monitor.formats.openapi.references import References, get, is_set, items, members, text
from monitor.formats.openapi.schemas import SchemaReader
from monitor.formats.schemas import SchemaSet
from monitor.formats.yaml_tree import Mapping, Scalar, Tree
from monitor.language.paths import parse_template
from monitor.model.interface import Content, Interface, Parameter, ReplyShape, Schema
from monitor.model.rules import Route, Rule

_METHODS = ("get", "put", "post", "delete", "options", "head", "patch", "trace", "query")
_COLLECTION_FORMATS = {"csv": ",", "ssv": " ", "tsv": "\t", "pipes": "|", "multi": None}
_SEPARATORS = {"spaceDelimited": " ", "pipeDelimited": "|"}
# The specification says to ignore parameters of these names.
_DESCRIBED_ELSEWHERE = ("accept", "content-type", "authorization")


@dataclass(frozen=True)
class Described:
    rule: Rule
    extension: Tree | None
    """The operation's `x-contract`."""


def is_openapi(tree: Tree) -> bool:
    """A contract may have an `openapi` key too, but that names a file."""
    return get(tree, "swagger") is not None or bool(re.fullmatch(r"\d+(\.\d+)*(-\w+)?", text(tree, "openapi")))


def _is_joined(encoding: Tree) -> bool:
    return text(encoding, "explode", str(text(encoding, "style", "form") == "form")).lower() != "true"


class OpenApiReader:
    def __init__(self, root: Tree, builder: Builder) -> None:
        self.root = root
        self.builder = builder
        self.diagnostics = builder.diagnostics
        self.references = References(root, self.diagnostics)
        self.schemas = SchemaSet(self.diagnostics)
        version = text(root, "openapi") or text(root, "swagger")
        if not re.match(r"2(\.0)?$|3(\.\d|$)", version):
            raise self.diagnostics.fatal(
                "format", f"unknown OpenAPI version `{version}`", root.place, "use 2.0, 3.0 or 3.1"
            )
        self.is_swagger = version.startswith("2")
        self.reader = SchemaReader(self.references, self.schemas, is_modern=version >= "3.1")

    def bases(self, *nearest_first: Tree | None) -> list[str]:
        """The path of each server, with each variable at its default."""
        if self.is_swagger:
            return [text(self.root, "basePath").rstrip("/")]
        paths = []
        for server in next((found for tree in (*nearest_first, self.root) if (found := items(tree, "servers"))), []):
            defaults = {name.text: text(variable, "default") for name, variable in members(server, "variables")}
            url = re.sub(r"\{(\w+)\}", lambda match, known=defaults: known.get(match[1], match[0]), text(server, "url"))  # type: ignore[misc]
            paths.append(re.sub(r"^([^/]*//|\{)[^/]*|^\.|[?#].*", "", url).rstrip("/"))
        return list(dict.fromkeys(paths)) or [""]

    def read(self, base: str | None) -> list[Described]:
        """`base` replaces the paths of the servers."""
        described = [each for key, item in members(self.root, "paths") for each in self._path(key, item, base)]
        self.schemas.compile()
        self.builder.contract.files += [tree.source.path for tree in self.references.documents.values()]
        self._not_carried(self.root, "webhooks", "the service's own calls are not checked")
        return described

    def _not_carried(self, tree: Tree | None, key: str, effect: str) -> None:
        if isinstance(tree, Mapping) and key in tree.entries:
            self.diagnostics.warn("not-carried", f"`{key}` is left out: {effect}", tree.entries[key][0].place)

    def _path(self, key: Scalar, tree: Tree, base: str | None) -> Iterator[Described]:
        item = self.references.follow(tree)
        if key.text.startswith("x-") or item is None:
            return
        path = self.builder.attempt(key.snippet, "path", lambda written: parse_template(re.sub(r"[?#].*", "", written)))
        for method in _METHODS if path else ():
            if (operation := get(item, method)) is None:
                continue
            self._not_carried(operation, "callbacks", "the service's own calls are not checked")
            interface = self._interface(item, operation)
            for prefix in [base] if base is not None else self.bases(operation, item):
                template = self.builder.attempt(key.snippet, "path", lambda _, p=prefix: parse_template(f"{p}{path}"))  # type: ignore[misc]
                if template:
                    route = Route(method.upper(), template)
                    name = text(operation, "operationId") or f"{method.upper()} {path}"
                    rule = Rule(name=name, place=operation.place, route=route, interface=interface)
                    yield Described(rule, get(operation, "x-contract"))

    def _interface(self, item: Tree, operation: Tree) -> Interface:
        listed = map(self.references.follow, items(item, "parameters") + items(operation, "parameters"))
        declared = {(text(tree, "in"), text(tree, "name")): tree for tree in listed if tree}
        parameters = tuple(
            self._parameter(tree, name, location.replace("formData", "form"), is_request=True)
            for (location, name), tree in declared.items()
            if location in ("path", "query", "header", "cookie", "formData")
            and not (location == "header" and name.lower() in _DESCRIBED_ELSEWHERE)
        )
        if self.is_swagger:
            body = next((tree for (location, _), tree in declared.items() if location == "body"), None)
        else:
            body = self.references.follow(get(operation, "requestBody"))
        replies = {
            key.text.upper().replace("DEFAULT", "default"): self._reply(self.references.follow(tree), operation)
            for key, tree in members(operation, "responses")
            if not key.text.startswith("x-")
        }
        return Interface(parameters, self._content(body, operation, is_request=True), is_set(body, "required"), replies)

    def _reply(self, tree: Tree | None, operation: Tree) -> ReplyShape:
        headers = tuple(
            self._parameter(header, name.text, "header", is_request=False)
            for name, written in members(tree, "headers")
            if name.text.lower() != "content-type" and (header := self.references.follow(written))
        )
        return ReplyShape(headers, self._content(tree, operation, is_request=False))

    def _content(self, holder: Tree | None, operation: Tree, is_request: bool) -> Content:
        if not self.is_swagger:
            content = {
                key.text: self.reader.read(get(tree, "schema"), is_request) for key, tree in members(holder, "content")
            }
            for key, tree in members(holder, "content"):
                if form := content[key.text]:
                    lists = (name for name, inner in members(tree, "encoding") if _is_joined(inner))
                    styles = {name.text: text(get(get(tree, "encoding"), name.text), "style") for name in lists}
                    form.separators = {name: _SEPARATORS.get(style, ",") for name, style in styles.items()}
        elif schema := self.reader.read(get(holder, "schema"), is_request):
            direction = "consumes" if is_request else "produces"
            listed = items(operation, direction) or items(self.root, direction)
            content = dict.fromkeys([tree.text for tree in listed if isinstance(tree, Scalar)] or ["*/*"], schema)
        else:
            content = {}
        for media, schema in content.items():
            if schema and holder and "xml" in media and not any("json" in other for other in content):
                self.diagnostics.warn("not-carried", "an XML body is not checked against its schema", holder.place)
        return {media.partition(";")[0].strip().lower(): schema for media, schema in content.items()}

    def _parameter(self, tree: Tree, name: str, location: str, is_request: bool) -> Parameter:
        required = is_set(tree, "required")
        default_style = "simple" if location in ("path", "header") else "form"
        if self.is_swagger:
            separator = _COLLECTION_FORMATS.get(text(tree, "collectionFormat"), ",")
            return Parameter(
                name, location, required, self._value_schema(tree, tree, is_request), default_style, separator
            )
        for media, described in members(tree, "content"):
            schema = self.reader.read(get(described, "schema"), is_request) if "json" in media.text else None
            return Parameter(name, location, required, schema, "json")
        style = text(tree, "style", default_style)
        explode = text(tree, "explode", str(style == "form")).lower() == "true"
        separator = _SEPARATORS.get(style, "." if style == "label" and explode else ",")
        repeats = explode and style not in ("simple", "label")
        schema = self._value_schema(tree, get(tree, "schema"), is_request)
        return Parameter(name, location, required, schema, style, None if repeats else separator, explode)

    def _value_schema(self, parameter: Tree, written: Tree | None, is_request: bool) -> Schema | None:
        schema = self.reader.read(written, is_request)
        if schema and is_set(parameter, "allowEmptyValue"):
            schema.body = {"if": {"const": ""}, "else": schema.body}
        return schema
