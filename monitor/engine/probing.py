"""How the engine asks for probes without doing any I/O.

Whatever needs the service's state is a sans-I/O generator. It yields a `ProbeRound` or a `Pause`, and is sent an
`Answer` to each. The proxy answers from the network, `mock` from its own state, and the tests from a script.
"""

from collections.abc import Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import TypeVar

from monitor.engine.messages.message import Message
from monitor.language.computed import items_of, stages
from monitor.language.expression import Resources, distinct
from monitor.language.resource import ComputedResource, Item, Resource
from monitor.language.scope import Givens, Scope
from monitor.language.unknown import Reason, Unknown
from monitor.language.values import Value
from monitor.model.machine import Machine

T = TypeVar("T")
MAX_CONFIRMATIONS = 3
"""How many more rounds of probes a failure gets in which to show twice in a row."""


@dataclass(slots=True)
class ProbeRound:
    """Asks the driver to fetch these targets, all at the same time."""

    probes: list[tuple[Resource, str]]


class Hold(IntEnum):
    """Which writes to its instance a pending check holds back."""

    NO_WRITES = 0
    GUARDED_WRITES = 1
    """Those with a precondition."""
    ALL_WRITES = 2


@dataclass(slots=True)
class Pause:
    """Asks the driver to wait. It may end the wait early, if a write is held back."""

    seconds: float
    hold: Hold = Hold.ALL_WRITES


@dataclass(slots=True)
class Answer:
    """When the driver began and ended what was asked, with the reply to each probe."""

    started: float
    ended: float
    replies: Sequence[Message | Unknown] = ()


Observations = dict[Resource, Message | Unknown]
SansIO = Generator[ProbeRound | Pause, Answer, T]


@dataclass(frozen=True, slots=True)
class Snapshot(Scope):
    """The service as one round of probes saw it, between `started` and `now`.

    The probes are not atomic. If the state changes among them, the snapshot is torn: part old, and part new.
    """

    started: float = 0.0


