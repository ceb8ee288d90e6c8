"""The service accepted a legal call. Did it do what it promised?"""

from dataclasses import replace

from monitor.engine.admission import Admission
from monitor.engine.case import Case, basis_of, doubted
from monitor.engine.evidence import Evidence
from monitor.engine.invariants import check_invariants
from monitor.engine.looking import Dialogue, Snapshot
from monitor.engine.moves import Drift
from monitor.engine.remembering import suppose
from monitor.engine.verdicts import Basis, Finding
from monitor.language.expression import Expression, distinct
from monitor.language.nodes import Node, all_of, any_of
from monitor.language.unknown import Reason, Truth, Unknown, both
from monitor.model.checks import Kind, merged
from monitor.model.endpoint import Part
from monitor.model.rules import Clause, Rule
from monitor.model.states import Configuration, State, all_active, compatible, innermost
from monitor.model.steps import Arc, Step, probe_readings, steps

MOVED = Unknown(Reason.OWN_MOVE, "the service may have moved the instance by itself meanwhile")


def judge_success(case: Case, admission: Admission) -> Dialogue[list[Finding]]:
    endpoint, status = case.endpoint, case.status
    settled: list[Finding] = []
    choices: dict[Part, list[Step]] = {}
    for part, arcs in admission.arcs.items():
        candidates = _candidates(arcs, admission.unsure) if admission.unsure else steps(arcs)
        fitting = [step for step in candidates if any(arc.succeeds_with(status) for arc in step.arcs)]
        choices[part] = fitting or list(candidates)
        if not fitting:
            settled.append(_wrong_status(case, [arc.transition for arc in arcs], _floor(part)))
    for operation in endpoint.operations:
        if operation.statuses and status not in operation.statuses:
            settled.append(_wrong_status(case, [operation], Basis.MESSAGES))
    plans = [endpoint.after(part, step) for part, options in choices.items() for step in options]
    plan = plans[0] if len(plans) == 1 and not endpoint.after_any_step else distinct([*plans, endpoint.after_any_step])

    def assess(snapshot: Snapshot) -> list[Finding]:
        findings = list(settled)
        for part, options in choices.items():
            findings += _judge_choice(case, part, options)
        for operation in endpoint.operations:
            findings += _judge_operation(case, operation)
        return findings + check_invariants(case, admission)

    findings = yield from case.settle(plan, assess)
    if isinstance(admission.truth, Unknown):  # it may have been an illegal call, of which nothing is promised
        return [f if f.kind is Kind.INVARIANT else doubted([f], admission.truth)[0] for f in findings]
    return findings


def _candidates(arcs: tuple[Arc, ...], unsure: set[Arc]) -> tuple[Step, ...]:
    """An arc that may not be enabled may not have outranked the others either."""
    sure = tuple(arc for arc in arcs if arc not in unsure)
    variants = [arcs, sure, *((*sure, arc) for arc in arcs if arc in unsure)]
    return tuple({frozenset(step.arcs): step for variant in variants for step in steps(variant)}.values())


def _floor(part: Part) -> Basis:
    """Where the state decides which promise applies, even a promise about the reply alone rests on the state."""
    return Basis.EARLIER_STATE if len(part.transitions) > 1 or part.transitions[0].idempotent else Basis.MESSAGES


def _wrong_status(case: Case, rules: list[Rule], basis: Basis) -> Finding:
    listed = sorted({status for rule in rules for status in rule.statuses})
    evidence = Evidence(
        f"`{case.endpoint.name}` answered with a status that the contract does not list",
        f"response.status in {listed}",
        values={"response.status": case.status},
    )
    return Finding(Kind.POSTCONDITION, merged(map(case.endpoint.charge, rules)), False, evidence, basis)


def _judge_clause(case: Case, rule: Rule, clause: Clause, floor: Basis) -> Finding:
    expression = clause.expression
    finding = Finding(Kind.POSTCONDITION, case.endpoint.charge(rule, clause), expression.test(case.after))
    if finding.truth is False:
        summary = f"`{rule.name}` succeeded, but what it ensures does not hold"
        finding.evidence = Evidence(summary, expression.node, case.after)
        finding.basis = basis_of(expression, floor)
    return finding


