"""Compile a resolved tree into closures. Contract text never reaches `eval`.

An unknown operand makes the result unknown, except where the other operands settle it:
`false and unknown` is false, and `true or unknown` is true.
"""

import operator
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from typing import cast

from monitor.language import values
from monitor.language.functions import FUNCTIONS, count
from monitor.language.nodes import (
    Aspect,
    FunctionCall,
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
from monitor.language.printer import show_without_text
from monitor.language.resource import ComputedResource, Resource
from monitor.language.scope import NOT_PROBED, NOT_REMEMBERED, Observation, Scope
from monitor.language.slots import slot_texts
from monitor.language.unknown import Reason, Truth, Unknown, graver, negate
from monitor.language.values import Evaluated, Mismatch, Value

Evaluate = Callable[[Scope], Evaluated]
Test = Callable[[Scope], Truth]

_OPERATORS: dict[str, Callable[..., Evaluated]] = {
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
        case Local() | Variable() | Given() | Memory():
            return _name(node)
        case Probe():
            return _probe(node)
        case Old():
            return _old(compile_value(node.args[0]))
        case InState():
            return compile_test(node.args[0])
        case Loop():
            return _loop(node)
        case Operator(symbol="and" | "or" | "implies" | "not"):
            return _connective(node)
        case Operator(symbol="?"):
            return _conditional(compile_test(node.args[0]), *map(compile_value, node.args[1:]))
        case Member(args=(holder, Literal(value=str(name)))):
            return _field(node, compile_value(holder), name)
    return _strict(node, _operation(node), node.args)


def compile_test(node: Node) -> Test:
    """Like `compile_value`, for a place that needs true or false. Null counts as false."""
    exists = isinstance(node, Probe) and node.aspect is Aspect.EXISTS
    gives_truth = exists or is_operator(node, *_LOGICAL) or isinstance(node, InState)
    evaluate = compile_value(node) if gives_truth else _strict(node, values.as_truth, (node,))
    return cast(Test, evaluate)


def _name(node: Local | Variable | Given | Memory) -> Evaluate:
    match node:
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


def _connective(node: Operator) -> Test:
    if node.symbol == "not":
        operand = compile_test(node.args[0])
        return lambda scope: negate(operand(scope))
    if node.symbol == "implies":
        premise, conclusion = node.args
        return _junction([compile_test(negation(premise)), compile_test(conclusion)], settled_by=True)
    return _junction([compile_test(arg) for arg in node.args], settled_by=node.symbol == "or")


def _operation(node: Node) -> Callable[..., Evaluated]:
    match node:
        case Operator(symbol=symbol):
            return _OPERATORS[symbol]
        case Member():
            return values.member
        case ListOf():
            return lambda *items: list(items)
        case MapOf():
            return _map_of
        case FunctionCall(name="has"):
            return lambda value: value is not None
        case FunctionCall(name="count"):
            return count
        case FunctionCall(name=name) if FUNCTIONS[name].takes_null:
            return FUNCTIONS[name].apply
        case FunctionCall(name=name):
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
    return Unknown(Reason.BAD_VALUE, f"{error}, in `{show_without_text(node)}`", by_client)


def _strict(node: Node, apply: Callable[..., Evaluated], args: tuple[Node, ...]) -> Evaluate:
    """An operation that needs every operand."""
    operands = [compile_value(arg) for arg in args]

    def evaluate(scope: Scope) -> Evaluated:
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

    def evaluate(scope: Scope) -> Evaluated:
        value = holder(scope)
        if type(value) is dict:
            return value.get(name)
        try:
            return value if isinstance(value, Unknown) else values.member(value, name)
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
    def evaluate(scope: Scope) -> Evaluated:
        truth = condition(scope)
        if isinstance(truth, Unknown):
            return truth
        return then(scope) if truth else otherwise(scope)

    return evaluate


def _old(inner: Evaluate) -> Evaluate:
    def evaluate(scope: Scope) -> Evaluated:
        past = scope.past()
        return NOT_PROBED if past is None else inner(past)

    return evaluate


def _loop(node: Loop) -> Evaluate:
    source = _list_to_loop_over(node.args[0])
    body = compile_value(node.args[1]) if node.kind == "map" else compile_test(node.args[1])

    def evaluate(scope: Scope) -> Evaluated:
        items = source(scope)
        if items is None or isinstance(items, Unknown):
            return items
        try:
            return _iterate(node, body, values.as_list(items), scope)
        except Mismatch as error:
            return _mismatch(node.args[0], error)

    return evaluate


def _list_to_loop_over(node: Node) -> Evaluate:
    """Protobuf's JSON omits an empty list, and Go's gives null. But a resource that is absent has no list at all."""
    source = compile_value(node)
    holder = _outermost_holder(node)
    if holder == node:
        return source
    holder_value = compile_value(holder)

    def evaluate(scope: Scope) -> Evaluated:
        items = source(scope)
        return [] if items is None and holder_value(scope) is not None else items

    return evaluate


def _outermost_holder(node: Node) -> Node:
    """`order` in `order.data.lines`."""
    if isinstance(node, Old):
        return node.mapped(_outermost_holder)
    return _outermost_holder(node.args[0]) if isinstance(node, Member) else node


def _iterate(loop: Loop, body: Evaluate, items: list[Value], outer: Scope) -> Evaluated:
    kind = loop.kind
    settled_by = {"all": False, "exists": True}.get(kind)
    # One scope serves every item, since a copy for each would cost more than most bodies do. It never leaves here.
    variables = dict(outer.locals)
    scope = outer.with_locals(variables)
    results = []
    unknown = None
    for item in items:
        variables[loop.variable] = item
        result = body(scope)
        if isinstance(result, Unknown):
            unknown = graver(unknown, result)
        elif kind == "map":
            results.append(result)
        elif result is settled_by:
            return result
        elif kind == "filter" and result:
            results.append(item)
    if unknown is not None:
        return unknown
    return results if settled_by is None else not settled_by


def _probe(node: Probe) -> Evaluate:
    resource, aspect, asked = node.resource, node.aspect, node.asked
    absent = resource.absent
    when_absent = {Aspect.EXISTS: False, Aspect.COUNT: 0}.get(aspect)
    wants_existence, wants_status = aspect is Aspect.EXISTS, aspect is Aspect.STATUS
    find_item = _item(node, resource) if isinstance(resource, ComputedResource) and node.args else None

    def evaluate(scope: Scope) -> Evaluated:
        seen = scope.observations.get(resource, NOT_PROBED)
        if find_item and seen is NOT_PROBED:
            found = find_item(scope)
            if found is None:  # a field that is null names nothing that could exist
                return when_absent
            seen = found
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
        content = _selected(resource, seen.body)
        return content if aspect is Aspect.VALUE else _count_of(content)

    return evaluate


def _item(node: Probe, resource: ComputedResource) -> Callable[[Scope], Observation | Unknown | None]:
    slot_values = compile_value(ListOf(args=node.args))

    def find(scope: Scope) -> Observation | Unknown | None:
        row = slot_values(scope)
        if isinstance(row, Unknown):
            return row
        try:
            texts = slot_texts(values.as_list(row))
        except Mismatch as error:
            return _mismatch(node, error)
        return None if texts is None else scope.observations.get(resource.item(texts), NOT_PROBED)

    return find


def _selected(resource: Resource, body: Evaluated) -> Evaluated:
    for name in resource.select:
        if isinstance(body, Unknown):
            break
        if isinstance(body, values.Prose):
            return Unknown(Reason.BODY_UNREADABLE, f"{resource.name} is plain text, which has no fields")
        body = values.member(body, name)
    return body


def _count_of(content: Evaluated) -> Evaluated:
    """A resource that exists counts as one thing, unless it is a list, or too large to tell."""
    if isinstance(content, Unknown) and content.reason is Reason.BODY_TOO_LARGE:
        return content
    return len(content) if isinstance(content, list) else 1
