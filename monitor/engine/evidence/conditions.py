"""From a condition that is false to the part of it that failed, and the values that made it fail."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice

from monitor.engine.evidence.masking import MASK, Masker
from monitor.language.evaluator import compile_test, compile_value
from monitor.language.expression import Expression, lookups
from monitor.language.nodes import (
    Given,
    InState,
    Literal,
    Local,
    Loop,
    Member,
    Memory,
    Node,
    Old,
    Probe,
    Variable,
    field_name,
    is_operator,
    old,
)
from monitor.language.printer import show
from monitor.language.scope import Scope
from monitor.language.unknown import Unknown
from monitor.language.values import Evaluated, Json, Value, as_list

MAX_COMPARISONS = 30


@dataclass(frozen=True, slots=True)
class FailedCondition:
    """Why a check failed. Its values are read from `scope` only if the failure becomes a violation."""

    summary: str
    """One sentence for the engineer on call. It holds nothing from traffic."""
    condition: Node | str
    """The expression that was false, or the text of a condition that is not an expression."""
    scope: Scope | None = None
    values: Mapping[str, Evaluated] = field(default_factory=dict)
    pointer: str | None = None
    """To the part of a message that breaks its schema."""
    accepted_by: Mapping[str, str] | None = None
    """For a schema: the entry of `accept` that would silence it."""
    lists_alternatives: bool = False
    """For a condition that is text: whether it has an "or"."""

    @property
    def needs_brackets(self) -> bool:
        """Whether it could be misread when it is joined to another with "and"."""
        return self.lists_alternatives if isinstance(self.condition, str) else _has_alternatives(self.condition)

    def render(self, masker: Masker) -> tuple[str, dict[str, Json]]:
        """The clause that failed and the values that it read, both masked."""
        values: dict[str, Json] = {}
        for name, value in self.values.items():
            values[masker.text(name)] = MASK if masker.is_secret(name) else masker.value(value)
        if isinstance(self.condition, str):
            return masker.text(self.condition, 1000), values
        assert self.scope
        for comparison in islice(_deciding(_Comparison(self.condition), self.scope), MAX_COMPARISONS):
            values |= _values_read(comparison, self.scope, masker)
        return masker.text(show(_without_secret_literals(self.condition, masker)), 2000), values

    def unequal_values(self, masker: Masker) -> Iterator[tuple[Evaluated, Evaluated]]:
        """The two sides of each `==` that made it false, but for those with a secret."""
        if isinstance(self.condition, str) or self.scope is None:
            return
        for comparison in islice(_deciding(_Comparison(self.condition), self.scope), MAX_COMPARISONS):
            node, scope = comparison.node, self.scope.with_locals(comparison.locals)
            if is_operator(node, "==") and not mentions_secret(node, masker) and compile_test(node)(scope) is False:
                left, right = node.args
                yield compile_value(left)(scope), compile_value(right)(scope)


@dataclass(frozen=True, slots=True)
class _Comparison:
    """A part of a condition, with the loop variables at that point."""

    node: Node
    locals: Mapping[str, Value] = field(default_factory=dict)
    sources: tuple[Node, ...] = ()
    """The lists that the enclosing loops go over."""


def _deciding(part: _Comparison, outer: Scope) -> Iterator[_Comparison]:
    """The smallest parts that decide a condition: of an `and` the false ones, and of an `all` the first false item."""
    node, scope = part.node, outer.with_locals(part.locals)
    past = scope.past() if isinstance(node, Old) else None
    if past:
        for inner in _deciding(replace(part, node=node.args[0]), past):
            yield replace(inner, node=old(inner.node))
    elif is_operator(node, "and", "or", "not", "implies") or isinstance(node, InState):
        for operand in _deciding_operands(node, scope):
            yield from _deciding(replace(part, node=operand), scope)
    elif isinstance(node, Loop) and (counterexample := _counterexample(node, part, scope)):
        yield from _deciding(counterexample, scope)
    else:
        yield part


def _deciding_operands(node: Node, scope: Scope) -> tuple[Node, ...]:
    if not is_operator(node, "and"):
        return node.args
    false = tuple(operand for operand in node.args if compile_test(operand)(scope) is False)
    return false or node.args


def _counterexample(loop: Loop, part: _Comparison, scope: Scope) -> _Comparison | None:
    """The body of a false `all`, for the first item that fails it."""
    if loop.kind != "all" or compile_test(loop)(scope) is not False:
        return None
    source, body = loop.args
    items, test = compile_value(source)(scope), compile_test(body)
    assert not isinstance(items, Unknown), "the loop would not be false"
    for item in as_list(items or []):
        variables = {**part.locals, loop.variable: item}
        if test(scope.with_locals(variables)) is False:
            return _Comparison(body, variables, (*part.sources, source))
    return None


def _values_read(comparison: _Comparison, outer: Scope, masker: Masker) -> dict[str, Json]:
    node, scope = comparison.node, outer.with_locals(comparison.locals)
    # Whatever is compared with a secret gives the secret away.
    reads_secret = any(mentions_secret(each, masker) for each in (node, *comparison.sources))
    is_secret = reads_secret or any(map(masker.is_secret, comparison.locals))
    values = {}
    for lookup in [*lookups(node), *_local_lookups(node, comparison.locals)]:
        value = compile_value(lookup)(scope)
        tells_nothing = value is None or isinstance(value, bool)
        values[show(lookup)] = MASK if is_secret and not tells_nothing else masker.value(value)
    return values


def _local_lookups(node: Node, bound: Mapping[str, Value]) -> Iterator[Node]:
    """The parts that read a loop variable, such as `item.price` or `GET(/items/{item.id}).body.stock`."""
    root = node
    while isinstance(root, Member) and isinstance(root.args[1], Literal):
        root = root.args[0]
    if isinstance(root, Local):
        if root.name in bound:
            yield node
        return
    if isinstance(root, Probe) and _is_filled_from(root, bound):
        yield node
    for operand in root.args:
        for lookup in _local_lookups(operand, bound):
            yield old(lookup) if isinstance(root, Old) and Expression(lookup).resources else lookup


def _is_filled_from(probe: Probe, bound: Mapping[str, Value]) -> bool:
    names = {part.name for part in probe.walk() if isinstance(part, Local)}
    return bool(names) and names <= bound.keys()


def _has_alternatives(node: Node) -> bool:
    if isinstance(node, InState):
        return False  # it is shown by its name
    return is_operator(node, "or", "implies", "?") or any(map(_has_alternatives, node.args))


def mentions_secret(node: Node, masker: Masker) -> bool:
    return any(_names_secret(part, masker) for part in node.walk())


def _names_secret(node: Node, masker: Masker) -> bool:
    if name := field_name(node):
        holder = node.args[0]
        is_parameter = isinstance(holder, Given) and holder.name in ("request.headers", "request.query")
        return masker.is_secret_parameter(name) if is_parameter else masker.is_secret(name)
    if isinstance(node, Variable):
        return masker.is_secret_in_path(node.name)
    if isinstance(node, Memory):
        return masker.is_secret(node.shown)
    # A resource named `token` is a secret only as a whole; `token.expires` is not.
    as_a_whole = [] if isinstance(node, Member) else [each for each in node.args if isinstance(each, Probe)]
    return any(masker.is_secret_in_path(probe.resource.name) for probe in as_a_whole)


def _without_secret_literals(node: Node, masker: Masker) -> Node:
    if is_operator(node, "==", "!=", "in") and mentions_secret(node, masker):
        return node.mapped(_masked_literals)
    return node.mapped(lambda arg: _without_secret_literals(arg, masker))


def _masked_literals(node: Node) -> Node:
    if isinstance(node, Literal) and isinstance(node.value, str) and node.value:
        return Literal(MASK)
    return node if isinstance(node, Member) else node.mapped(_masked_literals)
