"""A machine for an entity that no GET shows. Its replies stand in for the probes.

The monitor remembers whether the instance is open, and each number of the replies that changes by an amount in the
request, such as a balance.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from monitor.language.resolver import RESERVED
from monitor.language.values import Value, is_number
from monitor.learning.evidence.steps import Step
from monitor.learning.fields import REPLY, REQUEST, Path, label, literal, spelled
from monitor.learning.rules.calls import Calls
from monitor.learning.rules.claims import Claim, judged
from monitor.learning.rules.draft import Clause, Doubt, Machine, Rule, State
from monitor.learning.rules.guards import guarding
from monitor.learning.rules.replies import Outcomes
from monitor.learning.rules.support import establishes, instances_in, suggests
from monitor.learning.rules.transitions import is_forbidden
from monitor.learning.survey.api import Entity
from monitor.learning.words import identifier, names_id, unique

MIN_VALUES = 3
Change = tuple[Path, int]
"""A field of the request, and whether it is added or subtracted."""


def remembered_machine(entity: Entity, routes: list[Calls], taken: set[str]) -> Machine | None:
    """`taken` are the names that a variable must not have."""
    creators = [each for each in routes if each.binding.creates and suggests(each.outcomes.accepted)]
    others = [each for each in routes if not each.binding.creates and suggests(each.outcomes.accepted)]
    found = _running_total(others)
    if len(creators) != 1 or found is None:
        return None
    field, changes = found
    variable = unique(identifier(field[-1]), taken | set(RESERVED))
    return _Builder(entity, creators[0], others, field, changes, variable).machine()


def _running_total(routes: list[Calls]) -> tuple[Path, dict[str, tuple[Change, int]]] | None:
    """The number that most routes change, and by route how, with the count behind it."""
    found: dict[Path, dict[str, tuple[Change, int]]] = {}
    for calls in routes:
        first = calls.outcomes.accepted[0]
        for field in _numbers(first, REPLY):
            for change in ((source, sign) for source in _numbers(first, REQUEST) for sign in (1, -1)):
                verdict = judged(_changing(field, change), calls.outcomes.accepted)
                if isinstance(verdict, Clause):
                    found.setdefault(field, {})[calls.route.name] = change, verdict.count
                elif isinstance(verdict, Doubt):
                    calls.notes.doubts.append(replace(verdict, claim=f"`{calls.route.name}`: {verdict.claim}"))
    return max(found.items(), key=lambda item: len(item[1]), default=None)


def _numbers(step: Step, root: Path) -> list[Path]:
    return [
        path for path, value in step.given.items() if path[:2] == root and is_number(value) and not names_id(path[-1])
    ]


def _undone(step: Step, field: Path, change: Change) -> Value:
    """What the number must have been before the call."""
    total, amount = step.given.get(field), step.given.get(change[0])
    return total - change[1] * amount if is_number(total) and is_number(amount) else None


def _changing(field: Path, change: Change) -> Claim:
    source, sign = change
    words = f"{label(field)} {'grows' if sign > 0 else 'falls'} by the {label(source)}"
    return Claim(
        words,
        words,
        field,
        lambda step: field not in step.last_replied or _undone(step, field, change) == step.last_replied[field],
        lambda step: field in step.last_replied,
        lambda step: str(step.given.get(source)),
        MIN_VALUES,
    )


class _Builder:
    def __init__(
        self,
        entity: Entity,
        creator: Calls,
        others: list[Calls],
        field: Path,
        changes: dict[str, tuple[Change, int]],
        variable: str,
    ) -> None:
        self._entity, self._creator, self._others = entity, creator, others
        self._field, self._changes, self._variable = field, changes, variable
        self._open, self._closed = State("open", None, instances_in(creator.outcomes.accepted)), State("closed", None)
        self._closers = {calls.route.name for calls in others if self._ends_life(calls)}
        self._initial = self._initial_value()

    def _ends_life(self, calls: Calls) -> bool:
        name = calls.route.name
        goes_on = any(step.last_success == name for each in self._others for step in each.outcomes.accepted)
        refused = [step for each in self._others for step in each.outcomes.refused if step.last_success == name]
        return not goes_on and name not in self._changes and (calls.route.method == "DELETE" or suggests(refused))

    def _initial_value(self) -> Value:
        """A constant, which the first change after a creation shows."""
        firsts = [
            (step, _undone(step, self._field, self._changes[calls.route.name][0]))
            for calls in self._others
            for step in calls.outcomes.accepted
            if calls.route.name in self._changes and step.last_success == self._creator.route.name
        ]
        values = {str(value) for _, value in firsts}
        return firsts[0][1] if len(values) == 1 and suggests([step for step, _ in firsts]) else None

    def machine(self) -> Machine | None:
        is_replied = all(self._field in step.given for step in self._creator.outcomes.accepted)
        if self._initial is None and not is_replied:
            return None
        creation = self._rule(self._creator, self._creator.outcomes, self._open)
        if is_replied:
            creation.effects = {self._variable: Clause(spelled(self._field), "", creation.count)}
        transitions = [creation, *self._transitions()]
        self._closed.count = sum(rule.count for rule in transitions if rule.targets == [self._closed])
        states = [self._open, self._closed] if self._closed.count else [self._open]
        return Machine(self._entity, states, transitions, {self._variable: literal(self._initial or 0)})

    def _transitions(self) -> Iterator[Rule]:
        for calls in self._others:
            name = calls.route.name
            if name not in self._changes and name not in self._closers:
                continue
            accepted, refused = (
                [self._with_memory(step) for step in steps if self._was_open(step)]
                for steps in vars(calls.outcomes).values()
            )
            if not suggests(accepted):
                continue
            rule = self._rule(calls, Outcomes(accepted, refused), self._closed if name in self._closers else self._open)
            too_late = [step for step in calls.outcomes.refused if step.last_success in self._closers]
            rule.sources, rule.refusals = [self._open], len(too_late)
            rule.illegal_in = [self._closed] if is_forbidden(True, too_late) else []
            self._add_promises(rule, accepted)
            yield rule

    def _was_open(self, step: Step) -> bool:
        return step.last_success is not None and step.last_success not in self._closers

    def _with_memory(self, step: Step) -> Step:
        is_first = step.last_success == self._creator.route.name
        value = step.last_replied.get(self._field, self._initial if is_first else None)
        return replace(step, before={} if value is None else {(self._variable,): value})

    def _rule(self, calls: Calls, outcomes: Outcomes, target: State) -> Rule:
        rule = calls.new_rule(outcomes.accepted)
        if not calls.binding.creates:
            outcomes = Outcomes(*([step for step in steps if step.before] for steps in vars(outcomes).values()))
        guards = guarding(outcomes, [])
        rule.targets, rule.guards, rule.is_tentative = [target], guards.clauses, not establishes(rule.steps)
        rule.may_refuse = set() if rule.is_tentative else guards.may_refuse
        return rule

    def _add_promises(self, rule: Rule, steps: list[Step]) -> None:
        variable = self._variable
        if rule.name in self._changes:
            (source, sign), count = self._changes[rule.name]
            effect = f"{variable} {'+' if sign > 0 else '-'} {spelled(source)}"
            rule.effects = {variable: Clause(effect, _changing(self._field, (source, sign)).words, count)}
            rule.ensures = [Clause(f"{spelled(self._field)} == {variable}", "the reply gives it", count)]
            return
        for field in Counter(path for step in steps for path in _numbers(step, REPLY)):
            if isinstance(verdict := judged(self._repeating(field), steps), Clause):
                rule.ensures.append(verdict)

    def _repeating(self, field: Path) -> Claim:
        memory = (self._variable,)
        return Claim(
            f"{spelled(field)} == {self._variable}",
            f"{label(field)} is the {self._variable}",
            field,
            lambda step: memory not in step.before or step.given.get(field) == step.before[memory],
            lambda step: memory in step.before,
            lambda step: str(step.given.get(field)),
            MIN_VALUES,
        )
