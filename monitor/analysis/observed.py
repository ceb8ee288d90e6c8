"""Worlds made from what was really seen or sent."""

from collections.abc import Mapping
from dataclasses import replace

from monitor.analysis.world import Leaf, World, body_of, status_of
from monitor.language.expression import Resources
from monitor.language.nodes import Aspect, Given, Memory, Probe, Variable
from monitor.language.resource import Item, Resource
from monitor.language.scope import Observation, Scope
from monitor.language.unknown import Unknown
from monitor.language.values import Value, member


def observed(scope: Scope, memory: Mapping[str, str], probed: Resources, old: bool = False) -> World:
    """What a round of probes showed. `memory` gives the name under which each remembered slot is written."""
    values: dict[Leaf, Value] = {Leaf(Variable(name)): value for name, value in scope.variables.items()}
    values |= {Leaf(Memory(key, memory[key]), (), old): value for key, value in scope.memory.items() if key in memory}
    for resource, seen in scope.observations.items():
        if not isinstance(seen, Unknown):
            # A world has one state for all the items of a computed resource.
            computed = [each for each in probed if each.is_computed and each.origin is resource.origin]
            for each in computed if isinstance(resource, Item) else [resource]:
                values |= _observed_leaves(each, seen, old)
    return World(values, scope.now)


def _observed_leaves(resource: Resource, seen: Observation, old: bool) -> dict[Leaf, Value]:
    body = None if isinstance(seen.body, Unknown) else seen.body
    for name in resource.select:
        body = member(body, name) if isinstance(body, dict) else None
    values: dict[Leaf, Value] = {status_of(resource, old): seen.status, body_of(resource, old): body}
    assert isinstance(seen.headers, Mapping)
    for name, text in seen.headers.items():
        values[Leaf(Probe(resource, Aspect.HEADERS), (name,), old)] = text
    return values


def with_request(
    world: World, body: Value, query: Mapping[str, Value], headers: Mapping[str, Value], actor: Value
) -> World:
    values = {Leaf(Given("request.body")): body, Leaf(Given("actor")): actor}
    values |= {Leaf(Given("request.query"), (name,)): text for name, text in query.items()}
    values |= {Leaf(Given("request.headers"), (name.lower(),)): text for name, text in headers.items()}
    return replace(world, values=world.values | values)
