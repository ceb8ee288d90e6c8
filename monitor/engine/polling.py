"""Probe after a call until the result can be trusted.

A failure may be a stale read, so the monitor probes again, with growing pauses, until `within` is over. It may also
be a torn snapshot, so it stands only once two snapshots in a row agree.

While it waits, a write with a precondition could be judged by a state that is about to change. So such writes are
held back, until a probe shows that the state has moved.
"""

from collections.abc import Callable
from dataclasses import replace

from monitor.engine.context import Context
from monitor.engine.excuses.failures import PolledFailure
from monitor.engine.excuses.table import excuse
from monitor.engine.findings import Assessment, Basis, Finding
from monitor.engine.probing import MAX_CONFIRMATIONS, Hold, SansIO, Snapshot, agree, existence
from monitor.language.expression import Resources, distinct
from monitor.language.unknown import Reason, Unknown

FIRST_PAUSE = 0.01
MAX_PAUSE = 2.0
_TRANSIENT = (Reason.PROBE_TIMEOUT, Reason.PROBE_FAILED, Reason.PROBE_STATUS)


def poll(context: Context, plan: Resources, assess: Callable[[Snapshot], Assessment]) -> SansIO[Assessment]:
    """`assess` runs the checks on one snapshot. Returns its last result."""
    endpoint, observer = context.endpoint, context.observer
    deadline = context.exchange.timing.replied + endpoint.within
    pause, confirmations = FIRST_PAUSE, 0
    previous, hold = context.before, Hold.GUARDED_WRITES
    while True:
        assessment = assess((yield from observer.probe(plan, context.before)))
        after = assessment.after
        failed = any(map(_may_be_torn_or_stale, assessment.findings))
        has_time = bool(plan) and endpoint.within > 0 and after.started < deadline
        if failed and (not has_time or endpoint.has_internal_transitions):
            # Confirming a failure takes the whole state, and so does excusing it by an internal transition.
            plan = distinct([plan, endpoint.probes.whole_state])
        if has_time and (failed or any(map(_may_improve, assessment.findings))):
            hold = min(hold, _hold_after(context, after))
            plan = _with_signs_of_a_move(context, plan)
            yield from observer.pause(max(0.0, min(pause, deadline - after.now)), hold)
            pause = min(2 * pause, MAX_PAUSE)
        elif not failed:
            return assessment
        else:
            is_confirmed = confirmations > 0 and agree(previous, after, endpoint.machines)
            if is_confirmed or confirmations == MAX_CONFIRMATIONS:
                return replace(assessment, findings=excuse(PolledFailure(is_confirmed), assessment.findings))
            confirmations += 1
        previous = after


def _hold_after(context: Context, after: Snapshot) -> Hold:
    """A repeat is only watched, in case it does something again."""
    return Hold.NO_WRITES if context.is_repeat or _has_moved(context, after) else Hold.GUARDED_WRITES


def _with_signs_of_a_move(context: Context, plan: Resources) -> Resources:
    return distinct([plan, context.before.observations]) if context.endpoint.access.held_back else plan


def _has_moved(context: Context, after: Snapshot) -> bool:
    endpoint = context.endpoint
    if any(not arc.sources for arc in endpoint.clauses.arcs) or endpoint.variables.need_reply:
        created = existence(after).items() - existence(context.before).items()
        if any(exists for _, exists in created):
            return True
    if not agree(context.before, after, endpoint.machines):
        return True
    return any(condition.test(after) is False for condition in endpoint.clauses.steady_conditions)


def _may_be_torn_or_stale(finding: Finding) -> bool:
    return finding.truth is False and finding.basis is Basis.STATE


def _may_improve(finding: Finding) -> bool:
    return finding.tentative or (isinstance(finding.truth, Unknown) and finding.truth.reason in _TRANSIENT)
