"""The service accepted a call that looked illegal. Can it have become legal on the way?"""

from dataclasses import replace

from monitor.engine.admission import Admission
from monitor.engine.case import Case, basis_of
from monitor.engine.evidence import Evidence
from monitor.engine.invariants import check_invariants
from monitor.engine.looking import Dialogue, Snapshot
from monitor.engine.moves import Drift, left_trace
from monitor.engine.postcondition import MOVED, may_be_enabled
from monitor.engine.verdicts import Basis, Finding
from monitor.language.evaluator import compile_test
from monitor.language.expression import distinct
from monitor.language.nodes import conjuncts
from monitor.model.checks import Kind
from monitor.model.endpoint import Part
from monitor.model.rules import Clause
from monitor.model.steps import Arc


def judge_unguarded(case: Case, admission: Admission) -> Dialogue[list[Finding]]:
    """Returns the findings on the caller too, since what excuses the service excuses both."""
    endpoint = case.endpoint
    can_move = any(machine.own_moves for machine in case.machines)
    excused = False

    def assess(snapshot: Snapshot) -> list[Finding]:
        nonlocal excused
        excused = excused or (can_move and _became_legal(case, admission))
        # Only the trace of an own move, which may be slow to show, could change the verdict.
        waiting = Finding(Kind.UNGUARDED, endpoint.whole_charge, True, tentative=can_move and not excused)
        return [waiting, *check_invariants(case, admission)]

    plan = distinct([endpoint.whole, endpoint.after_refusal, case.before.observations]) if endpoint.parts else ()
    _, *findings = yield from case.settle(plan, assess)
    for finding in admission.findings:
        if finding.truth is False and excused and finding.basis is not Basis.MESSAGES:
            finding = replace(finding, truth=MOVED)
            findings += [finding, replace(finding, kind=Kind.UNGUARDED)]
        elif finding.truth is False:
            findings += [finding, replace(finding, kind=Kind.UNGUARDED, evidence=_accepted(case, finding))]
        else:
            findings.append(finding)
    return findings


def _accepted(case: Case, finding: Finding) -> Evidence:
    assert finding.evidence
    summary = f"the service accepted an illegal call: {finding.evidence.summary}"
    return replace(finding.evidence, summary=summary, values={"response.status": case.status})


def _became_legal(case: Case, admission: Admission) -> bool:
    reach = {part: case.drifts(part, case.configuration_before(part.machine)) for part in case.endpoint.parts}
    every_drift = [drift for drifts in reach.values() for drift in drifts]
    if not all(any(_may_have_changed(case, clause, drift) for drift in every_drift) for clause in admission.unmet):
        return False
    stuck = [part for part, arcs in admission.arcs.items() if not arcs]
    return bool(stuck or admission.unmet) and all(
        any(_opens(case, part, arc, drift) for drift in reach[part] for arc in part.arcs) for part in stuck
    )


def _may_have_changed(case: Case, clause: Clause, drift: Drift) -> bool:
    if basis_of(clause.expression) is Basis.MESSAGES:
        return False
    return drift.timed or left_trace([clause.expression.node], case.before, case.after)


def _opens(case: Case, part: Part, arc: Arc, drift: Drift) -> bool:
    before, caller = case.before, case.exchange.call.caller
    roles = getattr(caller, "roles", arc.transition.actors)
    if not may_be_enabled(case, arc, drift) or (arc.transition.actors and set(arc.transition.actors).isdisjoint(roles)):
        return False
    # It can have waited long enough only in a state that it was in all along, and that has been weighed.
    dated = any(source.since and source.since.evaluate(before) is not None for source in arc.sources)
    if not dated and case.after.now - before.started + case.settings.clock_skew < (arc.after or 0):
        return False
    false_guards = [clause for clause in arc.guards if clause.expression.test(before) is False]
    if not all(_may_have_changed(case, clause, drift) for clause in false_guards):
        return False
    needed = [fact for source in arc.sources for fact in conjuncts(source.node) if compile_test(fact)(before) is False]
    if not needed:
        return bool(false_guards)
    moved_on = any(state.active(case.after) is not state.active(before) for state in part.machine.states)
    return drift.timed or left_trace(needed, before, case.after, moved_on)
