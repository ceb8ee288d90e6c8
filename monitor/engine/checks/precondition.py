"""`precondition`: do the state and the request allow the call?"""

import operator
from dataclasses import dataclass
from datetime import timedelta
from functools import reduce
from typing import cast

from monitor.engine.context import Context
from monitor.engine.evidence.conditions import FailedCondition
from monitor.engine.excuses.rulings import NOT_COVERED
from monitor.engine.findings import Basis, Finding, basis_of
from monitor.engine.probing import Snapshot
from monitor.engine.tracking.clocks import Clocks
from monitor.language.nodes import Node, any_of
from monitor.language.scope import Clock
from monitor.language.unknown import Truth, Unknown, both, either
from monitor.language.values import ordered
from monitor.model import conditions
from monitor.model.checks import Kind, merged
from monitor.model.endpoint import Endpoint
from monitor.model.entities import MachineBinding
from monitor.model.rules import Clause, Rule
from monitor.model.states import State, all_active
from monitor.model.steps import Arc


@dataclass(slots=True)
class ArcStatus:
    """Whether one arc can fire, and if not, why."""

    arc: Arc
    source_is_active: Truth
    is_enabled: Truth
    failed_guard: Clause | None = None
    clock: Clock | None = None


def arc_status(binding: MachineBinding, arc: Arc, snapshot: Snapshot, clocks: Clocks, until: float) -> ArcStatus:
    """For a call that reaches the service no later than `until`."""
    source_is_active = all_active(arc.sources, snapshot)
    if source_is_active is False:
        return ArcStatus(arc, False, False)
    clock = None
    if arc.reads_clock:
        clock = clocks.of_arc(binding, arc, snapshot, until)
        snapshot = snapshot.with_clock(clock)
    is_enabled: Truth = source_is_active
    for guard in arc.guards:
        is_enabled = both(is_enabled, guard.expression.test(snapshot))
        if is_enabled is False:
            return ArcStatus(arc, source_is_active, False, guard, clock)
    if arc.after:
        is_enabled = both(is_enabled, _has_waited(snapshot.clock, arc.after))
    return ArcStatus(arc, source_is_active, is_enabled, None, clock)


def unless_uncovered(statuses: list[ArcStatus], illegal_in: tuple[State, ...], snapshot: Snapshot) -> list[ArcStatus]:
    """In a state that is neither a source nor in `illegal_in`, nobody knows whether an arc can fire."""
    if any(status.source_is_active is not False for status in statuses):
        return statuses
    is_illegal = reduce(either, (state.active(snapshot) for state in illegal_in), cast(Truth, False))
    if is_illegal is True:
        return statuses
    reason = NOT_COVERED if is_illegal is False else is_illegal
    return [ArcStatus(status.arc, reason, reason) for status in statuses]


def _has_waited(clock: Clock, seconds: float) -> Truth:
    return clock if isinstance(clock, Unknown) else ordered(operator.ge, clock, timedelta(seconds=seconds))


def check_machine(endpoint: Endpoint, statuses: list[ArcStatus], snapshot: Snapshot) -> list[Finding]:
    """One enabled arc is enough."""
    any_enabled = reduce(either, (status.is_enabled for status in statuses))
    if any_enabled is False:
        return [_none_enabled(endpoint, statuses, snapshot)]
    findings = []
    for status in statuses:
        # A pass counts for the enabled arcs. If there is none, the unknown counts for those that may be.
        is_counted = status.is_enabled is True if any_enabled is True else status.is_enabled is not False
        asks_something = status.arc.sources or status.arc.guards or status.arc.after
        if is_counted and asks_something:
            for clause in (None, *status.arc.guards):
                attribution = endpoint.attribution(status.arc.transition, clause)
                findings.append(Finding(Kind.PRECONDITION, attribution, any_enabled))
    return findings


def _none_enabled(endpoint: Endpoint, statuses: list[ArcStatus], snapshot: Snapshot) -> Finding:
    """It counts against the transitions whose source was active, or else against all."""
    in_source = [status for status in statuses if status.source_is_active is not False]
    blamed = in_source or statuses
    attribution = merged(endpoint.attribution(status.arc.transition, status.failed_guard) for status in blamed)
    if not in_source:
        in_any_source = any_of(conditions.source(status.arc) for status in statuses)
        cause = FailedCondition(f"`{endpoint.name}` is not allowed in this state", in_any_source, snapshot)
        return Finding(Kind.PRECONDITION, attribution, False, cause)
    basis = Basis.MESSAGES if all(map(_fails_by_request_alone, statuses)) else Basis.STATE
    return Finding(Kind.PRECONDITION, attribution, False, _guard_or_clock(endpoint, in_source, snapshot), basis)


def _guard_or_clock(endpoint: Endpoint, in_source: list[ArcStatus], snapshot: Snapshot) -> FailedCondition:
    if any(status.failed_guard for status in in_source):
        summary = f"the guard of `{endpoint.name}` does not hold"
    else:
        summary = f"it is too early for `{endpoint.name}`"
    clock = next((status.clock for status in in_source if status.clock is not None), snapshot.clock)
    return FailedCondition(summary, any_of(map(_what_failed, in_source)), snapshot.with_clock(clock))


def _what_failed(status: ArcStatus) -> Node:
    return status.failed_guard.expression.node if status.failed_guard else conditions.waited(status.arc)


def _fails_by_request_alone(status: ArcStatus) -> bool:
    return status.failed_guard is not None and basis_of(status.failed_guard.expression) is Basis.MESSAGES


def check_requires(context: Context, operation: Rule, clause: Clause, snapshot: Snapshot) -> Finding:
    attribution = context.endpoint.attribution(operation, clause)
    truth = clause.expression.test(snapshot)
    if truth is not False:
        return Finding(Kind.PRECONDITION, attribution, truth)
    summary = f"`{operation.name}` requires something that does not hold"
    cause = FailedCondition(summary, clause.expression.node, snapshot)
    return Finding(Kind.PRECONDITION, attribution, False, cause, basis_of(clause.expression))
