"""Split siblings into groups that plainly exclude each other, to spare the solver a query that grows fast."""

import math
from collections import Counter
from collections.abc import Iterator

from monitor.language.nodes import Literal, Node, Operator, conjuncts
from monitor.language.values import Value, is_number
from monitor.model.states import State

# A bound is a number and a side of it: -1 just below, 0 on it, 1 just above.
_Bound = tuple[Value, int]
_LOWER, _UPPER = {">": 1, ">=": 0, "==": 0}, {"<": -1, "<=": 0, "==": 0}


def unresolved_groups(states: list[State]) -> Iterator[list[State]]:
    if len(states) > 1:
        groups = next((groups for groups in _splits(states) if len(groups) > 1), None)
        yield from (inner for group in groups for inner in unresolved_groups(group)) if groups else [states]


def _splits(states: list[State]) -> Iterator[list[list[State]]]:
    pinned = Counter(subject for state in states for subject, values in state.facts.allowed.items() if len(values) == 1)
    for subject in (subject for subject, count in pinned.items() if count == len(states)):
        by_value: dict[Node, list[State]] = {}
        for state in states:
            by_value.setdefault(state.facts.allowed[subject][0], []).append(state)
        yield list(by_value.values())
    ranges = {state: _ranges(state) for state in states}
    for subject in (subject for subject in ranges[states[0]] if all(subject in each for each in ranges.values())):
        groups: list[list[State]] = []
        reached: _Bound = (-math.inf, -1)
        for state in sorted(states, key=lambda state: ranges[state][subject]):
            least, most = ranges[state][subject]
            groups += [[]] if least > reached else []
            groups[-1].append(state)
            reached = max(reached, most)
        yield groups


def _ranges(state: State) -> dict[Node, tuple[_Bound, _Bound]]:
    ranges: dict[Node, tuple[_Bound, _Bound]] = {}
    for part in conjuncts(state.invariant.node):
        match part:
            case Operator(symbol=symbol, args=(subject, Literal(value=number))) if is_number(number):
                least, most = ranges.get(subject, ((-math.inf, 0), (math.inf, 0)))
                least = max(least, (number, _LOWER[symbol])) if symbol in _LOWER else least
                most = min(most, (number, _UPPER[symbol])) if symbol in _UPPER else most
                ranges[subject] = least, most
    return ranges
