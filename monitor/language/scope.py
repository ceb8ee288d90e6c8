"""What an expression is evaluated against: one look at the service, during one exchange."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from monitor.language.resource import Resource
from monitor.language.times import Elapsed
from monitor.language.unknown import Reason, Truth, Unknown
from monitor.language.values import Value

NOT_PROBED = Unknown(Reason.PROBE_FAILED, "the resource was not probed")
NOT_REMEMBERED = Unknown(Reason.STATE_UNKNOWN, "the monitor has not seen enough of this instance to know its state")
NO_CLOCK = Unknown(Reason.CLOCK_UNKNOWN, "neither `since` nor the monitor knows when the state was entered")


class Observation(Protocol):
    @property
    def status(self) -> int: ...
    @property
    def headers(self) -> Value: ...
    @property
    def body(self) -> Value: ...


@dataclass(slots=True)
class Scope:
    given: Callable[[str], Value]
    """Looks up a part of the exchange, such as `request.body`."""
    variables: Mapping[str, str]
    observations: Mapping[Resource, Observation | Unknown]
    now: float
    before: "Scope | None" = None
    clock: Elapsed | Unknown = NO_CLOCK
    memory: Mapping[str, Value] = field(default_factory=dict)
    locals: dict[str, Value] = field(default_factory=dict)
    states: dict[object, Truth] = field(default_factory=dict)
    """Which states are active, as far as anyone has asked."""
