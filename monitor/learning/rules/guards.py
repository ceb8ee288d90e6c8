"""Why was a call refused in a state in which it also succeeds?

A guard is true of every call that was accepted, and false of more refused ones than chance explains. It forbids no more
than those: if 6 was refused and 10 accepted, it says `> 6`, and the contract allows a refusal in between.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal

from monitor.language.values import Mismatch, Text, Value, as_time, is_number
from monitor.learning.evidence.steps import Step
from monitor.learning.fields import EXISTS, QUERY, REQUEST, Fields, Path, label, literal, number_in, spelled
from monitor.learning.rules.draft import Clause
from monitor.learning.rules.replies import Outcomes
from monitor.learning.rules.states import Region
from monitor.learning.rules.support import FEW, establishes, instances_in, is_no_accident, suggests
from monitor.learning.words import is_time, names_id

MAX_GUARDS = 4
MAX_NUMBERS = 12
MIN_EXPLAINED = 5
Number = int | Decimal
_DURATIONS = {"d": 86400, "h": 3600, "m": 60}
_SIDES = {">=": (operator.ge, "at least"), "<=": (operator.le, "at most")}


@dataclass(frozen=True)
class Guard:
    clause: Clause
    holds: Callable[[Step], bool]
    is_exact: bool = True
    """Whether calls were accepted right up to its edge, so that it leaves no reason for a refusal unknown."""
    is_threshold: bool = False
    equality: Clause | None = None
    """What it says together with its mirror image."""


@dataclass
class Guarding:
    clauses: list[Clause]
    may_refuse: set[int]


def guarding(outcomes: Outcomes, regions: list[Region]) -> Guarding:
    """`regions` are those whose states may be the reason."""
    if len(outcomes.refused) < MIN_EXPLAINED or not suggests(outcomes.accepted):
        return Guarding([], outcomes.statuses_to_allow)
    candidates = [each for each in _candidates(outcomes, regions) if all(map(each.holds, outcomes.accepted))]
    chosen, unexplained = _cover(candidates, outcomes)
    # A large amount may just be likelier to break a limit that nobody can see.
    statuses_left = {step.status for step in unexplained}
    if any(guard.is_threshold and statuses_left & {step.status for step in steps} for guard, steps in chosen):
        chosen, unexplained = _cover([each for each in candidates if not each.is_threshold or each.is_exact], outcomes)
    return _as_clauses(chosen, unexplained)


def _as_clauses(chosen: list[tuple[Guard, list[Step]]], unexplained: list[Step]) -> Guarding:
    """Two guards that bound one value from both sides become an equality."""
    equalities = Counter(guard.equality for guard, _ in chosen)
    clauses: dict[str, Clause] = {}
    for guard, steps in chosen:
        is_pair = guard.equality is not None and equalities[guard.equality] == 2
        clause = guard.equality if guard.equality and is_pair else guard.clause
        clauses[clause.text] = replace(clause, count=len(steps) + clauses.get(clause.text, clause).count)
        if not (guard.is_exact or is_pair):
            unexplained = unexplained + steps
    return Guarding(list(clauses.values()), Outcomes([], unexplained).statuses_to_allow)


def _cover(candidates: list[Guard], outcomes: Outcomes) -> tuple[list[tuple[Guard, list[Step]]], list[Step]]:
    """Greedily. Of two that explain as much, the earlier wins, so a comparison with the state beats a constant."""
    chosen: list[tuple[Guard, list[Step]]] = []
    left = outcomes.refused
    while candidates and len(chosen) < MAX_GUARDS:
        explained = [(guard, [step for step in left if not guard.holds(step)]) for guard in candidates]
        guard, steps = max(explained, key=lambda pair: len(pair[1]) * (1 if pair[0].is_threshold else 1.1))
        is_enough = len(steps) >= MIN_EXPLAINED and instances_in(steps) >= 3
        if not is_enough or not is_no_accident(len(steps), len(left), len(outcomes.accepted)):
            break
        chosen.append((guard, steps))
        left = [step for step in left if guard.holds(step)]
    return chosen, left


def _value(step: Step, path: Path) -> Value:
    return step.given.get(path) if path[0] == "request" else step.before.get(path)


def _candidates(outcomes: Outcomes, regions: list[Region]) -> Iterator[Guard]:
    accepted = outcomes.accepted
    sent = [{path: value for path, value in step.given.items() if path[:2] in (REQUEST, QUERY)} for step in accepted]
    befores = [step.before for step in accepted]
    for region in regions:
        yield from _on_states(region, accepted)
    for path in _in_all(sent):
        yield _on_presence(path)
    for path in _in_all(befores):
        yield from _on_field(path, accepted)
        yield from _on_age(path, outcomes)
    requested, stored = _numbers_in(sent), [path for path in _numbers_in(befores) if path in _in_all(befores)]
    is_sure = establishes(accepted)
    for path in requested:
        is_optional = not is_sure or path not in _in_all(sent)
        for other in stored:
            yield from _comparisons(_Operand(path, accepted, is_optional), _Operand(other, accepted), accepted)
        yield from _thresholds(_Operand(path, accepted, is_optional), outcomes)
    for path in stored:
        yield from _thresholds(_Operand(path, accepted), outcomes)


def _in_all(every: list[Fields]) -> list[Path]:
    return [path for path in every[0] if all(path in fields for fields in every)]


def _numbers_in(every: list[Fields]) -> list[Path]:
    counts = Counter(path for fields in every for path in fields if not names_id(path[-1]))
    common = sorted((path for path, count in counts.items() if count >= FEW), key=len)
    values = {path: [fields[path] for fields in every if path in fields] for path in common}
    return [path for path in common if all(number_in(each) is not None and not is_time(each) for each in values[path])][
        :MAX_NUMBERS
    ]


def _on_states(region: Region, accepted: list[Step]) -> Iterator[Guard]:
    seen_in = {region.state_of(step.before) for step in accepted}
    for state in region.states:
        if state not in seen_in:
            clause = Clause(f"not in_state({state.name})", f"it is not {state.name}")
            yield Guard(clause, lambda step, state=state: region.state_of(step.before) is not state)  # type: ignore[misc]


def _on_presence(path: Path) -> Guard:
    return Guard(Clause(f"has({spelled(path)})", f"{label(path)} is given"), lambda step: path in step.given)


def _on_field(path: Path, accepted: list[Step]) -> Iterator[Guard]:
    first, field = accepted[0].before[path], spelled(path)
    if isinstance(first, bool) and path[-1] != EXISTS:
        clause = Clause(f"{field} != {literal(not first)}", f"{label(path)} is {literal(first)}")
        yield Guard(clause, lambda step: step.before.get(path) is not (not first))
    elif isinstance(first, list):
        yield Guard(Clause(f"size({field}) != 0", f"it has {label(path)}"), lambda step: step.before.get(path) != [])


def _on_age(path: Path, outcomes: Outcomes) -> Iterator[Guard]:
    """The call comes too early, as a purge does while a record must be kept."""

    def age_in(step: Step) -> float:
        value = step.before.get(path)
        try:
            return step.time - as_time(value).timestamp() if is_time(value) else math.inf
        except Mismatch:
            return math.inf

    youngest = min(map(age_in, outcomes.accepted))
    too_young = max((age for age in map(age_in, outcomes.refused) if age < youngest < math.inf), default=0.0)
    if unit := next((unit for unit in _DURATIONS if too_young >= _DURATIONS[unit]), None):
        count = int(too_young // _DURATIONS[unit])
        clause = Clause(f"now - time({spelled(path)}) >= {count}{unit}", f"{label(path)} lies {count}{unit} back")
        yield Guard(clause, lambda step: age_in(step) >= count * _DURATIONS[unit], is_exact=False)


class _Operand:
    def __init__(self, path: Path, accepted: list[Step], is_optional: bool = False) -> None:
        self.path, self.label = path, label(path)
        values = (_value(step, path) for step in accepted)
        is_plain = all(value is None or is_number(value) or isinstance(value, Text) for value in values)
        self.text = spelled(path) if is_plain else f"number({spelled(path)})"
        self._is_optional = is_optional

    def of(self, step: Step) -> Number | None:
        return number_in(_value(step, self.path))

    def compared(self, symbol: str, other: str) -> str:
        """A call that leaves the field out may mean a default, and was not seen to be refused."""
        comparison = f"{self.text} {symbol} {other}"
        return f"not has({spelled(self.path)}) or {comparison}" if self._is_optional else comparison


def _comparisons(sent: _Operand, stored: _Operand, accepted: list[Step]) -> Iterator[Guard]:
    example = sent.path, f"${{{stored.text}}}"
    equality = Clause(sent.compared("==", stored.text), f"{sent.label} equals the {stored.label}", example=example)
    equal = [sent.of(step) == stored.of(step) for step in accepted]
    for symbol, (holds, words) in _SIDES.items():

        def test(step: Step, holds: Callable[[Number, Number], bool] = holds) -> bool:
            left, right = sent.of(step), stored.of(step)
            return left is None or right is None or holds(left, right)

        text = sent.compared(symbol, stored.text)
        clause = Clause(text, f"{sent.label} is {words} the {stored.label}", example=example if any(equal) else None)
        yield Guard(clause, test, is_exact=any(equal) and not all(equal), equality=equality)


def _thresholds(operand: _Operand, outcomes: Outcomes) -> Iterator[Guard]:
    accepted = [value for value in map(operand.of, outcomes.accepted) if value is not None]
    refused = {(value, step.instance) for step in outcomes.refused if (value := operand.of(step)) is not None}
    common = [
        value for value, instances in Counter(value for value, _ in refused).items() if instances >= 2 or not value
    ]
    for sign in 1, -1:
        edge = min(sign * value for value in accepted)
        beyond = [sign * value for value in common if sign * value < edge]
        if sign > 0 and edge >= 0 and any(value < 0 for value, _ in refused):
            beyond.append(-1)
        if beyond:
            yield _threshold(operand, sign, max(beyond), edge)


def _threshold(operand: _Operand, sign: int, refused: Number, accepted: Number) -> Guard:
    """Both numbers are multiplied by `sign`, so that the guard is a lower bound."""
    is_exact = accepted - refused == 1 and refused == int(refused)
    is_strict = refused == 0 or not (is_exact or (sign > 0 and refused < 0 <= accepted))
    bound = refused if is_strict else refused + 1
    symbol = (">" if sign > 0 else "<") + ("" if is_strict else "=")
    words = {">": "above", ">=": "at least", "<": "below", "<=": "at most"}[symbol]
    shown = literal(sign * bound)
    example = (operand.path, sign * (bound + 1 if is_strict else bound)) if operand.path[0] == "request" else None
    clause = Clause(operand.compared(symbol, shown), f"{operand.label} is {words} {shown}", example=example)

    def holds(step: Step) -> bool:
        value = operand.of(step)
        return value is None or (sign * value > bound if is_strict else sign * value >= bound)

    return Guard(clause, holds, is_exact, is_threshold=True)
