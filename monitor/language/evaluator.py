"""Compile a resolved tree into closures. Contract text never reaches `eval`.

An unknown operand makes the result unknown, except where the other operands settle it:
`false and unknown` is false, and `true or unknown` is true.
"""

import operator
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

from monitor.language import values
from monitor.language.functions import FUNCTIONS, count
from monitor.language.nodes import (
    Aspect,
    Call,
    Given,
    InState,
    ListOf,
    Literal,
    Local,
    Loop,
    MapOf,
    Member,
    Memory,
    Node,
    Old,
    Operator,
    Probe,
    Variable,
    is_operator,
    negation,
)
from monitor.language.scope import NOT_PROBED, NOT_REMEMBERED, Scope
from monitor.language.unknown import Reason, Truth, Unknown, graver, negate
from monitor.language.values import Mismatch, Value

Evaluate = Callable[[Scope], Value]
Test = Callable[[Scope], Truth]

_OPERATORS: dict[str, Callable[..., Value]] = {
    "==": values.equal,
    "!=": lambda left, right: not values.equal(left, right),
    "in": values.contained,
    "<": partial(values.ordered, operator.lt),
    "<=": partial(values.ordered, operator.le),
    ">": partial(values.ordered, operator.gt),
    ">=": partial(values.ordered, operator.ge),
    "neg": partial(values.calculate, "*", -1),
    **{symbol: partial(values.calculate, symbol) for symbol in "+-*/%"},
}
_LOGICAL = ("and", "or", "not", "implies", "==", "!=", "in", "<", "<=", ">", ">=")
# Statuses that only the size of what the caller sent can explain.
_CALLERS_DOING = (414, 431)


def compile_value(node: Node) -> Evaluate:
    match node:
        case Literal(value=value):
            return lambda scope: value
        case Local(name=name):
            return lambda scope: scope.locals[name]
        case Variable(name=name):
            missing = Unknown(Reason.INSTANCE_UNKNOWN, f"no value for {{{name}}}")
            return lambda scope: scope.variables.get(name, missing)
        case Given(name="now"):
            return lambda scope: datetime.fromtimestamp(scope.now, UTC)
        case Given(name="clock"):
            return lambda scope: scope.clock
        case Given(name=name):
            return lambda scope: scope.given(name)
        case Memory(key=key):
            return lambda scope: scope.memory.get(key, NOT_REMEMBERED)
        case Probe():
            return _probe(node)
        case Old():
            return _old(compile_value(node.args[0]))
        case InState():
            return compile_test(node.args[0])
        case Loop():
            return _loop(node)
        case Operator(symbol="and" | "or"):
            return _junction([compile_test(arg) for arg in node.args], settled_by=node.symbol == "or")
        case Operator(symbol="implies"):
            return _junction([compile_test(negation(node.args[0])), compile_test(node.args[1])], settled_by=True)
        case Operator(symbol="not"):
            operand = compile_test(node.args[0])
            return lambda scope: negate(operand(scope))
        case Operator(symbol="?"):
            return _conditional(compile_test(node.args[0]), *map(compile_value, node.args[1:]))
        case Member(args=(holder, Literal(value=str(name)))):
            return _field(node, compile_value(holder), name)
    return _strict(node, _operation(node))


def compile_test(node: Node) -> Test:
    """Like `compile_value`, for a place that needs true or false. Null counts as false."""
    exists = isinstance(node, Probe) and node.aspect is Aspect.EXISTS
    if exists or is_operator(node, *_LOGICAL) or isinstance(node, InState):
        return compile_value(node)
    return _strict(ListOf(args=(node,)), values.as_truth)


def _operation(node: Node) -> Callable[..., Value]:
    match node:
        case Operator(symbol=symbol):
            return _OPERATORS[symbol]
        case Member():
            return values.member
        case ListOf():
            return lambda *items: list(items)
        case MapOf():
            return _map_of
        case Call(name="has"):
            return lambda value: value is not None
        case Call(name="count"):
            return count
        case Call(name=name):
            apply = FUNCTIONS[name].apply
            return lambda *args: None if any(arg is None for arg in args) else apply(*args)
    raise TypeError(f"unresolved node {node!r}")


def _map_of(*items: Value) -> Value:
    keys = items[::2]
    if not all(isinstance(key, str) or values.is_number(key) for key in keys):
        raise Mismatch("the keys of a map are text or numbers")
    return dict(zip(keys, items[1::2], strict=True))


