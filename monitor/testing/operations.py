"""Test the plain operations of a contract, each on something that the run has created itself."""

from monitor.language.nodes import TRUE, all_of
from monitor.model.rules import Rule
from monitor.testing.goals import NOWHERE, Aim, Goal, cases_of, guard_of, illegal_goals, is_keyed
from monitor.testing.instances import Instance
from monitor.testing.supply import Supplier
from monitor.testing.tester import Attempt, Tester


async def cover_operation(rule: Rule, legal: bool, supplier: Supplier, tester: Tester) -> None:
    if why := tester.obstacle(rule, 0):
        tester.record.explain(rule, why)
        return
    guard = guard_of(rule.requires)
    if legal:
        goals = [Goal(Aim.LEGAL, NOWHERE, rule, all_of([guard, case])) for case in (TRUE, *cases_of(rule))]
    else:
        goals = list(illegal_goals(NOWHERE, rule, guard))
        goals += [Goal(Aim.REPEAT, NOWHERE, rule, guard)] if is_keyed(rule, tester.subjects.contract) else []
    for goal in goals:
        attempt = Attempt.MORE_TO_SEND
        while attempt is Attempt.MORE_TO_SEND and not tester.has_seen_enough:
            attempt, instance = await supplier.attempt(goal, Instance(None))
            await tester.report_fault(instance)
