"""Carry out a legal call: change the mock's state as the contract promises, and make up the reply."""

import random
from collections.abc import Mapping
from decimal import Decimal
from functools import partial

from monitor.analysis.samples import sample, with_request
from monitor.analysis.world import Leaf, World
from monitor.engine.context import Context
from monitor.engine.messages.forms import parse_query
from monitor.engine.questions.instance import Variables
from monitor.engine.questions.success import success_status
from monitor.language.evaluator import compile_test
from monitor.language.nodes import Given, Node, all_of
from monitor.language.resource import Resource
from monitor.language.scope import Scope
from monitor.language.unknown import Unknown
from monitor.language.values import Value
from monitor.mock.change import Change
from monitor.mock.naming import Namer, Names
from monitor.mock.state import MockInstance, MockReply, MockState, Path, header_texts, path_of
from monitor.model.contract import Contract
from monitor.model.interface import json_schema_of
from monitor.model.rules import Route, Rule
from monitor.model.steps import Step

MAX_LISTED = 100
_WITHOUT_BODY = (204, 304)
_ACTOR = Leaf(Given("actor"))
_STATUS = Leaf(Given("response.status"))
_BODY = Leaf(Given("response.body"))


class LegalCall:
    """A call that the engine has admitted, with the step that each of its instances is to take."""

    def __init__(self, context: Context, state: MockState, steps: Mapping[MockInstance, Step]) -> None:
        self._context = context
        self._state = state
        self._steps = steps
        self._endpoint = context.endpoint
        self._contract = context.endpoint.contract
        self._call = context.exchange.call
        self._path = path_of(self._call.path)
        body = self._call.message.body
        self._sent = None if isinstance(body, Unknown) else body
        transitions = [arc.transition for step in steps.values() for arc in step.arcs]
        self._rules: list[Rule] = [*transitions, *self._endpoint.operations]
        self._status = success_status(self._endpoint, self._rules)

    def perform(self, stored: MockReply | None, namer: Namer, rng: random.Random) -> MockReply:
        """`stored` is the resource that the call reads, if it reads one. Raises Unsatisfiable."""
        names = namer.name_what_is_new(self._context, self._rules, self._draft(stored))
        self._context.bind(Variables(names.variables))
        change = self._promised_change(rng)
        world = change.make(names.world, partial(self._likely_body, names))
        world = self._with_listing(world, change.promises)
        return self._reply(world.scope(), names)

    def _draft(self, stored: MockReply | None) -> World:
        """The request, and the reply from which the search starts."""
        call = self._call
        world = with_request(World(), self._sent, parse_query(call.query), call.message.headers, None)
        actor = self._context.exchange.given("actor")
        if not isinstance(actor, Unknown):
            world = world.having(_ACTOR, actor)
        body = stored.body if stored else _sample_body(self._contract, self._endpoint.route, self._status)
        return world.having(_STATUS, self._status).having(_BODY, body)

    def _promised_change(self, rng: random.Random) -> Change:
        change = Change(self._contract, self._state, self._context.variables, self._context.before.now)
        for instance, step in self._steps.items():
            change.take(instance, step, rng)
        for operation in self._endpoint.operations:
            change.promises += [clause.expression.node for clause in operation.ensures]
        return change

    def _subject_path(self, names: Names) -> Path:
        """Of the resource that the call has created, or else of the one that it names."""
        return path_of(names.headers.get("location", self._call.path))

    def _likely_body(self, names: Names, resource: Resource) -> Value:
        """A new resource starts from its schema. The one that is written to also takes the fields that were sent."""
        if resource.is_computed:
            return None
        path = path_of(resource.template.expand(self._context.variables))
        is_written = self._endpoint.is_write and path in (self._path, self._subject_path(names))
        earlier = self._state.resources.get(path)
        if earlier is None:
            base = _sample_body(self._contract, Route("GET", resource.template), 200)
        elif is_written and isinstance(self._sent, dict):
            base = earlier.body
        else:
            return None
        if is_written:
            return _merged(base, self._sent, names.fields)
        return _merged(base)

    def _with_listing(self, world: World, promises: list[Node]) -> World:
        """An empty list in the reply becomes as many of the things below the path as the promises allow."""
        holds = compile_test(all_of(promises))
        items = self._state.children(self._path)[:MAX_LISTED]
        empty_lists = [leaf for leaf, value in world.values.items() if leaf.root == _BODY.root and value == []]
        for leaf in empty_lists:
            for count in range(len(items), 0, -1):
                trial = world.having(leaf, items[:count])
                if holds(trial.scope()) is True:
                    world = trial
                    break
        return world

    def _reply(self, scope: Scope, names: Names) -> MockReply:
        headers = names.headers | header_texts(scope.given("response.headers"))
        promised = scope.given("response.status")  # `ensures` may have asked for another one
        status = int(promised) if isinstance(promised, int | Decimal | str) else self._status
        if status in _WITHOUT_BODY:
            return MockReply(None, headers, status)
        return MockReply(self._reply_body(scope, names), headers, status)

    def _reply_body(self, scope: Scope, names: Names) -> Value:
        """Where no schema describes the reply, it also shows the resource that the call acted on."""
        body = _BODY.read(scope)
        if body is None:
            body = {}
        subject = self._state.resources.get(self._subject_path(names))
        if subject is None or self._endpoint.interfaces:
            return body
        if isinstance(subject.body, dict) and isinstance(body, dict):
            return subject.body | body
        return body


def _sample_body(contract: Contract, route: Route, status: int) -> Value:
    for rule in contract.interfaces:
        if rule.route and rule.interface and rule.route.shape == route.shape:
            replies = rule.interface.replies
            reply = replies.get(str(status)) or replies.get("2XX")
            return sample(json_schema_of(reply.content)) if reply else None
    return None


def _merged(*bodies: Value) -> dict[str, Value]:
    """The fields of those that are maps. A later one wins."""
    fields: dict[str, Value] = {}
    for body in bodies:
        if isinstance(body, dict):
            fields |= body
    return fields
