"""Answer calls as the contract says that a service would."""

import random
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import islice, product

from monitor.engine.checks.links import next_calls
from monitor.engine.context import Context
from monitor.engine.judgement import Judgement
from monitor.engine.messages.exchange import Call
from monitor.engine.messages.forms import parse_query
from monitor.engine.questions.repeat import IdempotencyKey
from monitor.engine.questions.rule import RouteTable
from monitor.engine.questions.scope import hashed_scope, scope_values
from monitor.engine.settings import Settings
from monitor.engine.tracking.records import Entry, Record
from monitor.language.unknown import Unknown
from monitor.language.values import Value
from monitor.mock import refusals
from monitor.mock.addresses import Addresses
from monitor.mock.change import Unsatisfiable
from monitor.mock.described import as_described
from monitor.mock.internal import InternalTransitions
from monitor.mock.legal_call import LegalCall, Steps
from monitor.mock.materials import Materials
from monitor.mock.state import MockInstance, MockReply, MockState
from monitor.model.checks import Mode, Policy
from monitor.model.contract import Contract
from monitor.model.derivation import derive
from monitor.model.endpoint import Endpoint
from monitor.model.entities import MachineBinding
from monitor.model.routing import Target
from monitor.model.rules import READ_METHODS
from monitor.model.steps import steps

MAX_OUTCOMES = 16
_Instances = Mapping[MachineBinding, MockInstance]


class Mock:
    """A service that keeps a contract. It refuses what a blocking monitor would, and carries out the rest."""

    def __init__(
        self, contract: Contract, now: Callable[[], float], seed: int, complain: Callable[[str], None]
    ) -> None:
        """Raises ContractError for a faulty example."""
        self.contract = contract
        self.complain = complain
        self._now = now
        self._rng = random.Random(seed)
        self._routes = RouteTable(derive(contract, Policy(Mode.BLOCK)).endpoints)
        self._addresses = Addresses(contract)
        self._materials = Materials(contract, self._rng)
        self._states: dict[str, MockState] = {}
        """By scope."""
        self._replies: dict[IdempotencyKey, MockReply] = {}

    def answer(self, call: Call) -> MockReply:
        state, now = self._state_for(call), self._now()
        address = state.address(f"{call.path}?{call.query}")
        internal_transitions = InternalTransitions(self.contract, state, self._rng, self.complain)
        for instance in state.instances_named_by({*address.path, *_values_in(call)}):
            internal_transitions.catch_up(instance, now)
        stored = state.resources.get(address) if call.method in ("GET", "HEAD") else None
        candidates = self._routes.match(call.method, Target.of(call.path, call.query))
        for selection in self._routes.select(candidates, call):
            if selection.endpoint.rules or selection.endpoint.interfaces:
                judgement = Judgement(selection, call, Settings(clock_skew=0), now)
                reply = self._answer_once(judgement, state, stored)
                return as_described(reply, next((each.interface for each in selection.endpoint.interfaces), None))
        return stored or self._answer_unlisted(call, state)

    def _state_for(self, call: Call) -> MockState:
        values = scope_values(self.contract, call)
        scope = "" if isinstance(values, Unknown) else hashed_scope(values)
        if scope not in self._states:
            self._states[scope] = MockState(self._now, self._addresses)
        return self._states[scope]

    def _answer_unlisted(self, call: Call, state: MockState) -> MockReply:
        """A contract seldom lists every call of an API whose ids travel in bodies, and a client needs them all."""
        is_write = call.method not in READ_METHODS
        if is_write and not self.contract.interfaces and state.has_id_in_query(_values_in(call)):
            return MockReply({})
        return refusals.not_found(self.contract)

    def _answer_once(self, judgement: Judgement, state: MockState, stored: MockReply | None) -> MockReply:
        """A call whose idempotency key has succeeded before gets the same reply, and changes nothing."""
        key = judgement.context.idempotency_key
        if key and key in self._replies:
            return self._replies[key]
        reply = self._answer_by_contract(judgement, state, stored)
        if key and reply.status < 300:
            self._replies[key] = replace(reply, calls=())
        return reply

    def _answer_by_contract(self, judgement: Judgement, state: MockState, stored: MockReply | None) -> MockReply:
        context, endpoint, now = judgement.context, judgement.endpoint, judgement.context.began
        state.drive(judgement.identify(), now)
        instances = _recall_instances(context, state)
        state.drive(judgement.probe_before(), now)
        state.drive(judgement.admit(), now)
        if judgement.rejection or judgement.admission.is_legal is False or context.undecided is not None:
            return refusals.of_illegal_call(judgement)
        if self._is_plain_read(endpoint, stored):
            return stored or refusals.not_found(self.contract)
        call = LegalCall(context, state, self._materials, stored)
        try:
            reply = call.perform(list(islice(self._outcomes(judgement, instances), MAX_OUTCOMES)))
        except Unsatisfiable as clause:
            complaint = f"{endpoint.name}: the mock cannot make this true: {clause}"
            self.complain(complaint)
            return refusals.refusal(self.contract, 501, complaint)
        return _with_links(context, state, reply)

    def _is_plain_read(self, endpoint: Endpoint, stored: MockReply | None) -> bool:
        """Whether the answer is just what is stored, or a 404 for a resource that is not."""
        if endpoint.is_write or endpoint.transitions:
            return False
        if stored:
            return not endpoint.rules
        lists_statuses = any(rule.statuses for rule in endpoint.rules)
        return self._is_resource(endpoint) and not lists_statuses

    def _is_resource(self, endpoint: Endpoint) -> bool:
        shape = endpoint.route.template.shape
        return any(resource.template.shape == shape for resource in self.contract.resources.values())

    def _outcomes(self, judgement: Judgement, instances: _Instances) -> Iterator[Steps]:
        """Each way in which the instances may move, in an order that the seed decides."""
        enabled = {instances[binding]: steps(arcs) for binding, arcs in judgement.admission.arcs.items() if arcs}
        shuffled = [self._rng.sample(options, len(options)) for options in enabled.values()]
        return (dict(zip(enabled, chosen, strict=True)) for chosen in product(*shuffled))


def _values_in(call: Call) -> set[str]:
    """Those of its query, and those at the top of its body."""
    body = call.message.body
    values = [*parse_query(call.query).values(), *(body.values() if isinstance(body, dict) else ())]
    return {str(value) for value in values if isinstance(value, str | int)}


def _recall_instances(context: Context, state: MockState) -> _Instances:
    """Give the engine the memory and the clocks that a monitor would have in its store."""
    instances = {}
    for binding in context.endpoint.machine_bindings:
        instance = state.instance_of(binding, context.variables)
        entries = {name: Entry(time, time) for name, time in instance.entered.items()}
        context.recall(instance.memory)
        context.clocks.records[binding.entity] = Record(instance.variables, context.began, entries)
        instances[binding] = instance
    return instances


def _with_links(context: Context, state: MockState, reply: MockReply) -> MockReply:
    if context.endpoint.is_write or not context.endpoint.linked or not isinstance(reply.body, dict):
        return reply
    links: list[Value] = []
    for binding in context.endpoint.linked:
        _, calls = state.drive(next_calls(context, binding, context.before.memory), context.began)
        for call in calls:
            if call.is_legal is not False:
                links.append({"rel": call.path.rpartition("/")[2], "href": call.path, "method": call.method})
    return replace(reply, body=reply.body | {"links": links})
