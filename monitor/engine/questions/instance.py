"""Which instance does a call act on? The one that its variables name.

A variable gets its value from the path or query, from a header or cookie, from `bind`, or from the reply's `Location`.
"""

import contextlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from itertools import product
from typing import NamedTuple

from monitor.engine.messages.cookies import issued_cookies, parse_cookies, sent_cookies
from monitor.engine.messages.exchange import Exchange
from monitor.engine.messages.forms import parse_query
from monitor.engine.messages.links import resolve_path
from monitor.engine.messages.message import Message
from monitor.engine.probing import Observer, SansIO
from monitor.engine.questions.scope import SCOPE
from monitor.language.expression import Expression
from monitor.language.paths import PathTemplate, canonical, encode_segment
from monitor.language.scope import Scope
from monitor.language.slots import slot_text
from monitor.language.unknown import Reason, Unknown
from monitor.language.values import Mismatch
from monitor.model.contract import Contract
from monitor.model.derivation import slot_names
from monitor.model.endpoint import Endpoint
from monitor.model.entities import EntityType
from monitor.model.machine import KeySource
from monitor.model.routing import Target, TargetRouter
from monitor.model.variables import VariableSources

MAX_GUESSED_KEYS = 1024


@dataclass(slots=True)
class Variables:
    """The variables of one call."""

    values: Mapping[str, str]
    unbound: Mapping[str, Unknown] = field(default_factory=dict)
    """Why `bind` gave no value for the others."""


def from_request(endpoint: Endpoint, path_values: list[str], exchange: Exchange, now: float) -> Variables:
    sources = endpoint.variables
    values = {name: path_values[position] for name, position in sources.in_path.items()}
    if sources.keys:
        values |= _keys_in(exchange.call.message, sources.keys)
    if not sources.bound_from_request:
        return Variables(values)
    return _bind(Variables(values), sources.bound_from_request, Scope(exchange.given, values, {}, now))


def from_reply(endpoint: Endpoint, known: Variables, exchange: Exchange, scope: Scope, prefix: str) -> Variables:
    """Add what only the reply can tell, such as the id of a new instance. `prefix` is the upstream URL's path."""
    sources, reply = endpoint.variables, exchange.reply
    assert reply
    bound = _bind(known, sources.bound_from_reply, scope)
    values = {**bound.values, **_keys_in(reply, sources.keys_issued)}
    if sources.in_location and (location := reply.headers.get("location")):
        query = location.partition("#")[0].partition("?")[2]
        values |= _in_location(sources, resolve_path(exchange.call.path, location), query, prefix)
    return Variables(values, bound.unbound)


def _bind(known: Variables, expressions: Mapping[str, Expression], scope: Scope) -> Variables:
    """In order, since one may read another."""
    values, unbound = dict(known.values), dict(known.unbound)
    for name, expression in expressions.items():
        text = _bound_text(name, expression, scope.with_variables(values))
        if isinstance(text, Unknown):
            unbound[name] = text
        else:
            values[name] = text
    return Variables(values, unbound)


def _bound_text(name: str, expression: Expression, scope: Scope) -> str | Unknown:
    value = expression.evaluate(scope)
    if isinstance(value, Unknown):
        return value
    with contextlib.suppress(Mismatch):
        if text := slot_text(value):
            return text
    by_client = not (expression.reads("response") or expression.resources)
    return Unknown(Reason.INSTANCE_UNKNOWN, f"`{expression}` gave no value for {{{name}}}", by_client)


def from_state(endpoint: Endpoint, observer: Observer, names: Collection[str]) -> SansIO[None]:
    """Gives the observer those of these variables that `bind` reads from a resource, each after a round of probes."""
    for name, expression in endpoint.variables.bound_from_state.items():
        if name in names and name not in observer.variables:
            snapshot = yield from observer.probe(expression.resources)
            bound = _bind(Variables(observer.variables, observer.unbound), {name: expression}, snapshot)
            observer.variables, observer.unbound = bound.values, bound.unbound


