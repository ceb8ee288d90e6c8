"""The parts of clauses that a request or its reply can settle, so that they need no probe.

`has(request.body.title) implies order.title == request.body.title` is true of a call without a title, whatever the
order is. The three-valued logic tells: with nothing probed, the part is true or false, and not unknown.
"""

from collections.abc import Iterable

from monitor.language.expression import Expression
from monitor.language.nodes import Loop, Node, all_of, conjuncts, is_operator
from monitor.language.scope import Scope

Parts = frozenset[Node]


def parts_to_try(expressions: Iterable[Expression]) -> list[Expression]:
    """Those that read both the state and the messages, and that have a way to leave the state out."""
    nodes = dict.fromkeys(part for expression in expressions for part in conjuncts(expression.node))
    return [part for part in map(Expression, filter(_can_cut_short, nodes)) if _reads_state_and_messages(part)]


def _can_cut_short(node: Node) -> bool:
    if isinstance(node, Loop):
        return not _reads_state(Expression(node.args[0]))
    return is_operator(node, "and", "or", "implies", "not", "?") and any(
        not _reads_state(Expression(arg)) or _can_cut_short(arg) for arg in node.args
    )


def _reads_state(expression: Expression) -> bool:
    return bool(expression.resources or expression.old_resources)


def _reads_state_and_messages(part: Expression) -> bool:
    changes_meanwhile = part.remembers or part.reads("now", "clock", "calls")
    return _reads_state(part) and part.reads("request", "response", "actor", "claims") and not changes_meanwhile


def settled_in(scope: Scope, parts: list[Expression]) -> Parts:
    unprobed = Scope(scope.given, scope.variables, {}, scope.now)
    unprobed = Scope(scope.given, scope.variables, {}, scope.now, before=unprobed)
    return frozenset(part.node for part in parts if isinstance(part.test(unprobed), bool))


def without(settled: Parts, expressions: list[Expression]) -> list[Expression]:
    """What is left to probe for."""
    if not settled:
        return expressions
    return [Expression(all_of(part for part in conjuncts(each.node) if part not in settled)) for each in expressions]
