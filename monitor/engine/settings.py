"""The flags that bear on a verdict."""

from dataclasses import dataclass, field

from monitor.engine.evidence.masking import Masker


@dataclass(frozen=True)
class Settings:
    """What the engine needs to know of how the monitor was started."""

    masker: Masker = field(default_factory=Masker)
    clock_skew: float = 0.25
    fail_closed: bool = False
    upstream_prefix: str = ""
    """The path of the upstream URL, which a `Location` carries and the contract does not."""
    partners: frozenset[str] = frozenset()
    """Those that the service reaches through the monitor."""
    sees_every_write: bool = False
    """Whether every write passes a monitor that shares these records."""
    secrets_are_masked: bool = False
    """The traffic comes from a recording, which has stand-ins for them."""
