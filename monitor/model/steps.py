"""What one call does to a state machine.

The rules, after sections 4.2.2 and 4.2.3 of Rauf's thesis:

1. A transition is a set of *arcs*, one for each pair of its alternative sources and targets.
   An arc is *enabled* when all its sources are active and its guard holds.
2. Two arcs *conflict* when one leaves a state that the other leaves or stays inside, or when they enter
   different states of one region. Arcs that keep to different regions do not conflict.
3. Of two enabled arcs in conflict, the one with the deeper source *outranks* the other, which does not
   fire. A named source outranks `from: any`. A creation has no source, so every other arc outranks it.
4. A *step* is a largest set of the remaining arcs without a conflict. The service takes one step of its choice.
5. After a step its targets are active, with their parents and the `initial` states below them. Regions that
   no arc touched, and everything under a self-transition, are *kept* as they were.

An `idempotent` transition has a further *repeat* arc from each target to itself. It neither outranks nor
is outranked, so a call that could be either the first or a repeat is accepted as both.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from monitor.language.expression import Expression, Resources, distinct
from monitor.model.repeats import repeat_ensures, repeat_guards, repeat_succeeds_with
from monitor.model.rules import Clause, Rule
from monitor.model.states import Configuration, State, compatible, with_parents

Alternatives = tuple[tuple[State, ...], ...]
"""Any one of the inner tuples; all the states within it."""


@dataclass(eq=False, kw_only=True)
class Transition(Rule):
    """A rule that moves an instance between states. Without a route it is internal: the service takes it by itself."""

    sources: Alternatives
    targets: Alternatives
    from_any: bool = False
    """It was written `from: any`, and `sources` spells that out."""
    after: float | None = None
    deadline: float | None = None
    idempotent: bool = False
    illegal_in: tuple[State, ...] | None = None
    """If given, its trigger is illegal only in these states, and not judged in others that no transition leaves."""
    tentative: bool = False
    """The service may also refuse the call, or go to another state than the targets."""
    effects: Mapping[str, Expression] = field(default_factory=dict)
    """Assignments to the machine's memory, in order."""

    @property
    def only_touches(self) -> bool:
        return False

    @cached_property
    def arcs(self) -> tuple["Arc", ...]:
        arcs = [
            Arc(self, sources, targets, self.requires, self.ensures)
            for sources in self.sources or ((),)
            for targets in self.targets
        ]
        if self.idempotent:
            guards, ensures = repeat_guards(self), repeat_ensures(self)
            arcs += [Arc(self, targets, targets, guards, ensures, repeat=True) for targets in self.targets]
        return tuple(arcs)


@dataclass(eq=False)
class Arc:
    """A transition with one choice of its sources and one of its targets."""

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
        if self.repeat:
            return repeat_succeeds_with(self.transition, status)
        return self.transition.succeeds_with(status)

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
            if state in undisturbed:
                continue
            for region in state.regions:
                if region.initial and all(other.region is not region for other in states):
                    states.append(region.initial)
        return tuple(states)

    @cached_property
    def kept(self) -> tuple[State, ...]:
        """States that are active afterwards if they were before."""
        touched = {state.region for state in (*self.entered, *self.left)}
        around = [state for state in with_parents(self.sources) if state in self.entered]
        untouched = [region for state in around for region in state.regions if region not in touched]
        return tuple(state for region in untouched for state in region.descendants())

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
        if any(ours.overlaps(theirs) for ours in self.sources for theirs in other.sources):
            return True
        return not (self._spares_all_of(other) and other._spares_all_of(self))

    def _spares_all_of(self, other: "Arc") -> bool:
        return all(map(self.spares, other.sources + other.targets))

    def outranks(self, other: "Arc") -> bool:
        if self.repeat or other.repeat or not self.sources:
            return False
        if other.transition.from_any and not self.transition.from_any:
            return self.conflicts(other)
        return not other.sources or (self._is_deeper(other) and not other._is_deeper(self))

    def _is_deeper(self, other: "Arc") -> bool:
        return any(theirs in ours.lineage[:-1] for ours in self.sources for theirs in other.sources)


@dataclass(eq=False)
class Step:
    """The arcs that one call fires together, at most one in each region."""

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

    def landing(self, start: Configuration) -> Configuration:
        """The states that a check expects after the step."""
        return frozenset([*self.entered, *(state for state in self.kept if state in start)])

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
        if chosen and not passed:
            yield chosen
        return
    for arc in [arc for arc in rest if arc is rest[0] or arc.conflicts(rest[0])]:
        rest = [other for other in rest if other is not arc]
        yield from _largest_sets(
            (*chosen, arc),
            [other for other in rest if not arc.conflicts(other)],
            [other for other in passed if not arc.conflicts(other)],
        )
        passed = [*passed, arc]
