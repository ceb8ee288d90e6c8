"""Which instance does a call act on? The one that its variables name.

A variable gets its value from the path, from a header or cookie, from `bind`, or from the reply's `Location`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from typing import NamedTuple

from monitor.engine.messages.cookies import issued_cookies, parse_cookies, sent_cookies
from monitor.engine.messages.exchange import Exchange
from monitor.engine.messages.forms import parse_query
from monitor.engine.messages.links import resolve_path
from monitor.engine.messages.message import Message
from monitor.language.expression import Expression
from monitor.language.functions import to_string
from monitor.language.paths import PathTemplate, Segments, encode_segment
from monitor.language.scope import Scope
from monitor.language.unknown import Reason, Unknown
from monitor.language.values import Text, is_number
from monitor.model.derivation import slot_names
from monitor.model.endpoint import Endpoint
from monitor.model.entities import EntityType
from monitor.model.machine import KeySource
from monitor.model.routing import Target, TargetRouter
from monitor.model.variables import VariableSources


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
        value = expression.evaluate(scope.with_variables(values))
        if isinstance(value, Unknown):
            unbound[name] = value
        elif is_number(value) or (isinstance(value, str) and value):
            text = to_string(value)
            values[name] = Segments.of(text.split("/")) if "/" in text else Text(text)
        else:
            detail = f"`{expression}` gave no value for {{{name}}}"
            unbound[name] = Unknown(Reason.INSTANCE_UNKNOWN, detail, by_client=not expression.reads("response"))
    return Variables(values, unbound)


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
    parts = [encode_segment(value.canonical if isinstance(value, Segments) else value) for value in values]
    return InstanceKey(entity.id, "/".join(parts))


class InstanceIndex:
    """Finds the instances that a path lies under, also for a request that no rule describes."""

    def __init__(self, entities: Iterable[EntityType]) -> None:
        self._roots: TargetRouter[tuple[EntityType, list[str]]] = TargetRouter(prefixes=True)
        for entity in entities:
            for root in entity.roots:
                self._roots.add(root, (entity, slot_names(root)), entity.contract.exact_paths)

    def under(self, target: Target) -> list[tuple[EntityType, InstanceKey]]:
        found = []
        for (entity, names), values in self._roots.match(target):
            if key := key_of(entity, dict(zip(names, values, strict=True))):
                found.append((entity, key))
        return found
