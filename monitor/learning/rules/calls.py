"""The calls of one route on one entity, and what its transitions and operations have in common."""

from dataclasses import dataclass, field

from monitor.learning.evidence.steps import Step
from monitor.learning.fields import QUERY, spelled
from monitor.learning.rules.draft import Clause, Notes, Rule
from monitor.learning.rules.replies import Outcomes
from monitor.learning.rules.support import calls_in, establishes, instances_in, suggests
from monitor.learning.survey.api import Binding, Route
from monitor.learning.words import is_word

REFUSALS = frozenset({404, 405, 409, 410})
"""Those for which the monitor blames the service, if the call was legal."""


@dataclass
class Calls:
    route: Route
    binding: Binding
    steps: list[Step]
    outcomes: Outcomes
    succeeds: str | None
    within: float
    notes: Notes
    when: list[Clause] = field(default_factory=list)

    def new_rule(self, steps: list[Step]) -> Rule:
        rule = Rule(self.route.name, self.route, self.binding, calls_in(steps), steps, [*self._selection(), *self.when])
        rule.succeeds, rule.within = self.succeeds, self.within
        statuses = {step.status for step in steps}
        if self.binding.creates and establishes(steps) and statuses == {201}:
            rule.status = 201
        return rule

    def _selection(self) -> list[Clause]:
        clauses = []
        has_no_query = not any(path[:2] == QUERY for step in self.steps for path in step.given)
        if self.route.has_flagged_siblings and has_no_query:
            clauses.append(Clause("size(request.query) == 0", ""))
        if self.binding.is_optional:
            clauses.append(Clause(f"has({spelled(self.binding.source)})", ""))
        return clauses


def roles_in(steps: list[Step]) -> set[str]:
    """Those that are common enough to be no one's name."""
    roles = {step.role for step in steps if step.role and is_word(step.role)}
    return {role for role in roles if instances_in(step for step in steps if step.role == role) >= 3}


def actors_of(calls: Calls, roles: set[str]) -> list[str]:
    """`actor` forbids every other role, so each of those must have been tried and refused."""
    allowed = {step.role for step in calls.outcomes.accepted}
    denied = [step for step in calls.steps if step.status in (401, 403)]
    denied_roles = {step.role for step in denied}
    if not (suggests(denied) and suggests(calls.outcomes.accepted)) or not allowed <= roles or allowed & denied_roles:
        return []
    if untried := sorted(roles - allowed - denied_roles):
        calls.notes.gaps.append(
            f"`{calls.route.name}` is refused to some roles, and was not tried by {', '.join(untried)}."
        )
        return []
    return sorted(role for role in allowed if role)
