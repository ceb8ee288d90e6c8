"""Is the call legal? The precondition, and who may make the call."""

import operator
from dataclasses import dataclass, field
from datetime import timedelta
from functools import reduce

from monitor.engine.case import Case, basis_of
from monitor.engine.evidence import Evidence
from monitor.engine.exchange import Caller
from monitor.engine.looking import Snapshot
from monitor.engine.verdicts import Basis, Finding
from monitor.language.nodes import Given, ListOf, Literal, Node, Operator, any_of
from monitor.language.times import Elapsed
from monitor.language.unknown import Reason, Truth, Unknown, both, either
from monitor.language.values import ordered
from monitor.model import conditions
from monitor.model.checks import Kind, merged
from monitor.model.endpoint import Part
from monitor.model.rules import Clause, Rule
from monitor.model.states import all_active
from monitor.model.steps import Arc


@dataclass(slots=True)
class Option:
    """How one arc stands before the call."""

    arc: Arc
    source: Truth
    enabled: Truth
    failed_guard: Clause | None = None
    clock: Elapsed | Unknown | None = None


@dataclass(slots=True)
class Admission:
    truth: Truth = True
    findings: list[Finding] = field(default_factory=list)
    arcs: dict[Part, tuple[Arc, ...]] = field(default_factory=dict)
    """Those that may fire."""
    unsure: set[Arc] = field(default_factory=set)
    """Those of them of which it is not known whether they are enabled."""
    unmet: list[Clause] = field(default_factory=list)
    """The operations' `requires` that are false."""


def admit(case: Case, until: float) -> Admission:
    """Judge the call against `case.before`, for a call that reaches the service no later than `until`."""
    endpoint, snapshot = case.endpoint, case.before
    admission = Admission()
    for part in endpoint.parts:
        if part.arcs:
            options = [weigh(case, part, arc, until) for arc in part.arcs]
            _judge_options(case, part, options, admission)
    if endpoint.reads_clock:
        snapshot.clock = case.operation_clock(until)
    for operation in endpoint.operations:
        for clause in endpoint.live(operation, operation.requires):
            finding = Finding(Kind.PRECONDITION, endpoint.charge(operation, clause), clause.expression.test(snapshot))
            if finding.truth is False:
                summary = f"`{operation.name}` requires something that does not hold"
                finding.evidence = Evidence(summary, clause.expression.node, snapshot)
                finding.basis = basis_of(clause.expression)
                admission.unmet.append(clause)
            _add(admission, finding)
        if operation.actors:
            _add(admission, _actor_finding(case, [operation], permits(operation, case), Basis.MESSAGES))
    return admission


def weigh(case: Case, part: Part, arc: Arc, until: float) -> Option:
    snapshot = case.before
    source = all_active(arc.sources, snapshot)
    option = Option(arc, source, source)
    if source is False:
        return option
    if arc.reads_clock:
        option.clock = snapshot.clock = case.clock(part, arc, until)
    for clause in arc.guards:
        option.enabled = both(option.enabled, clause.expression.test(snapshot))
        if option.enabled is False:
            option.failed_guard = clause
            return option
    if arc.after:
        clock = snapshot.clock
        waited = clock if isinstance(clock, Unknown) else ordered(operator.ge, clock, timedelta(seconds=arc.after))
        option.enabled = both(option.enabled, waited)
    return option


def _add(admission: Admission, finding: Finding) -> None:
    admission.findings.append(finding)
    admission.truth = both(admission.truth, finding.truth)


