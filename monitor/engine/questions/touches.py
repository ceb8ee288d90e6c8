"""Which checks and records does a call reach whose rule has `touches`? Those of any instance of what it names."""

from collections.abc import Iterable, Iterator

from monitor.language.paths import PathTemplate
from monitor.model.derivation import Derived
from monitor.model.endpoint import Endpoint
from monitor.model.entities import EntityType


class TouchIndex:
    """Compares by the shape of paths, so that a call reaches the checks of other contracts on the service too."""

    def __init__(self, contracts: Iterable[Derived]) -> None:
        self._entities: list[EntityType] = []
        self._tokens: set[str] = set()
        for derived in contracts:
            self._entities += derived.entities
            for endpoint in derived.endpoints:
                self._tokens |= self.written_by(endpoint)
        self._recorded = {each: _exposure_of(each) & self._tokens for each in self._entities if each.has_records}

    def written_by(self, endpoint: Endpoint) -> set[str]:
        """A name may be that of a resource and of a machine at once."""
        tokens, contract = set(), endpoint.contract
        for name in endpoint.access.touches:
            if name in contract.resources:
                tokens.add(_path_token(contract.resources[name].template))
            for entity in self._entities:
                if entity.contract is contract and entity.machine and entity.name == name:
                    tokens |= {_entity_token(entity), *map(_path_token, _templates_of(entity))}
        return tokens

    def read_by(self, endpoint: Endpoint) -> set[str]:
        if not self._tokens:
            return set()
        tokens = {token for resource in endpoint.probes.read_set for token in _path_and_parents(resource.template)}
        return tokens.union(*map(_exposure_of, endpoint.entities)) & self._tokens

    def reaching(self, entity: EntityType) -> set[str]:
        """The tokens of the calls that outdate its records."""
        return self._recorded.get(entity, set())

    def outdated_by(self, tokens: set[str]) -> list[EntityType]:
        return [entity for entity, exposure in self._recorded.items() if not exposure.isdisjoint(tokens)]


def _templates_of(entity: EntityType) -> list[PathTemplate]:
    resources = entity.machine.state_resources if entity.machine else ()
    return [*entity.roots, *(resource.template for resource in resources)]


def _exposure_of(entity: EntityType) -> set[str]:
    return {_entity_token(entity), *(token for each in _templates_of(entity) for token in _path_and_parents(each))}


def _entity_token(entity: EntityType) -> str:
    return "t" + entity.id


def _path_token(template: PathTemplate) -> str:
    return list(_path_and_parents(template))[-1]


def _path_and_parents(template: PathTemplate) -> Iterator[str]:
    """What touches /orders/{id} touches /orders/{id}/lines too."""
    token = "t/"
    if not template.shape:
        yield token
    for segment in template.shape:
        token += "".join(part if isinstance(part, str) else "{}" for part in segment) + "/"
        yield token
