"""The vocabulary of checks: kinds, modes, and what a failure is counted against."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum, StrEnum


class Mode(IntEnum):
    OFF = 0
    FLAG = 1
    BLOCK = 2
    STRICT = 3

    def __str__(self) -> str:
        return self.name.lower()


MODES = {str(mode): mode for mode in Mode}


class Blame(StrEnum):
    CLIENT = "client"
    PROVIDER = "provider"


class Kind(StrEnum):
    PRECONDITION = "precondition"
    ACTOR = "actor"
    UNGUARDED = "unguarded"
    REFUSAL = "refusal"
    POSTCONDITION = "postcondition"
    SIDE_EFFECT = "side_effect"
    INVARIANT = "invariant"
    DEADLINE = "deadline"
    LATENCY = "latency"
    SCHEMA = "schema"
    PARTNER = "partner"


@dataclass(frozen=True, slots=True)
class Policy:
    """`--mode` and `--max-mode`."""

    default: Mode = Mode.FLAG
    cap: Mode = Mode.STRICT

    def mode(self, *nearest_first: Mode | None) -> Mode:
        return min(next((mode for mode in nearest_first if mode is not None), self.default), self.cap)


@dataclass(frozen=True, slots=True)
class Charge:
    """What a check is counted against, and how it is enforced."""

    requirements: tuple[str, ...]
    mode: Mode
    on_request: bool = False
    """For a schema, which either side can break."""

    def blame(self, kind: Kind) -> Blame:
        return Blame.CLIENT if self.on_request or kind in (Kind.PRECONDITION, Kind.ACTOR) else Blame.PROVIDER

    def enforces(self, kind: Kind) -> bool:
        """Whether a violation changes what the client gets."""
        return kind is not Kind.DEADLINE and self.mode >= (
            Mode.BLOCK if self.blame(kind) is Blame.CLIENT else Mode.STRICT
        )


def merged(charges: Iterable[Charge]) -> Charge:
    live = [charge for charge in charges if charge.mode is not Mode.OFF]
    if len(live) == 1:
        return live[0]
    requirements = tuple(dict.fromkeys(name for charge in live for name in charge.requirements))
    return Charge(requirements, max((charge.mode for charge in live), default=Mode.OFF))
