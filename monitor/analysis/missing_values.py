"""Preconditions that two missing values satisfy.

`request.headers["X-User"] == doc.owner` lets a caller without that header at any document without an owner.
"""

from collections.abc import Collection, Iterable, Iterator

from monitor.language.evaluator import compile_test, compile_value
from monitor.language.expression import lookups
from monitor.language.nodes import Given, Literal, Member, Node, all_of, conjuncts, is_operator
from monitor.language.printer import show
from monitor.language.scope import Scope
from monitor.language.unknown import DEPENDS_ON_REQUEST
from monitor.model.contract import Contract
from monitor.model.diagnostics import Diagnostics
from monitor.model.rules import Rule
from monitor.model.steps import Transition

_ALL_UNKNOWN = Scope(lambda name: DEPENDS_ON_REQUEST, {}, {}, 0.0)


def check_missing_values(contract: Contract, diagnostics: Diagnostics) -> None:
    promises = _promises_about_state(contract)
    for rule in contract.rules():
        for clause in rule.requires:
            for equation in _required_equations(clause.expression.node):
                if missing := _satisfying_absences(equation, rule, promises):
                    message = f"`{show(equation)}` also holds when both sides are missing"
                    hint = f"add `has({show(missing[0])})`"
                    diagnostics.warn("both-missing", message, clause.place, hint)


def _promises_about_state(contract: Contract) -> list[Node]:
    """After `ensures: booking.price > 0`, the contract may rely on there being a price."""
    clauses = [clause for rule in contract.rules() for clause in rule.ensures]
    clauses += [clause for machine in contract.machines for clause in machine.always]
    return [part for clause in clauses for part in conjuncts(clause.expression.node)]


def _required_equations(node: Node) -> Iterator[Node]:
    if is_operator(node, "=="):
        yield node
    elif is_operator(node, "and", "or"):
        for arg in node.args:
            yield from _required_equations(arg)
    elif is_operator(node, "implies"):
        yield from _required_equations(node.args[1])


def _satisfying_absences(equation: Node, rule: Rule, promises: list[Node]) -> list[Node]:
    """The fields without which both sides are null, if the rule allows them to be missing."""
    of_sides = [_fields(side) for side in equation.args]
    if not all(of_sides):
        return []
    asked = [all_of(clause.expression.node for clause in rule.requires), *_premises(rule, equation), *_sources(rule)]
    fields = [each for side in of_sides for each in side]
    missing = [each for each in fields if not _rules_out(asked + ([] if _is_sent(each) else promises), [each])]
    are_null = all(compile_value(_without(side, missing, ""))(_ALL_UNKNOWN) is None for side in equation.args)
    return missing if are_null and not _rules_out(asked, missing) else []


def _fields(node: Node) -> list[Node]:
    return [lookup for lookup in lookups(node) if isinstance(lookup, Member)]


def _is_sent(field: Node) -> bool:
    return any(isinstance(part, Given) for part in field.walk())


def _premises(rule: Rule, equation: Node) -> Iterator[Node]:
    """In `has(a) implies a == b`, the equation matters only where `has(a)` holds."""
    for node in (node for clause in rule.requires for node in clause.expression.node.walk()):
        if is_operator(node, "implies") and equation in node.args[1].walk():
            yield node.args[0]


def _sources(rule: Rule) -> list[Node]:
    if not isinstance(rule, Transition) or len(rule.arcs) != 1:
        return []
    return [state.node for state in rule.arcs[0].sources]


def _rules_out(conditions: Iterable[Node], missing: Collection[Node]) -> bool:
    return any(compile_test(_without(each, missing))(_ALL_UNKNOWN) is False for each in conditions)


def _without(node: Node, missing: Collection[Node], other_fields: str | None = None) -> Node:
    """With null in place of each missing field, and if one is given, a text in place of the others."""
    if node in missing:
        return Literal(None)
    if other_fields is not None and _fields(node) == [node]:
        return Literal(other_fields)
    return node.mapped(lambda arg: _without(arg, missing, other_fields))
