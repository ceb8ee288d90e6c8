"""A concrete situation: what each probe answers and each message holds. The evaluator can be run on it."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from decimal import Decimal
from functools import reduce
from typing import NamedTuple

from monitor.language.evaluator import compile_value
from monitor.language.functions import to_string
from monitor.language.nodes import Aspect, Given, Memory, Node, Old, Probe, Variable, field_name, field_of
from monitor.language.printer import show
from monitor.language.resource import Resource
from monitor.language.scope import Scope
from monitor.language.times import Elapsed
from monitor.language.unknown import Unknown
from monitor.language.values import Headers, Text, Value, is_number

NOW = 1_800_000_000


class Leaf(NamedTuple):
    """Something that an expression reads, and that a world is free to choose."""

    root: Node
    path: tuple[str, ...] = ()
    old: bool = False

    @property
    def given(self) -> str:
        """In a run of calls, `request.body@2` is the body of the second."""
        return self.root.name.partition("@")[0] if isinstance(self.root, Given) else ""

    @property
    def is_status(self) -> bool:
        return isinstance(self.root, Probe) and self.root.aspect is Aspect.STATUS and not self.path

    @property
    def is_headers(self) -> bool:
        return self.given.endswith(".headers") or (isinstance(self.root, Probe) and self.root.aspect is Aspect.HEADERS)

    @property
    def is_untyped(self) -> bool:
        return self.is_headers or self.given == "request.query" or isinstance(self.root, Variable)

    def read(self, scope: Scope) -> Value:
        value = compile_value(reduce(field_of, self.path, self.root))(scope)
        return None if isinstance(value, Unknown) else value


def status_of(resource: Resource, old: bool) -> Leaf:
    return Leaf(Probe(resource, Aspect.STATUS), (), old)


def leaf_of(node: Node, old: bool) -> Leaf | None:
    if isinstance(node, Old):
        return leaf_of(node.args[0], True)
    if (name := field_name(node)) is not None:
        holder = leaf_of(node.args[0], old)
        return holder and holder._replace(path=(*holder.path, name.lower() if holder.is_headers else name))
    if isinstance(node, Probe) and node.aspect not in (Aspect.EXISTS, Aspect.COUNT):
        return Leaf(Probe(node.resource, node.aspect), (), old)
    if isinstance(node, Memory):
        return Leaf(node, (), old)
    return Leaf(node) if isinstance(node, Variable) or (isinstance(node, Given) and node.name != "now") else None


def leaves(node: Node, old: bool = False) -> Iterator[Leaf]:
    if leaf := leaf_of(node, old):
        yield leaf
        if isinstance(leaf.root, Probe) and not leaf.is_status:
            yield status_of(leaf.root.resource, leaf.old)
    elif isinstance(node, Probe):
        yield status_of(node.resource, old)
        yield from [Leaf(Probe(node.resource, Aspect.VALUE), (), old)] * (node.aspect is Aspect.COUNT)
    else:
        for arg in node.args:
            yield from leaves(arg, old or isinstance(node, Old))


@dataclass(slots=True)
class _Seen:
    status: int
    headers: Value = field(default_factory=Headers)
    body: Value = None


class _Observations(dict[Resource, _Seen]):
    def __missing__(self, resource: Resource) -> _Seen:
        return self.setdefault(resource, _Seen(min(resource.absent, default=200)))

    def get(self, resource: Resource, default: object = None) -> _Seen:
        return self[resource]


class _Nulls(dict[str, Value]):
    def get(self, key: str, default: object = None) -> Value:
        return super().get(key)


def _put(holder: Value, path: tuple[str, ...], value: Value) -> Value:
    if not path:
        return value
    if not isinstance(holder, dict):
        return holder if value is None else {path[0]: _put(None, path[1:], value)}
    if value is None and (len(path) == 1 or path[0] not in holder):
        return type(holder)({name: inner for name, inner in holder.items() if name != path[0]})
    return type(holder)({**holder, path[0]: _put(holder.get(path[0]), path[1:], value)})


@dataclass(frozen=True)
class World:
    """What it does not mention is absent, or null."""

    values: dict[Leaf, Value] = field(default_factory=dict)
    now: float = NOW

    def having(self, leaf: Leaf, value: Value) -> "World":
        values = self.values | {leaf: value}
        if isinstance(leaf.root, Probe) and not leaf.is_status:
            status = status_of(leaf.root.resource, leaf.old)
            if value is not None and values.get(status, 0) in (0, *leaf.root.resource.absent):
                values[status] = 200
        return World(values, self.now)

    def scope(self) -> Scope:
        givens: dict[str, Value] = {"response.status": 200, "request.query": {}}
        givens |= {"request.headers": Headers(), "response.headers": Headers()}
        variables: dict[str, str] = {}
        seen, memory = (_Observations(), _Observations()), (_Nulls(), _Nulls())
        clock = Elapsed(0, 0)
        for leaf, value in sorted(self.values.items(), key=lambda pair: len(pair[0].path)):
            root = leaf.root
            if leaf.is_untyped and value is not None:
                if isinstance(value, list | dict) or len(leaf.path) != (not isinstance(root, Variable)):
                    continue
                value = Text(to_string(value))
            if isinstance(root, Given) and leaf.given == "clock" and is_number(value):
                givens[root.name] = clock = Elapsed(float(value), float(value))
            elif isinstance(root, Given):
                givens[root.name] = _put(
                    givens.get(root.name, Headers() if leaf.is_headers else None), leaf.path, value
                )
            elif isinstance(root, Variable):
                variables |= {root.name: value} if value else {}
            elif isinstance(root, Memory):
                memory[leaf.old][root.key] = _put(memory[leaf.old].get(root.key), leaf.path, value)
            elif isinstance(root, Probe):
                answer = seen[leaf.old][root.resource]
                if leaf.is_status:
                    answer.status = int(value)
                elif leaf.is_headers:
                    answer.headers = _put(answer.headers, leaf.path, value)
                elif root.aspect is Aspect.VALUE:
                    answer.body = _put(answer.body, (*root.resource.select, *leaf.path), value)
        before = Scope(givens.get, variables, seen[True], self.now, None, clock, memory[True])
        return Scope(givens.get, variables, seen[False], self.now, before, clock, memory[False])

    def facts(self, goal: Node) -> list[str]:
        """All that `goal` reads, in words. A resource with a field goes without saying that it is there."""
        scope, read = self.scope(), list(dict.fromkeys(leaves(goal)))
        filled = {(f.root.resource, f.old) for f in read if isinstance(f.root, Probe) and not f.is_status}
        facts = []
        for leaf in read:
            node, value, look = leaf.root, self.values.get(leaf), scope.before if leaf.old else scope
            if isinstance(node, Probe) and look:
                status = look.observations[node.resource].status  # type: ignore[union-attr]
                if leaf.is_status == (status == 200 and (node.resource, leaf.old) in filled):
                    continue
                value = status if leaf.is_status else value
                node = Variable(node.resource.name) if leaf.is_status else node
            for name in leaf.path:
                node = field_of(node, name)
            shown = to_string(timedelta(seconds=float(value or 0))) if leaf.given == "clock" else _shown(value)
            if not (isinstance(node, Memory) and node.shown.startswith("in_state(")):
                facts.append(f"{show(Old(args=(node,)) if leaf.old else node)} is {shown}")
        return facts


def _shown(value: Value) -> str:
    return (
        to_string(value) if isinstance(value, Decimal) else json.dumps(value, default=float, ensure_ascii=False)[:200]
    )
