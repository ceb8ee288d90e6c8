"""The part of `postcondition` that concerns a state machine: which step did the call take?

Where the contract allows several steps, the service chooses, so one that fits is enough.
"""

from dataclasses import dataclass, replace

from monitor.engine.context import Context
from monitor.engine.evidence.conditions import FailedCondition
from monitor.engine.excuses.failures import BrokenEnsures, MissedTarget, NoStepFits
from monitor.engine.excuses.internal_transitions import looks_undone
from monitor.engine.excuses.rulings import PASS
from monitor.engine.excuses.table import excuse, ruling_on
from monitor.engine.findings import Basis, Finding, all_passed, any_failed, basis_of, failures
from monitor.engine.probing import Snapshot
from monitor.engine.questions.repeat import state_decides_promise
from monitor.engine.tracking.memory import supposing
from monitor.language.expression import Expression
from monitor.language.nodes import Node, all_of, any_of
from monitor.model.checks import Kind, merged
from monitor.model.endpoint import Endpoint
from monitor.model.entities import MachineBinding
from monitor.model.rules import Clause, Rule
from monitor.model.states import State, all_active, innermost
from monitor.model.steps import Arc, Step, steps


@dataclass(slots=True)
class MachineResult:
    """What a snapshot shows of one machine after a success."""

    findings: list[Finding]
    after: Snapshot
    taken: Step | None
    possible: list[Step]


@dataclass(slots=True)
class _Attempt:
    """The findings if the call took this step."""

    step: Step
    after: Snapshot
    on_targets: list[Finding]
    on_ensures: list[Finding]

    @property
    def findings(self) -> list[Finding]:
        return self.on_targets + self.on_ensures


def candidate_steps(arcs: tuple[Arc, ...], unsure: set[Arc]) -> tuple[Step, ...]:
    """An arc that may not be enabled may not have outranked the others either."""
    if not unsure:
        return steps(arcs)
    sure = tuple(arc for arc in arcs if arc not in unsure)
    with_one_more = [(*sure, arc) for arc in arcs if arc in unsure]
    by_arcs = {}
    for enabled in (arcs, sure, *with_one_more):
        for step in steps(enabled):
            by_arcs[frozenset(step.arcs)] = step
    return tuple(by_arcs.values())


def least_basis(binding: MachineBinding) -> Basis:
    """Where the state decides which promise applies, even a promise about the reply alone rests on the state."""
    return Basis.EARLIER_STATE if state_decides_promise(binding) else Basis.MESSAGES


def check_ensures(endpoint: Endpoint, rule: Rule, clause: Clause, after: Snapshot, at_least: Basis) -> Finding:
    attribution = endpoint.attribution(rule, clause)
    truth = clause.expression.test(after)
    if truth is not False:
        return Finding(Kind.POSTCONDITION, attribution, truth)
    summary = f"`{rule.name}` succeeded, but what it ensures does not hold"
    cause = FailedCondition(summary, clause.expression.node, after)
    finding = Finding(Kind.POSTCONDITION, attribution, False, cause, basis_of(clause.expression, at_least))
    finding.holds_from_any_state = _is_absolute(endpoint, at_least) and not _reads_earlier_state(clause.expression)
    return finding


def _is_absolute(endpoint: Endpoint, at_least: Basis) -> bool:
    """Whether the state that the call met decides neither which promise applies, nor what may excuse it."""
    return at_least is Basis.MESSAGES and not endpoint.has_internal_transitions


def _reads_earlier_state(expression: Expression) -> bool:
    return bool(expression.old_resources) or expression.remembers or expression.reads("clock")


def check_steps(context: Context, binding: MachineBinding, choices: list[Step], after: Snapshot) -> MachineResult:
    attempts = []
    for step in choices:
        attempt = _attempt(context, binding, step, after)
        # A remembered state fits whichever step is supposed, so there the other steps must be tried too.
        if all_passed(attempt.findings) and not binding.machine.remembers:
            return MachineResult(attempt.findings, after, step, [step])
        attempts.append(attempt)
    possible = [attempt.step for attempt in attempts if not any_failed(attempt.findings)]
    best = min((_with_excuses(context, binding, attempt) for attempt in attempts), key=_unlikelihood)
    if any_failed(best.findings):
        return MachineResult(_no_step_fits(context, binding, attempts, best), best.after, None, possible)
    is_seen = any(finding.truth is True for finding in best.findings)
    is_a_guess = binding.machine.remembers and len(possible) > 1
    taken = best.step if is_seen and not is_a_guess else None
    return MachineResult(best.findings, best.after, taken, possible)


