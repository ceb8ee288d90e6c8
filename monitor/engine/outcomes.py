"""Which checks follow a reply. That depends on whether the call was legal, and whether it succeeded.

|         | success                   | error                            | other redirect |
|---------|---------------------------|----------------------------------|----------------|
| legal   | postcondition, invariant  | refusal, side_effect, invariant  | inconclusive   |
| illegal | unguarded, invariant      | refusal, side_effect, invariant  | side_effect    |
| repeat  | side_effect, invariant    | refusal, side_effect, invariant  | as a success   |

A reply for which `succeeds` is false is an error, whatever its status. A call whose legality is unknown is taken for
legal, and the table of excuses allows for that.
"""

from monitor.engine.admission import Admission
from monitor.engine.checks import refusal, unguarded
from monitor.engine.checks.invariant import check_invariants
from monitor.engine.checks.postcondition import check_success
from monitor.engine.checks.side_effect import check_repeat, check_side_effect, probes_after_refusal
from monitor.engine.checks.unreadable import check_still_readable
from monitor.engine.context import Context
from monitor.engine.excuses.rulings import GATEWAY_GAVE_UP
from monitor.engine.findings import Assessment, Finding, failures
from monitor.engine.polling import poll
from monitor.engine.probing import SansIO, Snapshot
from monitor.language.expression import distinct
from monitor.language.unknown import Reason, Unknown
from monitor.model.checks import Attribution, Kind, Mode, merged
from monitor.model.endpoint import Endpoint

_REDIRECTED = Unknown(Reason.UNCLEAR_REPLY, "a redirect that `status` does not list is neither success nor refusal")


def judge_outcome(context: Context, admission: Admission) -> SansIO[Assessment]:
    """The findings include those of the admission."""
    if isinstance(context.reply_class.succeeds, Unknown):
        return _undecided(context, admission, context.reply_class.succeeds)
    if context.is_repeat and context.reply_class.is_accepted:
        return (yield from _after_repeat(context, admission))
    if admission.is_legal is False:
        return (yield from _after_illegal_call(context, admission))
    return (yield from _after_legal_call(context, admission))


def _undecided(context: Context, admission: Admission, reason: Unknown) -> Assessment:
    """The reply could not be read for `succeeds`, so nothing can be held against the service."""
    on_service = [Finding(Kind.UNGUARDED, failure.attribution, reason) for failure in failures(admission.findings)]
    on_service = on_service or [Finding(Kind.POSTCONDITION, context.endpoint.whole_attribution, reason)]
    return Assessment(admission.findings + on_service, context.before)


def _after_repeat(context: Context, admission: Admission) -> SansIO[Assessment]:
    attribution = context.endpoint.whole_attribution
    # A second charge may take `within` to show. But no client is kept waiting for that long to see nothing happen.
    keeps_watching = context.endpoint.mode is not Mode.STRICT

    def assess(after: Snapshot) -> Assessment:
        findings = check_repeat(context, attribution, after) + check_invariants(context, admission, after, {})
        accepted = Finding(Kind.REFUSAL, attribution, True, tentative=keeps_watching)
        return Assessment([*admission.findings, accepted, *findings], after)

    plan = distinct([context.observer.addressable(context.endpoint.probes.after_refusal), context.before.observations])
    return (yield from poll(context, plan, assess))


def _after_legal_call(context: Context, admission: Admission) -> SansIO[Assessment]:
    endpoint, reply_class = context.endpoint, context.reply_class
    attribution = merged(map(endpoint.attribution, admission.rules_in_play(endpoint) or endpoint.rules))
    findings = list(admission.findings)
    if reply_class.is_success_of_legal_call(endpoint, admission.all_arcs):
        findings.append(Finding(Kind.REFUSAL, attribution, admission.is_legal))
        assessment = yield from check_success(context, admission)
        assessment.findings += yield from check_still_readable(context, attribution, assessment)
    elif reply_class.is_error:
        assessment = yield from _after_refusal(context, admission, attribution)
    else:
        unclear = [Finding(Kind.POSTCONDITION, attribution, _REDIRECTED)] if endpoint.is_write else []
        assessment = Assessment(unclear, context.before)
    assessment.findings[:0] = findings
    return assessment


def _after_illegal_call(context: Context, admission: Admission) -> SansIO[Assessment]:
    if context.reply_class.is_plain_success(context.endpoint):
        return (yield from unguarded.check_accepted(context, admission))
    attribution = _of_broken_rules(context.endpoint, admission)
    findings = list(admission.findings)
    if context.reply_class.is_error:
        was_refused = GATEWAY_GAVE_UP if context.reply_class.leaves_outcome_open else True
        findings += unguarded.on_refusal(admission, was_refused) + refusal.check_status(context, admission, attribution)
    elif context.endpoint.is_write:
        findings += unguarded.on_refusal(admission, _REDIRECTED)
    assessment = yield from _after_refusal(context, admission, attribution)
    assessment.findings[:0] = findings
    return assessment


def _of_broken_rules(endpoint: Endpoint, admission: Admission) -> Attribution:
    """A side effect counts against whole rules, not against the clause that made the call illegal."""
    broken = set(merged(failure.attribution for failure in failures(admission.findings)).requirements)
    of_rules = [endpoint.attribution(rule) for rule in endpoint.rules]
    return merged([each for each in of_rules if broken.intersection(each.requirements)] or of_rules)


def _after_refusal(context: Context, admission: Admission, attribution: Attribution) -> SansIO[Assessment]:
    endpoint = context.endpoint
    may_be_blamed = refusal.needs_answering_for(context, admission)
    if not may_be_blamed and not endpoint.is_write:
        return Assessment([], context.before)

    def assess(after: Snapshot) -> Assessment:
        findings = []
        if may_be_blamed:
            findings += refusal.check_refused_legal_call(context, admission, attribution, after)
        if endpoint.is_write:
            findings += check_side_effect(context, attribution, after)
        return Assessment(findings + check_invariants(context, admission, after, {}), after)

    probes = context.planned.probes
    wanted = distinct([probes.after_refusal, probes_after_refusal(context)])
    plan = distinct([context.observer.addressable(wanted), probes.before])
    return (yield from poll(context, plan, assess))
