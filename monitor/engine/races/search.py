"""Search for an order of overlapping calls in which each can happen, and that ends in the state that was seen.

It is Wing and Gong's search, with Lowe's memory of the pairs of calls made and state reached. It knows nothing of
contracts. A step may be uncertain, so there are three results: an order is certain, there is none, or it cannot tell.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Generic, TypeVar

S = TypeVar("S", bound=Hashable)
MAX_STEPS = 20_000
"""How often one search may try a call on a state. A group of 8 calls with one outcome each needs about 1,000."""


@dataclass(frozen=True, slots=True)
class Event(Generic[S]):
    """A call that takes effect at one moment between `start` and `end`."""

    start: float
    end: float
    apply: Callable[[S], Iterable[tuple[S, bool]]]
    """The states that it can lead to, each with whether that is certain. None if it cannot happen in this state."""


class Result(Enum):
    """What a search has found."""

    EXPLAINED = auto()
    UNCERTAIN = auto()
    """Only orders with an uncertain step fit."""
    IMPOSSIBLE = auto()
    GAVE_UP = auto()


@dataclass(frozen=True, slots=True)
class Outcome(Generic[S]):
    """The result, and the order that fits or, if none does, the one that came nearest."""

    result: Result
    order: tuple[int, ...]
    state: S
    """After that order."""


class _OutOfSteps(Exception):
    pass


class _WrongEnd(Exception):
    pass


def find_order(
    events: Sequence[Event[S]], starts: Sequence[S], fits_end: Callable[[S], bool | None], commute: bool = False
) -> Outcome[S]:
    """It may begin in any of `starts`. `fits_end` gives None if it cannot tell.

    `commute` says that from one start, all orders end in the same state. One that ends wrongly then speaks for all.
    """
    search = _Search(events, fits_end, starts[0], has_one_end=commute and len(starts) == 1)
    try:
        if search.run(starts, only_certain=True):
            result = Result.EXPLAINED
        elif search.met_doubt and search.run(starts, only_certain=False):
            result = Result.UNCERTAIN
        else:
            result = Result.IMPOSSIBLE
    except _WrongEnd:
        result = Result.IMPOSSIBLE
    except _OutOfSteps:
        result = Result.GAVE_UP
    return Outcome(result, *search.nearest)


class _Search(Generic[S]):
    def __init__(
        self, events: Sequence[Event[S]], fits_end: Callable[[S], bool | None], start: S, has_one_end: bool
    ) -> None:
        self.met_doubt = False
        self.nearest: tuple[tuple[int, ...], S] = (), start
        self._events = events
        self._fits_end = fits_end
        self._has_one_end = has_one_end
        self._steps_left = MAX_STEPS
        self._only_certain = True
        self._visited: set[tuple[int, S]] = set()
        # A set of calls is a number with one bit for each.
        self._all = (1 << len(events)) - 1
        self._must_follow = [_ended_before(event, events) for event in events]

    def run(self, starts: Sequence[S], only_certain: bool) -> bool:
        self._only_certain, self._visited = only_certain, set()
        return any(self._extend((), 0, start) for start in starts)

    def _extend(self, order: tuple[int, ...], made: int, state: S) -> bool:
        if len(order) > len(self.nearest[0]):
            self.nearest = order, state
        if made == self._all:
            return self._ends_well(order, state)
        for index, event in enumerate(self._events):
            if made >> index & 1 or self._must_follow[index] & ~made:
                continue
            self._steps_left -= 1
            if self._steps_left < 0:
                raise _OutOfSteps
            with_it = made | 1 << index
            for later, is_certain in event.apply(state):
                if (is_certain or self._allows_doubt()) and (with_it, later) not in self._visited:
                    self._visited.add((with_it, later))
                    if self._extend((*order, index), with_it, later):
                        return True
        return False

    def _ends_well(self, order: tuple[int, ...], state: S) -> bool:
        fits = self._fits_end(state)
        if fits or (fits is None and self._allows_doubt()):
            self.nearest = order, state
            return True
        if fits is False and self._has_one_end:
            raise _WrongEnd
        return False

    def _allows_doubt(self) -> bool:
        self.met_doubt = True
        return not self._only_certain


def _ended_before(event: Event[S], events: Sequence[Event[S]]) -> int:
    return sum(1 << index for index, other in enumerate(events) if other.end < event.start)
