"""A contract as plain text and lists, for `explain`."""

import json
from dataclasses import asdict, dataclass
from datetime import timedelta

from monitor.language.nodes import TRUE, Node
from monitor.language.printer import show
from monitor.language.times import format_duration
from monitor.language.values import Json
from monitor.model import conditions
from monitor.model.checks import Mode, Policy
from monitor.model.contract import Contract, RefusalShape
from monitor.model.derivation import derive
from monitor.model.endpoint import Endpoint
from monitor.model.entities import MachineBinding
from monitor.model.interface import Coverage, Interface, Parameter, SchemaSettings
from monitor.model.machine import Machine
from monitor.model.probe_counts import least_probes, most_probes
from monitor.model.steps import Transition


@dataclass(frozen=True)
class ProbeOutline:
    """The names of the resources that a call makes the monitor probe."""

    before: list[str]
    after: list[str]
    """At most: only what the step taken needs is fetched."""
    least: int = 0
    most: int = 0
    """For a legal call that succeeds, and whose checks pass at the first look."""


@dataclass(frozen=True)
class OperationOutline:
    """What is checked at one method and path."""

    name: str
    method: str
    path: str
    when: str | None
    mode: str | None
    """None where `--mode` decides."""
    instance: list[str]
    """The variables that name what the call acts on."""
    requirements: list[str]
    actors: list[str]
    preconditions: list[str]
    illegal_in: list[str] | None
    """If given, a call that meets no precondition's state is judged only in these."""
    is_tentative: bool
    postconditions: list[str]
    statuses: list[int]
    or_any_success: bool
    succeeds: list[str]
    may_refuse: list[int]
    idempotency_key: str | None
    touches: list[str]
    within: str | None
    latency: str | None
    schemas: list[str]
    """What is checked of the messages' shapes."""
    calls: list[str]
    probes: ProbeOutline


@dataclass(frozen=True)
class TransitionOutline:
    """A transition, with its states by name."""

    name: str
    trigger: str | None
    sources: list[list[str]]
    targets: list[list[str]]
    after: str | None
    deadline: str | None
    requirements: list[str]


@dataclass(frozen=True)
class MachineOutline:
    """A state machine, with its conditions as text."""

    name: str
    key: list[str]
    states: list[str]
    parents: dict[str, str]
    invariants: dict[str, str]
    always: list[str]
    transitions: list[TransitionOutline]


@dataclass(frozen=True)
class Outline:
    """A whole contract, in the form of `explain --format json`."""

    name: str
    requirements: dict[str, str]
    paths: str
    scope: list[str]
    refusal: dict[str, Json] | None
    coverage: Coverage | None
    """Of its OpenAPI file."""
    schemas: list[str]
    """Where it is more or less strict with that file than by default."""
    resources: dict[str, str]
    operations: list[OperationOutline]
    machines: list[MachineOutline]

    def as_json(self) -> dict[str, Json]:
        return asdict(self)


def outline(contract: Contract) -> Outline:
    # Where the two policies give different modes, the contract has left the choice to the flag.
    mild, severe = (derive(contract, Policy(mode)).endpoints for mode in (Mode.FLAG, Mode.STRICT))
    return Outline(
        contract.name,
        contract.requirements,
        "exact" if contract.exact_paths else "normalised",
        [f"{source.kind} {source.name}" for source in contract.scope],
        _refusal(contract.refusal) if contract.refusal else None,
        contract.coverage,
        _schema_settings(contract.schemas) if contract.openapi else [],
        {name: str(resource.template) for name, resource in contract.resources.items()},
        [_operation(endpoint, other.mode) for endpoint, other in zip(mild, severe, strict=True)],
        [_machine(machine) for machine in contract.machines],
    )


def _refusal(shape: RefusalShape) -> dict[str, Json]:
    body = shape.body if isinstance(shape.body, str | None) else json.dumps(shape.body, default=float)
    return {"headers": dict(shape.headers), "body": body}


def _schema_settings(settings: SchemaSettings) -> list[str]:
    lines = ["statuses: exact"] if settings.exact_statuses else []
    lines += ["read_only: allow"] if settings.allows_read_only else []
    lines += [] if settings.mode is None else [f"mode: {settings.mode}"]
    return lines + [f"accept: {json.dumps(each.as_written())}" for each in settings.accepted]


def _duration(seconds: float | None) -> str | None:
    return None if seconds is None else format_duration(timedelta(seconds=seconds))


