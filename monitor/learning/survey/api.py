"""The routes and resources of a service, as far as its traffic shows them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, TypeVar

from monitor.engine.messages.forms import parse_query
from monitor.language.paths import PathTemplate
from monitor.learning.fields import Path
from monitor.model.routing import Target, TargetRouter

T = TypeVar("T", "Read", "Route", "Listing")
LOCATION: Path = ("response", "headers", "location")
Variables = dict[str, str]


@dataclass(frozen=True)
class Read:
    """A GET that clients send, and that shows a part of one instance."""

    name: str
    method: str
    template: PathTemplate
    select: str | None = None
    """The one field in which its body is wrapped."""
    absent: frozenset[int] = frozenset({404, 410})


@dataclass(frozen=True)
class Entity:
    """A kind of thing that the service keeps."""

    name: str
    key: tuple[str, ...]
    reads: tuple[Read, ...] = ()
    """The first shows whether the instance exists."""


@dataclass(frozen=True)
class Binding:
    """An instance that a call names."""

    entity: str
    variable: str | None = None
    """The part of its key that is not in the URL, if any."""
    source: Path = ()
    is_optional: bool = False

    @property
    def creates(self) -> bool:
        return self.source[:1] == ("response",)


@dataclass(frozen=True)
class Route:
    """One kind of write."""

    name: str
    method: str
    template: PathTemplate
    bindings: tuple[Binding, ...] = ()
    """The first is what the call is mainly about."""
    has_flagged_siblings: bool = False
    """Whether a flag in the query makes other calls of its path, as `?tagging` does."""

    def __str__(self) -> str:
        return f"{self.method} {self.template}"


@dataclass(frozen=True)
class Listing:
    """A GET that gives a list of things with ids. It is never sent as a probe."""

    name: str
    method: str
    template: PathTemplate
    items: str | None
    """The field that holds them, unless the body is the list."""
    id: str


@dataclass(frozen=True)
class Headers:
    """Those that mean something to this service, as clients spell them."""

    role: str | None = None
    idempotency_key: str | None = None
    tenants: tuple[str, ...] = ()
    for_probes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Api:
    entities: Mapping[str, Entity] = field(default_factory=dict)
    routes: Mapping[str, Route] = field(default_factory=dict)
    """By name."""
    headers: Headers = Headers()
    exact_paths: bool = False
    listings: tuple[Listing, ...] = ()

    @cached_property
    def _listings(self) -> "_Index[Listing]":
        return _Index(list(self.listings), self.exact_paths)

    @cached_property
    def _reads(self) -> "_Index[Read]":
        return _Index([read for entity in self.entities.values() for read in entity.reads], self.exact_paths)

    @cached_property
    def _routes(self) -> "_Index[Route]":
        return _Index(list(self.routes.values()), self.exact_paths)

    @cached_property
    def entity_of(self) -> dict[str, Entity]:
        """By the name of a read."""
        return {read.name: entity for entity in self.entities.values() for read in entity.reads}

    def read_at(self, method: str, target: str) -> tuple[Read, Variables] | None:
        """With another parameter, the reply may show only a part of the resource."""
        return self._reads.find(method, target, allows_more=False)

    def route_at(self, method: str, target: str) -> tuple[Route, Variables] | None:
        return self._routes.find(method, target, allows_more=True)

    def listing_at(self, method: str, target: str) -> Listing | None:
        found = self._listings.find(method, target, allows_more=True)
        return found[0] if found else None

    def extended(self, fresh: "Api") -> "Api":
        """With what only `fresh` has. What is known keeps its name, since the evidence so far goes by that."""
        if not self.routes:
            return fresh
        entities = dict(self.entities)
        for entity in fresh.entities.values():
            known = entities.get(entity.name, replace(entity, reads=()))
            templates = {read.template for read in known.reads}
            added = (
                each for each in entity.reads if each.template not in templates and each.name not in self.entity_of
            )
            if known.key == entity.key:
                entities[entity.name] = replace(known, reads=(*known.reads, *added))
        routes = dict(self.routes)
        settled = {str(route) for route in routes.values() if route.bindings}
        for route in fresh.routes.values():
            fits = all(entities[each.entity].key == fresh.entities[each.entity].key for each in route.bindings)
            if fits and str(route) not in settled and str(routes.get(route.name, route)) == str(route):
                routes[route.name] = route
        listings = {each.name: each for each in (*fresh.listings, *self.listings)}
        return Api(entities, routes, self.headers, self.exact_paths or fresh.exact_paths, tuple(listings.values()))


class _Index(Generic[T]):
    def __init__(self, targets: list[T], exact_paths: bool) -> None:
        self._routers: dict[str, TargetRouter[T]] = {}
        for each in sorted(targets, key=lambda each: -len(each.template.parameters)):
            self._routers.setdefault(each.method, TargetRouter()).add(each.template, each, exact_paths)

    def find(self, method: str, target: str, allows_more: bool) -> tuple[T, Variables] | None:
        if method not in self._routers:
            return None
        path, _, query = target.partition("?")
        parameters = parse_query(query) if query else {}
        for found, values in self._routers[method].match(Target.of(path, query)):
            template = found.template
            variables = dict(zip(template.variables, values, strict=False))
            others = dict(parameters)
            for parameter in template.parameters:
                value = others.pop(parameter.name, None)
                if not isinstance(value, str) or parameter.literal not in (None, value):
                    break
                if parameter.variable:
                    variables[parameter.variable] = value
            else:
                if all(others.values()) if allows_more else not others:  # one without a value is a flag
                    return found, variables
        return None
