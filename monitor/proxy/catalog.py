"""The contracts in force, ready for traffic. A reload builds a new catalog; an exchange keeps the one it began with."""

from dataclasses import dataclass, field
from functools import cached_property

from monitor.engine.experience import Experience
from monitor.engine.questions.instance import InstanceIndex
from monitor.engine.questions.rule import RouteTable
from monitor.engine.questions.touches import TouchIndex
from monitor.engine.races.formulas import RuleBook
from monitor.engine.settings import Settings
from monitor.engine.timeline import Timeline
from monitor.identity.sources import Identity
from monitor.model.contract import Contract
from monitor.model.derivation import Derived
from monitor.model.endpoint import Endpoint
from monitor.model.entities import EntityType
from monitor.telemetry.metrics import ContractMetrics
from monitor.upstream.probe_headers import ProbeHeaders
from monitor.upstream.prober import ProbeContext
from monitor.wire.messages import Field


@dataclass(frozen=True, eq=False)
class Enforced:
    """One contract, with what it takes to enforce it."""

    derived: Derived
    settings: Settings
    probe_headers: ProbeHeaders
    identity: Identity | None
    metrics: ContractMetrics
    experience: Experience = field(default_factory=Experience)

    @cached_property
    def rule_book(self) -> RuleBook:
        return RuleBook(self.derived)

    def probe_context(self, request_fields: list[Field], forwarded_headers: bytes) -> ProbeContext:
        headers = self.probe_headers.for_caller(request_fields, forwarded_headers)
        return ProbeContext(headers, self.derived.contract.probes.timeout, self.metrics.probed)


class Catalog:
    """The contracts of one service, indexed by path, and a catalog for each of its partners."""

    def __init__(self, contracts: list[Enforced], partners: "dict[str, Catalog] | None" = None) -> None:
        self.partners = partners or {}
        self.contracts: dict[Contract, Enforced] = {enforced.derived.contract: enforced for enforced in contracts}
        endpoints = [endpoint for enforced in contracts for endpoint in enforced.derived.endpoints]
        self.routes = RouteTable(endpoints)
        self.instances = InstanceIndex(entity for enforced in contracts for entity in enforced.derived.entities)
        self.touches = TouchIndex(enforced.derived for enforced in contracts)
        self.lag = max((endpoint.within for endpoint in endpoints), default=0.0)
        """The longest time that any write may take to show."""
        self.reads_keys = any(map(_reads_keys, endpoints))
        """Whether a write that no rule describes can conflict with a check by a value that it holds."""
        self.reads_queries = any(map(_reads_queries, self.contracts))
        self.scoped = [contract for contract in self.contracts if contract.scope]
        self.followed_since: dict[str, float] = {}
        """By entity type, since when its calls have been followed without a gap. Older records are stale."""
        self.timelines = _timelines_of(contracts)
        self._longest_base_first = sorted(contracts, key=lambda enforced: -len(enforced.derived.contract.base_path))

    def nearest_to(self, path: str) -> Enforced | None:
        """The contract whose base path fits best."""
        for enforced in self._longest_base_first:
            if path.startswith(enforced.derived.contract.base_path):
                return enforced
        return self._longest_base_first[-1] if self._longest_base_first else None


def _reads_keys(endpoint: Endpoint) -> bool:
    return bool(endpoint.rules and (endpoint.access.key_variables or endpoint.probes.computed))


def _reads_queries(contract: Contract) -> bool:
    return any(resource.template.query_variables for resource in contract.resources.values())


def _timelines_of(contracts: list[Enforced]) -> dict[EntityType, Timeline]:
    timelines = {}
    for enforced in contracts:
        for entity in enforced.derived.entities:
            if entity.machine and entity.has_records and not entity.machine.remembers:
                timelines[entity] = Timeline(entity, enforced.derived.policy, enforced.settings)
    return timelines
