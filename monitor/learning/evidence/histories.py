"""Follow each instance through a stretch of traffic, and cut its history into steps and moves.

Between two writes lies a *lull*. Its first look is the state after the one write, and its last the state before the
next. Whatever changes within a lull, the service has changed by itself.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from monitor.engine.messages.media_types import media_type_of
from monitor.language.values import is_number
from monitor.learning.evidence.index import Index, Reading, Subject, Write
from monitor.learning.evidence.steps import LateEffect, Move, Step
from monitor.learning.fields import EXISTS, REPLY, Fields, below, changed_paths
from monitor.learning.survey.api import Api
from monitor.learning.words import names_id
from monitor.proxy.writes import UNANSWERED_LINGER

MAX_AGE = 120.0
"""Seconds between a write and a look that counts as the state around it."""
MAX_LAG = 30.0
_ROUNDING = 0.000_001


@dataclass
class Look:
    """A reading of each resource that the lull has."""

    state: Fields
    began: float
    ended: float


class Histories:
    def __init__(self, index: Index, api: Api) -> None:
        self._index = index
        self._api = api
        self._repeats = _repeats_in(index, api.headers.idempotency_key)

    def examples(self, start: float, end: float) -> Iterator[Step | Move]:
        """Those that began in this time. The traffic around it tells which writes overlapped."""
        for subject in self._index.subjects:
            history = _History(subject, self._index)
            for time, example in self._examples_of(subject, history):
                if start <= time < end:
                    yield example

    def _examples_of(self, subject: Subject, history: "_History") -> Iterator[tuple[float, Step | Move]]:
        yield from self._moves(subject, history, 0, None)
        last_success, last_replied = None, Fields()
        previous: Step | None = None
        for position, write in enumerate(history.writes):
            step = self._step(subject, history, position) if subject in write.subjects else None
            if step:
                step.last_success, step.last_replied = last_success, last_replied
                if position and not (previous and (previous.changed or previous.late or previous.status >= 400)):
                    step.since_unseen_write = write.entry.sent - history.writes[position - 1].entry.ended
                yield write.entry.began, step
            if step and step.status < 300:
                numbers = {path: value for path, value in below(step.given, REPLY).items() if is_number(value)}
                last_success, last_replied = step.route, last_replied | numbers
            elif not 400 <= write.entry.status < 500:
                last_success, last_replied = None, {}
            yield from self._moves(subject, history, position + 1, step)
            previous = step

    def _step(self, subject: Subject, history: "_History", position: int) -> Step | None:
        write = history.writes[position]
        entry, headers = write.entry, self._api.headers
        if write.route is None or not entry.status or history.overlaps(position):
            return None
        earlier = [each for each in history.lull(position, write.viewer) if each.entry.sent >= entry.sent - MAX_AGE]
        looks = [
            each for each in _looks(history.lull(position + 1, write.viewer)) if each.began <= entry.ended + MAX_AGE
        ]
        before = _merged({each.read.name: each for each in earlier})
        call, after = f"{entry.method} {entry.target}", looks[0].state if looks else {}
        step = Step(
            write.route.name,
            write.subjects[subject],
            subject[1],
            call,
            entry.began,
            entry.status,
            write.given,
            before,
            after,
        )
        step.media_type = media_type_of(entry.request.content_headers[0])
        step.role = entry.request.header(headers.role.lower().encode()) or None if headers.role else None
        step.has_key, step.repeats_key = write in self._repeats, self._repeats.get(write, False)
        step.watched_for = looks[-1].began - entry.ended if looks else 0.0
        if entry.status < 300 and looks and _shows_nothing(step):
            step.late = _late_effect(looks, entry.ended)
        return step

    def _moves(
        self, subject: Subject, history: "_History", position: int, step: Step | None
    ) -> Iterator[tuple[float, Move]]:
        readings = history.lull(position)
        for viewer in dict.fromkeys(each.viewer for each in readings) if len(readings) > 1 else ():
            looks = _looks([each for each in readings if each.viewer == viewer])
            for first, second in pairwise(looks):
                if changed_paths(first.state, second.state):
                    move = Move(*subject, first.state, second.state, second.ended - first.began)
                    if step and step.late and first.state == step.after:
                        move.may_be_late_effect_of = step.route
                    move.cascade_of = self._cascade(first, second)
                    yield second.began, move

    def _cascade(self, first: Look, second: Look) -> str | None:
        references = {str(value) for path, value in first.state.items() if names_id(path[-1])}
        for value in sorted(references):
            writes = self._index.writes.get(value, [])
            start = bisect_left(writes, first.began, key=lambda write: write.entry.sent)
            for write in writes[start : bisect_left(writes, second.ended, key=lambda write: write.entry.sent)]:
                if write.route and write.entry.status < 300 and not any(each.creates for each in write.route.bindings):
                    return write.route.name
        return None


class _History:
    """The writes that may have changed one instance, and the readings between them."""

    def __init__(self, subject: Subject, index: Index) -> None:
        self.writes = index.writes.get(subject[1][-1], [])
        if len(subject[1]) > 1:  # many tenants have an order 1, and many buckets a file of one name
            self.writes = [each for each in self.writes if subject in each.subjects or _may_reach(each, subject)]
        self._readings = index.readings.get(subject, [])
        self._times = [each.entry.sent for each in self._readings]
        self._quiet_from = [-math.inf]
        """By position: when all the writes before it had ended."""
        for write in self.writes:
            linger = UNANSWERED_LINGER if write.entry.status in (0, 502, 504) else 0.0
            self._quiet_from.append(max(self._quiet_from[-1], write.entry.ended + linger))

    def _quiet_until(self, position: int) -> float:
        return self.writes[position].entry.sent if position < len(self.writes) else math.inf

    def overlaps(self, position: int) -> bool:
        entry = self.writes[position].entry
        return (
            self._quiet_from[position] > entry.sent + _ROUNDING
            or self._quiet_until(position + 1) < entry.ended - _ROUNDING
        )

    def lull(self, position: int, viewer: object = None) -> list[Reading]:
        """The readings between the write at this position and the one before."""
        start, end = self._quiet_from[position] - _ROUNDING, self._quiet_until(position) + _ROUNDING
        readings = self._readings[bisect_left(self._times, start) : bisect_right(self._times, end)]
        return [each for each in readings if each.entry.ended <= end and viewer in (None, each.viewer) and each.fields]


def _may_reach(write: Write, subject: Subject) -> bool:
    return all(entity != subject[0] for entity, _ in write.subjects)


def _merged(readings: dict[str, Reading]) -> Fields:
    if len(readings) == 1:
        return next(iter(readings.values())).fields
    return {path: value for reading in readings.values() for path, value in reading.fields.items()}


def _looks(readings: list[Reading]) -> list[Look]:
    """A look ends once it has every resource, so that no two looks share a reading."""
    count, looks = len({each.read.name for each in readings}), []
    gathered: dict[str, Reading] = {}
    for reading in readings:
        gathered[reading.read.name] = reading
        if len(gathered) == count:
            looks.append(
                Look(_merged(gathered), min(each.entry.sent for each in gathered.values()), reading.entry.ended)
            )
            gathered = {}
    return looks


def _shows_nothing(step: Step) -> bool:
    if step.binding.creates:
        return not any(value for path, value in step.after.items() if path[1:] == (EXISTS,))
    return bool(step.before) and not step.changed


def _late_effect(looks: list[Look], replied: float) -> LateEffect | None:
    for stale, look in pairwise(looks):
        if look.began > replied + MAX_LAG:
            break
        if changed_paths(stale.state, look.state):
            return LateEffect(look.state, look.began - replied)
    return None


def _repeats_in(index: Index, header: str | None) -> dict[Write, bool]:
    """For each write that has an idempotency key, whether an earlier one had it too."""
    if header is None:
        return {}
    writes = sorted({write for group in index.writes.values() for write in group}, key=lambda write: write.entry.sent)
    repeats, seen = {}, set()
    for write in writes:
        if key := write.entry.request.header(header.lower().encode()):
            repeats[write] = key in seen
            seen.add(key)
    return repeats
