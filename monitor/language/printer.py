"""Syntax tree to text that parses back to the same meaning."""

import json
from functools import lru_cache

from monitor.language.functions import FUNCTIONS, to_string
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
    field_name,
)
from monitor.language.values import Value

_LEVELS = [
    ["?"],
    ["implies"],
    ["or"],
    ["and"],
    ["not"],
    ["==", "!=", "<", "<=", ">", ">=", "in"],
    "+-",
    "*/%",
    ["neg"],
]
_PRECEDENCE = {symbol: level for level, symbols in enumerate(_LEVELS) for symbol in symbols}
_TIGHTEST = len(_LEVELS)
MAX_QUOTED = 200


class Printer:
    def show(self, node: Node, within: int = 0) -> str:
        """`within` is the precedence that the surrounding text needs."""
        match node:
            case Operator():
                text = self.operator(node)
                return f"({text})" if _PRECEDENCE[node.symbol] < within else text
            case Literal(value=value):
                return _literal(value)
            case Local(name=name) | Variable(name=name) | Given(name=name):
                return name
            case Memory(shown=shown):
                return shown
            case Probe():
                return self.probe(node)
            case Member():
                return self._member(node)
            case ListOf():
                return f"[{self._list(node.args)}]"
            case MapOf():
                return self._map(node)
            case Loop():
                return f"{self.show(node.args[0], _TIGHTEST)}.{node.kind}({node.variable}, {self.show(node.args[1])})"
            case FunctionCall():
                return self._function_call(node)
            case Old():
                return f"old({self.show(node.args[0])})"
            case InState(name=name):
                return f"in_state({_state_name(name)})"
        raise TypeError(f"unresolved node {node!r}")

    def spell(self, symbol: str) -> str:
        return symbol

    def operator(self, node: Operator) -> str:
        level = _PRECEDENCE[node.symbol]
        first, *rest = node.args
        match node.symbol:
            case "?":
                return f"{self.show(first, 1)} ? {self.show(rest[0])} : {self.show(rest[1])}"
            case "not":
                return f"not {self.show(first, _TIGHTEST)}"
            case "neg":
                return f"-{self.show(first, _TIGHTEST)}"
            case "or":  # brackets around `and` are not needed, but they read better
                return f" {self.spell('or')} ".join(self.show(arg, level + 2) for arg in node.args)
        left = self.show(first, level if node.symbol in "+-*/%" else level + 1)
        return f" {self.spell(node.symbol)} ".join([left, *(self.show(arg, level + 1) for arg in rest)])

    def probe(self, node: Probe) -> str:
        resource = node.resource
        subject = resource.name if resource.declared else f"GET({resource.name})"
        match node.aspect:
            case Aspect.EXISTS:
                return f"exists({subject})"
            case Aspect.COUNT:
                return f"{subject}->size()"
            case Aspect.STATUS:
                return f"status({subject})" if resource.declared else f"{subject}.status"
            case Aspect.HEADERS:
                return f"GET({resource.template}).headers"
            case Aspect.VALUE:
                return subject if resource.declared else f"{subject}.body"

    def _function_call(self, node: FunctionCall) -> str:
        name = node.name
        if name == "count":
            return f"{self.show(node.args[0], _TIGHTEST)}->size()"
        if name in FUNCTIONS and FUNCTIONS[name].is_method:
            return f"{self.show(node.args[0], _TIGHTEST)}.{name}({self.show(node.args[1])})"
        return f"{name}({self._list(node.args)})"

    def _map(self, node: MapOf) -> str:
        pairs = zip(node.args[::2], node.args[1::2], strict=True)
        return "{" + ", ".join(f"{self.show(key, 1)}: {self.show(value)}" for key, value in pairs) + "}"

    def _member(self, node: Node) -> str:
        match node.args:
            # The resolver turns `let` into the first item of a loop over a list of one.
            case (Loop("map", variable, args=(ListOf(args=(value,)), body)), Literal(value=0)):
                return f"let({variable}, {self.show(value)}, {self.show(body)})"
        holder, key = node.args
        if isinstance(holder, Probe) and holder.aspect is Aspect.HEADERS and holder.resource.declared:
            return f"header({holder.resource.name}, {self.show(key)})"
        name = field_name(node)
        if name is not None and name.isascii() and name.isidentifier():
            return f"{self.show(holder, _TIGHTEST)}.{name}"
        return f"{self.show(holder, _TIGHTEST)}[{self.show(key)}]"

    def _list(self, nodes: tuple[Node, ...]) -> str:
        return ", ".join(map(self.show, nodes))


def _state_name(name: str) -> str:
    is_plain = all(part.isidentifier() for part in name.split("."))
    return name if is_plain else _literal(name)


def _literal(value: Value) -> str:
    if isinstance(value, str):
        text = json.dumps(value, ensure_ascii=False)[1:-1] if value.isprintable() else "".join(map(_escape, value))
        return f'"{text}"'
    return "null" if value is None else to_string(value)


def _escape(char: str) -> str:
    if char in '"\\':
        return "\\" + char
    return char if char.isprintable() or ord(char) > 0xFFFF else f"\\u{ord(char):04x}"


show = Printer().show


@lru_cache(maxsize=256)
def show_without_text(node: Node) -> str:
    """For a message that a client may see. A text in a contract may be a secret, so it is left out."""
    return show(_without_text(node))[:MAX_QUOTED]


def _without_text(node: Node) -> Node:
    if field_name(node) is not None:
        return Member(args=(_without_text(node.args[0]), node.args[1]))
    is_text = isinstance(node, Literal) and isinstance(node.value, str)
    return Literal("...") if is_text else node.mapped(_without_text)
