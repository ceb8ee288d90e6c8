"""The one gate through which a test's calls leave. It lets no write reach someone else's data.

It judges the request as it will be sent, with the engine's own routing, and so trusts nothing that planned the call.
"""

import time
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from monitor.engine.messages.exchange import Call, Exchange
from monitor.engine.messages.message import Message
from monitor.engine.probing import Observer, Snapshot, existence
from monitor.engine.questions import instance
from monitor.engine.questions.rule import RouteTable
from monitor.engine.questions.scope import hashed_scope, scope_values
from monitor.engine.reports import JudgedCall, Report
from monitor.identity.sources import unverified_caller
from monitor.language.computed import items_of
from monitor.language.expression import Resources, distinct
from monitor.language.resource import ComputedResource, Resource
from monitor.language.scope import Scope, no_exchange
from monitor.language.unknown import Unknown
from monitor.model.endpoint import Endpoint
from monitor.model.machine import Machine
from monitor.model.routing import Target
from monitor.model.rules import READ_METHODS, Rule
from monitor.testing.client import Client, Request
from monitor.testing.names import FreshNames
from monitor.testing.subjects import Home, Subjects, homes_along, is_at_its_home, own_variable

_NAMES_NO_INSTANCE = "it names no instance, so it could change anyone's data; if it is safe, add --allow-write"


class Forbidden(Exception):
    """The call was not sent. Its text says why."""


class _Claim(NamedTuple):
    """One instance that is this run's own."""

    scope: str
    home: Home
    values: tuple[str, ...] | None


class _Named(NamedTuple):
    """An instance that a request names."""

    homes: list[Home]
    variables: Mapping[str, str]


