"""The part of `postcondition` that asks whether a write has left its instance unreadable.

A probe that gets a 500 usually says nothing of the call, since the service may be in trouble as a whole. So the monitor
probes the instance again, beside another that the same caller has lately read. Only if the one keeps failing while
the other keeps answering has the write broken it.
"""

from http import HTTPStatus

from monitor.engine.context import Context
from monitor.engine.evidence.conditions import FailedCondition
from monitor.engine.findings import Assessment, Finding, any_failed
from monitor.engine.messages.message import Message
from monitor.engine.probing import Hold, SansIO, Snapshot, existence
from monitor.engine.questions.scope import SCOPE
from monitor.language.resource import Resource
from monitor.language.unknown import Unknown
from monitor.model.checks import Attribution, Kind

PAUSES = (0.01, 0.02, 0.04, 0.08, 0.15, 0.2, 0.25, 0.25)
"""Before each round. A service that fails half of all reads at random fools 8 rounds once in 65,000 times."""


def check_still_readable(context: Context, attribution: Attribution, assessment: Assessment) -> SansIO[list[Finding]]:
    if not context.endpoint.is_write:
        return []
    healthy, after = context.experience.healthy_instances, assessment.after
    caller = context.caller_hash + context.variables.get(SCOPE, "") if after.observations else ""
    for resource, seen in after.observations.items():
        target = context.observer.target_of(resource) if resource.template.variables else None
        if not isinstance(target, str) or isinstance(seen, Unknown):
            continue
        reader = resource.origin, caller
        if 200 <= seen.status < 300:
            healthy.add(reader, target)
        elif _has_just_broken(context, resource, after) and not any_failed(assessment.findings):
            other = healthy.other_than(reader, target)
            is_broken = other is not None and (yield from _fails_alone(context, resource.origin, target, other))
            return [_failure(context, attribution, resource)] if is_broken else []
    return []


def _has_just_broken(context: Context, resource: Resource, after: Snapshot) -> bool:
    failed_before = resource in context.before.observations and resource not in existence(context.before)
    seen = after.observations[resource]
    is_error = not isinstance(seen, Unknown) and seen.status == HTTPStatus.INTERNAL_SERVER_ERROR
    is_an_answer = HTTPStatus.INTERNAL_SERVER_ERROR in resource.absent | context.endpoint.probes.statuses_asked
    return is_error and not is_an_answer and not failed_before


def _fails_alone(context: Context, resource: Resource, target: str, other: str) -> SansIO[bool]:
    for pause in PAUSES:
        yield from context.observer.pause(pause, Hold.NO_WRITES)
        ours, theirs = yield from context.observer.fetch([(resource, target), (resource, other)])
        if not (isinstance(ours, Message) and isinstance(theirs, Message)):
            return False
        if ours.status != HTTPStatus.INTERNAL_SERVER_ERROR or not 200 <= theirs.status < 300:
            return False
    return True


def _failure(context: Context, attribution: Attribution, resource: Resource) -> Finding:
    name = resource.name
    summary = (
        f"`{context.endpoint.name}` succeeded, but `{name}` now keeps failing, while another instance of it answers"
    )
    cause = FailedCondition(summary, f"`{name}` can be read", values={f"status of {name}": 500})
    return Finding(Kind.POSTCONDITION, attribution, False, cause)
