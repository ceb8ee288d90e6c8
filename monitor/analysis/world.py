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
from monitor.language.values import Headers, Text, Value, as_number, as_text, is_number

NOW = 1_800_000_000
MAX_VALUE_LENGTH = 200
_JUST_ENTERED = Elapsed(0, 0)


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

    @property
    def node(self) -> Node:
        """Without `old()`."""
        return reduce(field_of, self.path, self.root)

    def read(self, scope: Scope) -> Value:
        value = compile_value(self.node)(scope)
        return None if isinstance(value, Unknown) else value


def status_of(resource: Resource, old: bool) -> Leaf:
    return Leaf(Probe(resource, Aspect.STATUS), (), old)


def body_of(resource: Resource, old: bool) -> Leaf:
    return Leaf(Probe(resource, Aspect.VALUE), (), old)


def leaf_of(node: Node, old: bool) -> Leaf | None:
    """The leaf that `node` reads, if it does nothing but read one."""
    if isinstance(node, Old):
        return leaf_of(node.args[0], True)
    name = field_name(node)
    if name is None:
        return _root_leaf(node, old)
    holder = leaf_of(node.args[0], old)
    if holder is None:
        return None
    if holder.is_headers:
        name = name.lower()
    return holder._replace(path=(*holder.path, name))


def _root_leaf(node: Node, old: bool) -> Leaf | None:
    if isinstance(node, Probe) and node.aspect not in (Aspect.EXISTS, Aspect.COUNT):
        return Leaf(Probe(node.resource, node.aspect), (), old)
    if isinstance(node, Memory):
        return Leaf(node, (), old)
    if isinstance(node, Variable) or (isinstance(node, Given) and node.name != "now"):
        return Leaf(node)
    return None


def leaves(node: Node, old: bool = False) -> Iterator[Leaf]:
    if leaf := leaf_of(node, old):
        yield leaf
        if isinstance(leaf.root, Probe) and not leaf.is_status:
            yield status_of(leaf.root.resource, leaf.old)
    elif isinstance(node, Probe):
        yield status_of(node.resource, old)
        if node.aspect is Aspect.COUNT:
            yield body_of(node.resource, old)
    else:
        for arg in node.args:
            yield from leaves(arg, old or isinstance(node, Old))


@dataclass(slots=True)
class _ProbeResult:
    status: int
    headers: Value = field(default_factory=Headers)
    body: Value = None


class _Observations(dict[Resource, _ProbeResult]):
    """A resource that the world does not mention is absent."""

    def __missing__(self, resource: Resource) -> _ProbeResult:
        return self.setdefault(resource, _ProbeResult(min(resource.absent, default=200)))

    def get(self, resource: Resource, default: object = None) -> _ProbeResult:
        return self[resource]


class _Nulls(dict[str, Value]):
    """Memory in which a slot that the world does not mention is null, whatever default the reader gives."""

    def get(self, key: str, default: object = None) -> Value:
        return super().get(key)


def _put(holder: Value, path: tuple[str, ...], value: Value) -> Value:
    """A copy of `holder` with `value` at `path`. Null removes the field."""
    if not path:
        return value
    if not isinstance(holder, dict):
        return holder if value is None else {path[0]: _put(None, path[1:], value)}
    if value is None and (len(path) == 1 or path[0] not in holder):
        return type(holder)({name: inner for name, inner in holder.items() if name != path[0]})
    return type(holder)({**holder, path[0]: _put(holder.get(path[0]), path[1:], value)})


@dataclass(frozen=True)
class World:
    """A value for each of some leaves. What it does not mention is absent, or null."""

    values: dict[Leaf, Value] = field(default_factory=dict)
    now: float = NOW

    def having(self, leaf: Leaf, value: Value) -> "World":
        """A copy with this value. Giving a resource a part also makes it exist."""
        values = self.values | {leaf: value}
        if isinstance(leaf.root, Probe) and not leaf.is_status:
            status = status_of(leaf.root.resource, leaf.old)
            if value is not None and values.get(status, 0) in (0, *leaf.root.resource.absent):
                values[status] = 200
        return World(values, self.now)

    def scope(self) -> Scope:
        builder = _ScopeBuilder()
        # Holders come first, so that their fields are not overwritten.
        for leaf, value in sorted(self.values.items(), key=lambda pair: len(pair[0].path)):
            builder.add(leaf, value)
        return builder.scope(self.now)

    def facts(self, goal: Node) -> list[str]:
        """All that `goal` reads, in words."""
        scope = self.scope()
        read = list(dict.fromkeys(leaves(goal)))
        with_parts = _resources_with_parts(read)
        facts = []
        for leaf in read:
            if isinstance(leaf.root, Probe):
                resource = leaf.root.resource
                status = _status_in(scope, resource, leaf.old)
                # A resource is described either by the parts that are read or by its status.
                shows_parts = status == 200 and (resource, leaf.old) in with_parts
                if leaf.is_status and not shows_parts:
                    facts.append(_fact(Leaf(Variable(resource.name), (), leaf.old), status))
                elif shows_parts and not leaf.is_status:
                    facts.append(_fact(leaf, self.values.get(leaf)))
            elif not _is_remembered_state(leaf):
                facts.append(_fact(leaf, self.values.get(leaf)))
        return facts


