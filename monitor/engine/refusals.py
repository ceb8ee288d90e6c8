"""The service refused a call. Was it right to, and did it leave the state alone?"""

from monitor.engine.admission import Admission, admit
from monitor.engine.case import Case
from monitor.engine.evidence import Evidence
from monitor.engine.invariants import check_invariants
from monitor.engine.looking import Dialogue, Snapshot, existence
from monitor.engine.postcondition import MOVED, may_have_moved
from monitor.engine.verdicts import Basis, Finding
from monitor.language.expression import distinct
from monitor.language.nodes import Aspect, Probe, all_of
from monitor.language.unknown import Reason, Truth, Unknown, both, graver
from monitor.model.checks import Charge, Kind, Mode
from monitor.model.endpoint import Part
from monitor.model.routing import is_regular
from monitor.model.states import all_active, innermost
from monitor.model.steps import unchanged

# A service may refuse for reasons that a contract does not describe: syntax, credentials, size, rate.
OWN_REASONS = frozenset({400, 401, 403, 406, 411, 412, 413, 415, 422, 428, 429})
# These are about the message or the connection as well.
_TRANSPORT_REASONS = frozenset({408, 414, 416, 417, 421, 425, 426, 431})
_GATEWAY_GAVE_UP = Unknown(Reason.UNCLEAR_REPLY, "a 502 or 504 does not say whether the call was applied")
_ODD_REQUEST = Unknown(Reason.AMBIGUOUS_REQUEST, "the service may not know this spelling of the call")


def judge_refusal(case: Case, admission: Admission, charge: Charge) -> Dialogue[list[Finding]]:
    endpoint = case.endpoint
    answerable = admission.truth is not False and _is_answerable(case)
    if not answerable and not endpoint.is_write:
        return []

    def assess(snapshot: Snapshot) -> list[Finding]:
        findings = [_still_legal(case, admission, charge)] if answerable else []
        if endpoint.is_write and case.before.observations:
            findings.append(_side_effect(case, charge))
        return [finding for finding in findings if finding] + check_invariants(case, admission)

    plan = distinct([endpoint.after_refusal, case.before.observations])
    known = tuple(r for r in plan if all(name in case.variables for name in r.template.variables))
    return (yield from case.settle(distinct([known, endpoint.before]), assess))


def refusal_status(case: Case, admission: Admission, failures: list[Finding]) -> list[Finding]:
    """If all that was wrong with the call has an `otherwise`, the refusal must have one of those statuses."""
    due = sorted({clause.otherwise or 0 for clause in admission.unmet})
    if len(admission.unmet) < len(failures) or not all(due) or case.status in (429, 502, 503, 504, *_TRANSPORT_REASONS):
        return []
    clause = f"response.status in {due}"
    evidence = Evidence("the service refused with the wrong status", clause, values={"response.status": case.status})
    return [Finding(Kind.REFUSAL, failure.charge, case.status in due, evidence, failure.basis) for failure in failures]


def _is_answerable(case: Case) -> bool:
    endpoint, status = case.endpoint, case.status
    # Where the contract says just when this status is due, the service has no reasons of its own for it.
    described = status in (400, 422) and any(set(rule.statuses) == {status} for rule in endpoint.rules)
    if (status in OWN_REASONS and not described) or status in _TRANSPORT_REASONS:
        return False
    if status < 500 and any(endpoint.charge(op, c).mode is Mode.OFF for op in endpoint.operations for c in op.requires):
        return False  # a precondition that nobody checked may be the reason
    # A contract that asks nothing of the state does not claim that every id exists.
    return not (status in (404, 410) and endpoint.positions and not endpoint.conditions and not _has_sources(case))


def _has_sources(case: Case) -> bool:
    return any(arc.sources for part in case.endpoint.parts for arc in part.arcs)


def _still_legal(case: Case, admission: Admission, charge: Charge) -> Finding | None:
    call, status, before = case.exchange.call, case.status, case.before
    case.before = case.after
    try:
        again = admit(case, case.after.now).truth
    finally:
        case.before = before
    if again is False:
        # Something made it illegal meanwhile. If that was the call itself, it is a side effect.
        return None
    truth: Truth = False
    if isinstance(legal := both(admission.truth, again), Unknown):
        truth = legal
    elif status < 500 and not is_regular(call.path, case.endpoint.route.template):
        truth = _ODD_REQUEST
    elif status < 500 and any(_may_have_been_elsewhere(case, part) for part in admission.arcs):
        truth = MOVED
    elif status < 500 and any(_already_exists(case, part, admission) for part in admission.arcs):
        return None
    evidence = Evidence(
        f"the service refused a legal `{case.endpoint.name}`",
        "a legal call succeeds",
        values={"response.status": status},
    )
    racy = Basis.EARLIER_STATE if status < 500 else Basis.MESSAGES
    return Finding(Kind.REFUSAL, charge, truth, evidence, Basis.STATE if case.after.observations else racy)


def _may_have_been_elsewhere(case: Case, part: Part) -> bool:
    """Whether own moves can have led away from the state and on to where the instance is now."""
    start = case.configuration_before(part.machine)
    return any(
        len(drift.moves) > 1 and all_active(drift.configuration, case.after) is not False
        for drift in case.drifts(part, start)
    )


def _already_exists(case: Case, part: Part, admission: Admission) -> bool:
    """A creation under a name of the caller's choice may be refused because the name is taken."""
    creates = not any(arc.sources for arc in admission.arcs[part])
    if not creates or any(name not in case.variables for name in part.machine.key):
        return False
    exists = existence(case.after)
    probed = [resource for resource in part.machine.state_resources if resource in case.after.observations]
    return any(exists.get(resource, True) for resource in probed)


def _side_effect(case: Case, charge: Charge) -> Finding:
    endpoint, before, after = case.endpoint, case.before, case.after
    summary = f"`{endpoint.name}` was refused, yet the state changed"
    doubt: Unknown | None = None
    failure: Evidence | None = None
    moved = False
    for part in endpoint.parts:
        start = part.machine.active_states(before)
        lost = [state for state in start if state.active(after) is False]
        gained = [state for state in part.machine.active_states(after) if state.active(before) is False]
        if isinstance(truth := all_active(start, after), Unknown):
            doubt = graver(doubt, truth)
        if lost or gained:
            drifts = case.drifts(part, frozenset(start))
            if any(all_active(drift.configuration, after) is not False for drift in drifts):
                moved = True
            else:
                failure = Evidence(summary, all_of(unchanged(state.node) for state in innermost(lost or gained)), after)
    if not any(part.arcs for part in endpoint.parts) and not moved:
        now = existence(after)
        if changed := [r for r, existed in existence(before).items() if now.get(r, existed) != existed]:
            failure = Evidence(
                summary, all_of(unchanged(Probe(resource, Aspect.EXISTS)) for resource in changed), after
            )
    for expression in endpoint.steady if not moved else ():
        if expression.test(after) is False and not any(may_have_moved(case, p, expression) for p in endpoint.parts):
            failure = failure or Evidence(summary, expression.node, after)
    if failure:
        return Finding(Kind.SIDE_EFFECT, charge, _GATEWAY_GAVE_UP if case.status in (502, 504) else False, failure)
    looks = (seen for look in (before, after) for seen in look.observations.values())
    failed_probes = (seen for seen in looks if isinstance(seen, Unknown) and seen.reason is not Reason.INSTANCE_UNKNOWN)
    return Finding(Kind.SIDE_EFFECT, charge, doubt if doubt is not None else next(failed_probes, True))
