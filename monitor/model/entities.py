"""The kinds of thing that a contract's calls act on."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

from monitor.language.paths import PathTemplate, encode_segment
from monitor.model.contract import Contract
from monitor.model.machine import Machine
from monitor.model.states import State
from monitor.model.steps import Arc, Transition


@dataclass(eq=False)
class EntityType:
    """A kind of instance: a machine's, such as `booking`, or what an operation's path names, such as `/orders/{id}`."""

    contract: Contract
    name: str
    key: tuple[str, ...]
    """The variables whose values name one instance."""
    roots: tuple[PathTemplate, ...]
    """The paths at and under which an instance lives. There are none if a query names it."""
    machine: Machine | None = None
    clock_is_read: bool = False
    """Whether some operation on it reads `clock`."""
    lag: float = 0.0
    """How long a write to it may take to show: the longest `within` of its rules."""

    @cached_property
    def id(self) -> str:
        """The name under which the store knows it."""
        return f"{encode_segment(self.contract.name)}/{encode_segment(self.name)}"

    @cached_property
    def variables(self) -> frozenset[str]:
        """All that it takes to probe an instance: its key, and any other variable in the paths of its resources."""
        resources = self.machine.resources if self.machine else ()
        return frozenset(self.key).union(*(resource.template.variables for resource in resources))

    @property
    def is_named_by_query(self) -> bool:
        return bool(self.key) and not self.roots and not (self.machine and self.machine.key_source)

    @property
    def has_records(self) -> bool:
        """Whether the monitor keeps clocks or memory for its instances."""
        if self.machine:
            return bool(self.machine.timed_states) or self.machine.remembers
        return self.clock_is_read


@dataclass(eq=False)
class MachineBinding:
    """A state machine as one endpoint sees it: the transitions that the endpoint triggers.

    There may be none. An operation on /bookings/{id}/notes triggers nothing, yet must keep the booking's invariants.
    """

    entity: EntityType
    machine: Machine
    transitions: list[Transition] = field(default_factory=list)

    @cached_property
    def arcs(self) -> tuple[Arc, ...]:
        return tuple(arc for transition in self.transitions for arc in transition.arcs)

    @cached_property
    def names_actors(self) -> bool:
        return any(transition.actors for transition in self.transitions)

    @cached_property
    def illegal_states(self) -> tuple[State, ...] | None:
        """From `illegal_in`. None if the call is illegal wherever no transition allows it."""
        listed = [each.illegal_in for each in self.transitions if each.illegal_in is not None]
        return tuple(dict.fromkeys(chain.from_iterable(listed))) if listed else None
