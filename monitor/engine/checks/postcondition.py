"""`postcondition`: the service accepted a legal call. Did it do what it promised?"""

from collections.abc import Sequence
from dataclasses import replace

from monitor.engine.admission import Admission
from monitor.engine.checks.invariant import check_invariants
from monitor.engine.checks.transitions import candidate_steps, check_ensures, check_steps, least_basis
from monitor.engine.context import Context
from monitor.engine.evidence.conditions import FailedCondition
from monitor.engine.excuses.failures import BrokenOperation, BrokenPromise
from monitor.engine.excuses.table import excuse
from monitor.engine.findings import Assessment, Basis, Finding, any_failed
from monitor.engine.polling import poll
from monitor.engine.probing import SansIO, Snapshot
from monitor.language.expression import Resources, distinct
from monitor.model.checks import Kind, merged
from monitor.model.endpoint import Endpoint
from monitor.model.entities import MachineBinding
from monitor.model.rules import Rule
from monitor.model.steps import Step

Choices = dict[MachineBinding, list[Step]]
"""For each machine, the steps that the call may have taken."""


def check_success(context: Context, admission: Admission) -> SansIO[Assessment]:
    choices, on_status = _choices_by_status(context, admission)

    def assess(after: Snapshot) -> Assessment:
        findings, taken, possible = list(on_status), {}, {}
        for binding, steps in choices.items():
            result = check_steps(context, binding, steps, after)
            findings += result.findings
            after, possible[binding] = result.after, result.possible
            if result.taken:
                taken[binding] = result.taken
        for operation in context.endpoint.operations:
            findings += _check_operation(context, operation, after)
        findings += check_invariants(context, admission, after, taken)
        return Assessment(findings, after, taken, possible)

    plan = _plan(context.planned, choices)
    if context.idempotency_key:  # a failure is excused if nothing changed, so that must be known
        plan = distinct([plan, context.before.observations])
    assessment = yield from poll(context, plan, assess)
    if not any_failed(assessment.findings):
        return assessment
    return replace(assessment, findings=excuse(BrokenPromise(admission), assessment.findings))


def _choices_by_status(context: Context, admission: Admission) -> tuple[Choices, list[Finding]]:
    """The status picks among the steps. One that no step lists is a failure, and rules none out."""
    choices, findings = {}, []
    for binding, arcs in admission.arcs.items():
        candidates = candidate_steps(arcs, admission.unsure)
        fitting = [step for step in candidates if any(map(context.reply_class.fits, step.arcs))]
        choices[binding] = fitting or list(candidates)
        if not fitting:
            findings.append(_wrong_status(context, [arc.transition for arc in arcs], least_basis(binding)))
    for operation in context.endpoint.operations:
        if operation.statuses and not context.reply_class.fits(operation):
            findings.append(_wrong_status(context, [operation], Basis.MESSAGES))
    return choices, findings


def _wrong_status(context: Context, rules: Sequence[Rule], basis: Basis) -> Finding:
    listed = sorted({status for rule in rules for status in rule.statuses})
    cause = FailedCondition(
        f"`{context.endpoint.name}` answered with a status that the contract does not list",
        f"response.status in {listed}",
        values={"response.status": context.status},
    )
    attribution = merged(map(context.endpoint.attribution, rules))
    return Finding(Kind.POSTCONDITION, attribution, False, cause, basis, is_about_status=True)


def _plan(endpoint: Endpoint, choices: Choices) -> Resources:
    of_steps = [endpoint.probes.after_step(binding, step) for binding, steps in choices.items() for step in steps]
    if len(of_steps) == 1 and not endpoint.probes.after_any_step:
        return of_steps[0]
    return distinct([*of_steps, endpoint.probes.after_any_step])


def _check_operation(context: Context, operation: Rule, after: Snapshot) -> list[Finding]:
    endpoint = context.endpoint
    if endpoint.reads_clock:
        after = after.with_clock(context.clocks.of_operation(context.before, context.exchange.timing.replied))
    findings = []
    if operation.statuses:  # so that the status is counted as checked; a wrong one has its own finding
        findings.append(Finding(Kind.POSTCONDITION, endpoint.attribution(operation), True))
    for clause in endpoint.clauses.live(operation, operation.ensures):
        finding = check_ensures(endpoint, operation, clause, after, Basis.MESSAGES)
        if finding.truth is False:
            findings += excuse(BrokenOperation(context, clause.expression, after), [finding])
        else:
            findings.append(finding)
    return findings