class _ScopeBuilder:
    """Puts the value of each leaf where the evaluator looks for it."""

    __slots__ = ("clock", "givens", "memory", "observations", "old_memory", "old_observations", "variables")

    def __init__(self) -> None:
        self.givens: dict[str, Value] = {
            "response.status": 200,
            "request.query": {},
            "request.headers": Headers(),
            "response.headers": Headers(),
        }
        self.variables: dict[str, str] = {}
        self.clock = _JUST_ENTERED
        self.observations = _Observations()
        self.old_observations = _Observations()
        self.memory = _Nulls()
        self.old_memory = _Nulls()

    def add(self, leaf: Leaf, value: Value) -> None:
        if value is not None and leaf.is_untyped:
            if not _can_be_text(leaf, value):
                return
            value = Text(to_string(value))
        root = leaf.root
        if isinstance(root, Probe):
            self._add_probe(root, leaf, value)
        elif isinstance(root, Given):
            self._add_given(root.name, leaf, value)
        elif isinstance(root, Memory):
            memory = self.old_memory if leaf.old else self.memory
            memory[root.key] = _put(memory.get(root.key), leaf.path, value)
        elif isinstance(root, Variable) and value:
            self.variables[root.name] = as_text(value)

    def _add_probe(self, probe: Probe, leaf: Leaf, value: Value) -> None:
        observations = self.old_observations if leaf.old else self.observations
        result = observations[probe.resource]
        if probe.aspect is Aspect.VALUE:
            result.body = _put(result.body, (*probe.resource.select, *leaf.path), value)
        elif leaf.is_status:
            result.status = int(as_number(value))
        elif leaf.is_headers:
            result.headers = _put(result.headers, leaf.path, value)

    def _add_given(self, name: str, leaf: Leaf, value: Value) -> None:
        if leaf.given == "clock" and is_number(value):
            self.givens[name] = self.clock = Elapsed(float(value), float(value))
            return
        empty = Headers() if leaf.is_headers else None
        self.givens[name] = _put(self.givens.get(name, empty), leaf.path, value)

    def scope(self, now: float) -> Scope:
        before = Scope(self.givens.get, self.variables, self.old_observations, now, None, self.clock, self.old_memory)
        return Scope(self.givens.get, self.variables, self.observations, now, before, self.clock, self.memory)


def _can_be_text(leaf: Leaf, value: Value) -> bool:
    """Only a variable itself, one header or one query parameter holds text."""
    depth = 0 if isinstance(leaf.root, Variable) else 1
    return len(leaf.path) == depth and not isinstance(value, list | dict)


def _resources_with_parts(read: list[Leaf]) -> set[tuple[Resource, bool]]:
    """Those of which more than the status is read, each with whether that is inside `old()`."""
    return {(leaf.root.resource, leaf.old) for leaf in read if isinstance(leaf.root, Probe) and not leaf.is_status}


def _status_in(scope: Scope, resource: Resource, old: bool) -> int:
    assert scope.before
    observations = scope.before.observations if old else scope.observations
    result = observations[resource]
    assert not isinstance(result, Unknown)
    return result.status


def _is_remembered_state(leaf: Leaf) -> bool:
    return isinstance(leaf.root, Memory) and not leaf.path and leaf.root.is_state


def _fact(leaf: Leaf, value: Value) -> str:
    node = leaf.node
    if leaf.old:
        node = Old(args=(node,))
    if leaf.given == "clock":
        shown = to_string(timedelta(seconds=float(as_number(value or 0))))
    elif isinstance(value, Decimal):
        shown = to_string(value)
    else:
        shown = json.dumps(value, default=float, ensure_ascii=False)[:MAX_VALUE_LENGTH]
    return f"{show(node)} is {shown}"
