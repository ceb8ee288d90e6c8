"""From the findings on a call to its report, with all that an engineer needs in order to act on each violation."""

from functools import cache, partial

from monitor.engine.context import Context
from monitor.engine.evidence.curl import curl_command
from monitor.engine.evidence.masking import Masker, as_template
from monitor.engine.evidence.probes import Evidence, probe_results, reply_body
from monitor.engine.excuses.rulings import rests_on_state
from monitor.engine.findings import Assessment, Finding
from monitor.engine.hints import hint_for
from monitor.engine.messages.forms import parse_query
from monitor.engine.probing import Snapshot
from monitor.engine.questions.repeat import fired_transitions
from monitor.engine.reports import (
    Action,
    JudgedCall,
    Report,
    Violation,
    grouped_failures,
    kept_by_service,
    shown_scope,
    state_names,
    verdicts_of,
    violation_of,
)
from monitor.language.values import Json
from monitor.model.checks import Blame, Kind

# These show the state that the call met. The others show the state that it left.
_ABOUT_THE_CALL = (Kind.PRECONDITION, Kind.ACTOR, Kind.UNGUARDED, Kind.LATENCY)


def report_of(context: Context, assessment: Assessment, stopped: set[Blame]) -> Report:
    """`stopped` holds the parties whose message the monitor has kept from the other, or still can."""
    endpoint, after = context.endpoint, assessment.after
    report = Report(endpoint.contract.name, endpoint.name, verdicts_of(assessment.findings))
    if context.forwarded and not context.is_sampled_out:
        report.kept = kept_by_service(assessment.findings)
        for requirement in endpoint.clauses.sampled_out_requirements:
            report.kept.pop(requirement, None)
    report.drift = context.drift
    report.judged = JudgedCall(
        context.exchange.call, context.began, context.variables, after.memory, context.reply_class
    )
    for binding, step in assessment.taken.items():
        report.fired += [(binding.machine.name, transition.name) for transition in fired_transitions(step.arcs)]
    if False in report.verdicts.values():
        masker = masker_for(context)
        for group in grouped_failures(assessment.findings):
            report.violations.append(_violation(context, after, group, _action(context, group[0], stopped), masker))
        report.evidence = cache(partial(_evidence, context, after, masker))
    return report


def masker_for(context: Context) -> Masker:
    """One that also knows the credentials of this call."""
    call = context.exchange.call
    headers = call.message.headers
    forwarded = [headers.get(name.lower(), "") for name in context.endpoint.contract.probes.forward_headers]
    parameters = {**parse_query(call.query), **headers}
    return context.settings.masker.knowing_request(parameters, context.variables).knowing(forwarded)


def instance_of(context: Context) -> dict[str, str]:
    keys = [name for entity in context.endpoint.entities for name in entity.key]
    return {name: context.variables[name] for name in keys if name in context.variables}


def _action(context: Context, finding: Finding, stopped: set[Blame]) -> Action:
    if finding.kind is Kind.PARTNER and any(made.was_blocked for made in context.exchange.partner_calls):
        return Action.BLOCKED
    if finding.blame in stopped and finding.attribution.enforces(finding.kind):
        return Action.BLOCKED
    return Action.FLAGGED


def _violation(context: Context, after: Snapshot, group: list[Finding], action: Action, masker: Masker) -> Violation:
    endpoint = context.endpoint
    snapshot = context.before if group[0].kind in _ABOUT_THE_CALL else after
    state = state_names(endpoint.machines, snapshot)
    violation = violation_of(group, action, instance_of(context), state, context.observer.now, masker)
    violation.context |= _about_the_call(context, masker)
    if hint := hint_for(context, group[0], masker):
        violation.context["hint"] = hint
    if context.clues.unlisted_write and rests_on_state(group[0]):
        method, path = context.clues.unlisted_write
        violation.context["unlisted_write"] = f"{method} {masker.target(as_template(path))}"
    return violation


def _about_the_call(context: Context, masker: Masker) -> dict[str, Json]:
    call = context.exchange.call
    fields: dict[str, Json] = {
        "method": call.method,
        "path": masker.target(call.path, call.query),
        "state_before": state_names(context.endpoint.machines, context.before),
        "status": context.reply_class.status,
    }
    if context.scope:
        fields["scope"] = shown_scope(context.scope, masker)
    if call.trace_id:
        fields["trace_id"] = call.trace_id
    return fields


def _evidence(context: Context, after: Snapshot, masker: Masker) -> Evidence:
    call = context.exchange.call
    masker = masker.knowing_within(call.message.body)
    probed_after = probe_results(after, masker) if after is not context.before else []
    reply = context.exchange.reply
    shown_reply = reply_body(reply, context.endpoint.route, masker) if reply else None
    return Evidence(probe_results(context.before, masker), probed_after, curl_command(call, masker), shown_reply)
