"""How the engine asks for probes.

Whatever needs the service's state is a generator: it yields `Look` and `Pause`, and is sent an `Answer` to each.
"""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from monitor.engine.exchange import Message
from monitor.language.expression import Resources
from monitor.language.resource import Resource
from monitor.language.scope import Scope
from monitor.language.unknown import Reason, Unknown
from monitor.language.values import Value
from monitor.model.machine import Machine

T = TypeVar("T")


@dataclass(slots=True)
class Look:
    """Fetch these targets, all at the same time."""

    probes: list[tuple[Resource, str]]


@dataclass(slots=True)
class Pause:
    seconds: float


@dataclass(slots=True)
class Answer:
    started: float
    ended: float
    replies: Sequence[Message | Unknown] = ()


Dialogue = Generator[Look | Pause, Answer, T]


@dataclass(slots=True)
class Snapshot(Scope):
    """The service as seen between `started` and `now`. Its probes are not atomic, so a move can tear it."""

    started: float = 0.0


@dataclass(slots=True)
class Observer:
    """Looks at the resources of one instance."""

    given: Callable[[str], Value]
    variables: dict[str, str]
    unbound: Mapping[str, Unknown]
    """Why a variable has no value."""
    now: float
    targets: dict[Resource, str] = field(default_factory=dict)
    memory: dict[str, Value] = field(default_factory=dict)

    def look(self, resources: Resources, before: Snapshot | None = None) -> Dialogue[Snapshot]:
        observations: dict[Resource, Message | Unknown] = {}
        probes: list[tuple[Resource, str]] = []
        positions: dict[object, int] = {}
        wanted: list[tuple[Resource, int]] = []
        for resource in resources:
            try:
                target = self.targets.get(resource) or self.targets.setdefault(
                    resource, resource.template.expand(self.variables)
                )
            except KeyError as missing:
                name = missing.args[0]
                observations[resource] = self.unbound.get(name, Unknown(Reason.INSTANCE_UNKNOWN, f"no {{{name}}}"))
                continue
            position = positions.setdefault((target, resource.method, resource.headers), len(probes))
            if position == len(probes):
                probes.append((resource, target))
            wanted.append((resource, position))
        started = self.now
        if probes:
            answer = yield Look(probes)
            started, self.now = answer.started, answer.ended
            for resource, position in wanted:
                observations[resource] = answer.replies[position]
        return Snapshot(self.given, self.variables, observations, self.now, before, memory=self.memory, started=started)

    def pause(self, seconds: float) -> Dialogue[None]:
        self.now = (yield Pause(seconds)).ended


def existence(snapshot: Scope) -> dict[Resource, bool]:
    """Whether each resource exists, for those whose probe says."""
    return {
        resource: seen.status not in resource.absent
        for resource, seen in snapshot.observations.items()
        if not isinstance(seen, Unknown) and (seen.status in resource.absent or 200 <= seen.status < 300)
    }


def agree(first: Snapshot, second: Snapshot, machines: Iterable[Machine]) -> bool:
    """Whether two looks in a row show the same state, so that no move can have torn them."""
    later = existence(second)
    if any(later.get(resource, exists) != exists for resource, exists in existence(first).items()):
        return False
    pairs = ((state.active(first), state.active(second)) for machine in machines for state in machine.states)
    return not any(isinstance(one, bool) and isinstance(other, bool) and one != other for one, other in pairs)
