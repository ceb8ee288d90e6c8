"""One change to a mock's state: choose resources and a reply that make a list of promises true."""

import random
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache

from monitor.analysis.observed import observed
from monitor.analysis.search import mend
from monitor.analysis.world import Leaf, World, leaf_of, status_of
from monitor.engine.probing import Observer
from monitor.engine.questions.repeat import effects_of
from monitor.language.computed import items_of
from monitor.language.evaluator import compile_test
from monitor.language.expression import Expression, Resources, distinct
from monitor.language.functions import to_string
from monitor.language.nodes import Aspect, Memory, Node, Probe, all_of, is_operator, negation
from monitor.language.printer import show
from monitor.language.resource import ComputedResource, Resource
from monitor.language.scope import Givens, Scope, no_exchange
from monitor.language.unknown import Unknown
from monitor.language.values import Value
from monitor.mock.addresses import Address
from monitor.mock.state import MockInstance, MockReply, MockState, header_texts, value_to_remember
from monitor.model.contract import Contract
from monitor.model.machine import Machine
from monitor.model.states import Configuration, State
from monitor.model.steps import Step

LikelyBody = Callable[[Resource], Value]
"""The body from which the search starts for a resource. None leaves it as it is."""


class Unsatisfiable(Exception):
    """The mock cannot make a clause true. Its text is the clause."""


@dataclass(frozen=True)
class _TakenStep:
    instance: MockInstance
    step: Step
    before: Configuration
    after: Configuration

    def restarts_clock_of(self, state: State) -> bool:
        return state not in self.before or any(arc.restarts(state) for arc in self.step.arcs)


class Change:
    """Gathers the promises of one call or internal transition, and then makes them all true at once."""

    def __init__(self, contract: Contract, state: MockState, variables: Mapping[str, str], at: float) -> None:
        self.contract = contract
        self.state = state
        self.variables = variables
        self.at = at
        self.promises: list[Node] = []
        self.given_fields: set[Leaf] = set()
        """Those that the client or an example has filled in. They change only if nothing else keeps the promises."""
        self.memory: dict[str, Value] = {}
        self._taken: list[_TakenStep] = []

    def probe(self, resources: Resources, old: bool = False, given: Givens = no_exchange) -> World:
        observer = Observer(given, self.variables, self.at, memory=self.memory)
        snapshot = self.state.drive(observer.probe(resources), self.at)
        return observed(snapshot, self.contract.memory_names, resources, old)

    def take(self, instance: MockInstance, step: Step, rng: random.Random) -> None:
        """Promise that the instance takes this step."""
        machine = instance.machine
        self.memory |= instance.memory
        before = frozenset(machine.active_states(self.probe(machine.state_resources).scope()))
        after = _with_open_regions_filled(machine, step.applied(before), rng)
        self._taken.append(_TakenStep(instance, step, before, frozenset(after)))
        self.promises += _promises_of(machine, step, after)

    def make(self, given: World, likely_body: LikelyBody) -> World:
        """Raises Unsatisfiable, and then changes nothing."""
        resources = self._resources_involved()
        exchange = given.scope().given  # it may name the items of a computed resource
        values = self.probe(resources, True, exchange).values | self.probe(resources, False, exchange).values
        values |= given.values
        before = World(values, self.at)
        world = self._with_memory_updated(before)
        world = self._with_likely_bodies(world, resources, likely_body)
        world = self._with_entry_times(world)
        world = self._with_items_named(self._satisfying_promises(world))
        world = self._with_counters_started(world, resources)
        after = world.scope()
        self._save_resources(resources, before.scope(), after)
        for taken in self._taken:
            self._save_instance(taken, after)
        return world

    def _resources_involved(self) -> Resources:
        goal = Expression(all_of(self.promises))
        of_machines = [taken.instance.machine.resources for taken in self._taken]
        resources = distinct([goal.resources, goal.old_resources, *of_machines])
        return tuple(each for each in resources if self.variables.keys() >= set(each.template.variables))

    def _with_memory_updated(self, world: World) -> World:
        names = self.contract.memory_names
        for taken in self._taken:
            machine = taken.instance.machine
            for state in machine.states:
                if state.remembered:
                    slot = machine.slot(state)
                    world = world.having(Leaf(Memory(slot, names[slot])), state in taken.after)
            for name, effect in effects_of(taken.step):
                value = value_to_remember(effect, world.scope())
                world = world.having(Leaf(Memory(machine.slot(name), name)), value)
        return world

    def _with_likely_bodies(self, world: World, resources: Resources, likely_body: LikelyBody) -> World:
        """A trial search shows which resources will exist. Only those get a body."""
        trial = self._satisfying_promises(world).scope()
        for resource in resources:
            if status_of(resource, False).read(trial) in resource.absent:
                continue
            body = likely_body(resource)
            if body is not None:
                world = world.having(Leaf(Probe(resource, Aspect.VALUE)), body)
        return world

    def _with_entry_times(self, world: World) -> World:
        """`since` is set on entry, unless it names a time that is there already, such as that of creation."""
        for taken in self._taken:
            for state in taken.after - taken.before:
                if state.since is None:
                    continue
                leaf = leaf_of(state.since.node, False)
                if leaf and state.since.evaluate(world.scope()) is None:
                    world = world.having(leaf, to_string(datetime.fromtimestamp(self.at, UTC)))
        return world

    def _with_items_named(self, world: World) -> World:
        """If the charge at `/charges/{intent.charge}` is to exist, the intent must have a value there."""
        for node in all_of(self.promises).walk():
            if (
                not isinstance(node, Probe)
                or status_of(node.resource, False).read(world.scope()) in node.resource.absent
            ):
                continue
            for slot in filter(None, (leaf_of(arg, False) for arg in node.args)):
                if _is_up_to_service(slot) and slot.read(world.scope()) is None:
                    world = world.having(slot, next(self.state.serial_numbers))
        return world

    def _with_counters_started(self, world: World, resources: Resources) -> World:
        """A field that some rule adds to, or takes from, starts at 0 if no promise has given it a value."""
        holds = compile_test(all_of(self.promises))
        for counter in _counters(self.contract):
            assert isinstance(counter.root, Probe)
            resource, scope = counter.root.resource, world.scope()
            exists = resource in resources and status_of(resource, False).read(scope) not in resource.absent
            if exists and counter.read(scope) is None and holds(world.having(counter, 0).scope()) is True:
                world = world.having(counter, 0)
        return world

    def _satisfying_promises(self, world: World) -> World:
        found = _search(world, self.promises, self.given_fields) if self.given_fields else None
        found = found or _search(world, self.promises)
        if found is None:
            raise Unsatisfiable(show(self._promise_to_blame(world)))
        return found

    def _promise_to_blame(self, world: World) -> Node:
        """The one that follows the longest prefix that can be satisfied."""
        for count in range(len(self.promises) - 1, 0, -1):
            if _search(world, self.promises[:count]):
                return self.promises[count]
        return self.promises[0]

    def _save_resources(self, resources: Resources, before: Scope, after: Scope) -> None:
        # Parents come first, since removing one also removes what lies below it.
        for resource in sorted(resources, key=lambda resource: len(resource.template.segments)):
            seen = after.observations[resource]
            assert not isinstance(seen, Unknown)
            for address in self._addresses_of(resource, after):
                if seen.status in resource.absent:
                    self.state.remove(address)
                elif seen != before.observations[resource]:
                    body = {} if isinstance(seen.body, Unknown | None) else seen.body
                    self.state.resources[address] = MockReply(body, header_texts(seen.headers), seen.status)

    def _addresses_of(self, resource: Resource, after: Scope) -> list[Address]:
        """The search finds one state for a computed resource, and each of its items gets that."""
        found = items_of(resource, after) if isinstance(resource, ComputedResource) else [resource]
        if isinstance(found, Unknown):
            return []
        return [self.state.address(each.template.expand(each.values_in(self.variables))) for each in found]

    def _save_instance(self, taken: _TakenStep, after: Scope) -> None:
        instance = taken.instance
        entered = {}
        for state in taken.after:
            if taken.restarts_clock_of(state):
                entered[state.name] = self.at
            else:
                entered[state.name] = instance.entered.get(state.name, self.at)
        instance.entered = entered
        instance.memory = {slot: value for slot, value in after.memory.items() if slot in instance.machine.slots}
        instance.variables = dict(self.variables)
        self.state.save(instance)


