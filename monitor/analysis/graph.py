"""The configurations that an instance can reach, and the steps between them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations, islice, product

from monitor.analysis.prover import Prover
from monitor.analysis.transitions import call_of
from monitor.analysis.world import World
from monitor.model.machine import Machine
from monitor.model.states import Configuration, Region, State, innermost, with_parents
from monitor.model.steps import Arc, Step, steps

MAX_CONFIGURATIONS = 100_000
MAX_GUARDED = 8


@dataclass(frozen=True, eq=False)
class Edge:
    """The last step of a run, linked to the one before. Without a step, it is where an instance is first seen."""

    earlier: "Edge | None"
    step: Step | None
    target: Configuration

    @property
    def arcs(self) -> tuple[Arc, ...]:
        return self.step.arcs if self.step else ()

    @property
    def source(self) -> Configuration:
        return self.earlier.target if self.earlier else frozenset()

    def run(self) -> list["Edge"]:
        edges = [self]
        while edges[-1].earlier:
            edges.append(edges[-1].earlier)
        return edges[::-1]

    def __str__(self) -> str:
        where = " and ".join(sorted(state.name for state in innermost(self.target)))
        if not self.arcs:
            return f"it starts in {where}"
        route = self.arcs[0].transition.route
        names = ", ".join(arc.transition.name for arc in self.arcs)
        cause = str(route or "the service moves")
        if names == str(route):
            return f"{cause} -> {where}"
        return f"{cause} ({names}) -> {where}"

    def followed_by(self, edge: "Edge") -> "Edge":
        """This run, extended by the step of `edge`."""
        return Edge(self, edge.step, edge.target)


class Graph:
    """A machine's reachable configurations, explored until the size limit or the time budget is reached."""

    def __init__(
        self,
        machine: Machine,
        arcs: list[Arc],
        dead: set[State],
        seconds_left: Callable[[], float],
        may_fire: Callable[[Arc, Configuration], bool] = lambda arc, configuration: True,
    ) -> None:
        self.machine = machine
        self.dead = dead
        self._may_fire = cache(may_fire)
        self._arcs_by_source: dict[State | None, list[Arc]] = {}
        for arc in arcs:
            source = arc.sources[0] if arc.sources else None
            self._arcs_by_source.setdefault(source, []).append(arc)
        self._rank = {arc: number for number, arc in enumerate(arcs)}
        self.starts = list(islice(self._starts(), MAX_CONFIGURATIONS))
        self.edges = list(self.starts)
        """Breadth first, so that each is the end of a shortest run that takes it."""
        self.leaving: dict[Configuration, list[Edge]] = {}
        self.is_whole = self._explore(seconds_left)

    def _explore(self, seconds_left: Callable[[], float]) -> bool:
        """Returns whether every configuration was visited."""
        for edge in self.edges:  # grows
            if len(self.leaving) >= MAX_CONFIGURATIONS or seconds_left() <= 0:
                return False
            if edge.target not in self.leaving:
                self.leaving[edge.target] = list(self._onward(edge))
                self.edges += self.leaving[edge.target]
        return True

    def _starts(self) -> Iterator[Edge]:
        creations = self._arcs_by_source.get(None, [])
        for arc in creations:
            step = Step((arc,))
            for configuration in self._completed(frozenset(step.entered)):
                yield Edge(None, step, configuration)
        for state in dict.fromkeys(self._start_states(has_creations=bool(creations))):
            if state in self.dead:
                continue
            is_initial = state is self.machine.top.initial
            for configuration in self._completed(frozenset([state]), from_initial=is_initial):
                yield Edge(None, None, configuration)

    def _start_states(self, has_creations: bool) -> list[State]:
        """The initial state, and those in which nothing exists yet. If the machine has no way in, any state."""
        top = self.machine.top
        nothing = World().scope()
        absent = [state for state in top.states if state.has_invariant and state.active(nothing) is True]
        if top.initial:
            return [top.initial, *absent]
        if has_creations or any(map(self._has_way_out, absent)):
            return absent
        return top.states

    def _has_way_out(self, state: State) -> bool:
        return any(arc.leaves(state) for arc in self._arcs_by_source.get(state, ()))

    def _completed(self, known: Configuration, from_initial: bool = False) -> Iterator[Configuration]:
        """Each way to fill the regions that `known` leaves open."""
        filled = {state.region for state in known}
        options = []
        for state in known:
            for region in state.regions:
                if region not in filled and (choices := self._choices(region, from_initial)):
                    options.append(choices)
        if not options:
            yield known
            return
        for chosen in islice(product(*options), MAX_CONFIGURATIONS):
            yield from self._completed(known.union(chosen), from_initial)

    def _choices(self, region: Region, from_initial: bool) -> list[State]:
        if from_initial and region.initial:
            return [region.initial]
        return [state for state in region.states if state not in self.dead]

    def reached_states(self) -> set[State]:
        return set[State]().union(*self.leaving)

    def enabled(self, configuration: Configuration) -> list[Arc]:
        enabled = []
        for state in configuration:
            for arc in self._arcs_by_source.get(state, ()):
                if configuration.issuperset(arc.sources) and self._may_fire(arc, configuration):
                    enabled.append(arc)
        return sorted(enabled, key=self._rank.__getitem__)

    def _onward(self, edge: Edge) -> Iterator[Edge]:
        arcs_by_call: dict[object, list[Arc]] = {}
        for arc in self.enabled(edge.target):
            arcs_by_call.setdefault(call_of(arc), []).append(arc)
        for arcs in arcs_by_call.values():
            for step in _possible_steps(arcs):
                for configuration in self._completed(step.applied(edge.target)):
                    yield Edge(edge, step, configuration)


