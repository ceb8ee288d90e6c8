"""Each rule can apply and can be kept; a call selects one transition; and what it does can be seen."""

from collections.abc import Iterator
from itertools import combinations

from monitor.analysis.prover import NoWorld, Prover
from monitor.analysis.world import leaf_of
from monitor.language.nodes import Node, Old, all_of, any_of, negation, old
from monitor.model import conditions
from monitor.model.machine import Machine, Scenarios
from monitor.model.rules import READ_METHODS, Rule
from monitor.model.states import State, compatible, innermost, with_parents
from monitor.model.steps import Arc, Transition


def call_of(arc: Arc) -> object:
    """Equal for arcs that one request triggers. Each internal transition stands alone."""
    route = arc.transition.route
    return (route.shape, route.selector) if route else arc


def triggered(arc: Arc) -> Node:
    """The request selects the arc's transition, and the arc is enabled."""
    return all_of([conditions.selects(arc.transition), conditions.enabled(arc)])


def promise(arc: Arc) -> Node:
    """What must hold once the arc has fired."""
    checked = arc.ensures if arc.transition.route else ()
    return all_of([*(state.node for state in innermost(arc.entered)), *(clause.expression.node for clause in checked)])


def check_operation(rule: Rule, prover: Prover) -> None:
    before = all_of([conditions.selects(rule), *(clause.expression.node for clause in rule.requires)])
    after = all_of(clause.expression.node for clause in rule.ensures)
    legal = prover.find(before)
    if legal is NoWorld.UNDECIDED:
        prover.undecided(rule.place, f"`{rule.name}` is ever legal")
    elif legal is NoWorld.IMPOSSIBLE:
        _report_never_legal(rule, prover)
    elif prover.is_impossible(all_of([old(before), after]), rule.place, f"a service can keep `{rule.name}`"):
        message = f"the postcondition of `{rule.name}` is never true, so every call is a violation"
        prover.diagnostics.error("impossible-promise", message, rule.ensures[0].place)


def _report_never_legal(rule: Rule, prover: Prover) -> None:
    if prover.find(conditions.selects(rule)) is NoWorld.IMPOSSIBLE:
        message, place = f"the `when` of `{rule.name}` is never true, so it applies to no call", rule.place
    else:
        message = f"the precondition of `{rule.name}` is never true, so every call is illegal"
        place = rule.requires[0].place
    prover.diagnostics.error("impossible-precondition", message, place)


