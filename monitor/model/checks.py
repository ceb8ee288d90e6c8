"""The vocabulary of checks: kinds, modes, and what a failure is counted against."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum, StrEnum


class Mode(IntEnum):
    """What the monitor does about a violation, from nothing to replacing the reply. A later mode is stricter."""

    OFF = 0
    FLAG = 1
    BLOCK = 2
    STRICT = 3

    def __str__(self) -> str:
        return self.name.lower()


MODES = {str(mode): mode for mode in Mode}


class Blame(StrEnum):
    """Whose fault a violation is."""

    CLIENT = "client"
    PROVIDER = "provider"


class Kind(StrEnum):
    """The kinds of violation. The values are metric labels, and each but `race` has a module in `engine/checks`."""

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
    RACE = "race"


@dataclass(frozen=True, slots=True)
class Policy:
    """`--mode` and `--max-mode`."""

    default: Mode = Mode.FLAG
    cap: Mode = Mode.STRICT

    def mode(self, *nearest_first: Mode | None) -> Mode:
        return min(next((mode for mode in nearest_first if mode is not None), self.default), self.cap)


@dataclass(frozen=True, slots=True)
class Attribution:
    """The requirements that a check is counted against, and the mode in which it is enforced."""

    requirements: tuple[str, ...]
    mode: Mode
    on_request: bool = False
    """For a schema, which either side can break."""

    def blame(self, kind: Kind) -> Blame:
        return Blame.CLIENT if self.on_request or kind in (Kind.PRECONDITION, Kind.ACTOR) else Blame.PROVIDER

    def enforces(self, kind: Kind) -> bool:
        """Whether a violation changes what the client gets."""
        if kind in (Kind.DEADLINE, Kind.RACE):
            return False
        needed = Mode.BLOCK if self.blame(kind) is Blame.CLIENT else Mode.STRICT
        return self.mode >= needed


def merged(attributions: Iterable[Attribution]) -> Attribution:
    """For a check that several rules share: all their requirements, and the strictest of their modes."""
    live = [each for each in attributions if each.mode is not Mode.OFF]
    if len(live) == 1:
        return live[0]
    requirements = tuple(dict.fromkeys(name for each in live for name in each.requirements))
    return Attribution(requirements, max((each.mode for each in live), default=Mode.OFF))
