"""Ways to make a condition on a list true that keep the items which it has."""

from collections.abc import Callable, Iterator

from monitor.analysis.world import Leaf, World, leaf_of
from monitor.language.evaluator import compile_test, compile_value
from monitor.language.nodes import Given, Literal, Local, Loop, Node, Operator, all_of, conjuncts, is_operator
from monitor.language.unknown import Unknown
from monitor.language.values import Value

IsFree = Callable[[Leaf], bool]
Solve = Callable[[World, Node, IsFree], World | None]
MAX_ITEMS = 1000


def substituted(node: Node, local: str, replacement: Node) -> Node:
    if node == Local(local):
        return replacement
    if isinstance(node, Loop) and node.variable == local:  # its body has a variable of its own by that name
        return Loop(node.kind, local, args=(substituted(node.args[0], local, replacement), *node.args[1:]))
    return node.mapped(lambda arg: substituted(arg, local, replacement))


def list_trials(world: World, part: Node, is_free: IsFree, solve: Solve) -> Iterator[World]:
    """For `exists`, `all` and `in`, and for the opposite of `exists` and `in`."""
    is_negated = is_operator(part, "not")
    loop = _as_loop(part.args[0] if is_negated else part)
    if loop is None or (is_negated and loop.kind == "all"):
        return
    found = compile_value(loop.args[0])(world.scope())
    items: list[Value] = list(found) if isinstance(found, list | dict) else []
    leaf = leaf_of(loop.args[0], False)
    if isinstance(found, Unknown) or len(items) > MAX_ITEMS:
        return
    if leaf and is_free(leaf) and not isinstance(found, dict):
        yield from (world.having(leaf, each) for each in _lists(_Items(world, loop, solve), items, is_negated))
    elif not is_negated:
        yield from _others_mended(world, loop, items, lambda world, goal: solve(world, goal, is_free))


def _as_loop(node: Node) -> Loop | None:
    if is_operator(node, "in"):
        item, source = node.args
        return Loop("exists", "#item", args=(source, Operator("==", args=(Local("#item"), item))))
    return node if isinstance(node, Loop) and node.kind in ("exists", "all") else None


class _Items:
    """Tests and mends one item at a time."""

    def __init__(self, world: World, loop: Loop, solve: Solve) -> None:
        self.kind = loop.kind
        self._world = world
        self._solve = solve
        self._leaf = Leaf(Given(f"item {loop.variable}"))
        self.condition = substituted(loop.args[1], loop.variable, self._leaf.root)

    def passes(self, item: Value, condition: Node) -> bool:
        return compile_test(condition)(self._world.having(self._leaf, item).scope()) is True

    def mended(self, item: Value) -> Value:
        """None if no such item is found."""
        root = self._leaf.root
        found = self._solve(self._world.having(self._leaf, item), self.condition, lambda leaf: leaf.root == root)
        return self._leaf.read(found.scope()) if found else None


def _lists(each: _Items, items: list[Value], is_negated: bool) -> Iterator[list[Value]]:
    if is_negated:
        yield [item for item in items if not each.passes(item, each.condition)]
    elif each.kind == "all":
        yield [mended for mended in map(each.mended, items) if mended is not None]
    else:
        # In `t.key == k and t.value == v`, an item with that key is the one to change.
        key, *others = conjuncts(each.condition) or [each.condition]
        at = next((at for at, item in enumerate(items) if others and each.passes(item, key)), len(items))
        mended = each.mended(items[at] if at < len(items) else None)
        if mended is not None:
            yield [*items[:at], mended, *items[at + 1 :]]


def _others_mended(
    world: World, loop: Loop, items: list[Value], solve: Callable[[World, Node], World | None]
) -> Iterator[World]:
    """The list is given, so what the condition reads besides must change."""
    holders = {Leaf(Given(f"item {loop.variable} {at}")): item for at, item in enumerate(items)}
    nodes = [leaf.root if isinstance(item, list | dict) else Literal(item) for leaf, item in holders.items()]
    conditions = [substituted(loop.args[1], loop.variable, node) for node in nodes]
    for goal in [all_of(conditions)] if loop.kind == "all" else conditions[:1]:
        if found := solve(World(world.values | holders, world.now), goal):
            yield World({leaf: value for leaf, value in found.values.items() if leaf not in holders}, world.now)
