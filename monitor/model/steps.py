"""What one call does to a state machine.

The rules, after sections 4.2.2 and 4.2.3 of Rauf's thesis:

1. A transition is a set of *arcs*, one for each pair of its alternative sources and targets.
   An arc is *enabled* when all its sources are active and its guard holds.
2. Two arcs *conflict* when one leaves a state that the other leaves or stays inside, or when they enter
   different states of one region. Arcs that keep to different regions do not conflict.
3. Of two enabled arcs in conflict, the one with the deeper source *outranks* the other, which does not
   fire. A creation has no source, so every other arc outranks it.
4. A *step* is a largest set of the remaining arcs without a conflict. The service takes one step of its choice.
5. After a step its targets are active, with their parents and the `initial` states below them. Regions that
   no arc touched, and everything under a self-transition, are *kept* as they were.

An `idempotent` transition has a further *repeat* arc from each target to itself. It neither outranks nor
is outranked, so a call that could be either the first or a repeat is accepted as both.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

from monitor.language.expression import Expression, Resources, distinct, readings
from monitor.language.nodes import Node, Old, Operator, Probe, all_of, any_of, conjuncts, old
from monitor.model.rules import Clause, Rule
from monitor.model.states import Configuration, State, compatible, with_parents

Alternatives = tuple[tuple[State, ...], ...]
"""Any one of the inner tuples; all the states within it."""


@dataclass(eq=False, kw_only=True)
class Transition(Rule):
    sources: Alternatives
    targets: Alternatives
    after: float | None = None
    deadline: float | None = None
    idempotent: bool = False
    reentrant: bool = False
    effects: Mapping[str, Expression] = field(default_factory=dict)
    """Assignments to the machine's memory, in order."""

    @cached_property
    def arcs(self) -> tuple["Arc", ...]:
        arcs = [
            Arc(self, sources, targets, self.requires, self.ensures)
            for sources in self.sources or ((),)
            for targets in self.targets
        ]
        if self.idempotent:
            guards, ensures = _repeat_guards(self), _repeat_ensures(self)
            arcs += [Arc(self, targets, targets, guards, ensures, repeat=True) for targets in self.targets]
        return tuple(arcs)


@dataclass(eq=False)
class Arc:
    transition: Transition
    sources: tuple[State, ...]
    targets: tuple[State, ...]
    guards: tuple[Clause, ...]
    ensures: tuple[Clause, ...]
    repeat: bool = False

    @property
    def after(self) -> float | None:
        return None if self.repeat else self.transition.after

    @cached_property
    def reads_clock(self) -> bool:
        return bool(self.after) or any(clause.expression.reads("clock") for clause in self.guards + self.ensures)

    @property
    def is_timed(self) -> bool:
        return self.reads_clock or (self.transition.deadline is not None and not self.repeat)

    def succeeds_with(self, status: int) -> bool:
        if not self.repeat:
            return self.transition.succeeds_with(status)
        # The first call may answer 201 and its repeat 200; a second DELETE finds nothing.
        gone = status in (404, 410) and self.transition.route is not None and self.transition.route.method == "DELETE"
        return gone or 200 <= status < 300 or status in self.transition.statuses

    @cached_property
    def left(self) -> frozenset[State]:
        """The outermost states that the arc leaves, each with everything inside it."""
        staying = with_parents(self.targets)
        outermost = (next((s for s in source.lineage if s not in staying), None) for source in self.sources)
        restarted = (child for target in self.targets if target not in self.sources for child in target.children)
        return frozenset([*filter(None, outermost), *restarted])

    @cached_property
    def entered(self) -> tuple[State, ...]:
        """Every state that is certainly active afterwards."""
        states = list(with_parents(self.targets))
        undisturbed = {s for s in with_parents(self.sources) if s in self.sources or s not in self.targets}
        for state in states:  # grows as initial states are added
            if state not in undisturbed:
                states += [r.initial for r in state.regions if r.initial and all(s.region is not r for s in states)]
        return tuple(states)

    @cached_property
    def kept(self) -> tuple[State, ...]:
        """States that are active afterwards if they were before."""
        touched = {state.region for state in (*self.entered, *self.left)}
        around = [state for state in with_parents(self.sources) if state in self.entered]
        return tuple(s for state in around for r in state.regions if r not in touched for s in r.descendants())

    def spares(self, state: State) -> bool:
        return bool(self.sources) and self.left.isdisjoint(state.lineage) and compatible(state, self.entered)

    def brings(self, state: State) -> bool:
        """Whether `state` is active afterwards, without being one of those that the arc starts in."""
        return state in self.entered and state not in with_parents(self.sources)

    def leaves(self, state: State) -> bool:
        """Whether the arc can fire while `state` is active, and then ends its stay."""
        return bool(self.sources) and compatible(state, with_parents(self.sources)) and not self.spares(state)

    def restarts(self, state: State) -> bool:
        """Whether it ends that stay, or may begin it anew."""
        if self.repeat or not compatible(state, with_parents(self.sources)):
            return False
        return not self.spares(state) or any(target in state.lineage for target in self.targets)

    def applied(self, configuration: Configuration) -> Configuration:
        return frozenset([*filter(self.spares, configuration), *self.entered])

    def conflicts(self, other: "Arc") -> bool:
        if not self.sources or not other.sources:
            return True
        nested = any(a in b.lineage or b in a.lineage for a in self.sources for b in other.sources)
        return nested or not (
            all(map(self.spares, other.sources + other.targets)) and all(map(other.spares, self.sources + self.targets))
        )

    def outranks(self, other: "Arc") -> bool:
        if self.repeat or other.repeat or not self.sources:
            return False
        return not other.sources or (self._is_deeper(other) and not other._is_deeper(self))

    def _is_deeper(self, other: "Arc") -> bool:
        return any(theirs in ours.lineage[:-1] for ours in self.sources for theirs in other.sources)


