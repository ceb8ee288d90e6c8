"""`side_effect`: did a call that the service refused, or a repeat of an earlier call, change the state?"""

from collections.abc import Iterable

from monitor.engine.context import Context
from monitor.engine.evidence.conditions import FailedCondition
from monitor.engine.excuses.failures import SideEffect, StateChanged, ValueChanged
from monitor.engine.excuses.table import excuse, ruling_on
from monitor.engine.findings import Basis, Finding, any_failed
from monitor.engine.probing import Snapshot, agree, created_or_removed
from monitor.engine.questions.repeat import created_by
from monitor.language.expression import Expression, Resources, distinct
from monitor.language.nodes import Aspect, Node, Probe, all_of, negation
from monitor.language.resource import Resource
from monitor.language.scope import NOT_PROBED
from monitor.language.unknown import Reason, Truth, Unknown, graver
from monitor.model.checks import Attribution, Kind
from monitor.model.lookups import probe_lookups, unchanged
from monitor.model.machine import Machine
from monitor.model.states import State, all_active, innermost

_NO_BASELINE = Unknown(
    Reason.NO_BASELINE,
    "the call was refused, yet what it promises holds; for an hour, such calls are probed beforehand",
)
_SAYS_NOTHING_WAS_THERE = (404, 410)
_PROBES_WOULD_FARE_NO_BETTER = (401, 429)


def probes_after_refusal(context: Context) -> Resources:
    """Without probes before the call, the usual reasons for a refusal are not worth one after it."""
    is_routine = context.status in (*_SAYS_NOTHING_WAS_THERE, *_PROBES_WOULD_FARE_NO_BETTER)
    if is_routine and not context.before.observations:
        return ()
    return distinct([context.before.observations, context.planned.first_round.for_effects])


def check_side_effect(context: Context, attribution: Attribution, after: Snapshot) -> list[Finding]:
    clauses = context.endpoint.clauses
    why = "was refused" if context.reply_class.is_error else "was illegal, and got a redirect"
    if not probes_after_refusal(context):
        return []
    findings = _finding(context, attribution, after, _what_changed(context, after, clauses.frame_conditions), why)
    if any_failed(findings):
        return findings
    if effect := _effect_that_appeared(context, after):
        summary = f"`{context.endpoint.name}` {why}, yet it took effect"
        steady = _all_unchanged(probe_lookups(effect.node)) if probe_lookups(effect.node) else negation(effect.node)
        failure = Finding(Kind.SIDE_EFFECT, attribution, False, FailedCondition(summary, steady, after))
        return excuse(SideEffect(context.reply_class), [failure])
    if _may_have_taken_effect(context, after):
        context.experience.suspects.add(context.endpoint, after.now)
        return [Finding(Kind.SIDE_EFFECT, attribution, _NO_BASELINE)]
    return findings


def _effect_that_appeared(context: Context, after: Snapshot) -> Expression | None:
    if not agree(context.before, after, context.endpoint.machines) and context.endpoint.has_internal_transitions:
        return None  # an internal transition, which has been excused, may change any value
    for effect in context.endpoint.clauses.effects:
        has_appeared = effect.test(context.before) is False and effect.test(after) is True
        if has_appeared and ruling_on(ValueChanged(context, effect, after)) is None:
            return effect
    return None


def _may_have_taken_effect(context: Context, after: Snapshot) -> bool:
    """All that the call promises holds, and nobody has looked whether it did before."""
    effects = context.planned.clauses.effects
    lacks_baseline = any(effect.test(context.before) is NOT_PROBED for effect in effects)
    return lacks_baseline and all(effect.test(after) is True for effect in effects)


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
    for snapshot in context.before, after:
        for resource in snapshot.observations:
            answered = _was_answered(context, resource, snapshot)
            if isinstance(answered, Unknown) and answered.reason is not Reason.INSTANCE_UNKNOWN:
                return answered
    return True


def _was_answered(context: Context, resource: Resource, snapshot: Snapshot) -> Truth:
    seen = snapshot.observations[resource]
    if isinstance(seen, Unknown):
        return seen
    if seen.status in resource.absent or seen.status in context.endpoint.probes.statuses_asked:
        return True
    if not 200 <= seen.status < 300:
        return Unknown(Reason.PROBE_STATUS, f"{resource.name} answered {seen.status}")
    is_read = resource.origin in context.endpoint.probes.bodies_read
    return seen.body if is_read and isinstance(seen.body, Unknown) else True
