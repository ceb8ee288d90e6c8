"""`unguarded`: did the service accept a call that was illegal?"""

from dataclasses import replace

from monitor.engine.admission import Admission
from monitor.engine.checks.invariant import check_invariants
from monitor.engine.context import Context
from monitor.engine.excuses.failures import AcceptedIllegalCall, AcceptedWrongCaller
from monitor.engine.excuses.table import excuse, ruling_on
from monitor.engine.findings import Assessment, Finding, failures
from monitor.engine.polling import poll
from monitor.engine.probing import SansIO, Snapshot
from monitor.language.expression import distinct
from monitor.language.unknown import Truth
from monitor.model.checks import Kind


def on_refusal(admission: Admission, was_refused: Truth) -> list[Finding]:
    """For an illegal call that did not succeed. Its reply may leave open whether the service refused it."""
    return [Finding(Kind.UNGUARDED, failure.attribution, was_refused) for failure in failures(admission.findings)]


def check_accepted(context: Context, admission: Admission) -> SansIO[Assessment]:
    """Returns the findings on the client too, since what excuses the service excuses both."""
    endpoint = context.endpoint
    excused: AcceptedIllegalCall | None = None

    def assess(after: Snapshot) -> Assessment:
        nonlocal excused
        failure = AcceptedIllegalCall(context, admission, after)
        if excused is None and ruling_on(failure) is not None:
            excused = failure
        # The trace of an internal transition may be slow to show, so this keeps the probes going while it may.
        may_yet_be_excused = endpoint.has_internal_transitions and excused is None
        waiting = Finding(Kind.UNGUARDED, endpoint.whole_attribution, True, tentative=may_yet_be_excused)
        return Assessment([waiting, *check_invariants(context, admission, after, {})], after)

    plan = distinct([endpoint.probes.whole_state, endpoint.probes.after_refusal, context.before.observations])
    needs_state = endpoint.machine_bindings or context.idempotency_key
    assessment = yield from poll(context, plan if needs_state else (), assess)
    _, *invariants = assessment.findings
    on_both = _with_twins(context, admission.findings)
    return replace(assessment, findings=invariants + (excuse(excused, on_both) if excused else on_both))


def _with_twins(context: Context, on_client: list[Finding]) -> list[Finding]:
    """Each thing that the client got wrong is also one that the service let through."""
    findings = []
    for finding in on_client:
        findings.append(finding)
        if finding.truth is False:
            findings += _twin(context, finding)
    return findings


def _twin(context: Context, on_client: Finding) -> list[Finding]:
    assert on_client.cause
    summary = f"the service accepted an illegal call: {on_client.cause.summary}"
    values = {**on_client.cause.values, "response.status": context.status}
    twin = replace(on_client, kind=Kind.UNGUARDED, cause=replace(on_client.cause, summary=summary, values=values))
    return excuse(AcceptedWrongCaller(context), [twin]) if on_client.kind is Kind.ACTOR else [twin]
