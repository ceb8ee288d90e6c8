"""Look for a world by trial, with the evaluator as the judge. It settles easy cases, and mends the solver's."""

from collections.abc import Callable, Iterator, Mapping
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import islice

from monitor.analysis.list_trials import IsFree, list_trials
from monitor.analysis.world import NOW, Leaf, World, leaf_of, leaves
from monitor.language.evaluator import compile_test, compile_value
from monitor.language.functions import to_string
from monitor.language.nodes import InState, Literal, Local, Loop, Node, Old, Probe, is_operator
from monitor.language.scope import Scope
from monitor.language.times import Elapsed
from monitor.language.unknown import Truth, Unknown
from monitor.language.values import Value, is_number

Types = Mapping[Leaf, str]
"""JSON Schema's name for the type that a leaf is known to have."""

ZEROS: dict[str, Value] = {"integer": 0, "number": 0, "string": "", "boolean": False, "array": [], "object": {}}
_FAR_FUTURE = 2 * NOW
_USUAL: tuple[Value, ...] = (True, False, [], 0, 1, "", "x", None, {}, [0], _FAR_FUTURE)
_ORDERINGS = ("<", "<=", ">", ">=")
MAX_TRIALS = 2000
MAX_VARIATIONS = 200
MAX_SIMPLIFIED = 50


def _fits(leaf: Leaf, value: Value, types: Types) -> bool:
    if leaf.is_status or leaf.given == "response.status":
        return type(value) is int and 200 <= value < 600
    if leaf.given == "clock":
        return is_number(value) and value >= 0
    wanted = types.get(leaf)
    if wanted in ("integer", "number"):
        return is_number(value) and (wanted == "number" or value == int(value))
    return wanted is None or type(value) is type(ZEROS[wanted])


def _conjuncts(node: Node, old: bool = False) -> Iterator[Node]:
    if is_operator(node, "and") or isinstance(node, InState | Old):
        for arg in node.args:
            yield from _conjuncts(arg, old or isinstance(node, Old))
    else:
        yield Old(args=(node,)) if old else node


def _operands(part: Node) -> Iterator[Node]:
    """The sides of comparisons that can be evaluated alone, and then the lists that loops run over."""
    for node in part.walk():
        if is_operator(node, "==", "!=", "in", *_ORDERINGS):
            yield from filter(_is_computed, node.args)
    for node in part.walk():
        if isinstance(node, Loop) and leaf_of(node.args[0], False):
            yield node.args[0]


def _is_computed(side: Node) -> bool:
    """It is no literal, and needs no loop variable."""
    return not isinstance(side, Literal) and not any(isinstance(node, Local) for node in side.walk())


def _operand_values(world: World, part: Node) -> list[Value]:
    """What each side of each comparison comes to: the likeliest values for the other side."""
    scope = world.scope()
    values: list[Value] = []
    for operand in _operands(part):
        value = compile_value(operand)(scope)
        if isinstance(value, datetime):
            values.append(to_string(value))
        elif not isinstance(value, Unknown | Elapsed | None):
            values.append(value)
    return values


def _likely_values(world: World, part: Node, fields: list[Leaf]) -> list[Value]:
    """The values that `part` computes, spells out or reads, each number with its two neighbours."""
    literals = [node.value for node in part.walk() if isinstance(node, Literal)]
    current = [world.values[leaf] for leaf in fields if leaf in world.values]
    likely: list[Value] = []
    for value in (*_operand_values(world, part), *reversed(literals), *current):
        if isinstance(value, timedelta):
            value = int(value.total_seconds())
        likely.append(value)
        if is_number(value):
            likely += [value + 1, value - 1]
    return likely


def _less_likely(likely: list[Value]) -> list[Value]:
    lists = [[value] for value in likely]
    # The keys are the usual scalars as text, so that a map and the key that indexes it can match.
    items: list[Value] = [0, 1, [0], *likely]
    maps = [dict.fromkeys(("", "0", "1"), item) for item in items]
    return [*_USUAL, *lists, *maps]