@dataclass(slots=True)
class Observer:
    """Takes snapshots of one instance, and keeps the time as the driver last told it."""

    given: Givens
    variables: Mapping[str, str]
    now: float
    unbound: Mapping[str, Unknown] = field(default_factory=dict)
    """Why a variable has no value."""
    memory: Mapping[str, Value] = field(default_factory=dict)
    latest: Snapshot | None = None
    _targets: dict[Resource, str] = field(default_factory=dict)
    _items: dict[Resource, set[Item]] = field(default_factory=dict)

    def rename(self, variables: Mapping[str, str], unbound: Mapping[str, Unknown]) -> None:
        if any(variables.get(name) != value for name, value in self.variables.items()):
            self._targets.clear()
        self.variables, self.unbound = variables, unbound

    def target_of(self, resource: Resource) -> str | Unknown:
        """The path and query at which this instance has the resource."""
        target = self._targets.get(resource)
        if target is not None:
            return target
        try:
            target = resource.template.expand(values := resource.values_in(self.variables))
        except KeyError as missing:
            name = missing.args[0]
            return self.unbound.get(name, Unknown(Reason.INSTANCE_UNKNOWN, f"no {{{name}}}"))
        may_have_dots = "%" in target or "." in target
        if may_have_dots and (name := resource.template.escaping_variable(values)):
            detail = f"{{{name}}} has a dot segment, so a probe for it could read another path"
            return Unknown(Reason.INSTANCE_UNKNOWN, detail, by_client=True)
        self._targets[resource] = target
        return target

    def addressable(self, resources: Iterable[Resource]) -> Resources:
        """Those whose every variable has a value."""
        return tuple(each for each in resources if all(name in self.variables for name in each.template.variables))

    def with_items(self, resources: Resources) -> Resources:
        """In place of each computed resource, its items that have been probed, or that the exchange alone names."""
        if not any(resource.is_computed for resource in resources):
            return resources
        return distinct(self._known_items(each) if isinstance(each, ComputedResource) else [each] for each in resources)

    def _known_items(self, resource: ComputedResource) -> list[Item]:
        named = items_of(resource, Scope(self.given, self.variables, {}, self.now))
        return [*self._items.get(resource, ()), *(() if isinstance(named, Unknown) else named)]

    def find_items(self, resources: Sequence[ComputedResource]) -> SansIO[None]:
        """Probe only what it takes to tell which items they stand for."""
        snapshot = yield from self.probe(distinct(each.rows.resources + each.rows.old_resources for each in resources))
        for resource in resources:
            found = items_of(resource, replace(snapshot, before=snapshot))
            if not isinstance(found, Unknown):
                self._items.setdefault(resource, set()).update(found)

    def probe(self, resources: Resources, before: Snapshot | None = None) -> SansIO[Snapshot]:
        """One round, or more if some paths are computed. `before` is what `old()` will read."""
        observations: Observations = {}
        if any(resource.is_computed for resource in resources):
            started = yield from self._probe_in_stages(resources, before, observations)
        else:
            started = yield from self._probe_at_once(resources, observations)
        self.latest = Snapshot(
            self.given, self.variables, observations, self.now, before, memory=self.memory, started=started
        )
        return self.latest

    def _probe_in_stages(self, resources: Resources, before: Scope | None, observations: Observations) -> SansIO[float]:
        starts = []
        for stage in stages(resources, has_past=before is not None):
            so_far = Scope(self.given, self.variables, observations, self.now, memory=self.memory)
            so_far = replace(so_far, before=before or so_far)
            wanted: list[Resource] = []
            for resource in stage:
                found = items_of(resource, so_far) if isinstance(resource, ComputedResource) else [resource]
                if isinstance(found, Unknown):
                    observations[resource] = found
                else:
                    wanted += [each for each in found if each not in observations]
                    self._items.setdefault(resource, set()).update(each for each in found if isinstance(each, Item))
            starts.append((yield from self._probe_at_once(wanted, observations)))
        return starts[0]

    def _probe_at_once(self, resources: Iterable[Resource], observations: Observations) -> SansIO[float]:
        """Resources that come to the same request share a probe. Returns when the round began."""
        probes: list[tuple[Resource, str]] = []
        positions: dict[object, int] = {}
        wanted: list[tuple[Resource, int]] = []
        for resource in resources:
            target = self._targets.get(resource) or self.target_of(resource)
            if isinstance(target, Unknown):
                observations[resource] = target
                continue
            position = positions.setdefault((target, resource.method, resource.headers), len(probes))
            if position == len(probes):
                probes.append((resource.origin, target))
            wanted.append((resource, position))
        if not probes:
            return self.now
        answer = yield ProbeRound(probes)
        self.now = answer.ended
        for resource, position in wanted:
            observations[resource] = answer.replies[position]
        return answer.started

    def fetch(self, probes: list[tuple[Resource, str]]) -> SansIO[Sequence[Message | Unknown]]:
        """A round that makes no snapshot, and so may read other instances."""
        answer = yield ProbeRound(probes)
        self.now = answer.ended
        return answer.replies

    def pause(self, seconds: float, hold: Hold = Hold.ALL_WRITES) -> SansIO[None]:
        answer = yield Pause(seconds, hold)
        self.now = answer.ended


def existence(snapshot: Scope) -> dict[Resource, bool]:
    """Whether each resource exists, for those whose probe says."""
    exists = {}
    for resource, seen in snapshot.observations.items():
        if isinstance(seen, Unknown):
            continue
        if seen.status in resource.absent:
            exists[resource] = False
        elif 200 <= seen.status < 300:
            exists[resource] = True
    return exists


def created_or_removed(first: Scope, second: Scope) -> list[Resource]:
    """The resources that exist in one snapshot and are absent in the other."""
    later = existence(second)
    return [resource for resource, existed in existence(first).items() if later.get(resource, existed) != existed]


def agree(first: Snapshot, second: Snapshot, machines: Iterable[Machine]) -> bool:
    """Whether two snapshots in a row show the same state, so that neither can have been torn."""
    if created_or_removed(first, second):
        return False
    for machine in machines:
        for state in machine.states:
            earlier, later = state.active(first), state.active(second)
            if isinstance(earlier, bool) and isinstance(later, bool) and earlier != later:
                return False
    return True
