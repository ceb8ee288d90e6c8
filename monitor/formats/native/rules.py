"""Operations, and what transitions share with them."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from monitor.formats.builder import AFTER_CALL, BEFORE_CALL, BINDING, OF_KEY, OF_REPLY, OF_REQUEST, Context, no_states
from monitor.formats.native.calls import read_calls
from monitor.formats.native.fields import Fields, scalar
from monitor.formats.yaml_tree import Mapping, Tree
from monitor.language.errors import suggest
from monitor.language.expression import Expression
from monitor.language.nodes import FALSE, Given, Node
from monitor.language.resolver import Vocabulary
from monitor.language.resource import Resource
from monitor.language.values import Value, parse_number
from monitor.model.checks import MODES
from monitor.model.rules import Clause, Route, Rule

SHARED_KEYS = (
    *("when", "actor", "requirement", "status", "succeeds", "may_refuse", "idempotency_key", "reentrant"),
    *("bind", "touches", "within", "latency", "mode", "example", "calls"),
)
OPERATION_KEYS = ("name", "request", "requires", "ensures", *SHARED_KEYS)
CLAUSE_KEYS = ("check", "requirement", "mode", "otherwise", "sample")
EXAMPLE_KEYS = ("path", "query", "headers", "body", "reply")


def requirements_of(fields: Fields) -> tuple[str, ...]:
    declared = fields.builder.contract.requirements
    snippets = fields.snippets("requirement")
    for snippet in snippets:
        if declared and snippet.text not in declared:
            hint = suggest(snippet.text, declared, "describe it under `requirements`")
            fields.diagnostics.error(
                "unknown-requirement", f"unknown requirement `{snippet.text}`", snippet.place, hint
            )
    return tuple(dict.fromkeys(snippet.text for snippet in snippets))


def read_succeeds(fields: Fields, variables: Collection[str] = ()) -> Expression | None:
    snippet = fields.snippet("succeeds")
    if snippet is None:
        return None
    condition = fields.builder.condition(snippet, fields.builder.vocabulary(OF_REPLY, variables, no_states))
    if condition.resources:
        hint = "test `response` here, and the state in `ensures`"
        fields.diagnostics.error("expression", "`succeeds` cannot read a resource", snippet.place, hint)
    return condition


def read_idempotency_key(fields: Fields, variables: Collection[str] = ()) -> Expression | None:
    snippet = fields.snippet("idempotency_key")
    if snippet is None:
        return None
    key = fields.builder.expression(snippet, fields.builder.vocabulary(OF_KEY, variables, no_states))
    is_faulty = key.node is FALSE  # and reported already
    if key.resources or not (key.reads("request") or key.variables or is_faulty):
        hint = 'write request.headers["Idempotency-Key"], or request.body.request_id'
        fields.diagnostics.error("expression", "`idempotency_key` must come from the request", snippet.place, hint)
    return key


def read_clauses(fields: Fields, key: str, vocabulary: Vocabulary) -> tuple[Clause, ...]:
    return tuple(clause for item in fields.items(key) if (clause := _read_clause(fields, key, item, vocabulary)))


def _read_clause(owner: Fields, key: str, tree: Tree, vocabulary: Vocabulary) -> Clause | None:
    builder = owner.builder
    # YAML takes an unquoted `c ? a : b` for a map with one odd key.
    if not isinstance(tree, Mapping) or any(" " in name for name in tree.entries):
        snippet = scalar(builder, tree, f"`{key}`")
        return Clause(builder.condition(snippet, vocabulary), snippet.place) if snippet else None
    fields = Fields(builder, tree, "a clause", CLAUSE_KEYS)
    fields.require("check", "exists(order)")
    snippet = fields.snippet("check")
    requirements = requirements_of(fields)
    mode = fields.choice("mode", MODES)
    if key != "requires":
        fields.forbid(["otherwise"], "belongs in the `requires` of an operation")
    if key != "ensures":
        fields.forbid(["sample"], "belongs in `ensures`")
    otherwise = _read_otherwise(fields)
    sample = _read_sample(fields)
    if snippet is None:
        return None
    return Clause(builder.condition(snippet, vocabulary), snippet.place, requirements, mode, otherwise, sample)


def _read_otherwise(fields: Fields) -> int | None:
    status = min(fields.statuses("otherwise"), default=None)
    if status is not None and status < 400:
        place = fields.key_place("otherwise")
        fields.diagnostics.error("bad-value", "a refusal has a status from 400", place, "try 403")
    return status


def _read_sample(fields: Fields) -> float:
    share = parse_number(fields.text("sample", "1"))
    if share is None or not 0 < share <= 1:
        place = fields.key_place("sample")
        fields.diagnostics.error("bad-value", "`sample` is above 0 and at most 1", place, "try 0.1")
    return float(share or 1)


class RuleReader:
    """Reads an operation, or the keys that a transition shares with one."""

    def __init__(
        self,
        fields: Fields,
        state: Callable[[str], Node],
        own: Resource | None = None,
        memory: dict[str, Node] | None = None,
    ) -> None:
        self.fields = fields
        self.builder = fields.builder
        self.state = state
        self.own = own
        self.memory = memory or {}
        self.variables: set[str] = set()
        self.bound = list(fields.named("bind"))

    def route(self, key: str, given: Route | None = None) -> Route | None:
        snippet = self.fields.snippet(key)
        route = self.builder.route(snippet) if snippet else given
        self.variables.update(route.template.variables if route else (), (key.text for key, _ in self.bound))
        return route

    def default_name(self, key: str, route: Route | None) -> str:
        written = self.fields.text(key)
        return written if written in self.builder.described else str(route)

    def vocabulary(self, context: Context) -> Vocabulary:
        return replace(self.builder.vocabulary(context, self.variables, self.state), own=self.own, memory=self.memory)

    def operation(self, described: Rule | None = None) -> Rule | None:
        """`described` is the OpenAPI operation whose `x-contract` this is."""
        fields = self.fields
        if described is None:
            fields.require("request", "GET /orders/{id}")
        route = self.route("request", described.route if described else None)
        self.own = self.builder.own_resource(route.template.variables if route else ())
        requires = read_clauses(fields, "requires", self.vocabulary(BEFORE_CALL))
        name = fields.text("name") or (described.name if described else self.default_name("request", route))
        rule = Rule(name=name, route=route, requires=requires, **self.shared(route))
        return rule if route else None

    def shared(self, route: Route | None) -> dict[str, Any]:
        """The constructor arguments that every rule has."""
        fields = self.fields
        after = self.vocabulary(AFTER_CALL)
        after = replace(after, memory={**after.memory, "calls": Given("calls")}) if "calls" in fields else after
        return {
            "place": fields.place,
            "when": self._when(route),
            "ensures": read_clauses(fields, "ensures", after),
            "calls": read_calls(fields, self.vocabulary(BEFORE_CALL)),
            "actors": fields.texts("actor"),
            "requirements": requirements_of(fields),
            "statuses": fields.statuses("status"),
            "succeeds": read_succeeds(fields, route.template.variables if route else ()),
            "may_refuse": fields.statuses("may_refuse"),
            "idempotency_key": read_idempotency_key(fields, route.template.variables if route else ()),
            "reentrant": fields.flag("reentrant"),
            "bind": self._bind(route),
            "touches": self._touches(),
            "within": fields.seconds("within") or 0.0,
            "latency": fields.seconds("latency"),
            "mode": fields.choice("mode", MODES),
            "example": self._example(),
        }

    def _example(self) -> Value:
        """One, or a list of several."""
        listed = [Fields(self.builder, tree, "`example`", EXAMPLE_KEYS) for tree in self.fields.items("example")]
        examples = [fields.tree.data() for fields in listed]
        return examples if len(examples) > 1 else next(filter(None, examples), None)

    def _when(self, route: Route | None) -> Expression | None:
        snippet = self.fields.snippet("when")
        if snippet is None:
            return None
        in_route = route.template.variables if route else ()
        vocabulary = replace(self.builder.vocabulary(OF_REQUEST, (), no_states), variables=in_route)
        condition = self.builder.condition(snippet, vocabulary)
        if condition.resources:
            hint = "test the request here, and the state in `requires` or `guard`"
            self.fields.diagnostics.error("expression", "`when` cannot read a resource", snippet.place, hint)
        return condition

    def _touches(self) -> tuple[str, ...]:
        names = [*self.builder.named, *self.builder.machine_names]
        for snippet in self.fields.snippets("touches"):
            if snippet.text not in names:
                hint = suggest(snippet.text, names, "name a resource or a machine of this contract")
                message = f"unknown resource or machine `{snippet.text}`"
                self.fields.diagnostics.error("bad-value", message, snippet.place, hint)
        return self.fields.texts("touches")

    def _bind(self, route: Route | None) -> dict[str, Expression]:
        in_path = route.template.variables if route else ()
        bind = {}
        for key, tree in self.bound:
            if key.text in in_path:
                self.fields.diagnostics.error("bind", f"`{key.text}` is in the path already", key.place, "remove it")
            if snippet := scalar(self.builder, tree, f"`{key.text}`"):
                vocabulary = replace(self.vocabulary(BINDING), variables=in_path, memory={})
                bind[key.text] = self.builder.expression(snippet, vocabulary)
        return bind
