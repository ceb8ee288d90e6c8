"""The probes before a call: those that its checks read, and those that only help to judge it."""

from functools import cached_property
from typing import TYPE_CHECKING

from monitor.language.expression import Resources, distinct
from monitor.language.resource import ComputedResource

if TYPE_CHECKING:
    from monitor.model.endpoint import Endpoint


class FirstRound:
    """The resources that one endpoint probes before it forwards a call."""

    def __init__(self, endpoint: "Endpoint") -> None:
        self._endpoint = endpoint

    @cached_property
    def usual(self) -> Resources:
        """It reads again what `bind` did, which may have changed while the call waited."""
        for_binds = distinct(expression.resources for expression in self._endpoint.variables.bound_from_state.values())
        return distinct([self._endpoint.probes.before, self._baseline, self._known_before(for_binds)])

    @cached_property
    def with_key(self) -> Resources:
        """A call with an idempotency key may be a repeat, so all that it could change is read beforehand."""
        probes = self._endpoint.probes
        return distinct([self.usual, self._known_before(probes.after_success + probes.whole_state)])

    @cached_property
    def for_effects(self) -> Resources:
        """What shows whether a refused call took effect. It is not in the usual round, since few calls are refused."""
        return self._known_before(distinct(effect.resources for effect in self._endpoint.clauses.effects))

    @cached_property
    def needs_one_before(self) -> bool:
        """Whether it takes a round of probes to tell what the call acts on."""
        return bool(self._endpoint.variables.bound_from_state or self._endpoint.access.found_by_probing)

    @cached_property
    def _baseline(self) -> Resources:
        """What is probed before the call only in order to tell when it begins to show."""
        clauses = self._endpoint.clauses
        state_shows_it = any(arc.left or not arc.sources for arc in clauses.arcs)
        if state_shows_it or not self._endpoint.access.held_back:
            return ()
        return self._known_before(distinct(expression.resources for expression in clauses.postconditions))

    def _known_before(self, resources: Resources) -> Resources:
        known = self._endpoint.variables.known_before
        addressable = (each for each in resources if known.issuperset(each.template.variables))
        return tuple(each for each in addressable if not (isinstance(each, ComputedResource) and each.needs_reply))
