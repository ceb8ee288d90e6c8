"""What a test run sets out to do, in the order in which it does it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, StrEnum, auto

from monitor.analysis.graph import Graph
from monitor.analysis.transitions import call_of
from monitor.language.expression import Expression
from monitor.language.nodes import TRUE, FunctionCall, Literal, Node, Operator, all_of, conjuncts, is_operator, negation
from monitor.model.contract import Contract
from monitor.model.rules import READ_METHODS, Clause, Rule
from monitor.model.states import Configuration
from monitor.model.steps import Arc, Transition

NOWHERE: Configuration = frozenset()
"""Where a creation starts."""


class Phase(StrEnum):
    """The parts of a machine's test, in order. Each value is shown in the progress lines."""

    TRANSITIONS = "transitions"
    PAIRS = "pairs of transitions"
    ILLEGAL_CALLS = "illegal and repeated calls"


class Aim(Enum):
    """The kind of call that a goal asks for: a legal one, or one that is illegal in just one way."""

    LEGAL = auto()
    PAIR = auto()
    SETUP = auto()
    """A legal call that is made for the sake of another."""
    REPEAT = auto()
    """A legal call, and then the same again, under one idempotency key."""
    WRONG_STATE = auto()
    FALSE_GUARD = auto()
    WRONG_ACTOR = auto()
    TOO_EARLY = auto()


@dataclass(eq=False)
class Goal:
    """One call to make, or one internal transition to wait for, in one configuration."""

    aim: Aim
    at: Configuration
    rule: Rule
    condition: Node = TRUE
    """What the request must make true."""
    after: Transition | None = None
    """Of a pair, the transition that has just fired."""
    wait: float = 0.0
    via: Configuration | None = None
    """Where the instance must have come from: a service may hold more than its state shows."""
    attempts: int = 0
    sent: int = 0
    """How many calls have been made for it. This also picks the next payload or role."""

    @property
    def is_legal(self) -> bool:
        return self.aim in (Aim.LEGAL, Aim.PAIR, Aim.SETUP, Aim.REPEAT)

    @property
    def way_in(self) -> Configuration | Transition | None:
        """How the instance must have arrived, if that matters."""
        return self.after if self.via is None else self.via


def guard_of(clauses: tuple[Clause, ...]) -> Node:
    return all_of(clause.expression.node for clause in clauses)


def legal_goal(at: Configuration, arc: Arc) -> Goal:
    return Goal(Aim.LEGAL, at, arc.transition, guard_of(arc.guards), wait=arc.after or 0.0)


def illegal_goals(at: Configuration, rule: Rule, guard: Node) -> Iterator[Goal]:
    """Each part of the guard is made false while the others stay true."""
    parts = conjuncts(guard)
    for part in parts:
        yield Goal(Aim.FALSE_GUARD, at, rule, all_of(negation(each) if each is part else each for each in parts))
    if rule.actors:
        yield Goal(Aim.WRONG_ACTOR, at, rule, guard)


def cases_of(rule: Rule) -> Iterator[Node]:
    """What a request must have for each promise of the form `request... implies ...` to say anything."""
    for clause in rule.ensures:
        promise = clause.expression.node
        if is_operator(promise, "implies") and _reads_request(promise.args[0]):
            yield all_of([*_numbers_given(promise), promise.args[0]])


def _numbers_given(promise: Node) -> Iterator[Node]:
    """Text that the promise converts to a number must be one, or the promise cannot be judged.

    In a query it is most often a limit, which shows best when it is 1. A body keeps the number that its example has.
    """
    for part in promise.walk():
        if isinstance(part, FunctionCall) and part.name in ("int", "number") and _reads_request(part):
            is_in_body = "request.body" in Expression(part).givens
            yield Operator(">=" if is_in_body else "==", args=(part, Literal(1)))


def by_creation(condition: Node, creation: Rule) -> Node:
    """What the creating request must have for `condition` to hold later, by the fields that it promises to keep."""
    kept = _kept_fields(creation)

    def in_terms_of_request(node: Node) -> Node:
        return kept.get(node) or node.mapped(in_terms_of_request)

    on_state = [part for part in conjuncts(condition) if not _reads_request(part)]
    rewritten = map(in_terms_of_request, on_state)
    return all_of(part for part in rewritten if _reads_request(part) and not Expression(part).resources)


def _kept_fields(creation: Rule) -> dict[Node, Node]:
    """Maps `booking.guest` to `request.body.guest`, if the rule promises that they are equal."""
    kept = {}
    for clause in creation.ensures:
        for part in conjuncts(clause.expression.node):
            if not is_operator(part, "=="):
                continue
            left, right = part.args
            if _reads_request(right):
                kept[left] = right
            if _reads_request(left):
                kept[right] = left
    return kept


def _reads_request(node: Node) -> bool:
    return Expression(node).reads("request")


