"""The part of loading that every format shares: text to templates, routes and compiled expressions."""

import os
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import TypeVar

from monitor.formats.documents import TODO
from monitor.formats.source import Snippet, Source
from monitor.language.errors import TextError, TextErrors, suggest
from monitor.language.expression import Expression
from monitor.language.nodes import (
    FALSE,
    Aspect,
    FunctionCall,
    Given,
    ListOf,
    Literal,
    Loop,
    MapOf,
    Node,
    Probe,
    is_operator,
)
from monitor.language.paths import PathTemplate, parse_template
from monitor.language.resolver import GIVENS, Vocabulary, resolve
from monitor.language.resource import Resource
from monitor.model.contract import Contract
from monitor.model.diagnostics import Diagnostics
from monitor.model.rules import METHODS, Route

T = TypeVar("T")


@dataclass(frozen=True)
class Context:
    """What an expression may read, by where it stands."""

    place: str
    givens: frozenset[str]
    has_past: bool = False


BEFORE_CALL = Context("before the call", GIVENS - {"response"})
AFTER_CALL = Context("after the call", GIVENS, has_past=True)
OF_STATE = Context("in a state or an `always` clause, which hold whatever the call", frozenset({"now"}))
INTERNAL_TRANSITION = Context("in a move that the service makes by itself", frozenset({"now", "clock"}))
EFFECT = Context("in an `effect`", GIVENS - {"clock"}, has_past=True)
CONSTANT = Context("in the first value of a variable", frozenset())
OF_REQUEST = Context("in `when`, which is about the request alone", frozenset({"request"}))
OF_KEY = Context("in `idempotency_key`", frozenset({"request"}))
OF_REPLY = Context("in `succeeds`", frozenset({"request", "response"}))
BINDING = Context("in `bind`", frozenset({"request", "response", "actor", "claims"}))

_NEVER_BOOLEAN = (
    *("size", "count", "sum", "int", "number", "string", "time", "lower", "upper", "trim", "split"),
    *("round", "floor", "sort", "keys", "md5", "hmac_sha256", "base64"),
)


def no_states(name: str) -> Node:
    raise TextError(f"unknown state `{name}`", hint="there are no states here")


