"""What transitions and operations have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from monitor.language.expression import Expression
from monitor.language.nodes import Given, Node, field_of
from monitor.language.paths import Parts, PathTemplate
from monitor.language.values import Value
from monitor.model.calls import Expectation
from monitor.model.checks import Mode
from monitor.model.diagnostics import Place
from monitor.model.interface import Interface

READ_METHODS = frozenset({"GET", "HEAD", "OPTIONS", "TRACE", "PROPFIND", "REPORT", "SEARCH", "QUERY"})
METHODS = READ_METHODS | {"POST", "PUT", "PATCH", "DELETE", "COPY", "MOVE", "MKCOL", "LOCK", "UNLOCK"}
METHODS |= {"PROPPATCH", "PURGE", "LINK", "UNLINK"}


Selector = frozenset[tuple[str, str | None]]
"""The parameters that a request's query must have, each with the value that it must have, if any."""


@dataclass(frozen=True, slots=True)
class Route:
    """A method and a path template, such as `PUT /bookings/{id}/payment` or `POST /{key}?uploads`."""

    method: str
    template: PathTemplate
    """With the base path."""

    def __str__(self) -> str:
        return f"{self.method} {self.template}"

    @property
    def shape(self) -> tuple[str, tuple[Parts, ...]]:
        """Equal for routes that match the same method and paths, whatever their queries."""
        return self.method, self.template.shape

    @property
    def selector(self) -> Selector:
        return frozenset((parameter.name, parameter.literal) for parameter in self.template.parameters)


def query_value(name: str) -> Node:
    return field_of(Given("request.query"), name)


@dataclass(frozen=True, eq=False, slots=True)
class Clause:
    """One condition of `requires`, `guard`, `ensures` or `always`, with the keys that apply to it alone."""

    expression: Expression
    place: Place
    requirements: tuple[str, ...] = ()
    mode: Mode | None = None
    otherwise: int | None = None
    """The status with which a call must be refused when this is false."""
    sample: float = 1.0


@dataclass(eq=False, kw_only=True)
class Rule:
    """An operation; also the base of a transition, whose `requires` is its guard."""

    name: str
    place: Place
    route: Route | None
    when: Expression | None = None
    """A condition on the request. Where it is false, the rule does not apply."""
    requires: tuple[Clause, ...] = ()
    ensures: tuple[Clause, ...] = ()
    actors: tuple[str, ...] = ()
    requirements: tuple[str, ...] = ()
    statuses: frozenset[int] = frozenset()
    """Those that mean success; when empty, any 2xx."""
    succeeds: Expression | None = None
    """A condition on the reply. Where it is false, the reply is a refusal whatever its status."""
    may_refuse: frozenset[int] = frozenset()
    """Statuses with which a legal call may be refused."""
    idempotency_key: Expression | None = None
    """A call whose key has succeeded before is a repeat."""
    reentrant: bool = False
    bind: Mapping[str, Expression] = field(default_factory=dict)
    touches: tuple[str, ...] = ()
    """Resources and machines, any instance of which the call may change."""
    within: float = 0.0
    latency: float | None = None
    mode: Mode | None = None
    example: Value = None
    interface: Interface | None = None
    is_alias: bool = False
    """It repeats another's interface, under another server or another form of its path."""
    calls: Expectation | None = None

    @property
    def clauses(self) -> tuple[Clause, ...]:
        return self.requires + self.ensures

    @cached_property
    def bindings(self) -> Mapping[str, Expression]:
        """The variables of the route's query, and then those of `bind`."""
        parameters = self.route.template.parameters if self.route else ()
        in_query = {each.variable: Expression(query_value(each.name)) for each in parameters if each.variable}
        return {**in_query, **self.bind}

    @property
    def only_touches(self) -> bool:
        """Such a rule tells the monitor of a call, and asks nothing of it."""
        has_checks = self.clauses or self.actors or self.statuses or self.calls or self.latency is not None
        return bool(self.touches) and not has_checks

    @property
    def named_requirements(self) -> tuple[str, ...]:
        """Its own, and those of its clauses."""
        return (*self.requirements, *(name for clause in self.clauses for name in clause.requirements))

    def succeeds_with(self, status: int) -> bool:
        return status in self.statuses if self.statuses else 200 <= status < 300
