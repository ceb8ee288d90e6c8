"""The examples from which rules are learned."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from monitor.learning.fields import Fields, Path, changed_paths
from monitor.learning.survey.api import Binding

Instance = tuple[str, ...]


@dataclass(eq=False)
class Step:
    """One write, with the state of one instance before and after it. No other write to that instance overlapped.

    A state lacks the resources that nobody read at the right moment.
    """

    route: str
    binding: Binding
    instance: Instance
    call: str
    """Its method and target, masked."""
    time: float
    status: int
    given: Fields
    """The request, the reply, and the variables of the URL."""
    before: Fields
    after: Fields
    media_type: str = ""
    role: str | None = None
    has_key: bool = False
    repeats_key: bool = False
    """An earlier call had the same idempotency key."""
    late: "LateEffect | None" = None
    watched_for: float = 0.0
    """For how long after the reply the instance was seen, before the next write."""
    since_unseen_write: float = math.inf
    """Seconds from the write before to the state `before`, if that write had not been seen to change anything."""
    last_success: str | None = None
    """The route that last succeeded on the instance, if every write to it since then is known."""
    last_replied: Fields = field(default_factory=dict)
    """The last value of each number in those replies."""
    weight: float = 1.0
    """How many steps of its kind it stands for."""

    @cached_property
    def changed(self) -> set[Path]:
        return changed_paths(self.before, self.after)


@dataclass(frozen=True)
class LateEffect:
    """The first look after a success showed no change, and a later one did."""

    state: Fields
    seconds: float
    """From the reply to that look."""


@dataclass(eq=False)
class Move:
    """An instance changed, and no write named it."""

    entity: str
    instance: Instance
    before: Fields
    after: Fields
    seconds: float
    may_be_late_effect_of: str | None = None
    cascade_of: str | None = None
    """A route that wrote, meanwhile, to another instance that this one refers to."""

    @cached_property
    def changed(self) -> set[Path]:
        return changed_paths(self.before, self.after)
