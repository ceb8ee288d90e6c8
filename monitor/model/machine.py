"""A protocol state machine."""

from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property

from monitor.language.expression import Expression, Resources, distinct
from monitor.language.nodes import Node
from monitor.language.paths import PathTemplate
from monitor.language.scope import Scope
from monitor.model.diagnostics import Place
from monitor.model.rules import Clause
from monitor.model.states import Region, State
from monitor.model.steps import Arc, Transition


@dataclass(frozen=True)
class KeySource:
    """The header, cookie or claim that names an instance or a scope. Its value may be a credential, so it is hashed."""

    kind: str
    name: str


class PropertyKind(Enum):
    """What a property says of its condition."""

    ALWAYS = "always"
    NEVER = "never"
    REACHABLE = "reachable"
    LEADS_TO = "leads_to"


@dataclass(frozen=True)
class Property:
    """Something that `check` must prove of a machine."""

    name: str
    place: Place
    kind: PropertyKind
    condition: Node
    outcome: Node | None = None
    """What the condition leads to."""
    within: float | None = None


@dataclass(frozen=True)
class Scenarios:
    """The cases of an SSL operation, of which exactly one must apply."""

    name: str
    place: Place
    conditions: dict[str, Clause]
    types: list[tuple[Node, str]]
    """Each input and variable, with JSON Schema's name for its type."""


@dataclass(eq=False)
class Machine:
    """The states that an instance can be in, and the calls and timers that move it between them."""

    name: str
    place: Place
    key: tuple[str, ...]
    top: Region = field(default_factory=lambda: Region(None))
    transitions: list[Transition] = field(default_factory=list)
    always: tuple[Clause, ...] = ()
    key_source: KeySource | None = None
    memory: dict[str, Expression] = field(default_factory=dict)
    """Each variable, and the value that a new instance starts with."""
    links: bool = False
    properties: list[Property] = field(default_factory=list)
    scenarios: list[Scenarios] = field(default_factory=list)

    def slot(self, what: State | str) -> str:
        """Where a state or a variable is remembered."""
        return f"{self.name}#{what.name}" if isinstance(what, State) else f"{self.name}.{what}"

    @cached_property
    def state_slots(self) -> frozenset[str]:
        return frozenset(self.slot(state) for state in self.states if state.remembered)

    @cached_property
    def slots(self) -> frozenset[str]:
        return self.state_slots | set(map(self.slot, self.memory))

    @cached_property
    def remembers(self) -> bool:
        """Whether the monitor must keep some of its state, since no GET shows it."""
        return bool(self.slots)

    @cached_property
    def states(self) -> tuple[State, ...]:
        return tuple(self.top.descendants())

    @cached_property
    def internal_transitions(self) -> tuple[Arc, ...]:
        """The arcs of the transitions without a trigger, which the service takes by itself."""
        return tuple(arc for transition in self.transitions if transition.route is None for arc in transition.arcs)

    @cached_property
    def state_resources(self) -> Resources:
        return distinct(state.invariant.resources for state in self.states)

    @cached_property
    def resources(self) -> Resources:
        """Everything that describes an instance and how it may move by itself."""
        since = (state.since.resources for state in self.states if state.since)
        guards = (clause.expression.resources for arc in self.internal_transitions for clause in arc.guards)
        return distinct([self.state_resources, *since, *guards])

    @cached_property
    def roots(self) -> tuple[PathTemplate, ...]:
        """The paths at and under which an instance lives."""
        if not self.key:
            return ()
        templates = [resource.template for resource in self.state_resources if not resource.is_computed]
        templates += [transition.route.template for transition in self.transitions if transition.route]
        roots = (template.through(self.key) for template in dict.fromkeys(templates))
        return tuple(dict.fromkeys(root for root in roots if root))

    @cached_property
    def timed_arcs(self) -> tuple[Arc, ...]:
        return tuple(arc for transition in self.transitions for arc in transition.arcs if arc.is_timed)

    @cached_property
    def timed_states(self) -> tuple[State, ...]:
        """Those whose time of entry matters."""
        return tuple(dict.fromkeys(state for arc in self.timed_arcs for state in arc.sources))

    @cached_property
    def lag(self) -> float:
        """How long a change may take to show."""
        return max((transition.within for transition in self.transitions), default=0.0)

    @cached_property
    def recurring(self) -> frozenset[State]:
        """Timed states that an instance can leave and enter again."""
        return self._on_cycles([arc for t in self.transitions for arc in t.arcs if arc.sources and not arc.repeat])

    @cached_property
    def recurring_unaided(self) -> frozenset[State]:
        """Timed states that an instance can leave and enter again without any call."""
        return self._on_cycles(list(self.internal_transitions))

    def can_recur(self, state: State) -> bool:
        """Whether an instance that has left the state can be in it again, if only by being created anew."""
        arcs = [arc for transition in self.transitions for arc in transition.arcs if not arc.repeat]
        creations = (arc.transition for arc in arcs if not arc.sources)
        if any(not _is_named_by_service(creation, self.key) for creation in creations):
            return True
        return _can_return_to(state, [arc for arc in arcs if arc.sources])

    def active_states(self, scope: Scope) -> list[State]:
        return [state for state in self.states if state.active(scope) is True]

    def _on_cycles(self, arcs: list[Arc]) -> frozenset[State]:
        return frozenset(state for state in self.timed_states if _can_return_to(state, arcs))


def _is_named_by_service(creation: Transition, key: tuple[str, ...]) -> bool:
    sent = [name for name, source in creation.bindings.items() if not source.reads("response")]
    in_route = creation.route.template.variables if creation.route else ()
    return not {*sent, *in_route}.issuperset(key)


def _can_return_to(state: State, arcs: list[Arc]) -> bool:
    frontier = [arc for arc in arcs if arc.restarts(state)]
    seen = set(frontier)
    while frontier:
        arc = frontier.pop()
        if any(map(state.overlaps, arc.targets)):
            return True
        onward = {other for other in arcs if _can_follow(arc, other)} - seen
        seen |= onward
        frontier += onward
    return False


def _can_follow(first: Arc, second: Arc) -> bool:
    return any(source.overlaps(target) for source in second.sources for target in first.targets)
