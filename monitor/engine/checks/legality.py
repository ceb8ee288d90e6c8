"""Is the call legal? It is if both checks on the client pass: `precondition` and `actor`."""

from dataclasses import replace

from monitor.engine.admission import Admission
from monitor.engine.checks import actor, precondition
from monitor.engine.context import Context
from monitor.engine.findings import Basis, Finding
from monitor.engine.probing import Snapshot
from monitor.language.unknown import Unknown
from monitor.model.checks import Kind
from monitor.model.endpoint import Endpoint
from monitor.model.entities import MachineBinding
from monitor.model.rules import Rule


def check_legality(context: Context, snapshot: Snapshot, until: float) -> Admission:
    """Judge the call against a snapshot, for a call that reaches the service no later than `until`."""
    endpoint, admission = context.endpoint, Admission()
    for binding in endpoint.machine_bindings:
        if binding.arcs:
            _add_machine(admission, context, binding, snapshot, until)
    if endpoint.reads_clock:
        snapshot = snapshot.with_clock(context.clocks.of_operation(snapshot, until))
    for operation in endpoint.operations:
        _add_operation(admission, context, operation, snapshot)
    return admission


def in_any_state(admission: Admission) -> Admission:
    """For a repeat, which finds the balance spent and the order paid. What is wrong in any state is wrong still."""
    as_repeat = Admission()
    for finding in admission.findings:
        is_about_the_call = finding.basis is Basis.MESSAGES or (
            finding.kind is Kind.ACTOR and finding.truth is not False
        )
        as_repeat.add(finding if is_about_the_call else replace(finding, truth=True))
    return as_repeat


def undecided_legality(endpoint: Endpoint, reason: Unknown) -> Admission:
    """For a call to which the endpoint's rules may or may not apply."""
    admission = Admission(is_legal=reason)
    for kind, attribution in endpoint.checks:
        if kind in (Kind.PRECONDITION, Kind.ACTOR):
            admission.add(Finding(kind, attribution, reason))
    return admission


def _add_machine(
    admission: Admission, context: Context, binding: MachineBinding, snapshot: Snapshot, until: float
) -> None:
    statuses = [precondition.arc_status(binding, arc, snapshot, context.clocks, until) for arc in binding.arcs]
    if binding.illegal_states is not None:
        statuses = precondition.unless_uncovered(statuses, binding.illegal_states, snapshot)
    for finding in precondition.check_machine(context.endpoint, statuses, snapshot):
        admission.add(finding)
    possible = [status for status in statuses if status.is_enabled is not False]
    if binding.names_actors:
        admission.add(actor.check_machine(context, binding, possible))
        possible = [status for status in possible if context.permits(status.arc.transition) is not False]
    admission.arcs[binding] = tuple([status.arc for status in possible])
    for status in possible:
        if isinstance(status.is_enabled, Unknown):
            admission.unsure.add(status.arc)
    for status in statuses:
        if status.clock is not None:
            admission.clocks[status.arc] = status.clock


def _add_operation(admission: Admission, context: Context, operation: Rule, snapshot: Snapshot) -> None:
    admission.clocks[operation] = snapshot.clock
    for clause in context.endpoint.clauses.live(operation, operation.requires):
        finding = precondition.check_requires(context, operation, clause, snapshot)
        admission.add(finding)
        if finding.truth is False:
            admission.unmet.append(clause)
    if operation.actors:
        admission.add(actor.check_operation(context, operation))
