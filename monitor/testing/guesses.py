"""Values for the fields that a rule reads and its example leaves out, by what the rule does with them."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from monitor.analysis.world import Leaf, World, leaf_of, leaves
from monitor.language.evaluator import compile_value
from monitor.language.functions import to_string
from monitor.language.nodes import FunctionCall, Literal, Loop, Node, Operator, all_of, is_operator
from monitor.language.scope import Scope
from monitor.language.values import Value, is_number
from monitor.model.rules import Rule
from monitor.testing.goals import guard_of

_ARITHMETIC = ("+", "-", "*", "/", "<", "<=", ">", ">=")
_STEP_INSIDE = {"<": -1, "<=": 0, ">": 1, ">=": 0}


def with_guesses(world: World, rule: Rule, wanted: Node, has_body: bool) -> World:
    """A field that `wanted` reads gets a time if it is read as one. Without a body, all that is promised is filled."""
    kinds = dict(_by_use(all_of(clause.expression.node for clause in rule.clauses)))
    guesses = {leaf: kinds[leaf] for leaf in leaves(wanted) if isinstance(kinds.get(leaf), str)}
    if not has_body:
        promised = [leaf for leaf in _needed_by_promises(rule) if leaf not in leaves(wanted)]
        guesses |= {leaf: kinds.get(leaf, "sample") for leaf in promised}
    scope = world.scope()
    for leaf, value in guesses.items():
        if leaf.given.startswith("request") and leaf.path and leaf.read(scope) is None:
            world = world.having(leaf, value)
    return world


def _by_use(node: Node) -> Iterator[tuple[Leaf, Value]]:
    tomorrow = to_string(datetime.now(UTC).replace(microsecond=0) + timedelta(days=1))
    by_function: dict[str, Value] = {"time": tomorrow, "int": 1, "number": 1}
    for part in node.walk():
        if isinstance(part, FunctionCall) and part.name in by_function:
            yield from ((leaf, by_function[part.name]) for leaf in leaves(part))
        elif is_operator(part, *_ARITHMETIC):
            yield from ((leaf, 1) for side in part.args if (leaf := leaf_of(side, False)))


def _needed_by_promises(rule: Rule) -> list[Leaf]:
    """Not those that a promise can do without, nor lists, whose items there is no guessing."""
    promises = all_of(clause.expression.node for clause in rule.ensures)
    holders = [
        part.args[0]
        for part in promises.walk()
        if isinstance(part, Loop) or (isinstance(part, FunctionCall) and part.name in ("has", "default", "size"))
    ]
    optional = {leaf for holder in holders for leaf in leaves(holder)}
    return [leaf for leaf in leaves(promises) if leaf.given == "request.body" and leaf not in optional]


def lacks_compared_field(rule: Rule, sent: Scope) -> bool:
    """Such a request is malformed, which is not the way in which a guard is meant to be false."""
    comparisons = (part for part in guard_of(rule.requires).walk() if is_operator(part, *_STEP_INSIDE))
    fields = (leaf_of(side, False) for part in comparisons for side in part.args)
    return any(leaf and leaf.given.startswith("request") and leaf.read(sent) is None for leaf in fields)


def is_at_stated_bound(rule: Rule, sent: Scope) -> bool:
    """Whether a field is just as large or as small as the guard says that it may be."""
    for part in guard_of(rule.requires).walk():
        if not isinstance(part, Operator) or part.symbol not in _STEP_INSIDE:
            continue
        left, right = part.args
        for side, other, sign in (left, right, 1), (right, left, -1):
            leaf = leaf_of(side, False)
            value, bound = compile_value(side)(sent), compile_value(other)(sent)
            if not (leaf and leaf.given.startswith("request") and is_number(value) and is_number(bound)):
                continue
            # `amount <= balance` does not mean to say that nothing can be drawn from an empty account.
            if value == bound + sign * _STEP_INSIDE[part.symbol] and (value > 0 or isinstance(other, Literal)):
                return True
    return False
