"""What holds after every write: the `always` clauses, and that no two exclusive states are active."""

from monitor.engine.admission import Admission
from monitor.engine.case import Case
from monitor.engine.evidence import Evidence
from monitor.engine.verdicts import Finding
from monitor.language.evaluator import compile_test
from monitor.language.expression import Expression
from monitor.language.nodes import Aspect, Probe, all_of, any_of, negation
from monitor.language.scope import NOT_PROBED
from monitor.language.unknown import Truth, Unknown
from monitor.model.checks import Kind, merged
from monitor.model.endpoint import Part
from monitor.model.rules import Rule


def check_invariants(case: Case, admission: Admission) -> list[Finding]:
    endpoint = case.endpoint
    findings = []
    for part in endpoint.parts if endpoint.is_write else ():
        if any(name not in case.variables for name in part.machine.key) and case.status >= 400:
            continue  # a creation that was refused
        step = case.taken.get(part)
        arcs = step.arcs if step else admission.arcs.get(part, ())
        rules: list[Rule] = [arc.transition for arc in arcs] or [*part.transitions] or endpoint.operations
        for clause in part.machine.always:
            truth = clause.expression.test(case.after)
            if truth is False and (gone := _is_gone(case, part, clause.expression)) is not False:
                truth = gone
            summary = f"an `always` clause of the {part.machine.name} does not hold"
            evidence = Evidence(summary, clause.expression.node, case.after) if truth is False else None
            findings.append(Finding(Kind.INVARIANT, merged(endpoint.charge(r, clause) for r in rules), truth, evidence))
        if finding := _exclusion(case, part, rules):
            findings.append(finding)
    return findings


def _is_gone(case: Case, part: Part, expression: Expression) -> Truth:
    """Nothing is promised of an instance that does not exist."""
    machine = part.machine
    main = min(machine.state_resources, key=lambda resource: len(resource.template.segments), default=None)
    signs = [machine.state_resources, *(state.resources for state in machine.active_states(case.after) if state.final)]
    signs += [(main,)] if main and main in expression.bodies else []
    absences = (all_of(negation(Probe(resource, Aspect.EXISTS)) for resource in sign) for sign in signs if sign)
    truth = compile_test(any_of(absences))(case.after)
    # Until the rest has been probed, the failure stands, which is what asks for the rest.
    return False if truth is NOT_PROBED else truth


def _exclusion(case: Case, part: Part, rules: list[Rule]) -> Finding | None:
    after, step = case.after, case.taken.get(part)
    states = step.entered + step.kept if step else part.machine.states
    pairs = [(state, rival) for state in states if state.active(after) is True for rival in state.rivals]
    if not pairs:
        return None
    charge = merged(map(case.endpoint.charge, rules))
    for state, rival in pairs:
        if rival.active(after) is True:
            summary = f"the {part.machine.name} is both `{state.name}` and `{rival.name}`"
            evidence = Evidence(summary, negation(all_of([state.node, rival.node])), after)
            return Finding(Kind.INVARIANT, charge, False, evidence)
    # Only a step's plan probes for rivals; elsewhere, one that was not probed is no cause for doubt.
    doubts = (truth for _, rival in pairs if isinstance(truth := rival.active(after), Unknown))
    return Finding(Kind.INVARIANT, charge, next(doubts, True) if step else True)