def _judge_operation(case: Case, operation: Rule) -> list[Finding]:
    endpoint = case.endpoint
    if endpoint.reads_clock:
        case.after.clock = case.operation_clock(case.exchange.timing.replied)
    findings = [Finding(Kind.POSTCONDITION, endpoint.charge(operation), True)] if operation.statuses else []
    for clause in endpoint.live(operation, operation.ensures):
        finding = _judge_clause(case, operation, clause, Basis.MESSAGES)
        if finding.truth is False and any(may_have_moved(case, part, clause.expression) for part in endpoint.parts):
            finding.truth = MOVED
        findings.append(finding)
    return findings


def may_have_moved(case: Case, part: Part, expression: Expression) -> bool:
    """Whether the expression reads what tells the states apart, and an own move may just have led to this state."""
    machine = part.machine
    arrivals = [move for move in machine.own_moves if all_active(move.targets, case.after) is not False]
    facts = {fact for state in machine.states for fact in probe_readings(state.invariant.node)} if arrivals else set()
    return any(node in facts for reading in probe_readings(expression.node) for node in reading.walk())


def _judge_choice(case: Case, part: Part, options: list[Step]) -> list[Finding]:
    """One of the steps is enough."""
    results = []
    for step in options:
        arrived, promises = _judge_step(case, part, step)
        findings = arrived + promises
        if all(finding.truth is True for finding in findings) and not part.machine.remembers:
            case.taken[part] = step
            return findings
        results.append((step, arrived, promises))
    case.possible[part] = [step for step, *groups in results if not any(f.truth is False for g in groups for f in g)]
    outcomes = [(step, _with_own_moves(case, part, step, arrived, promises)) for step, arrived, promises in results]
    step, findings = min(outcomes, key=lambda outcome: _badness(outcome[1]))
    if part.machine.remembers:
        suppose(case, part, step)
    case.taken.pop(part, None)
    if all(finding.truth is not False for finding in findings):
        if any(finding.truth is True for finding in findings) and (
            len(case.possible[part]) < 2 or not part.machine.remembers
        ):
            case.taken[part] = step
        return findings
    if not part.machine.remembers and _moved_before_the_call(case, part, options):
        return doubted(findings, MOVED, Basis.EARLIER_STATE)
    if len(options) > 1 and all(any(f.truth is False for f in arrived) for _, arrived, _ in results):
        return [_no_target_reached(case, options)]
    return findings


def _badness(findings: list[Finding]) -> tuple[bool, bool, int]:
    """A step that might have been taken beats one that was not, and one that reached its target is the likelier."""
    failures = sum(finding.truth is False for finding in findings)
    return failures > 0, findings[0].truth is False, failures + sum(f.truth is not True for f in findings)


def _expected(case: Case, step: Step, arc: Arc) -> list[State]:
    return [*arc.entered, *(state for state in step.kept if state.active(case.before) is True)]


def _judge_step(case: Case, part: Part, step: Step) -> tuple[list[Finding], list[Finding]]:
    """Whether the states are right, and whether `ensures` holds."""
    endpoint, after = case.endpoint, case.after
    if part.machine.remembers:
        suppose(case, part, step)
    arrived, promises = [], []
    for arc in step.arcs:
        transition = arc.transition
        expected = _expected(case, step, arc)
        finding = Finding(Kind.POSTCONDITION, endpoint.charge(transition), all_active(expected, after))
        if finding.truth is False:
            missing = [state for state in innermost(dict.fromkeys(expected)) if state.active(after) is False]
            verb = "is not" if any(state in arc.entered for state in missing) else "is no longer"
            summary = f"`{transition.name}` succeeded, but the {part.machine.name} {verb} {_names(missing)}"
            finding.evidence = Evidence(summary, all_of(state.node for state in missing), after)
        arrived.append(finding)
        if arc.reads_clock:
            after.clock = case.clock(part, arc, case.exchange.timing.replied)
        promises += [_judge_clause(case, transition, c, _floor(part)) for c in endpoint.live(transition, arc.ensures)]
    return arrived, promises


