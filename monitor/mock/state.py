"""What a mock holds: a body at each address, and what no GET shows of each instance."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar, cast

from monitor.engine.messages.json_body import json_text
from monitor.engine.messages.message import Message
from monitor.engine.probing import Answer, ProbeRound, SansIO
from monitor.engine.questions.instance import InstanceKey, key_of
from monitor.language.expression import Expression
from monitor.language.resource import Resource
from monitor.language.scope import Scope, no_exchange
from monitor.language.values import Evaluated, Value
from monitor.mock.addresses import Address, Addresses
from monitor.model.entities import EntityType, MachineBinding
from monitor.model.machine import Machine
from monitor.model.states import State

T = TypeVar("T")


def header_texts(headers: Evaluated) -> dict[str, str]:
    if not isinstance(headers, dict):
        return {}
    return {name: str(text) for name, text in headers.items()}


def value_to_remember(expression: Expression, scope: Scope) -> Value:
    """An unknown is remembered as it is, so that whatever reads the variable later is unknown for the same reason."""
    return cast(Value, expression.evaluate(scope))


class OutgoingCall(NamedTuple):
    """A call to a partner."""

    partner: str
    method: str
    target: str
    headers: Mapping[str, str]
    body: Value


@dataclass
class MockReply:
    """An answer of the mock. A resource is stored as the answer that a GET of it gets."""

    body: Value = None
    headers: dict[str, str] = field(default_factory=dict)
    status: int = 200
    text: bytes | None = None
    """In place of the body, where that is not JSON."""
    calls: tuple[OutgoingCall, ...] = ()
    """To be made before it is sent."""

    @property
    def content(self) -> bytes:
        if self.text is not None:
            return self.text
        return b"" if self.body is None else json_text(self.body).encode()

    def message(self) -> Message:
        headers = {"content-type": "application/json", **self.headers}
        fields = [(name.encode(), value.encode(errors="replace")) for name, value in headers.items()]
        return Message(self.status, fields, self.content)


@dataclass(eq=False)
class MockInstance:
    """One instance of a machine, with the parts of its state that no GET shows."""

    entity: EntityType
    machine: Machine
    variables: dict[str, str]
    memory: dict[str, Value] = field(default_factory=dict)
    entered: dict[str, float] = field(default_factory=dict)
    """By name, when each active state was entered."""


@dataclass
class MockState:
    """The mock's clock, and the resources and instances of one scope."""

    now: Callable[[], float]
    addresses: Addresses
    resources: dict[Address, MockReply] = field(default_factory=dict)
    instances: dict[InstanceKey, MockInstance] = field(default_factory=dict)
    serial_numbers: Iterator[int] = field(default_factory=lambda: itertools.count(1))

    def instance_of(self, binding: MachineBinding, variables: Mapping[str, str]) -> MockInstance:
        """One that has not been met is in the initial state, if there is one. It is not kept until it is saved."""
        known = self.instances.get(_key(binding.entity, variables))
        return known or _new_instance(binding, variables, self.now())

    def address(self, target: str) -> Address:
        return self.addresses.of(target)

    def instances_named_by(self, values: set[str]) -> list[MockInstance]:
        return [each for each in self.instances.values() if not values.isdisjoint(each.variables.values())]

    def has_id_in_query(self, values: set[str]) -> bool:
        """Whether one of the values names a resource that is read with its id in the query."""
        return any(value in values for address in self.resources for _, value in address.query)

    def save(self, instance: MockInstance) -> None:
        self.instances[_key(instance.entity, instance.variables)] = instance

    def drive(self, generator: SansIO[T], at: float) -> T:
        """Run a phase of the engine, with its probes answered from what is stored."""
        try:
            command = next(generator)
            while True:
                probes = command.probes if isinstance(command, ProbeRound) else []
                replies = [self._answer_probe(resource, target) for resource, target in probes]
                command = generator.send(Answer(at, at, replies))
        except StopIteration as stop:
            result: T = stop.value
            return result

    def _answer_probe(self, resource: Resource, target: str) -> Message:
        absent = MockReply(status=min(resource.absent, default=404))
        return self.resources.get(self.address(target), absent).message()

    def remove(self, address: Address) -> None:
        """What lies below it goes too, except in a store of files, where `a/b` does not depend on `a`."""
        if self.resources.pop(address, None) and not address.query and not self.addresses.are_exact:
            below = [other for other in self.resources if other.path[: len(address.path)] == address.path]
            for other in below:
                del self.resources[other]

    def children(self, address: Address) -> list[Value]:
        return [kept.body for other, kept in self.resources.items() if other.path[:-1] == address.path]


def _key(entity: EntityType, variables: Mapping[str, str]) -> InstanceKey:
    """A variable that has no value counts as empty, so calls that name no instance share one."""
    key = key_of(entity, {name: variables.get(name, "") for name in entity.key})
    assert key
    return key


def _new_instance(binding: MachineBinding, variables: Mapping[str, str], now: float) -> MockInstance:
    machine = binding.machine
    instance = MockInstance(binding.entity, machine, dict(variables))
    initial = _initial_states(machine)
    instance.entered = {state.name: now for state in initial}
    for state in machine.states:
        if state.remembered:
            instance.memory[machine.slot(state)] = state in initial
    empty = Scope(no_exchange, {}, {}, now)
    for name, constant in machine.memory.items():
        instance.memory[machine.slot(name)] = value_to_remember(constant, empty)
    return instance


def _initial_states(machine: Machine) -> list[State]:
    states = [machine.top.initial] if machine.top.initial else []
    for state in states:  # grows as nested initial states are added
        states += [region.initial for region in state.regions if region.initial]
    return states
