"""In `block` and `strict`: does the monitor keep the call from the service, and with which status?

The monitor *rejects* a call. When the service does the like, that is a *refusal*.
"""

from dataclasses import dataclass

from monitor.engine.admission import Admission
from monitor.engine.checks.precondition import arc_status
from monitor.engine.context import Context
from monitor.engine.findings import Finding, failures
from monitor.engine.messages.exchange import Caller
from monitor.engine.probing import Snapshot, existence
from monitor.engine.reporting import masker_for
from monitor.language.scope import Observation
from monitor.language.unknown import DEPENDS_ON_REQUEST, Reason, Unknown
from monitor.model.checks import Kind, merged
from monitor.model.endpoint import Endpoint
from monitor.model.entities import MachineBinding

# A flood of calls can use up the probes or the buffers, and a well-timed one can change what `bind` reads.
_BROUGHT_ABOUT_BY_OTHER_CALLS = (Reason.PROBE_BUDGET, Reason.BUFFER_FULL, Reason.UNSTABLE_STATE)


@dataclass(frozen=True, slots=True)
class Rejection:
    """The decision that a call must not reach the service."""

    status: int
    requirements: tuple[str, ...]
    unknown: Unknown | None = None
    """Set when the call is rejected because it could not be checked."""
    allowed: tuple[str, ...] = ()
    """The calls that are legal instead."""


def rejection_of(context: Context, admission: Admission, on_schema: list[Finding]) -> Rejection | None:
    enforced = [each for each in on_schema + admission.findings if each.attribution.enforces(each.kind)]
    if failed := failures(enforced):
        return _of_illegal_call(context, admission, failed)
    for finding in enforced:
        unknown = finding.truth
        if not isinstance(unknown, Unknown) or (
            finding.kind is Kind.SCHEMA and not _counts_for_schema(context, unknown)
        ):
            continue
        if status := _status_if_unchecked(context, unknown):
            return Rejection(status, finding.attribution.requirements, unknown)
    return None


def _counts_for_schema(context: Context, unknown: Unknown) -> bool:
    """A call that may be valid is not rejected because only a schema could not read it."""
    return unknown.by_client or (context.settings.fail_closed and unknown.reason is not Reason.SCHEMA_UNUSABLE)


def _of_illegal_call(context: Context, admission: Admission, failed: list[Finding]) -> Rejection:
    """A wrong caller comes first, then a malformed request, then the state."""
    if on_actor := [finding for finding in failed if finding.kind is Kind.ACTOR]:
        caller = context.exchange.call.caller
        status = 403 if isinstance(caller, Caller) and caller.is_known else 401
        failed = on_actor
    elif failed[0].kind is Kind.SCHEMA:
        return Rejection(400, failed[0].attribution.requirements)
    else:
        stated = (clause.otherwise for clause in admission.unmet if clause.otherwise)
        status = next(stated, 404 if _nothing_exists(context.before) else 409)
    requirements = merged(finding.attribution for finding in failed).requirements
    allowed = tuple(map(masker_for(context).target, _allowed_calls(context)))
    return Rejection(status, requirements, allowed=allowed)


def _nothing_exists(snapshot: Snapshot) -> bool:
    exists = existence(snapshot)
    unnamed = [each for each in snapshot.observations.values() if _names_nothing(each)]
    all_answered = len(exists) + len(unnamed) == len(snapshot.observations)
    return bool(exists) and all_answered and not any(exists.values())


def _names_nothing(seen: Observation | Unknown) -> bool:
    return isinstance(seen, Unknown) and seen.reason is Reason.INSTANCE_UNKNOWN


def _status_if_unchecked(context: Context, unknown: Unknown) -> int | None:
    """A call that could not be checked passes, unless its caller could have brought that about."""
    if unknown.by_client:
        return 413 if unknown.reason in (Reason.BODY_TOO_LARGE, Reason.TOO_MANY_ITEMS) else 400
    if context.settings.fail_closed or unknown.reason in _BROUGHT_ABOUT_BY_OTHER_CALLS:
        return 503
    return None


def _allowed_calls(context: Context) -> list[str]:
    """The writes that the instance's state allows now, for a caller with the right role and the right request."""
    snapshot = context.before.with_givens(lambda name: DEPENDS_ON_REQUEST)
    calls = []
    for other in context.endpoint.neighbours:
        method, template = other.route.method, other.route.template
        if context.names(template.variables) and _may_be_legal(context, other, snapshot):
            calls.append(f"{method} {template.expand(context.variables)}")
    return calls


def _may_be_legal(context: Context, endpoint: Endpoint, snapshot: Snapshot) -> bool:
    requires = [clause for operation in endpoint.operations for clause in operation.requires]
    if any(clause.expression.test(snapshot) is False for clause in requires):
        return False
    return all(_has_way_on(context, binding, snapshot) for binding in endpoint.machine_bindings if binding.arcs)


def _has_way_on(context: Context, binding: MachineBinding, snapshot: Snapshot) -> bool:
    for arc in binding.arcs:
        if arc.sources:
            status = arc_status(binding, arc, snapshot, context.clocks, snapshot.now)
            if status.source_is_active is True and status.is_enabled is not False:
                return True
    return False
