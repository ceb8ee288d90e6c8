"""The records of a group as a history: its possible beginnings, its calls, and the test of its end."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from http import HTTPStatus
from itertools import takewhile

from monitor.engine.messages.json_body import json_text
from monitor.engine.races.formulas import Action, RuleBook, state_field
from monitor.engine.races.layout import NOT_FOLLOWED, Layout, Supposed, is_remembered, is_state, same
from monitor.engine.races.records import CallRecord, Effect
from monitor.engine.races.search import Event, Outcome, Result, find_order
from monitor.engine.races.steps import CallSteps, Setting, all_active, arcs_of, states_after, stores_only_data
from monitor.language.unknown import Unknown
from monitor.language.values import Value, is_number
from monitor.model.machine import Machine
from monitor.model.states import State
from monitor.model.steps import Arc

MAX_OWN_MOVES = 64
"""How many states the service may reach by itself between two calls, before the search stops following them."""


@dataclass(frozen=True, slots=True)
class Explanation:
    """What the search makes of a group."""

    result: Result
    culprit: CallRecord | None = None
    """If no order fits: the call at which the nearest one failed."""
    why: str = ""
    fails_at_end: bool = False


@dataclass(frozen=True, slots=True)
class LastLook:
    """The fields and states that probes saw after the last call, by key, and when those probes ended."""

    values: Mapping[str, Value]
    time: float


def explain(records: Sequence[CallRecord], last_look: LastLook | None, book: RuleBook, skew: float) -> Explanation:
    """`records` are in the order in which they were sent. Without a last look, only their outcomes must fit."""
    if all(record.effect == Effect.NONE for record in records):
        return Explanation(Result.EXPLAINED)
    explanation = _History(records, last_look, book, skew, trusts_counters=False).explain()
    if explanation.result is not Result.UNCERTAIN or last_look is None:
        return explanation
    # Any call may add to a counter, but hardly just so much that it is back where it began.
    trusting = _History(records, last_look, book, skew, trusts_counters=True)
    stricter = trusting.explain()
    return stricter if stricter.fails_at_end and trusting.counters_are_unchanged() else explanation


class _History:
    def __init__(
        self,
        records: Sequence[CallRecord],
        last_look: LastLook | None,
        book: RuleBook,
        skew: float,
        trusts_counters: bool,
    ) -> None:
        self._numbers = {id(record): number for number, record in enumerate(records, 1)}
        self._calls = [record for record in records if record.effect != Effect.NONE]
        self._last_look, self._book = last_look, book
        self._seen_last = last_look.values if last_look else {}
        self._skew = skew if len({record.clock for record in records}) > 1 else 0.0
        self._machines = [each for each in book.contract.machines if self._is_involved(each)]
        self._assigned, self._counters = self._assigned_fields()
        self._layout = Layout(self._changed_keys(), self._calls, self._seen_last)
        has_wide_call = not all(stores_only_data(self._actions(call)) for call in self._calls)
        setting = Setting(book, self._layout, frozenset() if trusts_counters else self._counters, has_wide_call)
        self._steps = [CallSteps(call, setting, self._may_meet_unfinished_call(call)) for call in self._calls]
        self._has_own_moves = any(machine.internal_transitions for machine in self._machines)
        self._moves_from = cache(self._find_own_moves)

    def explain(self) -> Explanation:
        events = [self._event(call, steps) for call, steps in zip(self._calls, self._steps, strict=True)]
        outcome = find_order(events, self._starts(), cache(self._fits_end), self._calls_commute())
        return self._describe(outcome) if outcome.result is Result.IMPOSSIBLE else Explanation(outcome.result)

    def counters_are_unchanged(self) -> bool:
        first, last = self._calls[0].before, self._seen_last
        return bool(self._counters) and all(key in first and first[key] == last.get(key) for key in self._counters)

    # What is followed

    def _actions(self, call: CallRecord) -> list[Action]:
        return [self._book.action_of(self._book.by_id[id_]) for id_ in (*call.operations, *call.arcs)]

    def _assignments(self, call: CallRecord) -> Iterator[tuple[str, bool]]:
        for assignment in (assignment for action in self._actions(call) for assignment in action.assignments):
            if assignment.target in call.keys:
                yield call.keys[assignment.target], assignment.is_relative

    def _assigned_fields(self) -> tuple[dict[str, CallRecord], frozenset[str]]:
        """The last call to assign each, and those that some call sets from their old value."""
        assignments = [(call, *each) for call in self._calls for each in self._assignments(call)]
        counters = frozenset(key for _, key, is_relative in assignments if is_relative)
        return {key: call for call, key, _ in assignments}, counters

    def _is_involved(self, machine: Machine) -> bool:
        fields = [state_field(machine, state) for state in machine.states]
        arcs = (arc for call in self._calls for arc in arcs_of(call, self._book))
        was_seen = any(field in call.before for call in self._calls for field in fields)
        return was_seen or any(self._book.machine_of[arc] is machine for arc in arcs)

    def _changed_keys(self) -> Iterator[str]:
        states = [(machine, state) for machine in self._machines for state in machine.states]
        yield from (state_field(machine, state) for machine, state in states)
        invariants = self._book.invariants
        of_states = [text for _, state in states if state in invariants for text in invariants[state].fields]
        for call in self._calls:
            promised = (text for action in self._actions(call) for text in action.promised)
            yield from (call.keys[text] for text in (*promised, *of_states) if text in call.keys)

    # The beginning

    def _starts(self) -> list[Supposed]:
        """The probes of the call that was sent first came before every write. Clocks may leave open which that was."""
        firsts = [call for call in self._calls if call.sent <= self._calls[0].sent + self._skew]
        remembered: dict[str, Value] = {}  # only the first to come finds the memory, since it takes the record
        slots = {
            state_field(machine, state) for machine in self._machines for state in machine.states if state.remembered
        }
        for call in reversed(self._calls):
            remembered |= {key: value for key, value in call.before.items() if is_remembered(key) or key in slots}
        return list(dict.fromkeys(self._layout.state_in({**call.before, **remembered}) for call in firsts))

    # The calls

    def _event(self, call: CallRecord, steps: CallSteps) -> Event[Supposed]:
        end = math.inf if call.effect == Effect.POSSIBLE else call.replied + call.within + self._skew
        may_do_nothing = self._may_have_done_nothing(call)
        if may_do_nothing is None and not self._has_own_moves:
            return Event(call.sent, end, cache(steps.apply))
        return Event(call.sent, end, partial(self._apply, steps, may_do_nothing))

    def _calls_commute(self) -> bool:
        """Each of them was carried out, and does nothing but add to counters."""
        for call in self._calls:
            arcs = arcs_of(call, self._book)
            may_move = len(arcs) > 1 or any(arc.left or not arc.sources for arc in arcs)
            only_adds = all(each.is_addition for action in self._actions(call) for each in action.assignments)
            if may_move or not only_adds or self._may_have_done_nothing(call) is not None:
                return False
        # `+` also joins texts and lists, and there the order shows.
        return not self._has_own_moves and all(is_number(self._calls[0].before.get(key)) for key in self._counters)

    def _apply(self, steps: CallSteps, may_do_nothing: bool | None, state: Supposed) -> Iterator[tuple[Supposed, bool]]:
        for met, is_certain in self._moves_from(state, is_at_end=False):
            yield from ((later, is_certain and follows) for later, follows in steps.apply(met))
        if may_do_nothing is not None:
            yield state, may_do_nothing

    def _may_have_done_nothing(self, call: CallRecord) -> bool | None:
        """True if that is a certain way for it to go, False if it is an uncertain one, and None if it is none."""
        if call.effect == Effect.POSSIBLE:
            return True
        if call.idempotency_key is None:
            return None
        earlier = takewhile(lambda other: other is not call, self._calls)
        if any(other.idempotency_key == call.idempotency_key for other in earlier):
            return True
        # It may be the replay of a call from before the monitor, unless the state shows that there was none.
        arcs = [arc for arc in arcs_of(call, self._book) if not arc.repeat]
        return None if arcs and all(self._shows_no_first_call(call, arc) for arc in arcs) else False

    def _shows_no_first_call(self, call: CallRecord, arc: Arc) -> bool:
        machine = self._book.machine_of[arc]
        left = (state for state in arc.left if not machine.can_recur(state))
        return any(other.before.get(state_field(machine, state)) for state in left for other in self._calls)

    def _may_meet_unfinished_call(self, call: CallRecord) -> bool:
        """While its `within` lasts, a job passes through states that its rule does not name."""
        for other in self._calls:
            if other is call or not other.within or not self._overlap(call, other, other.within):
                continue
            if other.status == HTTPStatus.ACCEPTED or not self._are_rivals(call, other):
                return True
        return False

    def _overlap(self, call: CallRecord, other: CallRecord, lag: float = 0.0) -> bool:
        return other.sent <= call.replied + self._skew and call.sent <= other.replied + lag + self._skew

    def _are_rivals(self, call: CallRecord, other: CallRecord) -> bool:
        """Whether the first is no step of a job that the other began, as a worker's is."""
        if call.operation == other.operation:
            return True
        if call.operations or other.operations or not self._overlap(call, other):
            return False
        entered = {state for arc in self._book.machine_of for state in arc.entered if state not in arc.sources}
        return all(source in entered for arc in arcs_of(call, self._book) for source in arc.sources)

    # What the service does by itself

    def _find_own_moves(self, state: Supposed, is_at_end: bool) -> list[tuple[Supposed, bool]]:
        """The state itself, and those to which internal transitions can lead from it."""
        reached = {state: True}
        frontier = [state]
        while frontier and len(reached) <= MAX_OWN_MOVES:
            source = frontier.pop()
            for later, is_certain in self._own_steps(source, is_at_end):
                if later not in reached:
                    reached[later] = reached[source] and is_certain
                    frontier.append(later)
        if frontier:
            reached[(NOT_FOLLOWED,) * len(state)] = False
        return list(reached.items())

    def _own_steps(self, state: Supposed, is_at_end: bool) -> Iterator[tuple[Supposed, bool]]:
        keys = self._layout.keys
        for machine in self._machines:
            for arc in machine.internal_transitions:
                is_enabled = all_active(machine, arc.sources, self._layout, state)
                if is_enabled is False or not self._is_credible(machine, arc, is_at_end):
                    continue
                states = states_after(machine, [arc], self._layout)
                kept = (value if is_state(key) else NOT_FOLLOWED for key, value in zip(keys, state, strict=True))
                yield tuple(states.get(place, value) for place, value in enumerate(kept)), is_enabled is True

    def _is_credible(self, machine: Machine, arc: Arc, is_at_end: bool) -> bool:
        """A drop of the first payment would explain every double one. As among the excuses, it takes an `after`."""
        if arc.after is None:
            arcs = (each for call in self._calls for each in arcs_of(call, self._book))
            return is_at_end or not any(_undoes(arc, each) for each in arcs)
        fields = [state_field(machine, source) for source in arc.sources]
        was_there_before = all(self._calls[0].before.get(field) is not False for field in fields)
        may_be_old = was_there_before or any(source.since for source in arc.sources)
        latest = max(call.replied + call.within for call in self._calls)
        if is_at_end and self._last_look:
            latest = max(latest, self._last_look.time)
        return may_be_old or latest - self._calls[0].sent + self._skew >= arc.after

    # The end

    def _fits_end(self, state: Supposed) -> bool | None:
        if self._last_look is None:
            return None
        can_tell = True
        for last, is_certain in self._moves_from(state, is_at_end=True):
            if self._mismatch(last) is None:
                if is_certain and self._was_all_seen(last):
                    return True
                can_tell = False
        return False if can_tell else None

    def _compared(self, state: Supposed) -> Iterator[tuple[str, Value | Unknown]]:
        """The fields that the calls have promised. Any other may change by itself."""
        for key, value in zip(self._layout.keys, state, strict=True):
            if (is_state(key) or key in self._assigned) and not is_remembered(key):
                yield key, value

    def _mismatch(self, state: Supposed) -> tuple[str, Value] | None:
        seen = self._seen_last
        for key, value in self._compared(state):
            if key in seen and not isinstance(value, Unknown) and not same(value, seen[key]):
                return key, value
        return None

    def _was_all_seen(self, state: Supposed) -> bool:
        """A state may be left open, or be one that no probe shows."""
        seen = self._seen_last
        states = (each for machine in self._machines for each in map(partial(state_field, machine), _probed(machine)))
        fields = [(key, value) for key, value in self._compared(state) if not is_state(key)]
        are_fields_known = all(key in seen and not isinstance(value, Unknown) for key, value in fields)
        return are_fields_known and all(key in seen for key in states)

    # In words

    def _describe(self, outcome: Outcome[Supposed]) -> Explanation:
        made = [self._calls[index] for index in outcome.order]
        order = ", ".join(str(self._numbers[id(call)]) for call in made)
        if len(made) < len(self._calls):
            index, call = next(each for each in enumerate(self._calls) if each[0] not in outcome.order)
            moment = f"after call{'s' * (len(made) > 1)} {order}" if made else "as the first"
            why = f"call {self._numbers[id(call)]} succeeded, but {moment} {self._steps[index].obstacle(outcome.state)}"
            return Explanation(Result.IMPOSSIBLE, call, why)
        key, value = self._mismatch(outcome.state) or (self._layout.keys[0], None)
        culprit = self._assigned.get(key) or next((call for call in reversed(made) if call.arcs), made[-1])
        return Explanation(Result.IMPOSSIBLE, culprit, f"the order {order} {self._expectation(key, value)}", True)

    def _expectation(self, key: str, value: Value) -> str:
        if is_state(key):
            return f"would {'end' if value else 'not end'} in `{key.partition('#')[2]}`"
        text = next(text for call in self._calls for text, its_key in call.keys.items() if its_key == key)
        return f"would end with `{text}` at {json_text(value)}, and not {json_text(self._seen_last[key])}"


def _probed(machine: Machine) -> list[State]:
    return [] if machine.remembers else list(machine.states)


def _undoes(internal: Arc, of_call: Arc) -> bool:
    leaves_its_target = any(internal.leaves(state) for state in of_call.targets if state not in of_call.sources)
    return leaves_its_target and any(source in internal.entered for source in of_call.sources)
