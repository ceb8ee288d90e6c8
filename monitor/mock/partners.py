"""The calls that a mock makes to its partners: the fewest that meet a rule's `calls`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from urllib.parse import urlencode

from monitor.analysis.list_trials import substituted
from monitor.analysis.search import mend
from monitor.analysis.world import Leaf, World
from monitor.language.evaluator import compile_value
from monitor.language.functions import to_string
from monitor.language.nodes import TRUE, Given, Node
from monitor.language.printer import show
from monitor.language.values import Value
from monitor.mock.change import Unsatisfiable
from monitor.mock.state import OutgoingCall
from monitor.model.calls import Expectation, Expected, Order

_CALL = Given("call")


def calls_for(expectation: Expectation, before: World, names: tuple[str, ...] = ()) -> Iterator[OutgoingCall]:
    """`names` are those of the items of enclosing loops, which `before` holds. Raises Unsatisfiable."""

    def value_of(node: Node) -> object:
        return compile_value(_with_givens(node, names))(before.scope())

    if expectation.never or (expectation.condition and value_of(expectation.condition.node) is not True):
        return
    if expectation.each:
        name, source = expectation.each
        items, once = value_of(source.node), replace(expectation, each=None, condition=None)
        for item in items if isinstance(items, list) else ():
            yield from calls_for(once, before.having(Leaf(Given(name)), item), (*names, name))
        return
    members = expectation.members[:1] if expectation.order is Order.ONE_OF else expectation.members
    for _ in range(expectation.least):
        if expectation.call:
            yield _call(expectation.call, before, names)
        for member in members:
            yield from calls_for(member, before, names)


def _with_givens(node: Node, names: tuple[str, ...]) -> Node:
    """A world holds givens, but no loop variables."""
    for name in names:
        node = substituted(node, name, Given(name))
    return node


def _call(expected: Expected, before: World, names: tuple[str, ...]) -> OutgoingCall:
    where = _with_givens(expected.where.node, (*names, "call")) if expected.where else TRUE
    variables = before.scope().variables
    params: dict[str, Value] = {name: variables.get(name, "1") for name in expected.template.variables}
    world = mend(before.having(Leaf(_CALL), {"params": params}), where, {}, lambda leaf: leaf.root == _CALL)
    if world is None:
        raise Unsatisfiable(show(where))
    call = Leaf(_CALL).read(world.scope())
    assert isinstance(call, dict)
    target = expected.template.expand(_texts(call.get("params")))
    if query := _texts(call.get("query")):
        target += ("&" if "?" in target else "?") + urlencode(query)
    return OutgoingCall(expected.partner, expected.method, target, _texts(call.get("headers")), call.get("body"))


def _texts(fields: Value) -> Mapping[str, str]:
    pairs = fields.items() if isinstance(fields, dict) else ()
    return {name: to_string(value) for name, value in pairs if not isinstance(value, list | dict | None)}
