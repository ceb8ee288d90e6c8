"""How the calls of one endpoint can get in the way of other calls, and those in theirs."""

from functools import cached_property
from typing import TYPE_CHECKING

from monitor.language.expression import Resources, distinct
from monitor.language.resource import ComputedResource, Resource

if TYPE_CHECKING:
    from monitor.model.endpoint import Endpoint


class AccessPlan:
    """What the calls write, by which keys their checks can be reached, and who waits for whom."""

    def __init__(self, endpoint: "Endpoint") -> None:
        self._endpoint = endpoint

    @cached_property
    def write_set(self) -> Resources:
        """The resources that a write is known to change. Its instance stands for those that its own path names."""
        endpoint = self._endpoint
        if not endpoint.is_write:
            return ()
        return distinct([endpoint.probes.write_set, filter(self._lies_elsewhere, endpoint.probes.subjects)])

    def _lies_elsewhere(self, resource: Resource) -> bool:
        return resource.is_computed or not self._endpoint.positions.keys() >= set(resource.template.variables)

    @cached_property
    def may_write_elsewhere(self) -> bool:
        """Whether probes or the reply can show that it writes to more than was known when it took its locks."""
        endpoint = self._endpoint
        is_named_by_state = endpoint.is_write and bool(endpoint.variables.bound_from_state)
        return is_named_by_state or any(resource.is_computed for resource in self.write_set)

    @cached_property
    def found_by_probing(self) -> list[ComputedResource]:
        """Those of them whose paths take a field of another resource, which must be read before they can be locked."""
        computed = (resource for resource in self.write_set if isinstance(resource, ComputedResource))
        return [each for each in computed if (each.rows.resources or each.rows.old_resources) and not each.needs_reply]

    @cached_property
    def key_variables(self) -> frozenset[str]:
        """The last variable of each instance and resource that the checks read: `id` of /{tenant}/orders/{id}."""
        groups = [entity.key for entity in self._endpoint.entities]
        groups += [resource.template.variables for resource in self._endpoint.probes.read_set]
        return frozenset(group[-1] for group in groups if group)

    @cached_property
    def touches(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for rule in self._endpoint.rules for name in rule.touches))

    @cached_property
    def lag(self) -> float:
        """How long another write to its instance may take to show."""
        return max((entity.lag for entity in self._endpoint.entities), default=self._endpoint.within)

    @cached_property
    def held_back(self) -> list["Endpoint"]:
        """The writes that must wait while a call here has yet to show: those whose precondition could be misjudged."""
        endpoint = self._endpoint
        if not (endpoint.is_write and endpoint.within):
            return []
        siblings = [other for entity in endpoint.entities for other in endpoint.endpoints_by_entity[entity]]
        return [other for other in dict.fromkeys([endpoint, *siblings]) if other.is_write and other.asks_of_state]

    @cached_property
    def can_race(self) -> bool:
        """Whether its calls join the group of those that overlap on their instance."""
        endpoint = self._endpoint
        if not endpoint.entities:  # a path such as /counter is an instance too
            return endpoint.is_write and any(each in endpoint.probes.after_success for each in endpoint.probes.before)
        is_named = endpoint.variables.known_before.issuperset(endpoint.entities[0].key)
        return endpoint.is_write and is_named and bool(endpoint.machine_bindings or endpoint.probes.read_set)