def _promises(binding: MachineBinding) -> list[Node]:
    effects = {conditions.effect(arc, binding) for arc in binding.arcs}
    if len(effects) == 1:
        return [
            conditions.outcome(binding.arcs[0], binding),
            *(clause.expression.node for clause in binding.arcs[0].ensures),
        ]
    seen: dict[frozenset[Node], Node] = {}
    for arc in binding.arcs:
        choices = [arc, *conditions.choices(arc, binding)]
        # A choice among targets gives each of its arcs the same obligation, in another order.
        same = frozenset([conditions.fires(arc, binding), *(conditions.effect(choice, binding) for choice in choices)])
        seen.setdefault(same, conditions.obligation(arc, binding, conditions.effect(arc, binding)))
    return list(seen.values())


def _operation(endpoint: Endpoint, mode_when_strict: Mode) -> OperationOutline:
    rules = endpoint.rules
    latencies = [rule.latency for rule in rules if rule.latency is not None]
    return OperationOutline(
        name=endpoint.name,
        method=endpoint.route.method,
        path=str(endpoint.route.template),
        when=str(endpoint.when) if endpoint.when else None,
        mode=str(endpoint.mode) if endpoint.mode is mode_when_strict else None,
        instance=list(dict.fromkeys(name for entity in endpoint.entities for name in entity.key)),
        requirements=_requirements(endpoint),
        actors=list(dict.fromkeys(actor for rule in rules for actor in rule.actors)),
        preconditions=_preconditions(endpoint),
        illegal_in=_illegal_states(endpoint),
        is_tentative=any(transition.tentative for transition in endpoint.transitions),
        postconditions=_postconditions(endpoint),
        statuses=sorted({status for rule in rules for status in rule.statuses}),
        or_any_success=any(not rule.statuses for rule in rules),
        succeeds=list(dict.fromkeys(map(str, endpoint.success_conditions.values()))),
        may_refuse=sorted(endpoint.allowed_refusals(rules)),
        idempotency_key=str(endpoint.idempotency_key) if endpoint.idempotency_key else None,
        touches=list(endpoint.access.touches),
        within=_duration(endpoint.within or None),
        latency=_duration(min(latencies, default=None)),
        schemas=_schemas(endpoint),
        calls=_partner_calls(endpoint),
        probes=_probes(endpoint),
    )


def _requirements(endpoint: Endpoint) -> list[str]:
    """Those that the contract names. A check without one is counted under its rule's name, which is left out here."""
    declared = {name for rule in endpoint.rules for name in rule.named_requirements}
    for machine in endpoint.machines:
        declared.update(name for clause in machine.always for name in clause.requirements)
    checked = {name for _, attribution in endpoint.checks for name in attribution.requirements}
    return sorted(checked & declared)


def _preconditions(endpoint: Endpoint) -> list[str]:
    nodes = [conditions.precondition(binding) for binding in endpoint.machine_bindings if binding.arcs]
    for operation in endpoint.operations:
        nodes += [clause.expression.node for clause in endpoint.clauses.live(operation, operation.requires)]
    return [show(node) for node in nodes if node is not TRUE]


def _illegal_states(endpoint: Endpoint) -> list[str] | None:
    listed = [each.illegal_states for each in endpoint.machine_bindings if each.illegal_states is not None]
    return [state.name for states in listed for state in states] if listed else None


def _postconditions(endpoint: Endpoint) -> list[str]:
    nodes = [node for binding in endpoint.machine_bindings for node in _promises(binding)]
    nodes += [expression.node for expression in endpoint.clauses.common_postconditions]
    return [show(node) for node in dict.fromkeys(nodes) if node is not TRUE]


def _partner_calls(endpoint: Endpoint) -> list[str]:
    lines = []
    for outermost in endpoint.clauses.expectations:
        for expectation in outermost.walk():
            if expectation.call:
                lines.append(f"never {expectation.call}" if expectation.never else str(expectation.call))
    return lines


def _probes(endpoint: Endpoint) -> ProbeOutline:
    if endpoint.mode is Mode.OFF:
        return ProbeOutline([], [])
    before = [resource.name for resource in endpoint.first_round.usual]
    after = [resource.name for resource in endpoint.probes.after_success]
    return ProbeOutline(before, after, least_probes(endpoint), most_probes(endpoint))


def _schemas(endpoint: Endpoint) -> list[str]:
    lines = []
    for rule in endpoint.interfaces:
        if rule.interface:
            lines += _shapes(rule.interface)
    return list(dict.fromkeys(lines))


def _shapes(interface: Interface) -> list[str]:
    lines = {
        "parameters": [_parameter(parameter) for parameter in interface.parameters],
        "body": list(interface.content),
        "statuses": list(interface.replies),
    }
    return [f"{what}: {', '.join(names)}" for what, names in lines.items() if names]


def _parameter(parameter: Parameter) -> str:
    notes = f"{parameter.location}, required" if parameter.required else parameter.location
    return f"{parameter.name} ({notes})"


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
