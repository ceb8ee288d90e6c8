"""What the user has told `test`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from monitor.sidecar.options import Address

Credentials = Mapping[str, Mapping[str, str]]
"""By actor, the headers that identify it."""


@dataclass(frozen=True)
class Settings:
    """The flags of `test`."""

    seed: int = 0
    credentials: Credentials = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    """For every call and probe."""
    fixtures: Mapping[str, str] = field(default_factory=dict)
    """Values for variables that name what the service already holds."""
    allowed_writes: Collection[str] = ()
    """The rules that the guard lets through unasked."""
    stubs: Sequence[tuple[str, Address]] = ()
    max_wait: float = 5.0
    max_time: float = 600.0
    max_failures: int = 10
    cleans_up: bool = False
