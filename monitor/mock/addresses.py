"""Where a mock keeps a resource: under its path, and the parts of its query that name it."""

from typing import NamedTuple

from monitor.engine.messages.forms import parse_query
from monitor.model.contract import Contract
from monitor.model.routing import Target, TargetRouter, exact_paths


class Address(NamedTuple):
    """`/jobs/get?job_id=1&verbose=1` has the same one as `/jobs/get?job_id=1`."""

    path: tuple[str, ...]
    query: tuple[tuple[str, str], ...] = ()


class Addresses:
    """Knows from the contract's resources which parameters count at which path."""

    def __init__(self, contract: Contract) -> None:
        self.are_exact = contract.exact_paths
        self._router: TargetRouter[list[tuple[str, ...]]] = TargetRouter()
        by_shape: dict[object, list[tuple[str, ...]]] = {}
        for template in (resource.template for resource in contract.resources.values() if resource.template.query):
            siblings = by_shape.setdefault(contract.path_shape(template), [])
            if not siblings:
                self._router.add(template, siblings, self.are_exact)
            siblings.append(tuple(sorted(parameter.name for parameter in template.parameters)))

    def of(self, target: str) -> Address:
        path, _, query = target.partition("?")
        spelled, sent = Target.of(path), parse_query(query)
        segments = exact_paths(path)[0] if self.are_exact else spelled.normalised[0]
        listed = (names for siblings, _ in self._router.match(spelled) for names in siblings)
        names = max((names for names in listed if sent.keys() >= set(names)), key=len, default=())
        return Address(tuple(segments), tuple((name, str(sent[name])) for name in names))
