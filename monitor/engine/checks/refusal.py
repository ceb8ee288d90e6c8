"""`refusal`: did the service refuse a legal call, crash on an illegal one, or refuse that with the wrong status?"""

from monitor.engine.admission import Admission
from monitor.engine.checks.legality import check_legality
from monitor.engine.context import Context
from monitor.engine.evidence.conditions import FailedCondition
from monitor.engine.excuses.failures import RefusalStatus, RefusedLegalCall, WrongRefusalStatus
from monitor.engine.excuses.table import excuse, ruling_on
from monitor.engine.findings import Basis, Finding, failures
from monitor.engine.probing import Snapshot
from monitor.model.checks import Attribution, Kind


def needs_answering_for(context: Context, admission: Admission) -> bool:
    """Whether the refusal is one that the service may be blamed for."""
    return admission.is_legal is not False and ruling_on(RefusalStatus(context, admission)) is None


def check_refused_legal_call(
    context: Context, admission: Admission, attribution: Attribution, after: Snapshot
) -> list[Finding]:
    summary = f"the service refused a legal `{context.endpoint.name}`"
    cause = FailedCondition(summary, "a legal call succeeds", values={"response.status": context.status})
    finding = Finding(Kind.REFUSAL, attribution, False, cause, _basis(context, after))
    is_still_legal = check_legality(context, after, after.now).is_legal
    return excuse(RefusedLegalCall(context, admission, after, is_still_legal), [finding])


def _basis(context: Context, after: Snapshot) -> Basis:
    if after.observations:
        return Basis.STATE
    # Another write can explain a 409, but not a 500.
    return Basis.EARLIER_STATE if context.reply_class.is_client_error else Basis.MESSAGES


def check_status(context: Context, admission: Admission, attribution: Attribution) -> list[Finding]:
    """If all that was wrong with an illegal call has an `otherwise`, the refusal must have one of those statuses."""
    if ruling_on(WrongRefusalStatus(context.status)) is not None:
        return []
    failed = failures(admission.findings)
    stated = [clause.otherwise for clause in admission.unmet if clause.otherwise]
    if len(stated) < len(failed):
        return [] if context.status in stated else _check_for_crash(context, attribution)
    due = sorted(set(stated))
    summary = "the service refused with the wrong status"
    cause = FailedCondition(summary, f"response.status in {due}", values={"response.status": context.status})
    is_due = context.status in due
    return [Finding(Kind.REFUSAL, failure.attribution, is_due, cause, failure.basis) for failure in failed]


def _check_for_crash(context: Context, attribution: Attribution) -> list[Finding]:
    endpoint, status = context.endpoint, context.status
    is_listed = status in endpoint.allowed_refusals(endpoint.rules) or any(status in r.statuses for r in endpoint.rules)
    if status < 500 or is_listed:
        return []
    summary = f"the service failed on an illegal `{endpoint.name}`, which it should have refused"
    cause = FailedCondition(summary, "response.status < 500", values={"response.status": status})
    return [Finding(Kind.REFUSAL, attribution, False, cause, Basis.MESSAGES)]
