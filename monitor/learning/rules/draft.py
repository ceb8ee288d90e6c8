"""A learned contract, before it is spelled as YAML."""

from dataclasses import dataclass, field

from monitor.language.values import Value
from monitor.learning.evidence.steps import Step
from monitor.learning.fields import Path
from monitor.learning.survey.api import Api, Binding, Entity, Route


@dataclass(frozen=True)
class Clause:
    """A guard or a promise."""

    text: str
    words: str
    """The same, as a part of a sentence."""
    count: int = 0
    """The refusals that a guard explains, or the calls that would have broken a promise by doing nothing."""
    example: tuple[Path, Value] | None = None
    """A value for a field of the request that makes a guard true."""


@dataclass(eq=False)
class State:
    name: str
    invariant: str | None
    """None if the monitor has to remember it."""
    count: int = 0
    """Of the instances that were seen in it."""
    is_final: bool = False
    regions: dict[str, list["State"]] = field(default_factory=dict)


@dataclass(eq=False)
class Rule:
    """An operation, or with `targets` a transition."""

    name: str
    route: Route | None
    """None for a move of the service's own."""
    binding: Binding | None
    count: int
    steps: list[Step] = field(default_factory=list)
    """The calls that it describes."""
    when: list[Clause] = field(default_factory=list)
    sources: list[State] = field(default_factory=list)
    targets: list[State] = field(default_factory=list)
    illegal_in: list[State] | None = None
    refusals: int = 0
    """In the states of `illegal_in`."""
    guards: list[Clause] = field(default_factory=list)
    effects: dict[str, Clause] = field(default_factory=dict)
    ensures: list[Clause] = field(default_factory=list)
    is_tentative: bool = False
    is_idempotent: bool = False
    actors: list[str] = field(default_factory=list)
    status: int | None = None
    succeeds: str | None = None
    may_refuse: set[int] = field(default_factory=set)
    takes_key: bool = False
    within: float = 0.0
    touches: list[str] = field(default_factory=list)
    may_come_at_once: bool = False
    """A move of the service's own that can undo a call between two probes."""


@dataclass
class Machine:
    entity: Entity
    states: list[State]
    transitions: list[Rule]
    memory: dict[str, str] | None = None

    @property
    def all_states(self) -> list[State]:
        inner = (each for state in self.states for region in state.regions.values() for each in region)
        return [*self.states, *inner]


@dataclass
class Doubt:
    """A rule that held in all but a few of many examples."""

    claim: str
    count: int
    exceptions: list[Step]


@dataclass
class Notes:
    doubts: list[Doubt] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)
    """What was not seen enough of, each as a sentence."""


@dataclass
class Draft:
    api: Api
    machines: list[Machine] = field(default_factory=list)
    operations: list[Rule] = field(default_factory=list)
    notes: Notes = field(default_factory=Notes)
    lag_by_entity: dict[str, float] = field(default_factory=dict)
    faults: list[Exception] = field(default_factory=list)

    @property
    def rules(self) -> list[Rule]:
        return [*(rule for machine in self.machines for rule in machine.transitions), *self.operations]

    def only(self, entity: str) -> "Draft":
        machines = [machine for machine in self.machines if machine.entity.name == entity]
        return Draft(
            self.api, machines, [rule for rule in self.operations if rule.binding and rule.binding.entity == entity]
        )

    def give_up_on(self, entity: str, error: Exception) -> None:
        """The learner has failed. What it found of other entities stands."""
        lost = self.only(entity)
        self.machines = [machine for machine in self.machines if machine not in lost.machines]
        self.operations = [rule for rule in self.operations if rule not in lost.operations]
        self.faults.append(error)
        self.notes.gaps.append(
            f"The {entity}: the learner failed on it with {type(error).__name__}. Please report that."
        )
