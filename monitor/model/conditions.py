"""An endpoint's pre- and postconditions written out as formulas, for people and for formats without machines.

The engine walks the arcs themselves, since it must also say which part failed; a test holds the two together.
"""

from collections.abc import Iterable, Iterator
from datetime import timedelta

from monitor.language.nodes import (
    TRUE,
    FunctionCall,
    Given,
    Literal,
    Node,
    Operator,
    all_of,
    any_of,
    implication,
    negation,
    old,
)
from monitor.model.endpoint import Endpoint
from monitor.model.entities import MachineBinding
from monitor.model.rules import Rule, query_value
from monitor.model.states import compatible, innermost, with_parents
from monitor.model.steps import Arc


def selects(rule: Rule) -> Node:
    """The rule's `when`, which is no precondition: a call of which it is false is another call."""
    return rule.when.node if rule.when else TRUE


def applies(endpoint: Endpoint, siblings: Iterable[Endpoint]) -> Node:
    """The request fits this endpoint, and none on the same method and path that takes its place."""
    replacing = [other for other in siblings if other.rank > endpoint.rank or _is_case_of(other, endpoint)]
    return all_of([_fits(endpoint), *(negation(_fits(other)) for other in replacing)])


def _is_case_of(case: Endpoint, general: Endpoint) -> bool:
    return case.selector == general.selector and case.when is not None and general.when is None


def _fits(endpoint: Endpoint) -> Node:
    tests: list[Node] = []
    for parameter in endpoint.route.template.parameters:
        value = query_value(parameter.name)
        if parameter.literal is None:
            tests.append(FunctionCall("has", args=(value,)))
        else:
            tests.append(Operator("==", args=(value, Literal(parameter.literal))))
    return all_of([*tests, endpoint.when.node if endpoint.when else TRUE])


def source(arc: Arc) -> Node:
    return all_of(state.node for state in arc.sources)


def waited(arc: Arc) -> Node:
    return Operator(">=", args=(Given("clock"), Literal(timedelta(seconds=arc.after)))) if arc.after else TRUE


def enabled(arc: Arc) -> Node:
    return all_of([source(arc), *(clause.expression.node for clause in arc.guards), waited(arc)])


def precondition(binding: MachineBinding) -> Node:
    return any_of(map(enabled, binding.arcs))


def fires(arc: Arc, binding: MachineBinding) -> Node:
    """Enabled, and not outranked."""
    return all_of([enabled(arc), *(negation(enabled(other)) for other in binding.arcs if other.outranks(arc))])


def outcome(arc: Arc, binding: MachineBinding) -> Node:
    """The targets are active, and what the arc does not touch is as it was, unless another arc moved it."""
    alongside = [other for other in _concurrent(arc, binding) if not other.conflicts(arc)]
    kept = (
        implication(
            old(all_of([state.node, *(negation(fires(o, binding)) for o in alongside if not o.spares(state))])),
            state.node,
        )
        for state in arc.kept
    )
    return all_of([*(state.node for state in innermost(arc.entered)), *kept])


def effect(arc: Arc, binding: MachineBinding) -> Node:
    return all_of([outcome(arc, binding), *(clause.expression.node for clause in arc.ensures)])


def choices(arc: Arc, binding: MachineBinding) -> list[Arc]:
    """The arcs that the service may take in place of this one."""
    rivals = (other for other in _concurrent(arc, binding) if other.conflicts(arc))
    return [other for other in rivals if not other.outranks(arc) and not arc.outranks(other)]


def obligation(arc: Arc, binding: MachineBinding, promise: Node) -> Node:
    """If the arc fires then `promise` holds, unless the service took one of its other choices."""
    trigger = fires(arc, binding)
    instead = [
        all_of([*([old(fires(other, binding))] if fires(other, binding) != trigger else []), effect(other, binding)])
        for other in choices(arc, binding)
    ]
    # Postconditions apply to legal calls only, so a trigger that is the whole precondition goes without saying.
    return implication(TRUE if trigger == precondition(binding) else old(trigger), any_of([promise, *instead]))


def _concurrent(arc: Arc, binding: MachineBinding) -> Iterator[Arc]:
    around = with_parents(arc.sources)
    return (o for o in binding.arcs if o is not arc and all(compatible(state, around) for state in o.sources))
