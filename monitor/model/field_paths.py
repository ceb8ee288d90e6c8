"""The fields that a condition reads by name, such as `item.price`, or `id` in each element of `page.items`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from monitor.language.evaluator import Evaluate, compile_value
from monitor.language.nodes import (
    Aspect,
    FunctionCall,
    Given,
    Literal,
    Local,
    Loop,
    Member,
    Node,
    Probe,
    field_name,
    is_operator,
)
from monitor.language.printer import show

EACH = None
"""The step from a list to its elements."""
_WITH_FIELDS = ("request.body", "request.query", "response.body")


@dataclass(frozen=True)
class FieldPath:
    """A body or a query, and the steps from there to a field."""

    root: Node
    steps: tuple[str | None, ...] = ()
    is_optional: bool = field(default=False, compare=False)
    """The condition asks whether it is there, as `has(order.coupon)` does."""

    @cached_property
    def evaluate_root(self) -> Evaluate:
        return compile_value(self.root)

    def then(self, step: str | None) -> "FieldPath":
        return FieldPath(self.root, (*self.steps, step))

    def __str__(self) -> str:
        return show(self.root) + "".join("[*]" if step is EACH else f".{step}" for step in self.steps)


def field_paths(node: Node) -> list[FieldPath]:
    return list(_paths_in(node, {}, is_optional=False))


def _paths_in(node: Node, loops: Mapping[str, FieldPath | None], is_optional: bool) -> Iterator[FieldPath]:
    path = _path_of(node, loops)
    if path is not None:
        if any(path.steps):
            yield replace(path, is_optional=is_optional)
    elif isinstance(node, Loop):
        source, body = node.args
        of_list = _path_of(source, loops)
        yield from _paths_in(source, loops, is_optional=True)  # an empty list is often left out
        yield from _paths_in(body, {**loops, node.variable: of_list.then(EACH) if of_list else None}, False)
    else:
        for arg in node.args:
            yield from _paths_in(arg, loops, is_optional or _expects_absence(node))


def _expects_absence(node: Node) -> bool:
    if isinstance(node, FunctionCall):
        return node.name in ("has", "default")
    return is_operator(node, "==", "!=") and Literal(None) in node.args


def _path_of(node: Node, loops: Mapping[str, FieldPath | None]) -> FieldPath | None:
    match node:
        case Local(name=name):
            return loops.get(name)
        case Given(name=name) if name in _WITH_FIELDS:
            return FieldPath(node)
        case Probe(aspect=Aspect.VALUE, args=()):
            return FieldPath(node)
        case Member(args=(holder, _)) if name := field_name(node) or "":
            path = _path_of(holder, loops)
            return path.then(name) if path else None
    return None