@dataclass(eq=False)
class Step:
    arcs: tuple[Arc, ...]

    @cached_property
    def entered(self) -> tuple[State, ...]:
        return tuple(dict.fromkeys(state for arc in self.arcs for state in arc.entered))

    @cached_property
    def kept(self) -> tuple[State, ...]:
        candidates = dict.fromkeys(state for arc in self.arcs for state in arc.kept)
        return tuple(state for state in candidates if all(arc.spares(state) for arc in self.arcs))

    @cached_property
    def state_resources(self) -> Resources:
        """What shows that the step was taken, and that no exclusive state is active with its outcome."""
        states = self.entered + self.kept
        return distinct(s.resources for state in states for s in (state, *state.rivals))

    def applied(self, configuration: Configuration) -> Configuration:
        for arc in self.arcs:
            configuration = arc.applied(configuration)
        return configuration


@lru_cache(maxsize=4096)
def steps(enabled: tuple[Arc, ...]) -> tuple[Step, ...]:
    """The steps among which the service may choose."""
    firing = [arc for arc in enabled if not any(other.outranks(arc) for other in enabled)]
    return tuple(Step(arcs) for arcs in _largest_sets((), firing or enabled, []))


def _largest_sets(chosen: tuple[Arc, ...], rest: Sequence[Arc], passed: list[Arc]) -> Iterator[tuple[Arc, ...]]:
    """Bron-Kerbosch with a pivot, over the graph of arcs that do not conflict."""
    if not rest:
        yield from [chosen] if chosen and not passed else []
        return
    for arc in [arc for arc in rest if arc is rest[0] or arc.conflicts(rest[0])]:
        rest = [other for other in rest if other is not arc]
        yield from _largest_sets(
            (*chosen, arc),
            [other for other in rest if not arc.conflicts(other)],
            [other for other in passed if not arc.conflicts(other)],
        )
        passed = [*passed, arc]


def unchanged(reading: Node) -> Node:
    present = reading.args[0] if isinstance(reading, Old) else reading
    return Operator("==", args=(present, old(present)))


def probe_readings(node: Node) -> list[Node]:
    return [reading for reading in readings(node) if any(isinstance(part, Probe) for part in reading.walk())]


def _repeat_guards(transition: Transition) -> tuple[Clause, ...]:
    """A repeat must still be the same call, but the first one may have used up what the guard asks of the state."""
    changed = distinct(clause.expression.resources for clause in transition.ensures)

    def still_applies(part: Node) -> bool:
        expression = Expression(part)
        about_the_call = expression.reads("request", "actor", "claims") and not expression.reads("clock")
        return about_the_call and not set(expression.resources).intersection(changed)

    return tuple(
        replace(clause, expression=Expression(all_of(parts)))
        for clause in transition.requires
        if (parts := list(filter(still_applies, conjuncts(clause.expression.node))))
    )


def _repeat_ensures(transition: Transition) -> tuple[Clause, ...]:
    """A repeat leaves alone what the first call changed: above all, it does not apply an `old() + x` again."""
    clauses = []
    for clause in transition.ensures:
        expression = clause.expression
        facts = probe_readings(expression.node)
        if expression.old_resources:
            node = all_of(unchanged(fact) for fact in facts if isinstance(fact, Old))
        else:
            node = any_of([expression.node, all_of(map(unchanged, facts))])
        if facts:
            clauses.append(replace(clause, expression=Expression(node)))
    return tuple(clauses)
