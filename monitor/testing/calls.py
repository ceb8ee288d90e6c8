"""Make up the request for a rule: start from its example or schema, and vary that until a condition holds."""

import random
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from monitor.analysis.samples import Template, observed, sample, with_request
from monitor.analysis.search import variations
from monitor.analysis.world import Leaf, World, leaf_of
from monitor.formats.builder import BEFORE_CALL, Builder, no_states
from monitor.language.expression import Resources, distinct
from monitor.language.functions import to_string
from monitor.language.nodes import Given, Memory, Node, all_of
from monitor.language.scope import Scope
from monitor.language.values import Evaluated, Value
from monitor.model import conditions
from monitor.model.contract import Contract, HeaderActors
from monitor.model.diagnostics import Diagnostics
from monitor.model.interface import Interface, json_schema_of
from monitor.model.rules import Rule

Credentials = Mapping[str, Mapping[str, str]]
"""By actor, the headers that identify it."""

MAX_PAYLOADS = 7
_UNSHUFFLED = 3
"""The search finds the example and the edges of comparisons first, and every seed should try those."""
_BODY = Leaf(Given("request.body"))


@dataclass(frozen=True)
class Payload:
    """The parts of a request that a test may vary."""

    body: Value
    query: dict[str, str]
    headers: dict[str, str]


class CallMaker:
    """Chooses the role and the payload for a call."""

    def __init__(self, contract: Contract, credentials: Credentials, rng: random.Random) -> None:
        """Raises ContractError for a faulty example."""
        self.contract = contract
        self.rng = rng
        self.credentials = {**_role_headers(contract), **credentials}
        self._memory_names = contract.memory_names
        self._interfaces = {rule.route.shape: rule.interface for rule in contract.interfaces if rule.route}
        self._examples = _compile_examples(contract)

    def interface_of(self, rule: Rule) -> Interface | None:
        return self._interfaces.get(rule.route.shape) if rule.route else None

    def resources(self, rule: Rule) -> Resources:
        """What must be probed to make up its request."""
        expressions = [*self._examples[rule].expressions.values(), *(clause.expression for clause in rule.requires)]
        return distinct(expression.resources for expression in expressions)

    def role_for(self, rule: Rule) -> str | None:
        return next((role for role in rule.actors or self.credentials if role in self.credentials), None)

    def payloads(self, rule: Rule, wanted: Node, seen: Scope, role: str | None) -> list[Payload]:
        """Each makes `wanted` true, as the evaluator confirms. The example comes first, if it does."""
        key_fields = _key_fields(rule)
        wanted = all_of([conditions.selects(rule), wanted])
        start = _with_instance_named(self._example_request(rule, seen, role), key_fields, seen.variables)
        worlds = variations(start, wanted, partial(_may_vary, key_fields.values()))
        unique = {repr(payload): payload for payload in map(_payload, worlds)}
        found = list(unique.values())[:MAX_PAYLOADS]
        first, rest = found[:_UNSHUFFLED], found[_UNSHUFFLED:]
        self.rng.shuffle(rest)
        return first + rest

    def _example_request(self, rule: Rule, seen: Scope, role: str | None) -> World:
        """The rule's example, with samples for what the schema requires and the example leaves out."""
        example = fields_of(self._examples[rule].fill(seen))
        interface = self.interface_of(rule)
        sample_body = sample(json_schema_of(interface.content)) if interface else None
        body = example.get("body", sample_body)
        if body is None and any("request.body" in clause.expression.givens for clause in rule.clauses):
            body = {}  # a call that lacks a field is still a well-formed one
        query = _required_parameters(interface, "query") | fields_of(example.get("query"))
        headers = _required_parameters(interface, "header") | fields_of(example.get("headers"))
        return with_request(observed(seen, self._memory_names), body, query, headers, role)


def fields_of(value: Evaluated) -> dict[str, Value]:
    """For the parts of a request that must be maps, if they are given at all."""
    if not value:
        return {}
    if not isinstance(value, dict):
        raise TypeError("a request's query and headers must be maps")
    return value


def _role_headers(contract: Contract) -> Credentials:
    """Where a plain header names the actor, no credential needs to be given."""
    actors = contract.actors
    if not isinstance(actors, HeaderActors):
        return {}
    return {role: {actors.header: role} for rule in contract.rules() for role in rule.actors}


def _compile_examples(contract: Contract) -> dict[Rule, Template]:
    builder = Builder(replace(contract, resources={}), Diagnostics())
    for resource in contract.resources.values():
        builder.declare(resource)
    memory = {name: Memory(slot, name) for slot, name in contract.memory_names.items() if name.isidentifier()}
    examples = {}
    for rule in contract.rules():
        if rule.route:
            vocabulary = builder.vocabulary(BEFORE_CALL, rule.route.template.variables, no_states)
            examples[rule] = Template(rule.example or {}, replace(vocabulary, memory=memory), rule.place)
    return examples


def _required_parameters(interface: Interface | None, location: str) -> dict[str, Value]:
    if interface is None:
        return {}
    required = [each for each in interface.parameters if each.required and each.location == location]
    return {parameter.name: sample(parameter.schema) for parameter in required}


def _key_fields(rule: Rule) -> dict[str, Leaf]:
    """By variable, the field from which `bind` reads it."""
    fields = {}
    for name, source in rule.bindings.items():
        if leaf := leaf_of(source.node, False):
            fields[name] = leaf
    return fields


def _with_instance_named(world: World, key_fields: Mapping[str, Leaf], variables: Mapping[str, str]) -> World:
    for name, leaf in key_fields.items():
        if name in variables and leaf.given.startswith("request"):
            text = str(variables[name])
            is_number = text.isascii() and text.isdigit() and not text.startswith("0")
            world = world.having(leaf, int(text) if is_number else text)
    return world


def _may_vary(key_fields: Iterable[Leaf], leaf: Leaf) -> bool:
    """What names an instance is never made up, so that no call can land on someone else's."""
    holds_key = any(key.root == leaf.root and key.path[: len(leaf.path)] == leaf.path for key in key_fields)
    return leaf.given.startswith("request") and not holds_key


def _payload(world: World) -> Payload:
    scope = world.scope()
    return Payload(
        _BODY.read(scope), _as_texts(scope.given("request.query")), _as_texts(scope.given("request.headers"))
    )


def _as_texts(fields: Evaluated) -> dict[str, str]:
    return {name: to_string(value) for name, value in fields_of(fields).items()}
