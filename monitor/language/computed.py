"""Probes whose path takes a loop variable or a field, as in `ids.all(n, exists(GET(/seats/{n})))`."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from monitor.language.expression import Expression
from monitor.language.nodes import ListOf, Local, Loop, Node
from monitor.language.resource import ComputedResource, Item, Resource
from monitor.language.scope import Scope
from monitor.language.slots import slot_texts
from monitor.language.unknown import Reason, Unknown
from monitor.language.values import Mismatch, Value, as_list

MAX_ITEMS = 100


class EnclosingLoop(NamedTuple):
    variable: str
    source: Node


def computed_resource(listed: Resource, slots: dict[str, Node], loops: Sequence[EnclosingLoop]) -> ComputedResource:
    """`slots` holds the expression for each, and `loops` those around the probe, the outermost first."""
    rows: Node = ListOf(args=tuple(slots.values()))
    depth = 0
    for loop in reversed(loops):
        if Local(loop.variable) in rows.walk():
            rows = Loop("map", loop.variable, args=(loop.source, rows))
            depth += 1
    return _shared(listed, tuple(slots), rows, depth)


@lru_cache(maxsize=4096)
def _shared(listed: Resource, slots: tuple[str, ...], rows: Node, loops: int) -> ComputedResource:
    """The same text in two clauses gives one resource, so that `check` can tell that they read the same value."""
    settings = (
        listed.name,
        listed.template.computing(slots),
        listed.method,
        listed.headers,
        listed.absent,
        listed.select,
    )
    return ComputedResource(*settings, listed=listed, slots=slots, rows=Expression(rows), loops=loops)


def items_of(resource: ComputedResource, scope: Scope) -> list[Item] | Unknown:
    """All that an evaluation in this scope may read."""
    nested = resource.rows.evaluate(scope)
    if isinstance(nested, Unknown):
        return nested
    rows: list[Value] = [nested]
    for _ in range(resource.loops):
        rows = [row for group in rows for row in as_list(group or [])]
    items: dict[Item, None] = {}
    for row in rows:
        try:
            texts = slot_texts(as_list(row))
        except Mismatch:
            continue  # the evaluator says so when it gets there
        if texts is not None:
            items[resource.item(texts)] = None
        if len(items) > MAX_ITEMS:
            detail = f"{resource.name} would take more than {MAX_ITEMS} probes"
            return Unknown(Reason.TOO_MANY_ITEMS, detail, by_client=resource.rows.reads("request"))
    return list(items)


@lru_cache(maxsize=1024)
def stages(resources: tuple[Resource, ...], has_past: bool) -> list[list[Resource]]:
    """Each stage can be probed once those before it are known. Without a past, `old()` reads the same snapshot."""
    depths: dict[Resource, int] = {}

    def depth_of(resource: Resource) -> int:
        if resource not in depths:
            depths[resource] = 1 + max(map(depth_of, _needs(resource, has_past)), default=-1)
        return depths[resource]

    deepest = max(map(depth_of, resources))
    return [[resource for resource in depths if depths[resource] == depth] for depth in range(deepest + 1)]


def _needs(resource: Resource, has_past: bool) -> tuple[Resource, ...]:
    if not isinstance(resource, ComputedResource):
        return ()
    return resource.rows.resources + (() if has_past else resource.rows.old_resources)
