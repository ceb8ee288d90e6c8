"""`--clean-up`: remove what a run has created, by the contract's own calls."""

import re

from monitor.analysis.graph import Edge
from monitor.language.resource import ABSENT
from monitor.model.rules import Rule
from monitor.model.states import Configuration
from monitor.testing.goals import NOWHERE, Aim, Goal, guard_of
from monitor.testing.instances import Instance
from monitor.testing.navigator import MAX_EDGES_TO_GOAL, Navigator
from monitor.testing.subjects import Home, route_of
from monitor.testing.supply import Supplier
from monitor.testing.tester import Attempt, Tester

_ENDS_IN_DELETE = re.compile(r"/(delete|remove|destroy)/?$").search


async def clean_up(supplier: Supplier, tester: Tester) -> None:
    """The newest goes first, since it may lie under an older one."""
    record = tester.record
    for created, creator in reversed(list(record.created.items())):
        instance = created.copy()  # without its faults
        is_gone = bool(instance.machine) and await _by_transitions(supplier, instance)
        if is_gone or await _by_operation(tester, instance, creator):
            record.removed += 1


def _removes(rule: Rule) -> bool:
    route = rule.route
    return route is not None and (route.method == "DELETE" or bool(_ENDS_IN_DELETE(str(route.template))))


async def _by_transitions(supplier: Supplier, instance: Instance) -> bool:
    assert instance.machine
    navigator = supplier.navigator(instance.machine)
    await navigator.take_over(instance)
    ends = _ends(navigator)
    for _ in range(MAX_EDGES_TO_GOAL):
        edge = navigator.paths.first_edge(navigator.here, lambda last: last.target in ends)
        if navigator.here in ends or edge is None or not navigator.here:
            break
        await navigator.follow(edge)
    return navigator.here in ends


def _ends(navigator: Navigator) -> set[Configuration]:
    """Where a deletion leads. That of a part, such as a payment, leads to a state from which more can be done."""
    graph = navigator.paths.graph
    key_length = min((len(root.segments) for root in graph.machine.roots), default=0)

    def deletes_whole(edge: Edge) -> bool:
        rule = edge.arcs[0].transition
        is_of_part = rule.route and rule.route.method == "DELETE" and 0 < key_length < len(rule.route.template.segments)
        return _removes(rule) and edge.source != edge.target and not is_of_part

    return {edge.target for edge in graph.edges if edge.arcs and deletes_whole(edge)}


async def _by_operation(tester: Tester, instance: Instance, creator: Rule) -> bool:
    subjects = tester.subjects
    created = subjects.homes_of_machine(instance.machine) if instance.machine else subjects.creations[creator].homes
    for operation in filter(_removes, subjects.contract.operations):
        shared = [
            (ours, theirs)
            for homes in subjects.changed(operation)[:1]
            for ours in homes
            for theirs in created
            if ours == theirs and theirs.values_in(instance.variables) and _is_whole(operation, ours)
        ]
        if not shared or tester.obstacle(operation, 0):
            continue
        ours, theirs = shared[0]
        named = Instance(None).building_on(instance, dict(zip(ours.variables, theirs.variables, strict=True)))
        attempt = await tester.attempt(named, Goal(Aim.SETUP, NOWHERE, operation, guard_of(operation.requires)))
        is_absent = named.last.reply.status in ABSENT
        if attempt is not Attempt.NO_REQUEST and (named.last.reply.is_2xx_success or is_absent):
            return True
    return False


def _is_whole(operation: Rule, home: Home) -> bool:
    """`DELETE /orders/{id}/coupon` leaves the order there."""
    route = route_of(operation)
    return route.method != "DELETE" or bool(home.parameter) or home.path == route.template.shape
