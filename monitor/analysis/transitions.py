"""Each rule can apply and can be kept; a call selects one transition; and what it does can be seen."""

from collections.abc import Iterator
from itertools import combinations

from monitor.analysis.prover import NoWorld, Prover
from monitor.analysis.world import leaf_of
from monitor.language.nodes import Node, Old, all_of, any_of, negation, old
from monitor.model import conditions
from monitor.model.machine import Machine
from monitor.model.rules import READ_METHODS, Rule
from monitor.model.states import State, compatible, innermost, with_parents
from monitor.model.steps import Arc, Transition


def call_of(arc: Arc) -> object:
    """Equal for arcs that one request triggers. Each move of the service's own stands alone."""
    route = arc.transition.route
    return route.shape if route else arc


def promise(arc: Arc) -> Node:
    checked = arc.ensures if arc.transition.route else ()
    return all_of([*(state.node for state in innermost(arc.entered)), *(clause.expression.node for clause in checked)])


def check_operation(rule: Rule, prover: Prover) -> None:
    before, after = (all_of(clause.expression.node for clause in side) for side in (rule.requires, rule.ensures))
    legal = prover.find(before)
    if legal is NoWorld.UNDECIDED:
        prover.undecided(rule.place, f"`{rule.name}` is ever legal")
    elif legal is NoWorld.IMPOSSIBLE:
        message = f"the precondition of `{rule.name}` is never true, so every call is illegal"
        prover.diagnostics.error("impossible-precondition", message, rule.requires[0].place)
    elif prover.is_impossible(all_of([old(before), after]), rule.place, f"a service can keep `{rule.name}`"):
        message = f"the postcondition of `{rule.name}` is never true, so every call is a violation"
        prover.diagnostics.error("impossible-promise", message, rule.ensures[0].place)


class TransitionCheck:
    def __init__(self, machine: Machine, dead: set[State], prover: Prover) -> None:
        self.machine, self.prover, self.diagnostics = machine, prover, prover.diagnostics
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
            self._check_scenarios()
        else:
            self._check_choices(live)
        return live

    def _meeting(self, arc: Arc) -> Iterator[Arc]:
        """The other arcs of the same call that can be enabled at the same time."""
        around, call = with_parents(arc.sources), call_of(arc)
        wide = [state for state in around if state in arc.sources or len(state.regions) > 1]
        near: list[State | None] = [
            *around,
            *(s for state in wide for region in state.regions for s in region.descendants()),
        ]
        others = dict.fromkeys(o for state in near or [None] for o in self._by_source.get((call, state), ()))
        return (o for o in others if o is not arc and all(compatible(source, around) for source in o.sources))

    def _fires(self, arc: Arc) -> Node:
        above = (negation(conditions.enabled(other)) for other in self._meeting(arc) if other.outranks(arc))
        return all_of([conditions.enabled(arc), *above])

    def _live(self, transition: Transition, arcs: list[Arc]) -> list[Arc]:
        name, place, live, enabled = transition.name, transition.place, [], []
        for arc in arcs:
            fires = self._fires(arc)
            if not self.prover.is_impossible(all_of([old(fires), promise(arc)]), place, f"`{name}` can fire"):
                live.append(arc)
            elif self.prover.find(fires) is not NoWorld.IMPOSSIBLE:
                enabled.append(arc)
        reached = {arc.targets for arc in live}
        if broken := next((arc for arc in enabled if arc.targets not in reached), None):
            message = f"no service can keep `{name}`: its `ensures` and `{_names(broken.targets)}` never hold together"
            self.diagnostics.error("impossible-promise", message, place)
        elif not live:
            shadowed = self.prover.find(any_of(map(conditions.enabled, arcs))) is not NoWorld.IMPOSSIBLE
            why = "a deeper transition always wins" if shadowed else "its guard and its source never hold together"
            self.diagnostics.error("dead-transition", f"`{name}` can never fire: {why}", place)
        elif all(map(self._is_invisible, live)):
            message = f"no probe can tell `{name}` from doing nothing"
            self.diagnostics.warn("invisible-transition", message, place, "say in `ensures` what it changes")
        # A transition that is reported already does not also make its targets unreachable.
        return live or arcs

    def _is_invisible(self, arc: Arc) -> bool:
        rule, around = arc.transition, with_parents(arc.sources)
        writes = rule.route and rule.route.method not in READ_METHODS and min(rule.statuses, default=200) < 300
        if (
            not (writes and arc.sources)
            or self.machine.remembers
            or not all(compatible(s, around) for s in arc.entered)
        ):
            return False
        unkept = all_of([conditions.enabled(arc), negation(_without_old(promise(arc)))])
        return self.prover.find(unkept) is NoWorld.IMPOSSIBLE

    def _check_choices(self, live: list[Arc]) -> None:
        rank = {arc: number for number, arc in enumerate(live)}
        reported = set()
        for arc, other in ((a, o) for a in live for o in self._meeting(a) if rank.get(o, -1) > rank[a]):
            first, second = arc.transition, other.transition
            told_apart = first.statuses and second.statuses and first.statuses.isdisjoint(second.statuses)
            ranked = arc.outranks(other) or other.outranks(arc)
            if first is second or told_apart or ranked or (first, second) in reported or not arc.conflicts(other):
                continue
            both = f"`{first.name}` and `{second.name}` are both enabled"
            goal = all_of([self._fires(arc), self._fires(other)])
            if when := self.prover.example(goal, second.place, f"{both} at times"):
                reported.add((first, second))
                hint = "make their guards exclusive; if the service may choose, write one transition with `to: [a, b]`"
                self.diagnostics.warn("ambiguous-transitions", f"{both} {when}", second.place, hint)

    def _check_scenarios(self) -> None:
        for group in self.machine.scenarios:
            types = {leaf: name for node, name in group.types if (leaf := leaf_of(node, False))}
            for (first, ours), (second, theirs) in combinations(group.conditions.items(), 2):
                both, goal = (
                    f"`{first}` and `{second}` both apply",
                    all_of([ours.expression.node, theirs.expression.node]),
                )
                if when := self.prover.example(goal, theirs.place, f"{both} at times", types):
                    self.diagnostics.error("scenario-overlap", f"{both} {when}", theirs.place)
            goal = all_of(negation(clause.expression.node) for clause in group.conditions.values())
            if when := self.prover.example(goal, group.place, f"a scenario of `{group.name}` always applies", types):
                self.diagnostics.error("scenario-gap", f"no scenario of `{group.name}` applies {when}", group.place)


def _names(states: tuple[State, ...]) -> str:
    return "` and `".join(state.name for state in states)


def _without_old(node: Node) -> Node:
    return _without_old(node.args[0]) if isinstance(node, Old) else node.mapped(_without_old)
