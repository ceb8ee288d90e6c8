"""How many probes a call costs the service, if it is legal, succeeds, and passes its checks at the first look."""

from collections.abc import Sequence

from monitor.language.computed import MAX_ITEMS
from monitor.language.expression import Resources, distinct
from monitor.language.resource import ComputedResource, Resource
from monitor.model.endpoint import Endpoint
from monitor.model.steps import Step


def least_probes(endpoint: Endpoint) -> int:
    """The messages settle all that they can, the cheapest transition fires, and each computed path is empty."""
    settled = endpoint.without(frozenset(part.node for part in endpoint.clauses.may_be_settled))
    after = [settled.probes.after_any_step]
    for binding in endpoint.machine_bindings:
        after.append(
            min((settled.probes.after_step(binding, Step((arc,))) for arc in binding.arcs), key=len, default=())
        )
    rounds = _to_identify(endpoint), settled.first_round.usual, distinct(after)
    return sum(_requests([each for each in resources if not each.is_computed]) for resources in rounds)


def most_probes(endpoint: Endpoint) -> int:
    first_round, after = endpoint.first_round, endpoint.probes.after_success
    if endpoint.idempotency_key:
        return sum(
            map(_requests, [_to_identify(endpoint), first_round.with_key, distinct([after, first_round.with_key])])
        )
    return sum(map(_requests, [_to_identify(endpoint), first_round.usual, after]))


def _to_identify(endpoint: Endpoint) -> Resources:
    groups = [expression.resources for expression in endpoint.variables.bound_from_state.values()]
    return distinct(
        [*groups, *(each.rows.resources + each.rows.old_resources for each in endpoint.access.found_by_probing)]
    )


def _requests(resources: Sequence[Resource]) -> int:
    """Two names for one request share a probe."""
    loops = [each for each in resources if isinstance(each, ComputedResource) and each.loops]
    others = {(each.method, each.template, each.headers) for each in resources if each not in loops}
    return len(others) + MAX_ITEMS * len(loops)