class Guard:
    """A write may go only to what this run has seen to be absent, or what the service has newly issued to it."""

    def __init__(
        self, client: Client, subjects: Subjects, endpoints: list[Endpoint], names: FreshNames, exempt: Collection[str]
    ) -> None:
        self._client = client
        self._subjects = subjects
        self._contract = subjects.contract
        self._routes = RouteTable(endpoints)
        self._names = names
        self._exempt = exempt
        self._own: set[_Claim] = set()
        self._first_issued: dict[Rule, set[_Claim]] = {}
        """Held back until a second call shows that the rule does not just find what is there."""
        self._issues_new_ids: dict[Rule, bool] = {}

    async def probe(self, resources: Resources, observer: Observer, headers: Mapping[str, str]) -> Snapshot:
        return await self._client.probe(self._contract, resources, observer, headers)

    async def send(self, request: Request) -> tuple[Message, list[Report]]:
        """Returns the reply, and the reports on the call. Raises Forbidden."""
        call = _as_call(request)
        scope = self._scope_of(call)
        selected = self._selected(call)
        if call.method not in READ_METHODS:
            await self._check(call, selected, scope)
        earlier = len(self._client.reports)
        reply = await self._client.call(request)
        reports = [report for report in self._client.reports[earlier:] if report.judged]
        for report in reports:
            assert report.judged
            for rule in (rule for endpoint, _ in selected for rule in endpoint.rules):
                self._learn(rule, report.judged, scope)
        return reply, reports

    def needs_second_id(self, rule: Rule) -> bool:
        return rule in self._first_issued

    def finds_existing(self, rule: Rule) -> bool:
        """Whether two of its calls were given the same id."""
        return self._issues_new_ids.get(rule) is False

    def _selected(self, call: Call) -> list[tuple[Endpoint, Mapping[str, str]]]:
        """Each endpoint that the call matches, with the values of its variables."""
        selections = self._routes.select(self._routes.match(call.method, Target.of(call.path, call.query)), call)
        return [
            (each.endpoint, instance.from_request(each.endpoint, each.path_values, Exchange(call), time.time()).values)
            for each in selections
        ]

    def _scope_of(self, call: Call) -> str:
        values = scope_values(self._contract, call)
        assert not isinstance(values, Unknown)
        return hashed_scope(values)

    # Before a write

    async def _check(self, call: Call, selected: list[tuple[Endpoint, Mapping[str, str]]], scope: str) -> None:
        rules = [rule for endpoint, _ in selected for rule in endpoint.rules]
        if any(rule.name in self._exempt for rule in rules):
            return
        named = [
            each
            for endpoint, variables in selected
            for rule in endpoint.rules
            for each in self._changed_by(rule, call, variables)
        ]
        if not named and not any(map(self._only_adds, rules)):
            raise Forbidden(f"{_NAMES_NO_INSTANCE} '{rules[0].name}'" if rules else "the request matches no rule")
        for each in named:
            if not self._is_own(each, scope):
                await self._claim_if_absent(each, call, scope)

    def _only_adds(self, rule: Rule) -> bool:
        creation = self._subjects.creations.get(rule)
        return bool(creation and creation.is_issued) or self._subjects.adds_to_collection(rule)

    def _changed_by(self, rule: Rule, call: Call, variables: Mapping[str, str]) -> Iterator[_Named]:
        for homes in self._subjects.changed(rule):
            is_named = not homes or any(home.values_in(variables) is not None for home in homes)
            if is_named:
                yield _Named(homes, variables)
            elif not self._only_adds(rule):
                raise Forbidden(f"the request lacks {{{homes[0].variables[-1]}}}, so it could change anyone's data")
        sent = Scope(Exchange(call).given, variables, {}, time.time())
        for resource in distinct(clause.expression.resources for clause in rule.ensures):
            if isinstance(resource, ComputedResource) and resource.rows.reads("request") and not resource.needs_reply:
                yield from _items_named(resource, sent)

    def _is_own(self, named: _Named, scope: str) -> bool:
        """What lies under an instance of ours is ours too."""
        homes = (each for home in named.homes for each in home.with_parents())
        return any(_Claim(scope, home, home.values_in(named.variables)) in self._own for home in homes)

    async def _claim_if_absent(self, named: _Named, call: Call, scope: str) -> None:
        homes = [home for home in named.homes if home.values_in(named.variables) is not None]
        fresh_parents = [each for home in homes for each in home.with_parents() if self._is_fresh(each, named, call)]
        if fresh_parents and fresh_parents[-1] not in homes:
            homes = fresh_parents[-1:]
        probed = [(home, resource) for home in homes for resource in self._subjects.resources_at(home)]
        if not fresh_parents and not any(is_at_its_home(resource) for _, resource in probed):
            raise Forbidden("no resource shows that what it writes to is new; if the call is safe, use --allow-write")
        for home, resource in probed:
            await self._require_absent(resource, [named.variables[name] for name in home.variables], call)
        self._own |= _claims(scope, homes, named.variables)

    def _is_fresh(self, home: Home, named: _Named, call: Call) -> bool:
        if isinstance(home.path, Machine) and (source := home.path.key_source):
            carrier = "cookie" if source.kind == "cookie" else source.name.lower()
            return self._names.is_fresh(call.message.headers.get(carrier, ""))
        return bool(home.variables) and self._names.is_fresh(named.variables[home.variables[-1]])

    async def _require_absent(self, resource: Resource, values: list[str], call: Call) -> None:
        variables = dict(zip(homes_along(resource.template), values, strict=False))
        headers = {name: value for name, value in call.message.headers.items() if not name.startswith("content-")}
        observer = Observer(no_exchange, variables, time.time())
        seen = await self.probe((resource,), observer, headers)
        exists = existence(seen).get(resource)
        if exists is None:
            reply = seen.observations[resource]
            answer = reply.detail if isinstance(reply, Unknown) else f"the service answered {reply.status}"
            raise Forbidden(f"`{resource.name}` was not seen to be absent: {answer}")
        if exists:
            raise Forbidden(f"it would write to {observer.target_of(resource)}, which this run did not create")

    # After a creation

    def _learn(self, rule: Rule, judged: JudgedCall, scope: str) -> None:
        creation = self._subjects.creations.get(rule)
        if creation is None or not creation.is_issued:
            return
        issued = _claims(scope, creation.homes, judged.variables) if judged.reply_class.fits(rule) else set()
        if first := self._first_issued.pop(rule, None):
            self._issues_new_ids[rule] = first != issued
            issued |= first
        if self._issues_new_ids.get(rule):
            self._own |= issued
        elif issued and rule not in self._issues_new_ids:
            self._first_issued[rule] = issued


def _claims(scope: str, homes: list[Home], variables: Mapping[str, str]) -> set[_Claim]:
    claims = (_Claim(scope, home, home.values_in(variables)) for home in homes)
    return {claim for claim in claims if claim.values is not None}


def _items_named(resource: ComputedResource, sent: Scope) -> Iterator[_Named]:
    """Those of a bulk call, as in `request.body.ids.all(n, GET(/seats/{n}).body.taken)`."""
    items = items_of(resource, sent)
    if isinstance(items, Unknown):
        raise Forbidden(f"there is no telling which `{resource.name}` it would change")
    home = homes_along(resource.template)[own_variable(resource) or ""]
    for item in items:
        yield _Named([home], item.values_in(sent.variables))


def _as_call(request: Request) -> Call:
    path, _, query = request.target.partition("?")
    content, headers = request.encoded()
    fields = [(name.encode(), value.encode(errors="replace")) for name, value in headers.items()]
    message = Message(0, fields, content or b"")
    return Call(request.method, path, query, message, unverified_caller(message.headers.get("authorization", "")))