def _judge_options(case: Case, part: Part, options: list[Option], admission: Admission) -> None:
    charge = case.endpoint.charge
    possible = [option for option in options if option.enabled is not False]
    truth = reduce(either, (option.enabled for option in options))
    if truth is False:
        _add(admission, _none_enabled(case, options))
    for option in possible:
        if truth is not True or option.enabled is True:
            for clause in (None, *option.arc.guards):
                _add(admission, Finding(Kind.PRECONDITION, charge(option.arc.transition, clause), truth))
    if any(transition.actors for transition in part.transitions):
        candidates = possible or options
        permitted = [permits(option.arc.transition, case) for option in candidates]
        if possible and True in permitted and False in permitted:
            permitted = [both(permit, option.enabled) for permit, option in zip(permitted, possible, strict=True)]
        # Had the state been another, a transition that this caller may fire might have been enabled.
        anywhere = any(permits(transition, case) is not False for transition in part.transitions)
        rules: list[Rule] = list(dict.fromkeys(option.arc.transition for option in candidates))
        basis = Basis.STATE if anywhere else Basis.MESSAGES
        _add(admission, _actor_finding(case, rules, reduce(either, permitted), basis))
        possible = [option for option, permit in zip(possible, permitted, strict=False) if permit is not False]
    admission.arcs[part] = tuple(option.arc for option in possible)
    for option in possible:
        if isinstance(option.enabled, Unknown):
            admission.unsure.add(option.arc)


def _none_enabled(case: Case, options: list[Option]) -> Finding:
    """It counts against the transitions whose source was active, or else against all."""
    endpoint, snapshot = case.endpoint, case.before
    near = [option for option in options if option.source is not False]
    charge = merged(endpoint.charge(option.arc.transition, option.failed_guard) for option in near or options)
    if not near:
        condition = any_of(conditions.source(option.arc) for option in options)
        evidence = Evidence(f"`{endpoint.name}` is not allowed in this state", condition, snapshot)
        return Finding(Kind.PRECONDITION, charge, False, evidence)
    snapshot.clock = next((option.clock for option in near if option.clock is not None), snapshot.clock)
    guarded = any(option.failed_guard for option in near)
    summary = f"the guard of `{endpoint.name}` does not hold" if guarded else f"it is too early for `{endpoint.name}`"
    evidence = Evidence(summary, any_of(map(_what_failed, near)), snapshot)
    by_request = all(o.failed_guard and basis_of(o.failed_guard.expression) is Basis.MESSAGES for o in options)
    return Finding(Kind.PRECONDITION, charge, False, evidence, Basis.MESSAGES if by_request else Basis.STATE)


def _what_failed(option: Option) -> Node:
    if option.failed_guard:
        return option.failed_guard.expression.node
    return conditions.waited(option.arc)


def permits(rule: Rule, case: Case) -> Truth:
    caller = case.exchange.call.caller
    if not rule.actors:
        return True
    return caller if isinstance(caller, Unknown) else any(role in rule.actors for role in caller.roles)


def _actor_finding(case: Case, rules: list[Rule], truth: Truth, basis: Basis) -> Finding:
    finding = Finding(Kind.ACTOR, merged(map(case.endpoint.charge, rules)), truth, basis=basis)
    if truth is False:
        actors = dict.fromkeys(actor for rule in rules for actor in rule.actors)
        condition = Operator("in", args=(Given("actor"), ListOf(args=tuple(map(Literal, actors)))))
        summary = f"only {' or '.join(actors)} may call `{case.endpoint.name}`"
        finding.evidence = Evidence(summary, condition, case.before)
    return finding


def allowed_calls(case: Case) -> list[str]:
    """The writes that the instance's state allows now, for a caller with the right role and the right request."""
    unsaid = Unknown(Reason.BAD_VALUE, "it depends on the request")
    seen = case.before
    case.before = Snapshot(
        lambda name: unsaid, case.variables, seen.observations, seen.now, memory=seen.memory, started=seen.started
    )
    try:
        return [
            f"{other.route.method} {other.route.template.expand(case.variables)}"
            for other in case.endpoint.neighbours
            if all(name in case.variables for name in other.route.template.variables)
            and all(_has_way_on(case, part) for part in other.parts if part.arcs)
            and not any(c.expression.test(case.before) is False for op in other.operations for c in op.requires)
        ]
    finally:
        case.before = seen


def _has_way_on(case: Case, part: Part) -> bool:
    options = (weigh(case, part, arc, case.before.now) for arc in part.arcs if arc.sources)
    return any(option.source is True and option.enabled is not False for option in options)


def is_identified(case: Case) -> bool:
    caller = case.exchange.call.caller
    return isinstance(caller, Caller) and caller.is_known