def _attempt(context: Context, binding: MachineBinding, step: Step, after: Snapshot) -> _Attempt:
    endpoint = context.endpoint
    if binding.machine.remembers:
        after = supposing(binding.machine, step, context.before, after)
    on_targets, on_ensures = [], []
    for arc in step.arcs:
        on_targets.append(_check_target(context, binding, step, arc, after))
        timed = context.with_clock_after(binding, arc, after)
        for clause in endpoint.clauses.live(arc.transition, arc.ensures):
            on_ensures.append(check_ensures(endpoint, arc.transition, clause, timed, least_basis(binding)))
    return _Attempt(step, after, on_targets, on_ensures)


def _expected_states(context: Context, step: Step, arc: Arc) -> list[State]:
    kept = [state for state in step.kept if state.active(context.before) is True]
    return [*arc.entered, *kept]


def _check_target(context: Context, binding: MachineBinding, step: Step, arc: Arc, after: Snapshot) -> Finding:
    attribution = context.endpoint.attribution(arc.transition)
    expected = _expected_states(context, step, arc)
    truth = all_active(expected, after)
    if truth is not False:
        return Finding(Kind.POSTCONDITION, attribution, truth)
    missing = [state for state in innermost(dict.fromkeys(expected)) if state.active(after) is False]
    is_a_target = any(state in arc.entered for state in missing)
    verb = "is not" if is_a_target else "is no longer"
    names = " and ".join(f"`{state.name}`" for state in missing)
    summary = f"`{arc.transition.name}` succeeded, but the {binding.machine.name} {verb} {names}"
    cause = FailedCondition(summary, all_of(state.node for state in missing), after)
    is_absolute = is_a_target and _is_absolute(context.endpoint, least_basis(binding))
    return Finding(Kind.POSTCONDITION, attribution, False, cause, holds_from_any_state=is_absolute)


def _with_excuses(context: Context, binding: MachineBinding, attempt: _Attempt) -> _Attempt:
    interval = context.interval(binding, attempt.after)
    start = interval.start
    landing = attempt.step.landing(start)
    facts = (
        binding.machine,
        attempt.after,
        start,
        landing,
        interval.reachable(landing, attempt.step),
        all_passed(attempt.on_targets),
        any_failed(attempt.on_ensures),
    )
    missed = MissedTarget(*facts)
    if ruling_on(missed) is PASS:
        # A later state also vouches for a target whose own probe failed.
        on_targets = [replace(each, truth=True, tentative=looks_undone(missed)) for each in attempt.on_targets]
    else:
        on_targets = excuse(missed, attempt.on_targets)
    return replace(attempt, on_targets=on_targets, on_ensures=excuse(BrokenEnsures(*facts), attempt.on_ensures))


def _unlikelihood(attempt: _Attempt) -> tuple[bool, bool, int]:
    """Sorts first a step that nothing rules out, then one that reached its target, then the one that fits best."""
    failed = len(failures(attempt.findings))
    not_passed = sum(finding.truth is not True for finding in attempt.findings)
    return failed > 0, attempt.on_targets[0].truth is False, failed + not_passed


def _no_step_fits(context: Context, binding: MachineBinding, attempts: list[_Attempt], best: _Attempt) -> list[Finding]:
    choices = [attempt.step for attempt in attempts]
    failure = NoStepFits(context, binding, choices, best.after)
    if ruling_on(failure) is not None:
        return excuse(failure, best.findings)
    if len(attempts) > 1 and all(any_failed(attempt.on_targets) for attempt in attempts):
        return [_no_target_reached(context, choices, best.after)]
    return best.findings


def _no_target_reached(context: Context, choices: list[Step], after: Snapshot) -> Finding:
    outcomes: list[Node] = []
    for step in choices:
        states = [state for arc in step.arcs for state in innermost(_expected_states(context, step, arc))]
        outcomes.append(all_of(state.node for state in states))
    summary = f"`{context.endpoint.name}` succeeded, but led to none of the states that it may lead to"
    attribution = merged(context.endpoint.attribution(arc.transition) for step in choices for arc in step.arcs)
    return Finding(Kind.POSTCONDITION, attribution, False, FailedCondition(summary, any_of(outcomes), after))