def _names(states: list[State]) -> str:
    return " and ".join(f"`{state.name}`" for state in states)


def _no_target_reached(case: Case, options: list[Step]) -> Finding:
    arcs = [arc for step in options for arc in step.arcs]
    outcomes: list[Node] = [
        all_of(state.node for arc in step.arcs for state in innermost(_expected(case, step, arc))) for step in options
    ]
    summary = f"`{case.endpoint.name}` succeeded, but led to none of the states that it may lead to"
    charge = merged(case.endpoint.charge(arc.transition) for arc in arcs)
    return Finding(Kind.POSTCONDITION, charge, False, Evidence(summary, any_of(outcomes), case.after))


def _landing(case: Case, step: Step, start: Configuration) -> Configuration:
    return frozenset([*step.entered, *(state for state in step.kept if state in start)])


def _with_own_moves(
    case: Case, part: Part, step: Step, arrived: list[Finding], promises: list[Finding]
) -> list[Finding]:
    """Accept a state that the service can have reached from the target; `ensures` is then no longer certain."""
    if not part.machine.own_moves or part.machine.remembers:
        return arrived + promises
    start = case.configuration_before(part.machine)
    landing = _landing(case, step, start)
    fitting: list[tuple[Drift, Truth]] = [
        (drift, truth)
        for drift in case.drifts(part, landing, step)
        if (truth := all_active(drift.configuration, case.after)) is not False
    ]
    if not fitting:
        return arrived + promises
    seen = [drift for drift, truth in fitting if truth is True]
    if not seen:
        if all(finding.truth is True for finding in arrived):
            return arrived + promises
        doubt = fitting[0][1]
        assert isinstance(doubt, Unknown)
        # Until the rest of the state has been probed, the failure stands, which is what asks for the rest.
        complete = all(resource in case.after.observations for resource in part.machine.state_resources)
        return doubted(arrived + promises, doubt, Basis.STATE) if complete else arrived + promises
    undone = all(drift.configuration <= start for drift in seen)
    accepted = [replace(finding, truth=True, tentative=undone) for finding in arrived]
    if any(d.timed or not (d.configuration <= start or d.configuration == landing) for d in seen):
        promises = [replace(f, tentative=undone) for f in doubted(promises, MOVED, Basis.STATE)]
        return accepted + promises
    # `ensures` is the better witness, but the missing state is the plainer thing to report.
    return (arrived if any(finding.truth is False for finding in promises) else accepted) + promises


def _moved_before_the_call(case: Case, part: Part, options: list[Step]) -> bool:
    """Whether the call may have met another state than the probes did, and then done right."""
    start = case.configuration_before(part.machine)
    for drift in case.drifts(part, start):
        if drift.configuration == start:
            if drift.timed and any(all_active(step.entered, case.after) is not False for step in options):
                return True
            continue
        arcs = tuple(arc for arc in part.arcs if arc.sources and may_be_enabled(case, arc, drift))
        for step in steps(arcs):
            landing = _landing(case, step, drift.configuration)
            if _would_pass(case, step, landing):
                return True
            onward = (d.configuration for d in case.drifts(part, landing, step) if d.timed or d.configuration - start)
            if any(c != landing and all_active(c, case.after) is not False for c in onward):
                return True
    return False


def may_be_enabled(case: Case, arc: Arc, drift: Drift) -> bool:
    """After the drift. Guards that read the service's state may have changed with it."""
    if not all(compatible(source, drift.configuration) for source in arc.sources):
        return False
    fixed = (c.expression for c in arc.guards if basis_of(c.expression) is Basis.MESSAGES)
    return not any(expression.test(case.before) is False for expression in fixed)


def _would_pass(case: Case, step: Step, landing: Configuration) -> bool:
    truth = all_active(landing, case.after)
    for arc in step.arcs:
        truth = both(truth, arc.succeeds_with(case.status))
        for clause in arc.ensures:
            if not clause.expression.old_resources:
                truth = both(truth, clause.expression.test(case.after))
    return truth is not False
