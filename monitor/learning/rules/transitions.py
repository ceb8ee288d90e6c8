"""The transitions of one route: in which states is it accepted, where does it lead, and where is it refused?"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from monitor.language.values import Value
from monitor.learning.evidence.steps import Step
from monitor.learning.fields import QUERY, REQUEST, Path, label, literal, spelled
from monitor.learning.rules.calls import Calls
from monitor.learning.rules.draft import Clause, Doubt, Rule, State
from monitor.learning.rules.guards import guarding
from monitor.learning.rules.replies import Outcomes
from monitor.learning.rules.states import Chart, Region
from monitor.learning.rules.support import are_exceptions, calls_in, establishes, instances_in, suggests
from monitor.learning.words import counted, in_words, is_word

MAX_CASES = 12
MIN_FOR_ABSENT = 3
"""Refusals. It takes few to believe that a call needs its instance."""


def transitions_of(calls: Calls, chart: Chart, region: Region) -> list[Rule]:
    field = _deciding_field(calls.outcomes.accepted, region)
    if field is None:
        return _Case(calls, chart, region).transitions()
    rules = []
    for value in dict.fromkeys(_case_of(step, field) for step in calls.outcomes.accepted):
        accepted, refused = (
            [each for each in steps if _case_of(each, field) == value] for steps in vars(calls.outcomes).values()
        )
        if suggests(accepted):
            case = replace(calls, outcomes=Outcomes(accepted, refused), when=[_when(field, value)])
            rules += _Case(case, chart, region).transitions()
    return rules


def need_for_deciding_field(calls: Calls, region: Region) -> Rule | None:
    """No `when` covers a call that lacks the field. If the service refuses those, an operation says so."""
    field = _deciding_field(calls.outcomes.accepted, region)
    if field is None or any(field not in step.given for step in calls.outcomes.accepted):
        return None
    sources = {region.state_of(step.before) for step in calls.outcomes.accepted}
    lacking = [step for step in calls.outcomes.refused if field not in step.given]
    if not suggests([step for step in lacking if region.state_of(step.before) in sources]):
        return None
    rule = replace(calls.new_rule(calls.outcomes.accepted), steps=[])
    rule.guards = [Clause(f"has({spelled(field)})", f"{label(field)} is given", calls_in(lacking))]
    return rule


def _case_of(step: Step, field: Path) -> Value:
    value = step.given.get(field)
    return repr(value) if isinstance(value, list) else value


def _when(field: Path, value: Value) -> Clause:
    if value is None:
        return Clause(f"not has({spelled(field)})", f"without {label(field)}", example=(field, None))
    return Clause(
        f"{spelled(field)} == {literal(value)}", f"with {label(field)} {literal(value)}", example=(field, value)
    )


def _deciding_field(accepted: list[Step], region: Region) -> Path | None:
    """A field of the request that tells where the call leads, if its source does not."""
    moves = list(_moves(accepted, region))
    if len({(move.source, move.target) for move in moves}) == len({move.source for move in moves}):
        return None
    sent = dict.fromkeys(path for move in moves for path in move.step.given if path[:2] in (REQUEST, QUERY))
    return next((path for path in sent if _is_a_choice(path, moves) and _tells_target(path, moves)), None)


class _Move(NamedTuple):
    step: Step
    source: State | None
    target: State


def _moves(accepted: list[Step], region: Region) -> Iterator[_Move]:
    for step in accepted:
        source, target = region.state_of(step.before), region.state_of(step.after)
        if target and (source or step.binding.creates):
            yield _Move(step, source, target)


def _is_a_choice(field: Path, moves: list[_Move]) -> bool:
    values = {_case_of(move.step, field) for move in moves}
    return len(values) <= MAX_CASES and all(each is None or isinstance(each, bool) or is_word(each) for each in values)


def _tells_target(field: Path, moves: list[_Move]) -> bool:
    cases: dict[object, list[_Move]] = defaultdict(list)
    for move in moves:
        cases[move.source, _case_of(move.step, field)].append(move)
    are_common = sum(suggests([move.step for move in case]) for case in cases.values()) >= 2
    return are_common and all(len({move.target for move in case}) == 1 for case in cases.values())


@dataclass
class _Way:
    """What the call did in one state."""

    source: State | None
    targets: list[State]
    steps: list[Step]
    guards: list[Clause]
    may_refuse: set[int]
    is_tentative: bool
    status: int | None = None


class _Case:
    def __init__(self, calls: Calls, chart: Chart, region: Region) -> None:
        self._calls, self._region = calls, region
        self._other_regions = [each for each in chart.regions if each is not region]
        self._name = " ".join([f"`{calls.route.name}`", *(each.words for each in calls.when)])
        self._illegal: dict[State, int] = {}
        self._stays: dict[State, Outcomes] = {}
        self._rare: list[str] = []

    def transitions(self) -> list[Rule]:
        by_source = by_state(self._calls.outcomes, self._region)
        ways = [way for source, outcomes in by_source.items() for way in self._ways_from(source, outcomes)]
        groups: dict[object, list[_Way]] = defaultdict(list)
        for way in ways:
            guards = tuple(each.text for each in way.guards)
            groups[tuple(way.targets), guards, way.is_tentative, way.status].append(way)
        rules = sorted(map(self._rule, groups.values()), key=lambda rule: -rule.count)
        if rules and not self._calls.binding.creates:
            rules[0].illegal_in = [
                state for state in (*self._region.states, self._region.absent) if state in self._illegal
            ]
            rules[0].refusals = sum(self._illegal.values())
        self._note_gaps(by_source, has_rules=bool(rules))
        return rules

    def _ways_from(self, source: State | None, outcomes: Outcomes) -> list[_Way]:
        region = self._region
        moved = [step for step in outcomes.refused if source and self._has_left(source, step)]
        if source and not outcomes.accepted and not moved and is_forbidden(source is region.absent, outcomes.refused):
            self._illegal[source] = calls_in(outcomes.refused)
            return []
        seen = [step for step in outcomes.accepted if region.has_read(step.after)]
        if not suggests(seen):
            calls = len(outcomes.accepted) + len(outcomes.refused)
            self._rare.append(f"{source.name if source else 'at all'} ({calls})")
            return []
        return self._common_ways_from(source, outcomes, seen, moved)

    def _has_left(self, source: State, step: Step) -> bool:
        return self._region.has_read(step.after) and self._region.state_of(step.after) is not source

    def _common_ways_from(
        self, source: State | None, outcomes: Outcomes, seen: list[Step], moved: list[Step]
    ) -> list[_Way]:
        """`seen` are the successes whose result was read, and `moved` the refusals that changed the state."""
        region = self._region
        by_target = self._by_target(seen)
        if stayed := by_target.get(source or region.absent):
            self._note_stay(source, outcomes, by_target, stayed)
            return []
        targets = [state for state in (*region.states, region.absent) if state in by_target]
        if not targets:
            return []
        refused = [each for each in outcomes.refused if each not in moved]
        guards = guarding(Outcomes(outcomes.accepted, refused), self._other_regions)
        # Where nothing explains which of two outcomes comes, there may be a third.
        is_tentative = not establishes(seen) or len(by_target) > 1 or bool(moved)
        way = _Way(source, targets, seen, guards.clauses, guards.may_refuse, is_tentative)
        return [way, *self._failing_ways(way, moved)]

    def _by_target(self, steps: list[Step]) -> dict[State | None, list[Step]]:
        by_target = defaultdict(list)
        for step in steps:
            by_target[self._region.state_of(step.after)].append(step)
        return by_target

    def _note_stay(
        self, source: State | None, outcomes: Outcomes, by_target: dict[State | None, list[Step]], stayed: list[Step]
    ) -> None:
        """A success that changes nothing is a repeat, or a lost write, or something that no transition can say."""
        every = [step for steps in by_target.values() for step in steps]
        start = f"from {source.name} " if source else ""
        others = in_words([state.name for state in by_target if state and by_target[state] is not stayed], "or")
        if source and len(by_target) == 1:
            self._stays[source] = outcomes
        elif are_exceptions(stayed, every):
            self._calls.notes.doubts.append(Doubt(f"{self._name} leads {start}to {others}", calls_in(every), stayed))
        else:
            share = f"{len(stayed)} of {counted(len(every), 'call')}"
            self._calls.notes.gaps.append(f"{self._name} {start}showed no effect in {share}, and no field says when.")

    def _failing_ways(self, success: _Way, moved: list[Step]) -> list[_Way]:
        """A declined payment is refused, and yet leads on."""
        by_target, statuses = self._by_target(moved), {step.status for step in moved}
        if not suggests(moved) or None in by_target or len(statuses) > 1 or moved[0].status < 400:
            return []
        targets = [state for state in self._region.states if state in by_target]
        return [replace(success, targets=targets, steps=moved, status=moved[0].status)] if targets else []

    def _rule(self, ways: list[_Way]) -> Rule:
        first = ways[0]
        rule = self._calls.new_rule([step for way in ways for step in way.steps])
        rule.sources = [
            state for state in (self._region.absent, *self._region.states) if any(way.source is state for way in ways)
        ]
        rule.targets, rule.is_tentative, rule.status = first.targets, first.is_tentative, first.status or rule.status
        counts = [sum(way.guards[index].count for way in ways) for index in range(len(first.guards))]
        rule.guards = [replace(guard, count=count) for guard, count in zip(first.guards, counts, strict=True)]
        rule.may_refuse = set() if rule.is_tentative else set().union(*(way.may_refuse for way in ways))
        rule.is_idempotent = (
            bool(rule.sources) and not rule.guards and all(self._is_repeatable(each, rule) for each in rule.targets)
        )
        if rule.is_idempotent:
            for target in rule.targets:
                del self._stays[target]  # two repeats in one state would be ambiguous
        return rule

    def _is_repeatable(self, target: State, rule: Rule) -> bool:
        repeats = self._stays.get(target)
        if repeats is None or repeats.statuses_to_allow or any(step.changed for step in repeats.accepted):
            return False
        return rule.is_tentative or establishes(repeats.accepted)

    def _note_gaps(self, by_source: dict[State | None, Outcomes], has_rules: bool) -> None:
        gaps = self._calls.notes.gaps
        if self._calls.binding.creates:
            gaps += [f"{self._name}: too few calls whose instance was then read."] if self._rare else []
            return
        untried = [state.name for state in self._region.states if state not in by_source and has_rules]
        parts = [f"seldom called in {in_words(self._rare)}"] if self._rare else []
        parts += [f"never called in {in_words(untried, 'or')}"] if untried else []
        gaps += [f"{self._name}: {'; '.join(parts)}."] if parts else []


def by_state(outcomes: Outcomes, region: Region) -> dict[State | None, Outcomes]:
    """A creation comes from None. Calls that met a state that nobody read are left out."""
    found: dict[State | None, Outcomes] = defaultdict(lambda: Outcomes([], []))
    for steps, is_accepted in (outcomes.accepted, True), (outcomes.refused, False):
        for step in steps:
            source = None if step.binding.creates else region.state_of(step.before)
            if source or step.binding.creates:
                (found[source].accepted if is_accepted else found[source].refused).append(step)
    return dict(found)


def is_forbidden(is_absent: bool, refused: list[Step]) -> bool:
    """For a state in which the call never succeeded."""
    return suggests(refused) or (is_absent and instances_in(refused) >= MIN_FOR_ABSENT)