def is_still_named(endpoint: Endpoint, snapshot: Scope) -> bool:
    """Whether what `bind` read from the state is the same in this later snapshot."""
    for name, expression in endpoint.variables.bound_from_state.items():
        text = _bound_text(name, expression, snapshot) if name in endpoint.variables.known_before else None
        if name in snapshot.variables and isinstance(text, str) and text != snapshot.variables[name]:
            return False
    return True


def _keys_in(message: Message, sources: Mapping[str, KeySource]) -> dict[str, str]:
    keys = {}
    for name, source in sources.items():
        if credential := _credential_in(message, source):
            keys[name] = hashed_key(credential)
    return keys


def _credential_in(message: Message, source: KeySource) -> str | None:
    if source.kind == "header":
        return message.headers.get(source.name.lower())
    cookies = sent_cookies(message) if message.is_request else parse_cookies(issued_cookies(message))
    return cookies.get(source.name)


def hashed_key(credential: str) -> str:
    """The header or cookie that names an instance is a credential, so only this is kept."""
    return sha256(credential.encode(errors="replace")).hexdigest()[:32]


def _in_location(sources: VariableSources, path: str | None, query: str, prefix: str) -> dict[str, str]:
    if path is None:
        return {}
    for candidate in dict.fromkeys([path.removeprefix(prefix), path]):
        for template, values in sources.location_router.match(Target.of(candidate)):
            found = dict(zip(slot_names(template), values, strict=True)) | _in_query(template, query)
            if wanted := {name: value for name, value in found.items() if name in sources.in_location}:
                return wanted
    return {}


def _in_query(template: PathTemplate, query: str) -> dict[str, str]:
    sent, found = parse_query(query), {}
    for parameter in template.parameters:
        value = sent.get(parameter.name)
        if parameter.variable and isinstance(value, str) and value:
            found[parameter.variable] = value
    return found


class InstanceKey(NamedTuple):
    """The name under which the store knows one instance. Both parts are stored, so their form must not change."""

    entity: str
    instance: str


def key_of(entity: EntityType, variables: Mapping[str, str]) -> InstanceKey | None:
    """None while a variable of the key has no value."""
    try:
        values = [variables[name] for name in entity.key]
    except KeyError:
        return None
    parts = [encode_segment(canonical(value)) for value in values]
    if SCOPE in variables:
        parts.insert(0, variables[SCOPE])
    return InstanceKey(entity.id, "/".join(parts))


Named = tuple[EntityType, Mapping[str, str]]
"""An instance, by the values of its variables."""


class InstanceIndex:
    """Finds the instances that a write concerns, also where no rule of theirs describes it."""

    def __init__(self, entities: Iterable[EntityType]) -> None:
        self._roots: TargetRouter[tuple[EntityType, list[str]]] = TargetRouter(prefixes=True)
        self._named_by_query: list[EntityType] = []
        self.with_records: list[EntityType] = []
        """Those with records that a write can name by a value."""
        for entity in entities:
            for root in entity.roots:
                self._roots.add(root, (entity, slot_names(root)), entity.contract.exact_paths)
            if entity.is_named_by_query:
                self._named_by_query.append(entity)
            if entity.has_records and (entity.roots or entity.is_named_by_query):
                self.with_records.append(entity)

    def under(self, target: Target) -> list[Named]:
        """Those that the path lies under."""
        matches = self._roots.match(target)
        return [(entity, dict(zip(names, values, strict=True))) for (entity, names), values in matches]

    def named_by(self, contract: Contract, variables: Mapping[str, str]) -> list[Named]:
        """Those that a query would name with these variables, as `run_id` and `key` name the run too."""
        entities = (entity for entity in self._named_by_query if entity.contract is contract)
        return [(entity, variables) for entity in entities if all(name in variables for name in entity.key)]

    def recorded_among(self, values: Collection[str]) -> list[Named]:
        """Those with a record whose key could be made of these values, where there are few enough to list."""
        found: list[Named] = []
        for entity in self.with_records:
            if can_list_keys(entity, values):
                keys = product(values, repeat=len(entity.key))
                found += [(entity, dict(zip(entity.key, key, strict=True))) for key in keys]
        return found


def can_list_keys(entity: EntityType, values: Collection[str]) -> bool:
    return bool(len(values) ** len(entity.key) <= MAX_GUESSED_KEYS)
