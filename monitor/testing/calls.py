"""Make up the request for a rule: start from its example or schema, and vary that until a condition holds."""

import random
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

from monitor.analysis.observed import observed, with_request
from monitor.analysis.samples import sample
from monitor.analysis.search import variations
from monitor.analysis.world import Leaf, World, leaf_of
from monitor.formats.examples import Example, Template, examples_of, with_fresh_word
from monitor.language.expression import Expression, Resources, distinct
from monitor.language.functions import to_string
from monitor.language.nodes import Given, Node, Variable, all_of
from monitor.language.paths import Segments, Slot
from monitor.language.scope import Scope
from monitor.language.values import Evaluated, Value
from monitor.model import conditions
from monitor.model.contract import Contract, HeaderActors
from monitor.model.interface import Interface, Schema, json_schema_of
from monitor.model.rules import Rule
from monitor.testing.bodies import sample_body
from monitor.testing.guesses import is_at_stated_bound, lacks_compared_field, with_guesses
from monitor.testing.names import FreshNames
from monitor.testing.settings import Credentials, Settings
from monitor.testing.subjects import route_of

MAX_PAYLOADS = 7
_UNSHUFFLED = 2
"""The search finds the edges of comparisons first, and every seed should try those."""
_BODY = Leaf(Given("request.body"))


@dataclass(frozen=True)
class Payload:
    """The parts of a request that a test may vary."""

    body: Value
    query: dict[str, str]
    headers: dict[str, str]
    path: Mapping[str, str] = field(default_factory=dict)
    """The values that the example gives to variables."""
    is_at_bound: bool = False
    """Whether it has the largest or smallest value that the guard allows."""
    is_malformed: bool = False

    def naming(self, rule: Rule, ids: Mapping[str, Value]) -> "Payload":
        """With the ids of another instance where `bind` reads them."""
        world = _with_ids(with_request(World(), self.body, self.query, self.headers, None), rule, ids)
        return _payload(rule, self.path, world)


class CallMaker:
    """Chooses the role and the payload for a call."""

    def __init__(self, contract: Contract, settings: Settings, names: FreshNames) -> None:
        """Raises ContractError for a faulty example."""
        self.contract = contract
        self.rng = random.Random(settings.seed)
        self.credentials = {**_role_headers(contract), **settings.credentials}
        self.examples = examples_of(contract, settings.fixtures)
        self._names = names
        self._memory_names = contract.memory_names
        self._interfaces = {rule.route.shape: rule.interface for rule in contract.interfaces if rule.route}
        self._expressions = {rule: _expressions_in(examples) for rule, examples in self.examples.items()}

    def interface_of(self, rule: Rule) -> Interface | None:
        return self._interfaces.get(route_of(rule).shape)

    def resources(self, rule: Rule) -> Resources:
        """What must be probed to make up its request."""
        return distinct([self.resources_in_examples(rule), *(clause.expression.resources for clause in rule.requires)])

    def resources_in_examples(self, rule: Rule) -> Resources:
        return distinct(expression.resources for expression in self._expressions[rule])

    def variables_in_examples(self, rule: Rule) -> list[str]:
        return sorted({name for expression in self._expressions[rule] for name in expression.variables})

    def example_has_gap(self, rule: Rule, seen: Scope) -> bool:
        return all(example.request.has_gap(seen) for example in self.examples[rule])

    def role_for(self, rule: Rule) -> str | None:
        return next((role for role in rule.actors or self.credentials if role in self.credentials), None)

    # Names

    def example_names(self, rule: Rule, variable: str) -> bool:
        """Whether the example has a way to come by this variable. A plain value in a body would name one instance."""
        example, leaf = self.examples[rule][0], _key_fields(rule).get(variable)
        written = _written_at(example, leaf) if leaf else None
        return variable in example.path or (isinstance(written, str) and "${" in written)

    def new_name(self, rule: Rule, variable: str) -> str | int:
        """It fits the pattern in the path, the variable's schema, and the type that it has in the example."""
        slots = (part for part in route_of(rule).template.path if isinstance(part, Slot) and part.name == variable)
        pattern = next((slot.pattern for slot in slots), None)
        schema, leaf = self._schema_of(rule, variable), _key_fields(rule).get(variable)
        usual = _written_at(self.examples[rule][0], leaf) if leaf else None
        return self._names.name(schema, pattern, is_number=int in (type(usual), type(sample(schema))))

    def _schema_of(self, rule: Rule, variable: str) -> Schema | None:
        interface, leaf = self.interface_of(rule), _key_fields(rule).get(variable)
        if interface is None:
            return None
        if leaf and leaf.root == _BODY.root:
            schema = json_schema_of(interface.content)
            return schema.at(leaf.path) if schema else None
        wanted = leaf.path[0] if leaf and leaf.path else variable
        return next((each.schema for each in interface.parameters if wanted in (each.name, each.variable)), None)

    # Payloads

    def payloads(
        self, rule: Rule, wanted: Node, seen: Scope, role: str | None, ids: Mapping[str, Value]
    ) -> list[Payload]:
        """Each makes `wanted` true, as the evaluator confirms. The examples come first, if they do."""
        wanted = all_of([conditions.selects(rule), wanted])
        may_vary = partial(_may_vary, _key_fields(rule).values())
        plain, varied = [], []
        for example in self.examples[rule]:
            start, path = self._start(rule, example, wanted, seen, role)
            worlds = variations(_with_ids(start, rule, ids), wanted, may_vary)
            found = [_payload(rule, path, world) for world in worlds]
            plain += found[:1]
            varied += found[1:]
        unique = {repr(payload): payload for payload in plain + varied}
        payloads = list(unique.values())[: MAX_PAYLOADS + len(plain) - 1]
        first, rest = payloads[: len(plain) + _UNSHUFFLED], payloads[len(plain) + _UNSHUFFLED :]
        self.rng.shuffle(rest)
        return first + rest

    def example_request(self, rule: Rule, seen: Scope) -> Scope:
        return self._start(rule, self.examples[rule][0], conditions.selects(rule), seen, None)[0].scope()

    def _start(
        self, rule: Rule, example: Example, wanted: Node, seen: Scope, role: str | None
    ) -> tuple[World, dict[str, str]]:
        """The example, with samples for what the schema requires and the example leaves out."""
        seen = with_fresh_word(seen, self._names.word())
        path = _path_values(example, seen)
        seen = seen.with_variables({**seen.variables, **path})
        given, interface = fields_of(example.request.fill(seen)), self.interface_of(rule)
        sampled, content_type = sample_body(interface.content if interface else {})
        body = given.get("body", sampled)
        has_body = body is not None
        if not has_body and any("request.body" in clause.expression.givens for clause in rule.clauses):
            body = {}  # a call that lacks a field is still a well-formed one
        query = _required_parameters(interface, "query") | fields_of(given.get("query"))
        headers = _required_parameters(interface, "header") | ({"content-type": content_type} if content_type else {})
        headers |= fields_of(given.get("headers"))
        world = with_request(observed(seen, self._memory_names, self.resources(rule)), body, query, headers, role)
        return with_guesses(world, rule, wanted, has_body), path