@lru_cache(maxsize=16)
def _counters(contract: Contract) -> list[Leaf]:
    conditions = all_of(clause.expression.node for rule in contract.rules() for clause in rule.clauses)
    terms = (leaf_of(side, False) for node in conditions.walk() if is_operator(node, "+", "-") for side in node.args)
    fields = (leaf._replace(old=False) for leaf in terms if leaf and leaf.path and not leaf.is_headers)
    return [leaf for leaf in dict.fromkeys(fields) if isinstance(leaf.root, Probe)]


def _with_open_regions_filled(machine: Machine, certain: Configuration, rng: random.Random) -> list[State]:
    """Picks a state for each region that a step leaves open."""
    states = [state for state in machine.states if state in certain]
    for state in states:  # grows, since a state that is picked may have regions too
        for region in state.regions:
            is_filled = any(other.region is region for other in states)
            if region.states and not is_filled:
                states.append(rng.choice(region.states))
    return states


def _promises_of(machine: Machine, step: Step, after: list[State]) -> Iterator[Node]:
    for state in after:
        yield state.invariant.node
    for state in after:
        for rival in state.rivals:
            yield negation(rival.invariant.node)
    for arc in step.arcs:
        if arc.transition.route:
            for clause in arc.ensures:
                yield clause.expression.node
    nothing = World().scope()
    is_gone = any(state.final and (state.remembered or state.active(nothing) is True) for state in after)
    if not is_gone:
        for clause in machine.always:
            yield clause.expression.node


def _search(world: World, promises: list[Node], fixed: Collection[Leaf] = ()) -> World | None:
    return mend(world, all_of(promises), {}, lambda leaf: _is_up_to_service(leaf) and leaf not in fixed)


def _is_up_to_service(leaf: Leaf) -> bool:
    """The service chooses its resources, its reply and its own calls. The past and the request are given."""
    if leaf.old:
        return False
    return isinstance(leaf.root, Probe) or leaf.given.startswith(("response", "calls"))
