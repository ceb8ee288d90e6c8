"""The result of writing a contract in another format."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Conversion:
    text: str
    losses: list[str] = field(default_factory=list)
    """What the format cannot carry."""
