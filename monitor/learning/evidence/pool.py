"""Keep a bounded sample of the examples. Each kind has a sample of its own, so a rare outcome is never crowded out."""

import random
from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, field, replace

from monitor.learning.evidence.pages import Pages
from monitor.learning.evidence.steps import Move, Step
from monitor.learning.fields import EXISTS, REQUEST, Fields
from monitor.learning.survey.api import Listing
from monitor.learning.words import is_word, names_state

MAX_OF_A_KIND = 300
MAX_KINDS = 5000
MAX_WEIGHT = 600_000
"""Fields, and tens of characters, in all the examples together. Past that, each kind keeps fewer."""


@dataclass
class _Kind:
    seen: int = 0
    kept: list[Step | Move] = field(default_factory=list)


class Pool:
    def __init__(self) -> None:
        self.pages: dict[Listing, Pages] = defaultdict(Pages)
        self._kinds: dict[object, _Kind] = {}
        self._room = MAX_OF_A_KIND
        self._weight = 0
        self._rng = random.Random(0)  # the same traffic gives the same contract

    def copy(self) -> "Pool":
        twin = Pool()
        twin._kinds = {key: replace(kind, kept=list(kind.kept)) for key, kind in self._kinds.items()}
        twin._room, twin._weight = self._room, self._weight
        twin.pages.update({listing: deepcopy(pages) for listing, pages in self.pages.items()})
        return twin

    def add(self, example: Step | Move) -> None:
        key = _kind_of(example)
        if key not in self._kinds and (len(self._kinds) >= MAX_KINDS or self._room == 1):
            key = key[:3]
        kind = self._kinds.get(key) or self._kinds.setdefault(key, _Kind())
        kind.seen += 1
        if len(kind.kept) < self._room:
            kind.kept.append(example)
        elif (place := self._rng.randrange(kind.seen)) < self._room:
            self._weight -= _weight_of(kind.kept[place])
            kind.kept[place] = example
        else:
            return
        self._weight += _weight_of(example)
        while self._weight > MAX_WEIGHT and self._room > 1:
            self._shrink()

    def _shrink(self) -> None:
        self._room = self._room * 2 // 3
        for kind in self._kinds.values():
            while len(kind.kept) > self._room:
                self._weight -= _weight_of(kind.kept.pop(self._rng.randrange(len(kind.kept))))

    def steps(self) -> list[Step]:
        steps = []
        for kind in self._kinds.values():
            for step in kind.kept:
                if isinstance(step, Step):
                    step.weight = kind.seen / len(kind.kept)
                    steps.append(step)
        return sorted(steps, key=lambda step: step.time)

    def moves(self) -> list[Move]:
        return [move for kind in self._kinds.values() for move in kind.kept if isinstance(move, Move)]


def _kind_of(example: Step | Move) -> tuple[object, ...]:
    """The first three items are the coarse kind, which serves once there are too many."""
    details = _outline(example.before), _outline(example.after), frozenset(path[:3] for path in example.changed)
    if isinstance(example, Move):
        return example.entity, example.cascade_of, example.may_be_late_effect_of, *details
    flags = frozenset(item for item in example.given.items() if item[0][:2] == REQUEST and type(item[1]) is bool)
    history = None if example.before else example.last_success
    coarse = (example.route, example.binding), example.status, bool(example.changed)
    return *coarse, *details, flags, example.role, history, example.late is None


def _outline(state: Fields) -> frozenset[object]:
    """What is likely to tell states apart."""
    return frozenset(
        (path, value)
        for path, value in state.items()
        if path[-1] == EXISTS or (type(value) is bool and len(path) == 2) or (names_state(path[-1]) and is_word(value))
    )


def _weight_of(example: Step | Move) -> int:
    parts = [example.before, example.after, example.given if isinstance(example, Step) else {}]
    bulky = (value for fields in parts for value in fields.values() if isinstance(value, list | str))
    return 10 + sum(map(len, parts)) + sum(len(each if isinstance(each, str) else repr(each)) for each in bulky) // 50