def _possible_steps(arcs: list[Arc]) -> list[Step]:
    """The steps that one call can take, whichever of the guards of its arcs hold."""
    guarded = [arc for arc in arcs if arc.guards or arc.after or arc.transition.when]
    distinct: dict[tuple[Arc, ...], Step] = {}
    for holding in _subsets(guarded):
        enabled = tuple(arc for arc in arcs if arc in holding or arc not in guarded)
        for step in steps(enabled):
            distinct[step.arcs] = step
    return list(distinct.values())


def _subsets(guarded: list[Arc]) -> Iterator[tuple[Arc, ...]]:
    """The smaller first. Of too many arcs, only those with at most one member."""
    largest = len(guarded) if len(guarded) <= MAX_GUARDED else 1
    for size in range(largest + 1):
        yield from combinations(guarded, size)


def check_reach(graph: Graph, prover: Prover) -> None:
    machine, diagnostics = graph.machine, prover.diagnostics
    if not graph.is_whole:
        prover.undecided(machine.place, f"each state of `{machine.name}` can be reached and left")
        return
    reached = graph.reached_states()
    left = _states_left(graph) | _states_before_creation(graph)
    passed_through = _states_within_calls(machine, reached)
    left |= _entered_from(passed_through, list(machine.internal_transitions))  # a call left them for a moment
    for state in machine.states:
        if state in graph.dead or state in passed_through:
            continue
        if state in reached:
            if state not in left and _needs_way_out(machine, state):
                hint = "add a transition out of it, or mark it `final: true`"
                diagnostics.error("dead-end", f"`{state}` has no way out", state.place, hint)
        elif not state.parent or state.parent in reached:
            hint = "add a transition to it; if it lasts only while a call runs, add one out of it with a `deadline`"
            diagnostics.error("unreachable-state", f"no sequence of calls leads to `{state}`", state.place, hint)


def _states_within_calls(machine: Machine, reached: set[State]) -> set[State]:
    """No call ends in a state such as `saving`. It is there so that a `deadline` catches one that gets stuck in it."""
    timed = [arc for arc in machine.internal_transitions if arc.transition.deadline is not None]
    states = {state for arc in timed for state in with_parents(arc.sources)} - reached
    arcs = [arc for transition in machine.transitions for arc in transition.arcs]
    while onward := _entered_from(states, arcs) - states - reached:
        states |= onward
    return states


def _entered_from(states: set[State], arcs: list[Arc]) -> set[State]:
    return {entered for arc in arcs if not states.isdisjoint(arc.sources) for entered in arc.entered}


def _states_left(graph: Graph) -> set[State]:
    left: set[State] = set()
    for source, edges in graph.leaving.items():
        for edge in edges:
            left |= source - edge.target
    return left


def _states_before_creation(graph: Graph) -> set[State]:
    """Those in which nothing exists yet. A creation leaves them, though it names no source."""
    if not any(edge.step for edge in graph.starts):
        return set()
    uncreated = [edge.target for edge in graph.starts if not edge.step]
    return {state for configuration in uncreated for state in configuration if state.region.initial is not state}


def _needs_way_out(machine: Machine, state: State) -> bool:
    if machine.scenarios:  # SSL marks no final states
        return False
    return not state.regions and not any(member.final for member in state.lineage)