def is_keyed(rule: Rule, contract: Contract) -> bool:
    is_write = rule.route is not None and rule.route.method not in READ_METHODS
    return is_write and bool(rule.idempotency_key or contract.idempotency_key)


def goals_of(graph: Graph, contract: Contract) -> dict[Phase, list[Goal]]:
    ways_in = _ways_in(graph)
    legal: list[Goal] = []
    illegal: list[Goal] = []
    for at in [NOWHERE, *graph.leaving]:
        arcs = _callable_arcs(graph, at)
        for arc in _one_for_each_transition(arcs):
            legal += _legal_calls(at, arc)
            illegal += _illegal_calls(at, arc)
        illegal += _calls_that_meet_no_guard(at, arcs)
        if at:
            illegal += _calls_in_wrong_state(graph, at, arcs, ways_in.get(at, []))
    keyed = {goal.rule: goal for goal in reversed(legal) if is_keyed(goal.rule, contract)}
    illegal += [replace(goal, aim=Aim.REPEAT) for goal in keyed.values()]
    return {Phase.TRANSITIONS: legal, Phase.PAIRS: _pairs(graph, legal), Phase.ILLEGAL_CALLS: illegal}


def _callable_arcs(graph: Graph, at: Configuration) -> list[Arc]:
    if not at:
        return _one_for_each_transition([arc for edge in graph.starts for arc in edge.arcs])
    return [arc for arc in graph.enabled(at) if arc.transition.route]


def _one_for_each_transition(arcs: list[Arc]) -> list[Arc]:
    return list({arc.transition: arc for arc in arcs}.values())


def _ways_in(graph: Graph) -> dict[Configuration, list[Configuration]]:
    """For each configuration, the others from which a call leads to it without a wait."""
    sources: dict[Configuration, list[Configuration]] = {}
    for edge in graph.edges:
        is_prompt_call = all(arc.transition.route and not arc.after for arc in edge.arcs)
        if is_prompt_call and edge.source != edge.target:
            sources.setdefault(edge.target, []).append(edge.source)
    return {target: list(dict.fromkeys(found)) for target, found in sources.items()}


def _legal_calls(at: Configuration, arc: Arc) -> Iterator[Goal]:
    plain = legal_goal(at, arc)
    yield plain
    for case in cases_of(arc.transition):
        yield replace(plain, condition=all_of([plain.condition, case]))


def _illegal_calls(at: Configuration, arc: Arc) -> Iterator[Goal]:
    guard = guard_of(arc.guards)
    yield from illegal_goals(at, arc.transition, guard)
    if arc.after:
        yield Goal(Aim.TOO_EARLY, at, arc.transition, guard)


def _calls_that_meet_no_guard(at: Configuration, arcs: list[Arc]) -> Iterator[Goal]:
    """Where transitions share a trigger, one false guard alone may just select another of them."""
    arcs_by_call: dict[object, list[Arc]] = {}
    for arc in arcs:
        arcs_by_call.setdefault(call_of(arc), []).append(arc)
    for rivals in arcs_by_call.values():
        if len({arc.transition for arc in rivals}) > 1:
            none_holds = all_of(negation(guard_of(arc.guards)) for arc in rivals)
            yield Goal(Aim.FALSE_GUARD, at, rivals[0].transition, none_holds)


def _calls_in_wrong_state(
    graph: Graph, at: Configuration, enabled: list[Arc], ways_in: list[Configuration]
) -> Iterator[Goal]:
    """Each call that has no arc here, once for each way in."""
    allowed = set(map(call_of, enabled))
    calls = {call_of(each.arcs[0]): each for each in graph.machine.transitions if each.route and each.sources}
    for call, transition in calls.items():
        if call in allowed or not _is_known_to_be_illegal(graph, call, at):
            continue
        if len(ways_in) > 1:
            yield from (Goal(Aim.WRONG_STATE, at, transition, via=via) for via in ways_in)
        else:
            yield Goal(Aim.WRONG_STATE, at, transition)


def _is_known_to_be_illegal(graph: Graph, call: object, at: Configuration) -> bool:
    siblings = (each for each in graph.machine.transitions if each.route and call_of(each.arcs[0]) == call)
    listed = [each.illegal_in for each in siblings if each.illegal_in is not None]
    return not listed or any(state in at for states in listed for state in states)


def _pairs(graph: Graph, legal: list[Goal]) -> list[Goal]:
    """One goal for each two transitions of which the second can directly follow the first."""
    arrivals = [(edge.target, arc.transition) for edge in graph.edges for arc in edge.arcs if arc.transition.route]
    pairs = {}
    for at, first in dict.fromkeys(arrivals):
        for second in legal:
            if second.at == at:
                pairs[first, second.rule] = Goal(Aim.PAIR, at, second.rule, second.condition, first, second.wait)
    return list(pairs.values())
