"""Turn the record of a run into results: what failed, what was covered, and why the rest was not."""

from collections.abc import Iterator

from monitor.language.unknown import Reason
from monitor.model.machine import Machine
from monitor.model.rules import Rule
from monitor.model.states import innermost
from monitor.model.steps import Transition
from monitor.testing.record import RunRecord
from monitor.testing.remedies import NO_REQUEST
from monitor.testing.results import Group, Result, Suite, failure, failure_of

_REASONS_TO_SHOW = (
    Reason.PROBE_STATUS,
    Reason.PROBE_TIMEOUT,
    Reason.PROBE_FAILED,
    Reason.INSTANCE_UNKNOWN,
    Reason.NO_REPLY,
    Reason.UNTIED_CALL,
)
_OUT_OF_TIME = "the run stopped at --max-time"


def suite_of(record: RunRecord, strict: bool = False) -> Suite:
    results = [failure_of(*failed.faults[0], *failed.commands) for failed in record.failures.values()]
    results += _refusals(record, strict)
    for machine in record.contract.machines:
        results += _states(record, machine)
        results += _transitions(record, machine)
    results += _inconclusive(record)
    results += [_of_rules(record, Group.OPERATIONS, rule.name, [rule]) for rule in record.contract.operations]
    results += _requirements(record)
    return Suite(record.contract.name, results, _shortfall(record), _left_out(record))


def _shortfall(record: RunRecord) -> str:
    """Why the run cannot be said to have tested the service, if it cannot."""
    if record.ran_out_of_time:
        return _OUT_OF_TIME
    if record.was_throttled:
        return "the service answered 429; lift the rate limit for the test's credentials"
    if not _tested_anything(record):
        return "nothing could be tested"
    for rule, at in record.always_refused:
        where = " in " + " and ".join(sorted(state.name for state in innermost(at))) if at else ""
        return f"the service refused every legal `{rule.name}`{where}"
    return ""


def _tested_anything(record: RunRecord) -> bool:
    """A creation counts only in a contract that has no other call."""
    calls = [rule for rule in record.contract.rules() if rule.route]
    beyond_creation = [rule for rule in calls if not isinstance(rule, Transition) or rule.sources]
    return bool(record.failures) or not record.succeeded.isdisjoint(beyond_creation or calls)


def _left_out(record: RunRecord) -> str:
    """A timer that is too long to wait for is not held against a run."""
    calls = [rule for rule in record.contract.rules() if rule.route and not rule.only_touches]
    awaited = [rule for rule in calls if not (isinstance(rule, Transition) and rule.after)]
    names = dict.fromkeys(rule.name for rule in awaited if rule not in record.succeeded)
    return f"no success was seen of {', '.join(f'`{name}`' for name in names)}" if names else ""


def _refusals(record: RunRecord, strict: bool) -> Iterator[Result]:
    for refusal, commands in record.refusals.items():
        headline = f"a legal `{refusal.rule.name}` was answered {refusal.status}"
        if refusal.is_at_bound and refusal.rule in record.succeeded:
            yield failure(f"{headline}, at the very bound that its guard allows", *commands)
        elif strict:
            yield failure(headline, *commands)
        else:
            yield Result(Group.INCONCLUSIVE, "refused", skipped=f"{headline}; see --strict", details=commands[-2:])


def _states(record: RunRecord, machine: Machine) -> Iterator[Result]:
    for state in machine.states:
        why = "" if state in record.visited else "not reached"
        yield Result(Group.STATES, _qualified(record, machine, state.name), skipped=why)


def _transitions(record: RunRecord, machine: Machine) -> Iterator[Result]:
    by_name: dict[str, list[Rule]] = {}
    for transition in machine.transitions:
        by_name.setdefault(transition.name, []).append(transition)
    for name, transitions in by_name.items():
        yield _of_rules(record, Group.TRANSITIONS, _qualified(record, machine, name), transitions)


def _of_rules(record: RunRecord, group: Group, name: str, rules: list[Rule]) -> Result:
    if not record.succeeded.isdisjoint(rules):
        return Result(group, name)
    explained = (record.explanations[rule] for rule in rules if rule in record.explanations)
    why, *remedies = next(explained, [_usual_reason(record, rules[0])])
    return Result(group, name, skipped=why, details=remedies)


def _usual_reason(record: RunRecord, rule: Rule) -> str:
    if record.ran_out_of_time:
        return _OUT_OF_TIME
    sources = [arc.sources for arc in rule.arcs] if isinstance(rule, Transition) else [()]
    if not any(map(record.visited.issuperset, sources)):
        return "its source was not reached" if record.visited else "no instance could be created"
    return "it was not seen to fire" if rule in record.tried or not rule.route else NO_REQUEST


def _qualified(record: RunRecord, machine: Machine, name: str) -> str:
    return f"{machine.name}.{name}" if len(record.contract.machines) > 1 else name


def _inconclusive(record: RunRecord) -> Iterator[Result]:
    last_by_reason = {unknown.reason: unknown for report in record.reports for unknown in report.unknowns}
    for reason, unknown in last_by_reason.items():
        if reason in _REASONS_TO_SHOW:
            yield Result(Group.INCONCLUSIVE, reason, skipped=unknown.detail)


def _requirements(record: RunRecord) -> Iterator[Result]:
    """That a service refuses an illegal call does not show that it can carry out a legal one."""
    of_calls = {name for rule in record.contract.rules() for name in rule.named_requirements}
    covered = record.kept - of_calls
    for rule in record.succeeded:
        covered.update(name for name in rule.named_requirements if name in record.kept or not rule.route)
    for name in record.contract.requirements:
        yield Result(Group.REQUIREMENTS, name, skipped="" if name in covered else "no success was seen")
