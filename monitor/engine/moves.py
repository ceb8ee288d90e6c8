"""Where the service may have taken an instance by its own moves, between two things that the monitor saw.

A move with `after` is *timed*: the clock says whether it can have happened, and if so it is assumed that it may have.
Any other move could happen at any moment, and one that undoes a call would excuse every lost write and every
double payment. So an untimed move excuses a failed check only if it left a trace: something that it must
change did change.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from monitor.engine.looking import Snapshot
from monitor.language.evaluator import compile_value
from monitor.language.nodes import Node
from monitor.language.unknown import Unknown
from monitor.language.values import Mismatch, equal
from monitor.model.machine import Machine
from monitor.model.states import Configuration, State, compatible
from monitor.model.steps import Arc, probe_readings

# Regions multiply configurations. Past this many, the search gives up and nobody is blamed.
_MOST_OUTCOMES = 512


class TooManyMoves(Exception):
    pass


@dataclass(frozen=True, slots=True)
class Drift:
    """The outcome of one or more own moves."""

    configuration: Configuration
    moves: tuple[Arc, ...]

    @property
    def timed(self) -> bool:
        return all(move.after is not None for move in self.moves)

    def reached(self, state: State) -> bool:
        """Whether one of the moves led into the state, or began it anew."""
        return any(move.restarts(state) or move.brings(state) for move in self.moves)


def drifts(machine: Machine, start: Configuration, can_fire: Callable[[Arc, bool], bool]) -> list[Drift]:
    """`can_fire` is told whether the move's sources have been active since the start."""
    found: dict[tuple[Configuration, bool], Drift] = {}
    frontier = [Drift(start, ())] if machine.own_moves else []
    for drift in frontier:  # grows, breadth first
        for move in machine.own_moves:
            if not all(compatible(source, drift.configuration) for source in move.sources):
                continue
            original = all(compatible(source, start) and not drift.reached(source) for source in move.sources)
            if not can_fire(move, original):
                continue
            onward = Drift(move.applied(drift.configuration), (*drift.moves, move))
            if found.setdefault((onward.configuration, onward.timed), onward) is onward:
                frontier.append(onward)
        if len(found) > _MOST_OUTCOMES:
            raise TooManyMoves
    return list(found.values())


def guard_allows(move: Arc, machine: Machine, before: Snapshot, after: Snapshot) -> bool:
    """False only for a guard that is false now, was not true before, and that no transition promises to change."""
    for clause in move.guards:
        expression = clause.expression
        if expression.reads("clock") or expression.test(after) is not False or expression.test(before) is True:
            continue
        promised = (c.expression.node for transition in machine.transitions for c in transition.ensures)
        if not {fact for node in promised for fact in probe_readings(node)} & set(probe_readings(expression.node)):
            return False
    return True


def left_trace(conditions: Iterable[Node], before: Snapshot, after: Snapshot, moved_on: bool = False) -> bool:
    """Whether anything that these conditions read may have differed since the first look.

    A call that has `moved_on` to another state may have cleared the trace away, so then an absence proves nothing.
    """
    for reading in {reading for node in conditions for reading in probe_readings(node)}:
        evaluate = compile_value(reading)
        earlier, later = evaluate(before), evaluate(after)
        if moved_on and (later is None or later is False or later in (404, 410)):
            return True
        try:
            if isinstance(earlier, Unknown) or isinstance(later, Unknown) or not equal(earlier, later):
                return True
        except Mismatch:
            return True
    return False