def _trials(world: World, part: Node, types: Types, is_free: IsFree) -> Iterator[World]:
    """Worlds that differ from this one in what `part` reads, the most promising first."""
    yield from list_trials(world, part, is_free, lambda start, goal, is_free: mend(start, goal, {}, is_free))
    free = list(filter(is_free, dict.fromkeys(leaves(part))))
    fields = [leaf for leaf in free if not leaf.is_status]
    likely = _likely_values(world, part, fields)
    for leaf in free:
        if isinstance(leaf.root, Probe) and leaf.is_status:
            for status in (200, *sorted(leaf.root.resource.absent), *likely):
                if _fits(leaf, status, types):
                    yield world.having(leaf, status)
    for values in likely, _less_likely(likely):
        yield from (world.having(leaf, value) for value in values for leaf in fields if _fits(leaf, value, types))
        if len(fields) > 1:
            yield from (_with_all_set(world, fields, value, types) for value in values)


def _with_all_set(world: World, fields: list[Leaf], value: Value, types: Types) -> World:
    for leaf in fields:
        if _fits(leaf, value, types):
            world = world.having(leaf, value)
    return world


def mend(world: World, goal: Node, types: Types, is_free: IsFree = lambda leaf: True) -> World | None:
    """A world in which the evaluator finds `goal` true, got by changing this one a little for each part of it."""
    zeros = {leaf: ZEROS[name] for leaf, name in types.items()}
    world = World(zeros | world.values, world.now)
    scope = world.scope()
    budget = MAX_TRIALS
    tests = []
    for part in _conjuncts(goal):
        test = compile_test(part)
        tests.append(test)
        if test(scope) is True:
            continue
        for trial in _trials(world, part, types, is_free):
            scope = trial.scope()
            budget -= 1
            # The newest test is the likeliest to fail.
            if all(each(scope) is True for each in reversed(tests)):
                world = trial
                break
            if budget < 0:
                return None
        else:
            return None
    return world


def variations(world: World, goal: Node, is_free: IsFree) -> list[World]:
    """Nearby worlds in which `goal` is true, those at the edges of comparisons first. Values keep their types."""
    world, types = _with_inferred_types(world, goal, is_free)
    first = mend(world, goal, types, is_free) or mend(world, goal, {}, is_free)
    if first is None:
        return []
    test = compile_test(goal)
    numbers = [leaf for leaf, name in types.items() if name == "number"]
    others = []
    for trial in islice(_trials(first, goal, types, lambda leaf: leaf in numbers), MAX_VARIATIONS):
        if test(trial.scope()) is True and _FAR_FUTURE not in trial.values.values():
            others.append(trial)
    others.sort(key=lambda other: _is_interior(other, numbers, test))
    return [first, *others]


def _with_inferred_types(world: World, goal: Node, is_free: IsFree) -> tuple[World, Types]:
    """The world with a value of its own for each free leaf that is set, and the types that those leaves keep."""
    scope = world.scope()
    types = {leaf: "number" for leaf in _ordered_leaves(goal) if is_free(leaf) and leaf.read(scope) is None}
    for leaf in filter(is_free, leaves(goal)):
        value = leaf.read(scope)
        if value is not None:
            world = world.having(leaf, value)
            types[leaf] = _schema_type(value)
    return world, types


def _ordered_leaves(goal: Node) -> Iterator[Leaf]:
    """Those that are a side of `<` or the like."""
    for node in goal.walk():
        if is_operator(node, *_ORDERINGS):
            for side in node.args:
                if leaf := leaf_of(side, False):
                    yield leaf


def _schema_type(value: Value) -> str:
    if is_number(value):
        return "number"
    return next((name for name, zero in ZEROS.items() if type(zero) is type(value)), "string")


def _is_interior(world: World, numbers: list[Leaf], test: Callable[[Scope], Truth]) -> bool:
    """Whether the test still passes with any one of the numbers raised or lowered by one."""
    for leaf in numbers:
        value = world.values.get(leaf)
        if not is_number(value):
            continue
        for neighbour in (value + 1, value - 1):
            if test(world.having(leaf, neighbour).scope()) is not True:
                return False
    return True


def simplify(world: World, goal: Node, types: Types) -> World:
    """The same counterexample with plainer values, for people to read."""
    test = compile_test(goal)
    for leaf, value in list(world.values.items())[:MAX_SIMPLIFIED]:
        for candidate in _plainer_values(leaf, value):
            if not _fits(leaf, candidate, types):
                continue
            trial = world.having(leaf, candidate)
            if test(trial.scope()) is True:
                world = trial
                break
    return world


def _plainer_values(leaf: Leaf, value: Value) -> list[int]:
    if leaf.is_status:
        plainer = [200, 404]
    elif isinstance(value, str | bool):
        return []
    else:
        plainer = [0, 1]
    if isinstance(value, Decimal):
        plainer += [int(value), int(value) + 1]
    return plainer
