"""The contracts in force, ready for traffic. A reload builds a new catalog; an exchange keeps the one it began with."""

from dataclasses import dataclass

from monitor.engine.case import Settings
from monitor.engine.timeline import Timeline
from monitor.identity.sources import Identity
from monitor.model.contract import Contract
from monitor.model.derivation import Derived, slot_names
from monitor.model.endpoint import Endpoint, Subject
from monitor.model.routing import Match, Router
from monitor.telemetry.metrics import ContractMetrics
from monitor.upstream.probe_headers import ProbeHeaders


@dataclass(frozen=True, eq=False)
class Enforced:
    """One contract, with what it takes to enforce it."""

    derived: Derived
    settings: Settings
    probe_headers: ProbeHeaders
    identity: Identity | None
    metrics: ContractMetrics


class Catalog:
    def __init__(self, contracts: list[Enforced], partners: "dict[str, Catalog] | None" = None) -> None:
        self.partners = partners or {}
        self.contracts: dict[Contract, Enforced] = {enforced.derived.contract: enforced for enforced in contracts}
        self.timelines: dict[Subject, Timeline] = {}
        self._routers: dict[str, Router[Endpoint]] = {}
        self._roots: Router[tuple[Subject, list[str]]] = Router(prefixes=True)
        self._by_base = sorted(contracts, key=lambda enforced: -len(enforced.derived.contract.base_path))
        for enforced in contracts:
            for endpoint in enforced.derived.endpoints:
                self._routers.setdefault(endpoint.route.method, Router()).add(endpoint.route.template, endpoint)
            for subject in enforced.derived.subjects:
                for root in subject.roots:
                    self._roots.add(root, (subject, slot_names(root)))
                if subject.machine and subject.has_records and not subject.machine.remembers:
                    self.timelines[subject] = Timeline(subject, enforced.derived.policy, enforced.settings)

    def match(self, method: str, readings: list[list[str]]) -> list[Match[Endpoint]]:
        """The most specific endpoint of each contract that has one."""
        router = self._routers.get(method)
        if router is None:
            return []
        found = router.match(readings[0])
        if len(found) < 2 and len(readings) == 1:
            return found
        best: dict[Contract, Match[Endpoint]] = {}
        for match in found + [match for segments in readings[1:] for match in router.match(segments)]:
            best.setdefault(match[0].contract, match)
        return list(best.values())

    def other_methods(self, method: str, readings: list[list[str]]) -> list[Endpoint]:
        return [endpoint for other in self._routers if other != method for endpoint, _ in self.match(other, readings)]

    def instances(self, readings: list[list[str]]) -> list[tuple[Subject, dict[str, str]]]:
        """The instances that a path lies under."""
        return [
            (subject, dict(zip(names, values, strict=True)))
            for segments in readings
            for (subject, names), values in self._roots.match(segments)
        ]

    def home_of(self, path: str) -> ContractMetrics | None:
        """Where a request that matches nothing is counted: with the contract whose base path fits best."""
        for enforced in self._by_base:
            if path.startswith(enforced.derived.contract.base_path):
                return enforced.metrics
        return self._by_base[-1].metrics if self._by_base else None