def fields_of(value: Evaluated) -> dict[str, Value]:
    return value if isinstance(value, dict) else {}


def as_variable(value: Value) -> str:
    """Its slashes stay slashes, where the path's pattern allows them."""
    return Segments.of(to_string(value).split("/"))


def _role_headers(contract: Contract) -> Credentials:
    """Where a plain header names the actor, no credential needs to be given."""
    actors = contract.actors
    if not isinstance(actors, HeaderActors):
        return {}
    return {role: {actors.header: role} for rule in contract.rules() for role in rule.actors}


def _expressions_in(examples: list[Example]) -> list[Expression]:
    templates: list[Template] = [each for example in examples for each in (example.request, *example.path.values())]
    return [expression for template in templates for expression in template.expressions.values()]


def _path_values(example: Example, seen: Scope) -> dict[str, str]:
    """A variable that has a value keeps it, unless the example reads another from the service's state."""
    values = {}
    for name, template in example.path.items():
        reads_state = any(expression.resources for expression in template.expressions.values())
        value = template.fill(seen) if reads_state or name not in seen.variables else None
        if not isinstance(value, list | dict | None):
            values[name] = as_variable(value)
    return values


def _written_at(example: Example, leaf: Leaf) -> Value:
    value = example.written.get(leaf.given.removeprefix("request."))
    for step in leaf.path:
        value = fields_of(value).get(step)
    return value


def _required_parameters(interface: Interface | None, location: str) -> dict[str, Value]:
    if interface is None:
        return {}
    required = [each for each in interface.parameters if each.required and each.location == location]
    values = {parameter.name: sample(parameter.schema or Schema(True, {})) for parameter in required}
    return {name: next(iter(value), "sample") if isinstance(value, list) else value for name, value in values.items()}


def _key_fields(rule: Rule) -> dict[str, Leaf]:
    """By variable, the field of the request from which `bind` reads it."""
    found = {name: leaf_of(source.node, False) for name, source in rule.bindings.items()}
    return {name: leaf for name, leaf in found.items() if leaf and leaf.given.startswith("request")}


def _with_ids(world: World, rule: Rule, ids: Mapping[str, Value]) -> World:
    for name, leaf in _key_fields(rule).items():
        if name in ids:
            world = world.having(leaf, ids[name])
        elif not isinstance(value := leaf.read(world.scope()), list | dict | None):
            world = world.having(Leaf(Variable(name)), value)
    return world


def _may_vary(key_fields: Iterable[Leaf], leaf: Leaf) -> bool:
    """What names an instance is never made up."""
    holds_key = any(key.root == leaf.root and key.path[: len(leaf.path)] == leaf.path for key in key_fields)
    return leaf.given.startswith("request") and not holds_key


def _payload(rule: Rule, path: Mapping[str, str], world: World) -> Payload:
    scope = world.scope()
    query, headers = _as_texts(scope.given("request.query")), _as_texts(scope.given("request.headers"))
    return Payload(
        _BODY.read(scope), query, headers, path, is_at_stated_bound(rule, scope), lacks_compared_field(rule, scope)
    )


def _as_texts(fields: Evaluated) -> dict[str, str]:
    return {name: to_string(value) for name, value in fields_of(fields).items()}
