"""How many examples it takes to believe something."""

from collections.abc import Collection, Iterable
from math import comb

from monitor.learning.evidence.index import NO_KEY
from monitor.learning.evidence.steps import Move, Step

FEW, FEW_INSTANCES = 8, 4
MANY = 30
"""After 30 instances without an exception, one as common as 1 in 10 would have shown, 19 times out of 20."""
RARE = 0.05
MAX_CHANCE = 1e-5
"""That a guard fits by luck. It is small because hundreds of guards are tried."""
_CALLS_FOR_AN_INSTANCE = 2
"""Where the path has no id, as in /settings, so many calls count as one instance."""


def instances_in(examples: Iterable[Step | Move]) -> int:
    instances = [each.instance for each in examples]
    is_singleton = bool(instances) and instances[0][-1] == NO_KEY
    return len(instances) // _CALLS_FOR_AN_INSTANCE if is_singleton else len(set(instances))


def suggests(examples: Collection[Step]) -> bool:
    """Enough to forbid a call, or to promise that it does something."""
    return len(examples) >= FEW and instances_in(examples) >= FEW_INSTANCES


def establishes(examples: Collection[Step]) -> bool:
    """Enough to promise that nothing else happens."""
    return instances_in(examples) >= MANY


def are_exceptions(some: Collection[Step], every: Collection[Step]) -> bool:
    """Whether they are a few among many."""
    return establishes(every) and 0 < calls_in(some) <= RARE * calls_in(every)


def calls_in(steps: Iterable[Step]) -> int:
    """With those of the same kinds for which the pool had no room."""
    return round(sum(step.weight for step in steps))


def is_no_accident(explained: int, refused: int, accepted: int) -> bool:
    """Fisher's exact test, for a condition that is false of `explained` calls, all of which were refused."""
    return comb(refused, explained) / comb(refused + accepted, explained) < MAX_CHANCE
