"""An OpenAPI document to the interfaces of its operations. A fault in it costs at most one path."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from monitor.formats.openapi.messages import MessageReader
from monitor.formats.openapi.nodes import Node
from monitor.formats.openapi.paths import DescribedPath, may_span_segments, read_path, server_paths
from monitor.formats.openapi.references import References
from monitor.formats.yaml_tree import Tree
from monitor.language.errors import TextError
from monitor.language.paths import parse_template
from monitor.model.contract import Contract
from monitor.model.diagnostics import Diagnostics
from monitor.model.interface import Coverage, Interface
from monitor.model.rules import Route, Rule

_METHODS = ("get", "put", "post", "delete", "options", "head", "patch", "trace", "query")
_NOT_OPERATIONS = ("summary", "description", "servers", "parameters")


@dataclass(frozen=True)
class Described:
    """An operation of the document, under one of its servers."""

    rule: Rule
    extension: Tree | None
    """The operation's `x-contract`."""


class OpenApiReader:
    """Reads the operations of one OpenAPI or Swagger document into a contract."""

    def __init__(self, root: Node, contract: Contract, diagnostics: Diagnostics) -> None:
        self._root, self._contract, self._diagnostics = root, contract, diagnostics
        version = root.text("openapi") or root.text("swagger")
        if not re.match(r"2(\.0)?$|3(\.\d|$)", version):
            raise diagnostics.fatal("format", f"unknown OpenAPI version `{version}`", root.place, "use 2.0, 3.0 or 3.1")
        self._is_swagger = version.startswith("2")
        self._references = References(root, diagnostics)
        self._messages = MessageReader(root, self._references, version, contract.schemas.allows_read_only)
        self._interfaces: list[Interface] = []
        self._left_out = 0

    def bases(self, *nearest_first: Node | None) -> list[str]:
        """The paths of the nearest list of servers."""
        if self._is_swagger:
            return [read_path(self._root.text("basePath")).text.rstrip("/")]
        for listed in (*nearest_first, self._root.get("servers")):
            if servers := self._references.items(listed):
                return list(dict.fromkeys(path for server in servers for path in server_paths(server)))
        return [""]

    def read(self, base: str | None) -> list[Described]:
        """`base` replaces the paths of the servers."""
        root, contract = self._root, self._contract
        paths = self._references.members(root.get("paths"))
        described = [each for key, item in paths.items() if not key.startswith("x-") for each in self._path(item, base)]
        self._messages.compile()
        self._warn_of(root.get("webhooks"), "the service's own calls are not checked")
        self._warn_of(root.get("x-ms-paths"), "only `paths` is read")
        whole = sum(interface.is_wholly_checked for interface in self._interfaces)
        contract.coverage = Coverage(whole, len(self._interfaces) - whole, self._left_out)
        contract.title = (root.get("info") or root).text("title")
        contract.key_headers = self._key_headers()
        contract.openapi = root.file.source.path
        contract.files += self._references.files
        return sorted(described, key=lambda each: each.rule.is_alias)

    def _key_headers(self) -> tuple[str, ...]:
        listed = self._root.get("securityDefinitions") or (self._root.get("components") or self._root).get(
            "securitySchemes"
        )
        schemes = listed.children() if listed else ()
        return tuple(
            each.text("name") for each in schemes if (each.raw("type"), each.raw("in")) == ("apiKey", "header")
        )

    def _warn_of(self, node: Node | None, effect: str) -> None:
        if node:
            self._diagnostics.warn("not-carried", f"`{node.key}` is left out: {effect}", node.key_place)

    def _path(self, item: Node, base: str | None) -> Iterator[Described]:
        members = self._references.members(item)
        self._left_out += self._references.follow(item) is None
        for key, member in members.items():
            if key in _METHODS:
                yield from self._operation(item, members, member, base)
            elif key not in _NOT_OPERATIONS and not key.startswith("x-"):
                self._left_out += 1
                self._warn_of(member, f"it is not one of {', '.join(_METHODS)}")

    def _operation(self, item: Node, members: dict[str, Node], written: Node, base: str | None) -> list[Described]:
        operation = self._references.follow(written)
        if operation is None or not isinstance(operation.value, dict):
            self._left_out += 1
            self._warn_of(written if operation else None, "an operation must be a map")
            return []
        path, method = read_path(item.name), written.name.upper()
        bases = self.bases(operation.get("servers"), members.get("servers")) if base is None else [base]
        try:
            routes = [Route(method, parse_template(each + path.text)) for each in bases]
        except TextError as error:
            self._left_out += 1
            self._diagnostics.warn("path", f"this path is not checked: {error.message}", item.key_place, error.hint)
            return []
        self._warn_of(operation.get("callbacks"), "the service's own calls are not checked")
        interface, parameters = self._messages.read(members.get("parameters"), operation)
        interface = _with_variables(interface, path)
        self._interfaces.append(interface)
        name = operation.text("operationId") or f"{method} {parse_template(path.text)}"
        rule = Rule(
            name=name, place=operation.place, route=routes[0], interface=interface, mode=self._contract.schemas.mode
        )
        extension = written.get("x-contract") or operation.get("x-contract")
        rules = [rule, *(replace(rule, route=route, is_alias=True) for route in routes[1:])]
        described = [Described(each, extension.tree if extension else None) for each in rules]
        for other in _other_forms(path, parameters):
            routes = [Route(method, parse_template(each + other)) for each in bases]
            described += [Described(replace(rule, route=route, is_alias=True), None) for route in routes]
        return described


def _with_variables(interface: Interface, path: DescribedPath) -> Interface:
    """A parameter that the path has no place for cannot be sent, so it is not asked for."""
    in_path = [each for each in interface.parameters if each.location == "path"]
    if all(path.variables.get(each.name) == each.name for each in in_path):
        return interface
    named = [replace(each, variable=path.variables[each.name]) for each in in_path if each.name in path.variables]
    return replace(interface, parameters=(*named, *(each for each in interface.parameters if each.location != "path")))


def _other_forms(path: DescribedPath, parameters: list[Node]) -> set[str]:
    """Matrix parameters are no part of a path's normal form, and a file's path may have any number of segments."""
    in_path = [each for each in parameters if each.raw("in") == "path"]
    in_matrix = [each.text("name") for each in in_path if each.raw("style") == "matrix"]
    spanning = [each.text("name") for each in in_path if may_span_segments(each)]
    return {path.without(in_matrix), path.spanning(spanning)} - {path.text}