class Builder:
    """Parses the snippets of one contract, and keeps its resources. A fault is reported, not raised."""

    def __init__(self, contract: Contract, diagnostics: Diagnostics) -> None:
        self.contract = contract
        self.diagnostics = diagnostics
        self.named: dict[str, Resource] = {}
        self.machine_names: list[str] = []
        self.described: dict[str, Route] = {}
        """By `operationId`."""
        self._by_template: dict[PathTemplate, Resource] = {}
        self._probe_variables: set[str] = set()
        self._shortest: dict[frozenset[str], Resource] = {}

    def declare(self, resource: Resource) -> None:
        self.named[resource.name] = self.contract.resources[resource.name] = resource
        self._probe_variables.update(resource.template.variables)
        key = frozenset(resource.template.variables)
        if len(resource.template.segments) < len(self._shortest.setdefault(key, resource).template.segments):
            self._shortest[key] = resource
        if resource.method == "GET" and not resource.select:
            self._by_template.setdefault(resource.template, resource)

    def resource_at(self, template: PathTemplate) -> Resource:
        """`GET(/path)` is the declared resource at that path, if there is one. The path includes the base."""
        if template not in self._by_template:
            self._by_template[template] = self.contract.resources[str(template)] = Resource(str(template), template)
        return self._by_template[template]

    def linked_file(self, snippet: Snippet) -> Source | None:
        path = snippet.source.path.parent / snippet.text
        if "\0" in snippet.text or not os.path.isfile(path):  # noqa: PTH113 (it takes a name that is too long)
            hint = "name a local file, relative to this one; nothing is fetched"
            self.diagnostics.error("unreadable-file", f"there is no file `{snippet.text}`", snippet.place, hint)
            return None
        self.contract.files.append(path)
        return snippet.source.read_linked(path, self.diagnostics)

    def attempt(self, snippet: Snippet, code: str, parse: Callable[[str], T]) -> T | None:
        if self._is_todo(snippet):
            return None
        try:
            return parse(snippet.text)
        except TextError as error:
            errors = [error]
        except TextErrors as several:
            errors = several.errors
        for fault in errors:
            self.diagnostics.error(code, fault.message, snippet.place_at(fault.at), fault.hint)
        return None

    def _is_todo(self, snippet: Snippet) -> bool:
        first_word, _, what = snippet.text.partition(" ")
        if first_word != TODO:
            return False
        message = "this is still a skeleton, not yet a contract"
        self.diagnostics.error("skeleton", message, snippet.place, f"fill in {what.strip() or 'this'}")
        return True

    def template(self, snippet: Snippet) -> PathTemplate | None:
        if other_style := re.search(r"/(?::(\w+)|<(?:\w+:)?(\w+)>)", snippet.text):
            message = "this is matched as it stands, not as a variable"
            hint = f"write {{{other_style[1] or other_style[2]}}}"
            self.diagnostics.warn("path", message, snippet.place_at(other_style.start() + 1), hint)
        return self.attempt(snippet, "path", lambda text: parse_template(text).under(self.contract.base_path))

    def method(self, snippet: Snippet) -> str | None:
        method = snippet.text.strip().upper()
        if method in METHODS:
            return method
        hint = suggest(method, sorted(METHODS), "use GET, POST, PUT, PATCH or DELETE")
        self.diagnostics.error("method", f"`{snippet.text}` is not an HTTP method", snippet.place, hint)
        return None

    def route(self, snippet: Snippet) -> Route | None:
        if self._is_todo(snippet):
            return None
        if snippet.text in self.described:
            return self.described[snippet.text]
        match = re.fullmatch(r"\s*(\S+)\s+(\S.*?)\s*", snippet.text[:5000], re.DOTALL)
        if match is None:
            message = "expected a method and a path"
            if self.described:
                message += ", or an operationId"
            hint = suggest(snippet.text, self.described, "write it as PUT /orders/{id}")
            self.diagnostics.error("route", message, snippet.place, hint)
            return None
        method = self.method(snippet.part(*match.span(1)))
        template = self.template(snippet.part(*match.span(2)))
        if template and not _is_plain_query(template):
            message = "the query of a request takes only names, fixed values and whole variables"
            hint = "write ?uploads, ?action=start or ?id={id}, each name once; test anything else in `when`"
            self.diagnostics.error("route", message, snippet.place_at(snippet.text.index("?")), hint)
        return Route(method, template) if method and template else None

    def vocabulary(self, context: Context, variables: Collection[str], state: Callable[[str], Node]) -> Vocabulary:
        return Vocabulary(
            resources=self.named,
            locate=lambda template: self.resource_at(template.under(self.contract.base_path)),
            state=state,
            variables=_Union(variables, self._probe_variables),
            own_variables=variables,
            givens=context.givens,
            has_past=context.has_past,
            place=context.place,
        )

    def expression(self, snippet: Snippet, vocabulary: Vocabulary) -> Expression:
        """A faulty one is reported and replaced, so that loading can go on to find the other faults."""
        return Expression(self.attempt(snippet, "expression", lambda text: resolve(text, vocabulary)) or FALSE)

    def condition(self, snippet: Snippet, vocabulary: Vocabulary) -> Expression:
        expression = self.expression(snippet, vocabulary)
        for node in _used_as_conditions(expression.node):
            if hint := _why_not_a_condition(node):
                self.diagnostics.error("expression", "this is never true or false", snippet.place_at(node.at), hint)
        return expression

    def own_resource(self, key: Collection[str]) -> Resource | None:
        """OCL's `self` is the resource with the shortest path that names the instance."""
        return self._shortest.get(frozenset(key))


@dataclass(frozen=True)
class _Union(Collection[str]):
    """Two sets as one, without copying a large one for each expression."""

    first: Collection[str]
    second: Collection[str]

    def __contains__(self, name: object) -> bool:
        return name in self.first or name in self.second

    def __iter__(self) -> Iterator[str]:
        return chain(self.first, self.second)

    def __len__(self) -> int:
        return len(self.first) + len(self.second)


def _is_plain_query(template: PathTemplate) -> bool:
    parameters = template.parameters
    names = [parameter.name for parameter in parameters]
    variables = [parameter.variable for parameter in parameters if parameter.variable]
    are_distinct = len(set(names)) == len(names) and variables == list(template.query_variables)
    are_whole = all(each.value is None or each.literal is not None or each.variable for each in parameters)
    return all(names) and are_distinct and are_whole


def _used_as_conditions(root: Node) -> Iterator[Node]:
    for node in root.walk():
        if is_operator(node, "and", "or", "not", "implies"):
            yield from node.args
        if node is root:
            yield node


def _why_not_a_condition(node: Node) -> str:
    if isinstance(node, Probe) and node.aspect is not Aspect.EXISTS and not node.resource.select:
        return f"write exists({node.resource.name})" if node.resource.declared else "compare it with a value"
    return "compare it with a value" if _is_never_boolean(node) else ""


def _is_never_boolean(node: Node) -> bool:
    match node:
        case Literal():
            return not node.is_boolean
        case ListOf() | MapOf():
            return True
        case FunctionCall():
            return node.name in _NEVER_BOOLEAN
        case Loop():
            return node.kind in ("map", "filter")
        case Given():
            return node.name not in ("request.body", "response.body")
    return is_operator(node, "+", "-", "*", "/", "%", "neg")
