"""Which rules apply to a call? In each contract, those of one endpoint, found in two steps.

1. `match` takes the most specific path at which some route fits the request's query.
2. `select` drops the endpoints there whose `when` is false. Of the rest, the one with more of the query wins.

They are apart because `when` may read the body, which is worth waiting for only once the first step has matched.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from monitor.engine.messages.exchange import Call, Exchange
from monitor.engine.messages.forms import parse_query
from monitor.engine.questions import instance
from monitor.language.scope import Scope
from monitor.language.unknown import Reason, Truth, Unknown, both
from monitor.language.values import Value, as_list
from monitor.model.contract import Contract
from monitor.model.endpoint import Endpoint
from monitor.model.overlap import joined
from monitor.model.routing import Match, Target, TargetRouter, with_slashes_kept

MAX_JOINED = 1024
_SELECTS_TWO = Unknown(Reason.AMBIGUOUS_REQUEST, "the query selects more than one operation", by_client=True)


@dataclass(slots=True)
class Selection:
    """The endpoint that applies to a call, with the values of the variables in its path."""

    endpoint: Endpoint
    path_values: list[str]
    undecided: Unknown | None = None
    """Why it is not known whether it does apply."""


class RouteTable:
    """The endpoints of one or more contracts, by method and path."""

    def __init__(self, endpoints: Iterable[Endpoint]) -> None:
        self._by_method: dict[str, TargetRouter[list[Endpoint]]] = {}
        self._joined: dict[tuple[Endpoint, ...], list[Endpoint]] = {}
        by_path: dict[object, list[Endpoint]] = {}
        for endpoint in endpoints:
            contract, route = endpoint.contract, endpoint.route
            siblings = by_path.setdefault((contract, route.method, contract.path_shape(route.template)), [])
            if not siblings:
                router = self._by_method.setdefault(route.method, TargetRouter())
                router.add(route.template, siblings, contract.exact_paths)
            siblings.append(endpoint)

    def match(self, method: str, target: Target) -> list[Selection]:
        """The candidates. If any of them `is_conditional`, `select` has yet to choose among them."""
        router = self._by_method.get(method)
        if router is None:
            return []
        candidates = []
        matched: list[Contract] = []
        for siblings, values in router.match(target):
            contract = siblings[0].contract
            if contract in matched:
                continue
            for endpoint in siblings:
                if not endpoint.selector or _fits_query(endpoint, parse_query(target.query)):
                    candidates.append(Selection(endpoint, _as_spelled((endpoint, values), target.path)))
                    matched.append(contract)
        return candidates

    def under_other_methods(self, method: str, target: Target) -> list[Endpoint]:
        """What the same path would match if the service took the request for another method."""
        others = (other for other in self._by_method if other != method)
        return [candidate.endpoint for other in others for candidate in self.match(other, target)]

    def select(self, candidates: Sequence[Selection], call: Call) -> list[Selection]:
        """One for each contract, unless two of its rules give a variable different meanings."""
        applicable: dict[Contract, list[Selection]] = {}
        for candidate in candidates:
            applies = _applies(candidate, call)
            if applies is not False:
                undecided = applies if isinstance(applies, Unknown) else None
                selection = Selection(candidate.endpoint, candidate.path_values, undecided)
                applicable.setdefault(candidate.endpoint.contract, []).append(selection)
        return [each for selections in applicable.values() for each in self._merged(_with_most_query(selections))]

    def _merged(self, selections: list[Selection]) -> list[Selection]:
        if len({each.endpoint.selector for each in selections}) > 1:
            selections = [Selection(each.endpoint, each.path_values, _SELECTS_TWO) for each in selections]
        if undecided := [each for each in selections if each.undecided is not None]:
            # A caller who can make `when` unknown must not get past a rule that blocks.
            return [max(undecided, key=lambda each: each.endpoint.may_reject)]
        # The endpoint of a `when` holds the rules without one too.
        cases = tuple(each.endpoint for each in selections if each.endpoint.when)
        return [Selection(each, selections[0].path_values) for each in self._join(cases)] or selections[:1]

    def _join(self, cases: tuple[Endpoint, ...]) -> list[Endpoint]:
        if cases not in self._joined:
            if len(self._joined) >= MAX_JOINED:
                self._joined.clear()
            self._joined[cases] = joined(cases)
        return self._joined[cases]


def _fits_query(endpoint: Endpoint, query: Mapping[str, Value]) -> bool:
    for name, literal in endpoint.selector:
        if name not in query or (literal is not None and literal not in as_list(query[name])):
            return False
    return True


def _as_spelled(match: Match[Endpoint], path: str) -> list[str]:
    endpoint, values = match
    template = endpoint.route.template
    if template.has_pattern and not endpoint.contract.exact_paths and ("//" in path or path.endswith("/")):
        return with_slashes_kept(template, path, values)
    return values


def _applies(candidate: Selection, call: Call) -> Truth:
    endpoint = candidate.endpoint
    truth = _query_is_plain(endpoint, call) if endpoint.selector else True
    if endpoint.when is None:
        return truth
    exchange = Exchange(call)
    variables = instance.from_request(endpoint, candidate.path_values, exchange, now=0)
    return both(truth, endpoint.when.test(Scope(exchange.given, variables.values, {}, now=0)))


def _query_is_plain(endpoint: Endpoint, call: Call) -> Truth:
    """Given `?action=get&action=delete`, some services take the first value and others the last."""
    query = parse_query(call.query)
    for name, literal in endpoint.selector:
        if literal is not None and any(value != literal for value in as_list(query[name])):
            return _SELECTS_TWO
    return True


def _with_most_query(selections: list[Selection]) -> list[Selection]:
    best = max(selection.endpoint.rank for selection in selections)
    return [selection for selection in selections if selection.endpoint.rank == best]
