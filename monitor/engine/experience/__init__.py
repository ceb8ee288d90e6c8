"""What this process has learned from earlier calls under one contract. A reload forgets it."""

from dataclasses import dataclass, field

from monitor.engine.experience.missing_fields import MissingFields
from monitor.language.resource import Resource
from monitor.model.endpoint import Endpoint

SUSPICION_LASTS = 3600.0
MAX_READERS = 2048
_Reader = tuple[Resource, str]
"""A resource, and a hash of who reads it."""


class Suspects:
    """The operations that may lately have carried out a call that they refused."""

    def __init__(self) -> None:
        self._until: dict[str, float] = {}

    def add(self, endpoint: Endpoint, now: float) -> None:
        self._until[endpoint.name] = now + SUSPICION_LASTS

    def include(self, endpoint: Endpoint, now: float) -> bool:
        return bool(self._until) and now < self._until.get(endpoint.name, now)


class HealthyInstances:
    """For each resource and caller, the last two targets at which a probe found an instance."""

    def __init__(self) -> None:
        self._targets: dict[_Reader, list[str]] = {}

    def add(self, reader: _Reader, target: str) -> None:
        others = [each for each in self._targets.pop(reader, ()) if each != target]
        self._targets[reader] = [target, *others[:1]]
        if len(self._targets) > MAX_READERS:
            del self._targets[next(iter(self._targets))]

    def other_than(self, reader: _Reader, target: str) -> str | None:
        return next((each for each in self._targets.get(reader, ()) if each != target), None)


@dataclass(frozen=True)
class Experience:
    """It decides what else is probed, and what is said of the contract. No verdict rests on it."""

    suspects: Suspects = field(default_factory=Suspects)
    healthy_instances: HealthyInstances = field(default_factory=HealthyInstances)
    missing_fields: MissingFields = field(default_factory=MissingFields)
