"""From a condition that is false to the part of it that failed, and the values that made it fail."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from monitor.engine.masking import MASK, Masker
from monitor.language.evaluator import compile_test, compile_value
from monitor.language.expression import readings
from monitor.language.nodes import (
    InState,
    Literal,
    Local,
    Loop,
    Member,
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
from monitor.language.values import Value, as_list

_MOST_READINGS = 30
_LOGIC = ("and", "or", "not", "implies")


@dataclass(slots=True)
class Evidence:
    summary: str
    """One sentence for the engineer on call. It holds nothing from traffic."""
    condition: Node | str
    scope: Scope | None = None
    values: dict[str, Value] = field(default_factory=dict)
    pointer: str | None = None
    """To the part of a message that breaks its schema."""

    def render(self, masker: Masker) -> tuple[str, dict[str, Value]]:
        """The clause that failed and the values that it read, both masked."""
        values = {masker.text(n): MASK if masker.is_secret(n) else masker.value(v) for n, v in self.values.items()}
        if isinstance(self.condition, str):
            return masker.text(self.condition, 1000), values
        assert self.scope
        for atom, scope_locals in islice(_culprits(self.condition, self.scope, {}), _MOST_READINGS):
            self.scope.locals = scope_locals
            # Whatever is compared with a secret gives the secret away.
            hidden = _mentions_secret(atom, masker) or any(map(masker.is_secret, scope_locals))
            for reading in [*readings(atom), *_local_readings(atom, scope_locals)]:
                value = compile_value(reading)(self.scope)
                is_plain = value is None or isinstance(value, bool)
                values[show(reading)] = MASK if hidden and not is_plain else masker.value(value)
        self.scope.locals = {}
        return masker.text(show(_without_secret_literals(self.condition, masker)), 2000), values


def _culprits(node: Node, scope: Scope, bound: dict[str, Value]) -> Iterator[tuple[Node, dict[str, Value]]]:
    """The comparisons that decide a condition, each with the loop variables at that point."""
    scope.locals = bound
    if isinstance(node, Old) and scope.before:
        yield from ((old(atom), inner) for atom, inner in _culprits(node.args[0], scope.before, bound))
    elif is_operator(node, "and") and (false := [a for a in node.args if compile_test(a)(scope) is False]):
        for arg in false:
            yield from _culprits(arg, scope, bound)
    elif is_operator(node, *_LOGIC) or isinstance(node, InState):
        for arg in node.args:
            yield from _culprits(arg, scope, bound)
    elif isinstance(node, Loop) and node.kind == "all" and compile_test(node)(scope) is False:
        test = compile_test(node.args[1])
        for item in as_list(compile_value(node.args[0])(scope) or []):
            scope.locals = inner = {**bound, node.variable: item}
            if test(scope) is False:
                secret = {"secret": True} if _mentions_secret(node.args[0], Masker()) else {}
                yield from _culprits(node.args[1], scope, inner | secret)
                return
        yield node, bound
    else:
        yield node, bound


def _local_readings(node: Node, bound: dict[str, Value]) -> Iterator[Node]:
    root = node
    while isinstance(root, Member) and isinstance(root.args[1], Literal):
        root = root.args[0]
    if isinstance(root, Local):
        yield from [node] if root.name in bound else []
    else:
        for arg in node.args:
            yield from _local_readings(arg, bound)


def _mentions_secret(node: Node, masker: Masker) -> bool:
    for part in node.walk():
        name = field_name(part) or (part.name if isinstance(part, Variable) else getattr(part, "shown", None))
        # A resource named `token` is a secret only as a whole; `token.expires` is not.
        whole = (arg.resource.name for arg in part.args if isinstance(arg, Probe) and not isinstance(part, Member))
        if (name and masker.is_secret(name)) or any(map(masker.is_secret, whole)):
            return True
    return False


def _without_secret_literals(node: Node, masker: Masker) -> Node:
    if is_operator(node, "==", "!=", "in") and _mentions_secret(node, masker):
        return node.mapped(_masked_literals)
    return node.mapped(lambda arg: _without_secret_literals(arg, masker))


def _masked_literals(node: Node) -> Node:
    if isinstance(node, Literal) and isinstance(node.value, str) and node.value:
        return Literal(MASK)
    return node if isinstance(node, Member) else node.mapped(_masked_literals)