def _mismatch(node: Node, error: Mismatch) -> Unknown:
    # A loop variable may hold a piece of the request, so it counts as the caller's too.
    by_client = any(
        isinstance(part, Variable | Local) or (isinstance(part, Given) and part.name.startswith("request"))
        for part in node.walk()
    )
    return Unknown(Reason.BAD_VALUE, str(error), by_client)


def _strict(node: Node, apply: Callable[..., Value]) -> Evaluate:
    """An operation that needs every operand."""
    operands = [compile_value(arg) for arg in node.args]

    def evaluate(scope: Scope) -> Value:
        arguments = []
        unknown = None
        for operand in operands:
            value = operand(scope)
            if type(value) is Unknown:
                unknown = graver(unknown, value)
            arguments.append(value)
        if unknown is not None:
            return unknown
        try:
            return apply(*arguments)
        except Mismatch as error:
            return _mismatch(node, error)

    return evaluate


def _field(node: Node, holder: Evaluate, name: str) -> Evaluate:
    """The commonest operation of all, hence its own closure."""

    def evaluate(scope: Scope) -> Value:
        value = holder(scope)
        if type(value) is dict:
            return value.get(name)
        try:
            return value if type(value) is Unknown else values.member(value, name)
        except Mismatch as error:
            return _mismatch(node, error)

    return evaluate


def _junction(operands: list[Test], settled_by: bool) -> Test:
    def evaluate(scope: Scope) -> Truth:
        unknown = None
        for operand in operands:
            truth = operand(scope)
            if truth is settled_by:
                return truth
            if type(truth) is Unknown:
                unknown = graver(unknown, truth)
        return not settled_by if unknown is None else unknown

    return evaluate


def _conditional(condition: Test, then: Evaluate, otherwise: Evaluate) -> Evaluate:
    def evaluate(scope: Scope) -> Value:
        truth = condition(scope)
        if isinstance(truth, Unknown):
            return truth
        return then(scope) if truth else otherwise(scope)

    return evaluate


def _old(inner: Evaluate) -> Evaluate:
    def evaluate(scope: Scope) -> Value:
        if scope.before is None:
            return NOT_PROBED
        scope.before.locals = scope.locals
        scope.before.clock = scope.clock
        return inner(scope.before)

    return evaluate


def _loop(node: Loop) -> Evaluate:
    kind, variable = node.kind, node.variable
    source = compile_value(node.args[0])
    body = compile_value(node.args[1]) if kind == "map" else compile_test(node.args[1])
    settled_by = {"all": False, "exists": True}.get(kind)

    def evaluate(scope: Scope) -> Value:
        items = source(scope)
        if items is None or isinstance(items, Unknown):
            return items
        outer = scope.locals
        scope.locals = dict(outer)
        results = []
        unknown = None
        try:
            for item in values.as_list(items):
                scope.locals[variable] = item
                result = body(scope)
                if isinstance(result, Unknown):
                    unknown = graver(unknown, result)
                elif kind == "map":
                    results.append(result)
                elif result is settled_by:
                    return result
                elif kind == "filter" and result:
                    results.append(item)
        except Mismatch as error:
            return _mismatch(node.args[0], error)
        finally:
            scope.locals = outer
        if unknown is not None:
            return unknown
        return results if settled_by is None else not settled_by

    return evaluate


def _probe(node: Probe) -> Evaluate:
    resource, aspect, asked = node.resource, node.aspect, node.asked
    absent = resource.absent
    when_absent = {Aspect.EXISTS: False, Aspect.COUNT: 0}.get(aspect)
    wants_existence, wants_status = aspect is Aspect.EXISTS, aspect is Aspect.STATUS

    def evaluate(scope: Scope) -> Value:
        seen = scope.observations.get(resource, NOT_PROBED)
        if isinstance(seen, Unknown):
            return seen
        status = seen.status
        if status in absent:
            return status if wants_status else when_absent
        if not 200 <= status < 300 and status not in asked:
            return Unknown(Reason.PROBE_STATUS, f"{resource.name} answered {status}", status in _CALLERS_DOING)
        if wants_existence:
            return True
        if wants_status:
            return status
        if aspect is Aspect.HEADERS:
            return seen.headers
        value = seen.body
        for name in resource.select:
            if isinstance(value, values.Prose):
                return Unknown(Reason.BODY_UNREADABLE, f"{resource.name} is plain text, which has no fields")
            value = value if isinstance(value, Unknown) else values.member(value, name)
        if aspect is Aspect.VALUE:
            return value
        if isinstance(value, Unknown) and value.reason is Reason.BODY_TOO_LARGE:
            return value
        return len(value) if isinstance(value, list) else 1

    return evaluate
