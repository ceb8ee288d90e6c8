"""Look for a world by trial, with the evaluator as the judge. It settles easy cases, and mends the solver's."""

from collections.abc import Iterator, Mapping
from datetime import timedelta
from decimal import Decimal

from monitor.analysis.world import NOW, Leaf, World, leaves
from monitor.language.evaluator import compile_test
from monitor.language.nodes import InState, Literal, Node, Old, is_operator
from monitor.language.values import Value, is_number

Types = Mapping[Leaf, str]
"""JSON Schema's name for the type that a leaf is known to have."""

ZEROS: dict[str, Value] = {"integer": 0, "number": 0, "string": "", "boolean": False, "array": [], "object": {}}
_USUAL: tuple[Value, ...] = (True, False, [], 0, 1, "", "x", None, {}, [0], 2 * NOW)
_MOST_TRIALS = 2000


def _fits(leaf: Leaf, value: Value, types: Types) -> bool:
    if leaf.is_status or leaf.given == "response.status":
        return type(value) is int and 200 <= value < 600
    if leaf.given == "clock":
        return is_number(value) and value >= 0
    if (wanted := types.get(leaf)) in ("integer", "number"):
        return is_number(value) and (wanted == "number" or value == int(value))
    return wanted is None or type(value) is type(ZEROS[wanted])


def _parts(node: Node, old: bool = False) -> Iterator[Node]:
    if is_operator(node, "and") or isinstance(node, InState | Old):
        for arg in node.args:
            yield from _parts(arg, old or isinstance(node, Old))
    else:
        yield Old(args=(node,)) if old else node


def _trials(world: World, part: Node, types: Types) -> Iterator[World]:
    free = list(dict.fromkeys(leaves(part)))
    written = [node.value for node in part.walk() if isinstance(node, Literal)][::-1]
    known = [world.values[leaf] for leaf in free if leaf in world.values and not leaf.is_status]
    near: list[Value] = []
    for value in (int(v.total_seconds()) if isinstance(v, timedelta) else v for v in known + written):
        near += [value, value + 1, value - 1] if is_number(value) else [value]
    candidates = [*near, *_USUAL, *([value] for value in near)]
    candidates += (dict.fromkeys(("", "0", "1"), value) for value in (0, 1, [0], *near))  # for a map and its key
    for leaf in (leaf for leaf in free if leaf.is_status):
        for status in (200, *sorted(leaf.root.resource.absent), *near):  # type: ignore[attr-defined]
            yield from [world.having(leaf, status)] if _fits(leaf, status, types) else ()
    fields = [leaf for leaf in free if not leaf.is_status]
    for value in candidates:
        together = world
        for leaf in (leaf for leaf in fields if _fits(leaf, value, types)):
            yield world.having(leaf, value)
            together = together.having(leaf, value)
        yield from [together] * (len(fields) > 1)


def mend(world: World, goal: Node, types: Types) -> World | None:
    """A world in which the evaluator finds `goal` true, got by changing this one a little for each part of it."""
    world = World({leaf: ZEROS[name] for leaf, name in types.items()} | world.values)
    kept, budget, scope = [], _MOST_TRIALS, world.scope()
    for part in _parts(goal):
        kept.append(test := compile_test(part))
        if test(scope) is True:
            continue
        for trial in _trials(world, part, types):
            scope, budget = trial.scope(), budget - 1
            if all(each(scope) is True for each in reversed(kept)):
                world = trial
                break
            if budget < 0:
                return None
        else:
            return None
    return world


def simplify(world: World, goal: Node, types: Types) -> World:
    """The same counterexample with plainer values, for people to read."""
    test = compile_test(goal)
    for leaf, value in list(world.values.items())[:50]:
        plainer: list[Value] = [200, 404] if leaf.is_status else [0, 1]
        plainer += [int(value), int(value) + 1] if isinstance(value, Decimal) else []
        for candidate in plainer if leaf.is_status or not isinstance(value, str | bool) else ():
            if _fits(leaf, candidate, types) and test((trial := world.having(leaf, candidate)).scope()) is True:
                world = trial
                break
    return world
