"""A contract as plain text and lists, for `explain`."""

from dataclasses import asdict, dataclass
from datetime import timedelta

from monitor.language.nodes import TRUE, Node
from monitor.language.printer import show
from monitor.language.times import format_duration
from monitor.language.values import Value
from monitor.model import conditions
from monitor.model.checks import Mode, Policy
from monitor.model.contract import Contract
from monitor.model.derivation import derive
from monitor.model.endpoint import Endpoint, Part
from monitor.model.interface import Interface
from monitor.model.machine import Machine
from monitor.model.steps import Transition


@dataclass(frozen=True)
class ProbePlan:
    before: list[str]
    after: list[str]
    """At most: only what the step taken needs is fetched."""


@dataclass(frozen=True)
class OperationOutline:
    name: str
    method: str
    path: str
    mode: str | None
    """None where `--mode` decides."""
    requirements: list[str]
    actors: list[str]
    preconditions: list[str]
    postconditions: list[str]
    statuses: list[int]
    or_any_success: bool
    within: str | None
    latency: str | None
    schemas: list[str]
    calls: list[str]
    """What is checked of the messages' shapes."""
    probes: ProbePlan


@dataclass(frozen=True)
class TransitionOutline:
    name: str
    trigger: str | None
    sources: list[list[str]]
    targets: list[list[str]]
    after: str | None
    deadline: str | None
    requirements: list[str]


@dataclass(frozen=True)
class MachineOutline:
    name: str
    key: list[str]
    states: list[str]
    parents: dict[str, str]
    invariants: dict[str, str]
    always: list[str]
    transitions: list[TransitionOutline]


@dataclass(frozen=True)
class Outline:
    name: str
    requirements: dict[str, str]
    resources: dict[str, str]
    operations: list[OperationOutline]
    machines: list[MachineOutline]

    def as_json(self) -> dict[str, Value]:
        return asdict(self)


def outline(contract: Contract) -> Outline:
    # Where the two policies give different modes, the contract has left the choice to the flag.
    mild, severe = (derive(contract, Policy(mode)).endpoints for mode in (Mode.FLAG, Mode.STRICT))
    return Outline(
        contract.name,
        contract.requirements,
        {name: str(resource.template) for name, resource in contract.resources.items()},
        [_operation(endpoint, other.mode) for endpoint, other in zip(mild, severe, strict=True)],
        [_machine(machine) for machine in contract.machines],
    )


def _duration(seconds: float | None) -> str | None:
    return None if seconds is None else format_duration(timedelta(seconds=seconds))


def _promises(part: Part) -> list[Node]:
    effects = {conditions.effect(arc, part) for arc in part.arcs}
    if len(effects) == 1:
        return [
            conditions.outcome(part.arcs[0], part),
            *(clause.expression.node for clause in part.arcs[0].ensures),
        ]
    seen: dict[frozenset[Node], Node] = {}
    for arc in part.arcs:
        choices = [arc, *conditions.choices(arc, part)]
        # A choice among targets gives each of its arcs the same obligation, in another order.
        same = frozenset([conditions.fires(arc, part), *(conditions.effect(choice, part) for choice in choices)])
        seen.setdefault(same, conditions.obligation(arc, part, conditions.effect(arc, part)))
    return list(seen.values())


def _operation(endpoint: Endpoint, mode_when_strict: Mode) -> OperationOutline:
    checked = endpoint.mode is not Mode.OFF
    before = [conditions.precondition(part) for part in endpoint.parts if part.arcs]
    before += [clause.expression.node for op in endpoint.operations for clause in endpoint.live(op, op.requires)]
    after = [node for part in endpoint.parts for node in _promises(part)] + [e.node for e in endpoint.promises]
    limits = [rule.latency for rule in endpoint.rules if rule.latency is not None]
    declared = {name for rule in endpoint.rules for name in rule.named_requirements}
    declared.update(name for part in endpoint.parts for clause in part.machine.always for name in clause.requirements)
    return OperationOutline(
        name=endpoint.name,
        method=endpoint.route.method,
        path=str(endpoint.route.template),
        mode=str(endpoint.mode) if endpoint.mode is mode_when_strict else None,
        requirements=sorted({name for _, charge in endpoint.checks for name in charge.requirements} & declared),
        actors=list(dict.fromkeys(actor for rule in endpoint.rules for actor in rule.actors)),
        preconditions=[show(node) for node in before if node is not TRUE],
        postconditions=[show(node) for node in dict.fromkeys(after) if node is not TRUE],
        statuses=sorted({status for rule in endpoint.rules for status in rule.statuses}),
        or_any_success=any(not rule.statuses for rule in endpoint.rules if not rule.interface),
        within=_duration(endpoint.within or None),
        latency=_duration(min(limits, default=None)),
        schemas=list(
            dict.fromkeys(line for rule in endpoint.interfaces if rule.interface for line in _shapes(rule.interface))
        ),
        calls=[
            "never " * each.never + str(each.call)
            for calls in endpoint.expectations
            for each in calls.walk()
            if each.call
        ],
        probes=ProbePlan(*([r.name for r in plan if checked] for plan in (endpoint.before, endpoint.after_at_most))),
    )


def _shapes(interface: Interface) -> list[str]:
    lines = {
        "parameters": [f"{p.name} ({p.location}{', required' * p.required})" for p in interface.parameters],
        "body": list(interface.content),
        "statuses": list(interface.replies),
    }
    return [f"{what}: {', '.join(names)}" for what, names in lines.items() if names]


def _machine(machine: Machine) -> MachineOutline:
    return MachineOutline(
        name=machine.name,
        key=list(machine.key),
        states=[state.name for state in machine.states],
        parents={state.name: state.parent.name for state in machine.states if state.parent},
        invariants={state.name: str(state.invariant) for state in machine.states},
        always=[str(clause.expression) for clause in machine.always],
        transitions=[transition_outline(transition) for transition in machine.transitions],
    )


def transition_outline(transition: Transition) -> TransitionOutline:
    return TransitionOutline(
        name=transition.name,
        trigger=str(transition.route) if transition.route else None,
        sources=[[state.name for state in group] for group in transition.sources],
        targets=[[state.name for state in group] for group in transition.targets],
        after=_duration(transition.after),
        deadline=_duration(transition.deadline),
        requirements=list(transition.requirements),
    )
