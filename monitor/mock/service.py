"""Answer calls as the contract says that a service would."""

import random
from collections.abc import Callable, Mapping
from dataclasses import replace

from monitor.engine.checks.links import next_calls
from monitor.engine.context import Context
from monitor.engine.judgement import Judgement
from monitor.engine.messages.exchange import Call
from monitor.engine.questions.rule import RouteTable
from monitor.engine.settings import Settings
from monitor.engine.tracking.records import Entry, Record
from monitor.language.values import Value
from monitor.mock.change import Unsatisfiable
from monitor.mock.internal import InternalTransitions
from monitor.mock.legal_call import LegalCall
from monitor.mock.naming import Namer
from monitor.mock.state import MockInstance, MockReply, MockState, path_of
from monitor.model.checks import Mode, Policy
from monitor.model.contract import Contract
from monitor.model.derivation import derive
from monitor.model.endpoint import Endpoint
from monitor.model.entities import MachineBinding
from monitor.model.routing import Target
from monitor.model.steps import Step, steps

_Instances = Mapping[MachineBinding, MockInstance]


class Mock:
    """A service that keeps a contract. It refuses what a blocking monitor would, and carries out the rest."""

    def __init__(
        self, contract: Contract, now: Callable[[], float], seed: int, complain: Callable[[str], None]
    ) -> None:
        self.contract = contract
        self._complain = complain
        self._state = MockState(now)
        self._rng = random.Random(seed)
        self._routes = RouteTable(derive(contract, Policy(Mode.BLOCK)).endpoints)
        self._namer = Namer(contract, self._rng)
        self._internal_transitions = InternalTransitions(contract, self._state, self._rng, complain)

    def answer(self, call: Call) -> MockReply:
        path, now = path_of(call.path), self._state.now()
        for instance in self._state.instances_named_in(path):
            self._internal_transitions.catch_up(instance, now)
        stored = self._state.resources.get(path) if call.method in ("GET", "HEAD") else None
        candidates = self._routes.match(call.method, Target.of(call.path, call.query))
        for selection in self._routes.select(candidates, call):
            if selection.endpoint.rules or selection.endpoint.interfaces:
                judgement = Judgement(selection, call, Settings(clock_skew=0), now)
                return self._answer_by_contract(judgement, stored, now)
        return stored or _not_found()

    def _answer_by_contract(self, judgement: Judgement, stored: MockReply | None, now: float) -> MockReply:
        context, endpoint = judgement.context, judgement.endpoint
        self._state.drive(judgement.identify(), now)
        instances = self._recall_instances(context, now)
        self._state.drive(judgement.probe_before(), now)
        self._state.drive(judgement.admit(), now)
        if judgement.rejection or judgement.admission.is_legal is False or context.undecided is not None:
            return _refusal(judgement)
        if self._is_plain_read(endpoint, stored):
            return stored or _not_found()
        call = LegalCall(context, self._state, self._choose_steps(judgement, instances))
        try:
            reply = call.perform(stored, self._namer, self._rng)
        except Unsatisfiable as clause:
            complaint = f"{endpoint.name}: the mock cannot make this true: {clause}"
            self._complain(complaint)
            return _problem(501, complaint)
        return self._with_links(context, reply, now)

    def _recall_instances(self, context: Context, now: float) -> _Instances:
        """Give the engine the memory and the clocks that a monitor would have in its store."""
        instances = {}
        for binding in context.endpoint.machine_bindings:
            instance = self._state.instance_of(binding, context.variables)
            entries = {name: Entry(time, time) for name, time in instance.entered.items()}
            context.recall(instance.memory)
            context.clocks.records[binding.entity] = Record(instance.variables, now, entries)
            instances[binding] = instance
        return instances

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

    def _choose_steps(self, judgement: Judgement, instances: _Instances) -> dict[MockInstance, Step]:
        chosen = {}
        for binding, enabled in judgement.admission.arcs.items():
            if enabled:
                chosen[instances[binding]] = self._rng.choice(steps(enabled))
        return chosen

    def _with_links(self, context: Context, reply: MockReply, now: float) -> MockReply:
        if context.endpoint.is_write or not context.endpoint.linked or not isinstance(reply.body, dict):
            return reply
        links: list[Value] = []
        for binding in context.endpoint.linked:
            _, calls = self._state.drive(next_calls(context, binding, context.before.memory), now)
            for call in calls:
                if call.is_legal is not False:
                    links.append({"rel": call.path.rpartition("/")[2], "href": call.path, "method": call.method})
        return replace(reply, body=reply.body | {"links": links})


def _refusal(judgement: Judgement) -> MockReply:
    status = judgement.rejection.status if judgement.rejection else 409
    detail = "; ".join(violation.summary for violation in judgement.report().violations)
    return _problem(status, detail or "the call cannot be judged")


def _not_found() -> MockReply:
    return _problem(404, "there is nothing here")


def _problem(status: int, detail: str) -> MockReply:
    return MockReply({"status": status, "detail": detail}, {"content-type": "application/problem+json"}, status)
