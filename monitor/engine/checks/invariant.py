"""`invariant`: after a write, do the `always` clauses hold, and is at most one state of each region active?"""

from collections.abc import Mapping, Sequence

from monitor.engine.admission import Admission
from monitor.engine.context import Context
from monitor.engine.evidence.conditions import FailedCondition
from monitor.engine.excuses.failures import BrokenAlways
from monitor.engine.excuses.table import excuse
from monitor.engine.findings import Finding
from monitor.engine.probing import Snapshot
from monitor.language.nodes import all_of, negation
from monitor.language.unknown import Truth, Unknown
from monitor.model.checks import Attribution, Kind, merged
from monitor.model.endpoint import Endpoint
from monitor.model.entities import MachineBinding
from monitor.model.machine import Machine
from monitor.model.rules import Clause, Rule
from monitor.model.steps import Step


def check_invariants(
    context: Context, admission: Admission, after: Snapshot, taken: Mapping[MachineBinding, Step]
) -> list[Finding]:
    endpoint = context.endpoint
    if not endpoint.is_write:
        return []
    findings = []
    for binding in endpoint.machine_bindings:
        machine, step = binding.machine, taken.get(binding)
        if context.reply_class.is_error and not context.names(machine.key):
            continue  # a creation that was refused
        rules = _responsible_rules(endpoint, admission, binding, step)
        for clause in machine.always:
            attribution = merged(endpoint.attribution(rule, clause) for rule in rules)
            findings += _check_always(machine, clause, attribution, after)
        findings += _check_exclusion(endpoint, machine, step, rules, after)
    return findings


def _responsible_rules(
    endpoint: Endpoint, admission: Admission, binding: MachineBinding, step: Step | None
) -> Sequence[Rule]:
    """The transitions that fired, or else those that may have, or else whatever the call is."""
    arcs = step.arcs if step else admission.arcs.get(binding, ())
    return [arc.transition for arc in arcs] or binding.transitions or endpoint.operations


def _check_always(machine: Machine, clause: Clause, attribution: Attribution, after: Snapshot) -> list[Finding]:
    truth = clause.expression.test(after)
    if truth is not False:
        return [Finding(Kind.INVARIANT, attribution, truth)]
    cause = FailedCondition(f"an `always` clause of the {machine.name} does not hold", clause.expression.node, after)
    finding = Finding(Kind.INVARIANT, attribution, False, cause)
    return excuse(BrokenAlways(machine, clause.expression, after), [finding])


def _check_exclusion(
    endpoint: Endpoint, machine: Machine, step: Step | None, rules: Sequence[Rule], after: Snapshot
) -> list[Finding]:
    states = step.entered + step.kept if step else machine.states
    pairs = [(state, rival) for state in states if state.active(after) is True for rival in state.rivals]
    if not pairs:
        return []
    attribution = merged(map(endpoint.attribution, rules))
    truth: Truth = True
    for state, rival in pairs:
        rival_is_active = rival.active(after)
        if rival_is_active is True:
            summary = f"the {machine.name} is both `{state.name}` and `{rival.name}`"
            cause = FailedCondition(summary, negation(all_of([state.node, rival.node])), after)
            return [Finding(Kind.INVARIANT, attribution, False, cause)]
        if truth is True and isinstance(rival_is_active, Unknown):
            truth = rival_is_active
    # Rivals are probed only for a step. Without one, an unknown rival is just one that nobody asked about.
    return [Finding(Kind.INVARIANT, attribution, truth)] if step or truth is True else []
