"""Carry out a legal call: change the mock's state as the contract promises, and make up the reply."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from decimal import Decimal

from monitor.analysis.observed import observed, with_request
from monitor.analysis.samples import sample
from monitor.analysis.world import Leaf, World, body_of, leaves
from monitor.engine.context import Context
from monitor.engine.messages.forms import parse_query
from monitor.engine.questions.instance import Variables
from monitor.engine.questions.repeat import fired_transitions
from monitor.engine.questions.success import success_status
from monitor.formats.examples import fresh_word, with_fresh_word
from monitor.language.evaluator import compile_test
from monitor.language.expression import Resources, distinct
from monitor.language.nodes import Given, Literal, Node, Operator, all_of
from monitor.language.resource import Resource
from monitor.language.scope import Scope
from monitor.language.unknown import Unknown
from monitor.language.values import Form, Text, Value
from monitor.mock.addresses import Address
from monitor.mock.change import Change, Unsatisfiable
from monitor.mock.materials import Materials
from monitor.mock.partners import calls_for
from monitor.mock.state import MockInstance, MockReply, MockState, OutgoingCall, header_texts
from monitor.model.rules import Route, Rule
from monitor.model.steps import Step

Steps = Mapping[MockInstance, Step]
"""One outcome of a call: the step that each of its instances takes."""

MAX_LISTED = 100
_WITHOUT_BODY = (204, 304)
_WHOLE_NUMBER = re.compile(r"0|[1-9][0-9]{0,14}").fullmatch
_ACTOR = Leaf(Given("actor"))
_STATUS = Leaf(Given("response.status"))
_BODY = Leaf(Given("response.body"))


class LegalCall:
    """A call that the engine has admitted. Making one gives a name to whatever the call creates."""

    def __init__(self, context: Context, state: MockState, materials: Materials, stored: MockReply | None) -> None:
        """`stored` is the resource that the call reads, if it reads one."""
        self._context = context
        self._state = state
        self._materials = materials
        self._stored = stored
        self._endpoint = endpoint = context.endpoint
        self._call = context.exchange.call
        self._address = state.address(f"{self._call.path}?{self._call.query}")
        self._sent = _as_stored(self._call.message.body)
        schema = materials.descriptions.reply_schema(endpoint.route, success_status(endpoint, endpoint.rules))
        self._names = materials.namer.name_what_is_new(context, schema)
        context.bind(Variables(self._names.variables))
        self._subject = self._find_subject()

    def perform(self, outcomes: list[Steps]) -> MockReply:
        """Takes the first that keeps every promise, and best one that the example shows. Raises Unsatisfiable."""
        example = self._example_reply([rule for steps in outcomes for rule in self._rules(steps)])
        as_shown = list(self._promises_of_example(example))
        attempts = [(steps, promises) for promises in ([as_shown, []] if as_shown else [[]]) for steps in outcomes]
        complaints = []
        for steps, promises in attempts:
            try:
                return self._perform(steps, example, promises)
            except Unsatisfiable as complaint:
                complaints.append(complaint)
        raise complaints[-len(outcomes)]

    def _perform(self, steps: Steps, example: Value, further_promises: list[Node]) -> MockReply:
        rules = self._rules(steps)
        status = success_status(self._endpoint, rules)
        calls = tuple(self._calls_to_partners(steps))
        change = self._promised_change(steps)
        change.promises += further_promises
        if self._subject:
            given = _merged(self._sent, _selected(self._subject, example))
            change.given_fields = {body_of(self._subject, old=False)._replace(path=(name,)) for name in given}
        world = change.make(self._draft(status, example), lambda resource: self._likely_body(resource, example))
        world = self._with_listing(world, change.promises)
        return replace(self._reply(world.scope(), status), calls=calls)

    def _rules(self, steps: Steps) -> list[Rule]:
        return [*(arc.transition for step in steps.values() for arc in step.arcs), *self._endpoint.operations]

    def _promised_change(self, steps: Steps) -> Change:
        change = Change(self._endpoint.contract, self._state, self._context.variables, self._context.before.now)
        for instance, step in steps.items():
            change.take(instance, step, self._materials.rng)
        for operation in self._endpoint.operations:
            change.promises += [clause.expression.node for clause in operation.ensures]
        successes = self._endpoint.success_conditions
        change.promises += [successes[rule].node for rule in self._rules(steps) if rule in successes]
        return change

    def _calls_to_partners(self, steps: Steps) -> Iterator[OutgoingCall]:
        fired = fired_transitions(arc for step in steps.values() for arc in step.arcs)
        for expectation in filter(None, (rule.calls for rule in (*fired, *self._endpoint.operations))):
            resources = distinct(expression.resources for expression in expectation.expressions)
            before = observed(self._probe(resources), self._endpoint.contract.memory_names, resources)
            yield from calls_for(expectation, self._with_request(before))

    # Where the search starts

    def _probe(self, resources: Resources) -> Scope:
        return self._state.drive(self._context.observer.probe(resources), self._context.began)

    def _with_request(self, world: World) -> World:
        message, actor = self._call.message, self._context.exchange.given("actor")
        body = None if isinstance(message.body, Unknown) else message.body
        world = with_request(world, body, parse_query(self._call.query), message.headers, None)
        return world if isinstance(actor, Unknown) else world.having(_ACTOR, actor)

    def _draft(self, status: int, example: Value) -> World:
        """The request, and a first reply."""
        schema = self._materials.descriptions.reply_schema(self._endpoint.route, status)
        body = self._stored.body if self._stored else _overlaid(sample(schema), example)
        world = self._with_request(World()).having(_STATUS, status).having(_BODY, body)
        for leaf, new_id in self._names.in_reply.items():
            if str(leaf.read(world.scope())) != str(new_id) or example is None:  # or the example has chosen its type
                world = world.having(leaf, new_id)
        return world

    def _example_reply(self, rules: list[Rule]) -> Value:
        templates = self._materials.replies
        template = next((templates[rule] for rule in self._endpoint.rules if rule in rules and rule in templates), None)
        if template is None:
            return None
        before = self._probe(distinct(expression.resources for expression in template.expressions.values()))
        return template.fill(with_fresh_word(before, fresh_word()))

    def _promises_of_example(self, example: Value) -> Iterator[Node]:
        """Where the example has a field by which states are told apart, it says which state the call leads to."""
        if self._subject is None:
            return
        whole = body_of(self._subject, old=False)
        shown = World().having(whole, _selected(self._subject, example)).scope()
        states = (state for binding in self._endpoint.machine_bindings for state in binding.machine.states)
        for leaf in dict.fromkeys(leaves(all_of(state.invariant.node for state in states))):
            if leaf.root == whole.root and isinstance(value := leaf.read(shown), str | int):
                yield Operator("==", args=(leaf.node, Literal(value)))

    def _find_subject(self) -> Resource | None:
        """What the call has created, or else the resource at its path, or else the first that it makes promises of."""
        promised = distinct(clause.expression.resources for rule in self._endpoint.rules for clause in rule.ensures)
        of_machines = distinct(binding.machine.state_resources for binding in self._endpoint.machine_bindings)
        candidates = [each for each in (*of_machines, *promised) if self._address_of(each)]
        written = (each for each in candidates if self._address_of(each) == self._written_address)
        return next(written, next(iter(candidates), None))

    @property
    def _written_address(self) -> Address:
        location = self._names.headers.get("location")
        return self._state.address(location) if location else self._address

    def _address_of(self, resource: Resource) -> Address | None:
        if resource.is_computed or not self._context.names(resource.template.variables):
            return None
        return self._state.address(resource.template.expand(self._context.variables))

    def _likely_body(self, resource: Resource, example: Value) -> Value:
        """A new resource starts from its schema. The one that is written to also takes the fields that were sent."""
        address = self._address_of(resource)
        if address is None:
            return None
        earlier = self._state.resources.get(address)
        is_written = self._endpoint.is_write and address in (self._address, self._written_address)
        shown = _selected(resource, example) if resource is self._subject and self._endpoint.is_write else None
        if earlier and shown is None and not (is_written and isinstance(self._sent, dict)):
            return None
        schema = self._materials.descriptions.reply_schema(Route("GET", resource.template), 200)
        base = _selected(resource, earlier.body if earlier else sample(schema))
        return _overlaid(_merged(base, self._sent, self._names.fields) if is_written else _merged(base), shown)

    # The reply

    def _with_listing(self, world: World, promises: list[Node]) -> World:
        """An empty list in the reply becomes as many of the things below the path as the promises allow."""
        holds = compile_test(all_of(promises))
        items = self._state.children(self._address)[:MAX_LISTED]
        empty_lists = [leaf for leaf, value in world.values.items() if leaf.root == _BODY.root and value == []]
        for leaf in empty_lists:
            for count in range(len(items), 0, -1):
                trial = world.having(leaf, items[:count])
                if holds(trial.scope()) is True:
                    world = trial
                    break
        return world

    def _reply(self, scope: Scope, usual_status: int) -> MockReply:
        headers = self._names.headers | header_texts(scope.given("response.headers"))
        promised = scope.given("response.status")  # `ensures` may have asked for another one
        status = int(promised) if isinstance(promised, int | Decimal | str) else usual_status
        if status in _WITHOUT_BODY:
            return MockReply(None, headers, status)
        return MockReply(self._reply_body(scope, status), headers, status)

    def _reply_body(self, scope: Scope, status: int) -> Value:
        """It also shows the resource that the call acted on, as far as a schema has room for that."""
        body = _BODY.read(scope)
        if body is None:
            body = {}
        subject = self._state.resources.get(self._written_address)
        if subject is None and self._subject and (address := self._address_of(self._subject)):
            subject = self._state.resources.get(address)
        if subject is None or not isinstance(subject.body, dict) or not isinstance(body, dict):
            return body
        schema = self._materials.descriptions.reply_schema(self._endpoint.route, status)
        if schema is None:
            return body if self._endpoint.interfaces else _overlaid(subject.body, body)
        # A field that still has its sample value was not chosen to keep a promise.
        sampled = _merged(sample(schema))
        chosen = {name: value for name, value in body.items() if name not in sampled or value != sampled[name]}
        shown = {name: value for name, value in subject.body.items() if name in schema.properties}
        return body | shown | chosen


def _as_stored(body: Value | Unknown) -> Value:
    """A form has only text, where a service would keep numbers and maps."""
    if isinstance(body, Unknown):
        return None
    if not isinstance(body, dict):
        return body
    fields = (
        {name: value for name, value in body.items() if "[" not in name} | body.nested
        if isinstance(body, Form)
        else body
    )
    return {name: int(v) if isinstance(v, Text) and _WHOLE_NUMBER(v) else v for name, v in fields.items()}


def _selected(resource: Resource, body: Value) -> Value:
    for name in resource.select:
        body = body.get(name) if isinstance(body, dict) else None
    return body


def _merged(*bodies: Value) -> dict[str, Value]:
    """The fields of those that are maps. A later one wins."""
    fields: dict[str, Value] = {}
    for body in bodies:
        if isinstance(body, dict):
            fields |= body
    return fields


def _overlaid(base: Value, top: Value) -> Value:
    """Maps are merged at every depth."""
    if isinstance(base, dict) and isinstance(top, dict):
        return base | {name: _overlaid(base.get(name), value) for name, value in top.items()}
    return base if top is None else top