class TransitionCheck:
    """Finds a machine's transitions that cannot fire, cannot be kept, cannot be seen, or compete for a call."""

    def __init__(self, machine: Machine, dead: set[State], prover: Prover) -> None:
        self.machine = machine
        self.prover = prover
        self.diagnostics = prover.diagnostics
        self.arcs = [
            arc
            for transition in machine.transitions
            for arc in transition.arcs
            if not arc.repeat and dead.isdisjoint(arc.sources + arc.targets)
        ]
        self._by_source: dict[tuple[object, State | None], list[Arc]] = {}
        for arc in self.arcs:
            for source in arc.sources or (None,):
                self._by_source.setdefault((call_of(arc), source), []).append(arc)

    def run(self) -> list[Arc]:
        """Returns the arcs that may fire."""
        grouped: dict[Transition, list[Arc]] = {}
        for arc in self.arcs:
            grouped.setdefault(arc.transition, []).append(arc)
        live = [arc for transition, arcs in grouped.items() for arc in self._live(transition, arcs)]
        if self.machine.scenarios:
            for group in self.machine.scenarios:
                self._check_scenarios(group)
        else:
            self._check_choices(live)
        return live

    def _rivals(self, arc: Arc) -> Iterator[Arc]:
        """The other arcs of the same call that can be enabled at the same time."""
        active = with_parents(arc.sources)
        call = call_of(arc)
        candidates: list[Arc] = []
        for source in _possible_rival_sources(arc):
            candidates += self._by_source.get((call, source), ())
        for other in dict.fromkeys(candidates):
            if other is not arc and all(compatible(source, active) for source in other.sources):
                yield other

    def _fires(self, arc: Arc) -> Node:
        """The arc is enabled, and none that outranks it is."""
        outranking = [other for other in self._rivals(arc) if other.outranks(arc)]
        return all_of([triggered(arc), *(negation(triggered(other)) for other in outranking)])

    def _live(self, transition: Transition, arcs: list[Arc]) -> list[Arc]:
        name, place = transition.name, transition.place
        live, unkeepable = self._classify(transition, arcs)
        reached = {arc.targets for arc in live}
        broken = [arc.targets for arc in unkeepable if arc.targets not in reached]
        if broken:
            message = f"no service can keep `{name}`: its `ensures` and `{_names(broken[0])}` never hold together"
            self.diagnostics.error("impossible-promise", message, place)
        elif not live:
            self.diagnostics.error("dead-transition", f"`{name}` can never fire: {self._why_dead(arcs)}", place)
        elif all(map(self._is_invisible, live)):
            message = f"no probe can tell `{name}` from doing nothing"
            self.diagnostics.warn("invisible-transition", message, place, "say in `ensures` what it changes")
        # A transition that is reported already does not also make its targets unreachable.
        return live or arcs

    def _classify(self, transition: Transition, arcs: list[Arc]) -> tuple[list[Arc], list[Arc]]:
        """The arcs that may fire and keep their promise, and those that may fire but cannot keep it."""
        live, unkeepable = [], []
        for arc in arcs:
            fires = self._fires(arc)
            kept = all_of([old(fires), promise(arc)])
            if not self.prover.is_impossible(kept, transition.place, f"`{transition.name}` can fire"):
                live.append(arc)
            elif self.prover.find(fires) is not NoWorld.IMPOSSIBLE:
                unkeepable.append(arc)
        return live, unkeepable

    def _why_dead(self, arcs: list[Arc]) -> str:
        if self.prover.find(any_of(map(triggered, arcs))) is NoWorld.IMPOSSIBLE:
            return "its guard and its source never hold together"
        return "a deeper transition always wins"

    def _is_invisible(self, arc: Arc) -> bool:
        """Whether the arc's promise holds already whenever it is enabled."""
        if not _is_successful_write(arc.transition) or not arc.sources or self.machine.remembers:
            return False
        active = with_parents(arc.sources)
        if not all(compatible(state, active) for state in arc.entered):
            return False
        unkept = all_of([triggered(arc), negation(_without_old(promise(arc)))])
        return self.prover.find(unkept) is NoWorld.IMPOSSIBLE

    def _check_choices(self, live: list[Arc]) -> None:
        reported = set()
        for arc, other in self._rival_pairs(live):
            first, second = arc.transition, other.transition
            if (first, second) in reported or not _compete(arc, other):
                continue
            both = f"`{first.name}` and `{second.name}` are both enabled"
            on_reply = [rule.succeeds.node for rule in (first, second) if rule.succeeds]
            goal = all_of([self._fires(arc), self._fires(other), *on_reply])
            if when := self.prover.example(goal, second.place, f"{both} at times"):
                reported.add((first, second))
                hint = "make their guards exclusive; if the service may choose, write one transition with `to: [a, b]`"
                self.diagnostics.warn("ambiguous-transitions", f"{both} {when}", second.place, hint)

    def _rival_pairs(self, live: list[Arc]) -> Iterator[tuple[Arc, Arc]]:
        """Each pair once, the earlier arc first."""
        rank = {arc: number for number, arc in enumerate(live)}
        for arc in live:
            for other in self._rivals(arc):
                if other in rank and rank[other] > rank[arc]:
                    yield arc, other

    def _check_scenarios(self, group: Scenarios) -> None:
        types = {}
        for node, name in group.types:
            if leaf := leaf_of(node, False):
                types[leaf] = name
        for (first, ours), (second, theirs) in combinations(group.conditions.items(), 2):
            both = f"`{first}` and `{second}` both apply"
            overlap = all_of([ours.expression.node, theirs.expression.node])
            if when := self.prover.example(overlap, theirs.place, f"{both} at times", types):
                self.diagnostics.error("scenario-overlap", f"{both} {when}", theirs.place)
        gap = all_of(negation(clause.expression.node) for clause in group.conditions.values())
        if when := self.prover.example(gap, group.place, f"a scenario of `{group.name}` always applies", types):
            self.diagnostics.error("scenario-gap", f"no scenario of `{group.name}` applies {when}", group.place)


def _possible_rival_sources(arc: Arc) -> list[State | None]:
    """The arc's sources, the states above and below them, and those in parallel regions. None for a creation."""
    if not arc.sources:
        return [None]
    active = with_parents(arc.sources)
    states: list[State | None] = list(active)
    for state in active:
        if state in arc.sources or len(state.regions) > 1:
            for region in state.regions:
                states += region.descendants()
    return states


def _compete(arc: Arc, other: Arc) -> bool:
    """Only one of them can fire, and neither the reply's status nor their priority says which."""
    first, second = arc.transition, other.transition
    if first is second:
        return False
    listed = first.statuses | second.statuses
    if listed and not any(first.succeeds_with(status) and second.succeeds_with(status) for status in listed):
        return False
    if arc.outranks(other) or other.outranks(arc):
        return False
    return arc.conflicts(other)


def _is_successful_write(rule: Rule) -> bool:
    if rule.route is None or rule.route.method in READ_METHODS:
        return False
    return min(rule.statuses, default=200) < 300


def _names(states: tuple[State, ...]) -> str:
    return "` and `".join(state.name for state in states)


def _without_old(node: Node) -> Node:
    return _without_old(node.args[0]) if isinstance(node, Old) else node.mapped(_without_old)
