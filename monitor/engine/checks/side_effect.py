"""`side_effect`: did a call that the service refused, or a repeat of an earlier call, change the state?"""

from collections.abc import Iterable

from monitor.engine.context import Context
from monitor.engine.evidence.conditions import FailedCondition
from monitor.engine.excuses.failures import SideEffect, StateChanged, ValueChanged
from monitor.engine.excuses.table import excuse, ruling_on
from monitor.engine.findings import Basis, Finding
from monitor.engine.probing import Snapshot, created_or_removed
from monitor.engine.questions.repeat import created_by
from monitor.language.expression import Expression
from monitor.language.nodes import Aspect, Node, Probe, all_of
from monitor.language.unknown import Reason, Truth, Unknown, graver
from monitor.model.checks import Attribution, Kind
from monitor.model.lookups import unchanged
from monitor.model.machine import Machine
from monitor.model.states import State, all_active, innermost


def check_side_effect(context: Context, attribution: Attribution, after: Snapshot) -> list[Finding]:
    broken = _what_changed(context, after, context.endpoint.clauses.frame_conditions)
    return _finding(context, attribution, after, broken, "was refused")


def check_repeat(context: Context, attribution: Attribution, after: Snapshot) -> list[Finding]:
    """The service accepted a call whose idempotency key had been used."""
    assert context.earlier_call
    first, second = context.earlier_call.created, created_by(context.endpoint, context.variables)
    if first and second and first != second and context.earlier_call.surely_succeeded:
        summary = f"`{context.endpoint.name}` repeated an idempotency key, yet another instance was created"
        cause = FailedCondition(summary, "a repeat names what the first call created")
        return [Finding(Kind.SIDE_EFFECT, attribution, False, cause, Basis.MESSAGES)]
    if not context.before.observations:
        return [Finding(Kind.SIDE_EFFECT, attribution, True)] if first and second else []
    broken = _what_changed(context, after, context.endpoint.clauses.repeat_conditions)
    return _finding(context, attribution, after, broken, "repeated an idempotency key")


def _finding(
    context: Context, attribution: Attribution, after: Snapshot, broken: Node | None, why: str
) -> list[Finding]:
    if broken is None:
        return [Finding(Kind.SIDE_EFFECT, attribution, _saw_everything(context, after))]
    cause = FailedCondition(f"`{context.endpoint.name}` {why}, yet the state changed", broken, after)
    return excuse(SideEffect(context.reply_class), [Finding(Kind.SIDE_EFFECT, attribution, False, cause)])


def _what_changed(context: Context, after: Snapshot, steady: list[Expression]) -> Node | None:
    """A condition of the form `x == old(x)` that is false, and that nothing excuses."""
    changed_state, was_moved = None, False
    for binding in context.endpoint.machine_bindings:
        states = _changed_states(binding.machine, context.before, after)
        if not states:
            continue
        if ruling_on(StateChanged(context, binding, after)) is None:
            changed_state = _all_unchanged(state.node for state in states)
        else:
            was_moved = True
    if was_moved:
        return changed_state  # an internal transition may change any resource or value
    return _changed_existence(context, after) or changed_state or _changed_value(context, after, steady)


def _changed_states(machine: Machine, before: Snapshot, after: Snapshot) -> list[State]:
    left = [state for state in machine.active_states(before) if state.active(after) is False]
    entered = [state for state in machine.active_states(after) if state.active(before) is False]
    return innermost(left or entered)


def _changed_existence(context: Context, after: Snapshot) -> Node | None:
    """Without transitions, which resources exist is all that the contract knows of the state."""
    if context.endpoint.clauses.arcs:
        return None
    resources = created_or_removed(context.before, after)
    return _all_unchanged(Probe(resource, Aspect.EXISTS) for resource in resources) if resources else None


def _changed_value(context: Context, after: Snapshot, steady: list[Expression]) -> Node | None:
    for condition in steady:
        if condition.test(after) is False and ruling_on(ValueChanged(context, condition, after)) is None:
            return condition.node
    return None


def _all_unchanged(nodes: Iterable[Node]) -> Node:
    return all_of(map(unchanged, nodes))


def _saw_everything(context: Context, after: Snapshot) -> Truth:
    """Seeing no change is a pass only if the probes that would have shown one were answered."""
    unknown = None
    for machine in context.endpoint.machines:
        is_as_it_was = all_active(machine.active_states(context.before), after)
        if isinstance(is_as_it_was, Unknown):
            unknown = graver(unknown, is_as_it_was)
    if unknown is not None:
        return unknown
    for seen in (*context.before.observations.values(), *after.observations.values()):
        if isinstance(seen, Unknown) and seen.reason is not Reason.INSTANCE_UNKNOWN:
            return seen
    return True
