"""The syntax tree. The parser yields `Name`, `Get` and `Method`; the resolver replaces them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from monitor.language.resource import Resource
from monitor.language.values import Value


@dataclass(frozen=True, slots=True)
class Node:
    args: tuple["Node", ...] = field(default=(), kw_only=True)
    at: int = field(default=0, kw_only=True, compare=False)
    depth: int = field(default=1, init=False, compare=False)
    size: int = field(default=1, init=False, compare=False)

    def __post_init__(self) -> None:
        if self.args:
            object.__setattr__(self, "depth", 1 + max(arg.depth for arg in self.args))
            object.__setattr__(self, "size", 1 + sum(arg.size for arg in self.args))

    def walk(self) -> Iterator["Node"]:
        stack: list[Node] = [self]
        while stack:
            yield (node := stack.pop())
            stack.extend(reversed(node.args))

    def mapped(self, change: Callable[["Node"], "Node"]) -> "Node":
        return replace(self, args=tuple(map(change, self.args))) if self.args else self


@dataclass(frozen=True, slots=True)
class Name(Node):
    name: str


@dataclass(frozen=True, slots=True)
class Get(Node):
    path: str
    before: bool


@dataclass(frozen=True, slots=True)
class Method(Node):
    """`args[0].name(args[1:])`, or with OCL's arrow."""

    name: str
    arrow: bool


@dataclass(frozen=True, slots=True)
class Literal(Node):
    value: Value
    is_boolean: bool = field(init=False)
    """Keeps `true` and `1` apart, which Python holds equal."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "is_boolean", isinstance(self.value, bool))


@dataclass(frozen=True, slots=True)
class ListOf(Node):
    pass


@dataclass(frozen=True, slots=True)
class MapOf(Node):
    """Keys and values alternate in `args`."""


@dataclass(frozen=True, slots=True)
class Member(Node):
    """`args[0][args[1]]`; a field is a literal key."""


@dataclass(frozen=True, slots=True)
class FunctionCall(Node):
    name: str


@dataclass(frozen=True, slots=True)
class Operator(Node):
    """`and` and `or` take any number of operands, `not` and `neg` one, `?` three, and the rest two."""

    symbol: str


@dataclass(frozen=True, slots=True)
class Loop(Node):
    """`args[0].kind(variable, args[1])`."""

    kind: str
    variable: str


@dataclass(frozen=True, slots=True)
class Local(Node):
    name: str


@dataclass(frozen=True, slots=True)
class Variable(Node):
    name: str


@dataclass(frozen=True, slots=True)
class Given(Node):
    """A part of the exchange, such as `request.body`, `actor` or `now`."""

    name: str


@dataclass(frozen=True, slots=True)
class Memory(Node):
    """A variable that the monitor remembers, or whether a remembered state is active."""

    key: str
    shown: str
    is_state: bool = field(default=False, compare=False)


class Aspect(Enum):
    EXISTS = auto()
    COUNT = auto()
    VALUE = auto()
    """The body, or the part of it that the resource selects."""
    STATUS = auto()
    HEADERS = auto()


@dataclass(frozen=True, slots=True)
class Probe(Node):
    """For a computed resource, `args` give the value of each slot."""

    resource: Resource
    aspect: Aspect
    asked: frozenset[int] = frozenset()
    """Statuses that the expression names, which therefore are answers rather than failures."""


@dataclass(frozen=True, slots=True)
class Old(Node):
    pass


@dataclass(frozen=True, slots=True)
class InState(Node):
    """`args[0]` is the state's invariant together with those of its parents."""

    name: str


TRUE = Literal(True)
FALSE = Literal(False)


def is_operator(node: Node, *symbols: str) -> bool:
    return isinstance(node, Operator) and node.symbol in symbols


def field_name(node: Node) -> str | None:
    """The `b` of `a.b` or `a["b"]`."""
    if isinstance(node, Member) and isinstance(key := node.args[1], Literal) and isinstance(key.value, str):
        return key.value
    return None


def field_of(holder: Node, name: str) -> Node:
    return Member(args=(holder, Literal(name)), at=holder.at)


def conjuncts(node: Node) -> list[Node]:
    if is_operator(node, "and") or isinstance(node, InState):
        return [part for arg in node.args for part in conjuncts(arg)]
    return [] if node is TRUE else [node]


def _joined(symbol: str, neutral: Node, operands: Iterable[Node]) -> Node:
    flat = (part for node in operands for part in (node.args if is_operator(node, symbol) else (node,)))
    parts = tuple(dict.fromkeys(part for part in flat if part is not neutral))
    if len(parts) > 1:
        return Operator(symbol, args=parts)
    return parts[0] if parts else neutral


def all_of(operands: Iterable[Node]) -> Node:
    return _joined("and", TRUE, operands)


def any_of(operands: Iterable[Node]) -> Node:
    parts = list(operands)
    return TRUE if any(part is TRUE for part in parts) else _joined("or", FALSE, parts)


def negation(node: Node) -> Node:
    return Operator("not", args=(node,), at=node.at)


def implication(condition: Node, consequence: Node) -> Node:
    if condition is TRUE or consequence is TRUE:
        return consequence
    return Operator("implies", args=(condition, consequence))


def old(node: Node) -> Node:
    return node if isinstance(node, Literal | Old) else Old(args=(node,), at=node.at)
