"""The operation for a route that changes no state."""

from monitor.learning.rules.calls import REFUSALS, Calls
from monitor.learning.rules.draft import Clause, Rule, State
from monitor.learning.rules.guards import guarding
from monitor.learning.rules.replies import Outcomes
from monitor.learning.rules.states import Chart
from monitor.learning.rules.support import establishes
from monitor.learning.rules.transitions import by_state, is_forbidden
from monitor.learning.words import in_words


def operation_of(calls: Calls, chart: Chart, listed: list[State]) -> Rule:
    """`listed` are the states that the contract has."""
    region, rule = chart.top, calls.new_rule(calls.outcomes.accepted)
    by_source = by_state(calls.outcomes, region)
    forbidden = {
        state: len(outcomes.refused)
        for state, outcomes in by_source.items()
        if state and not outcomes.accepted and is_forbidden(state is region.absent, outcomes.refused)
    }
    allowed = [outcomes for outcomes in by_source.values() if outcomes.accepted]
    pooled = Outcomes(
        [step for each in allowed for step in each.accepted], [step for each in allowed for step in each.refused]
    )
    guards = guarding(pooled, chart.regions)
    rule.guards = [*_on_states(forbidden, chart, listed, calls.binding.entity), *guards.clauses]
    states = [None] if calls.binding.creates else [*region.states, region.absent]
    is_known = (
        state in forbidden or (state in by_source and establishes(by_source[state].accepted)) for state in states
    )
    rule.may_refuse = (
        guards.may_refuse | calls.outcomes.statuses_to_allow - {404, 409, 410} if all(is_known) else set(REFUSALS)
    )
    return rule


def _on_states(forbidden: dict[State, int], chart: Chart, listed: list[State], machine: str) -> list[Clause]:
    absent, root = chart.top.absent, chart.top.root
    clauses = [Clause(root.condition(True), "it exists", forbidden[absent])] if absent in forbidden else []
    states = [state for state in chart.top.states if state in forbidden]
    if states and chart.is_machine:
        text = " and ".join(
            f"not in_state({machine}.{each.name})" if each in listed else f"not ({each.invariant})" for each in states
        )
        words = f"it is not {in_words([each.name for each in states], 'or')}"
        clauses.append(Clause(text, words, sum(forbidden[each] for each in states)))
    elif states:
        clauses.append(Clause(root.condition(False), "it does not exist yet", forbidden[states[0]]))
    return clauses
