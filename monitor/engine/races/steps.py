"""One call as a step from a supposed state to the next.

What a call does not promise, it may still have done. So it makes each field unknown for which it has no equation,
with two exceptions:

- A call that only stores data leaves other fields alone, unless its request names them. But it may add to a counter.
- Only a transition changes a machine's state, unless an operation names a field that tells states apart.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

from monitor.engine.checks.transitions import candidate_steps
from monitor.engine.races.formulas import Action, Formula, RuleBook, state_field
from monitor.engine.races.layout import NOT_FOLLOWED, Layout, Supposed, frozen, is_remembered, is_state, overlap
from monitor.engine.races.records import ANY_NAME, SEPARATOR, CallRecord, hashed_name
from monitor.language.scope import Scope, no_exchange
from monitor.language.unknown import Truth, Unknown, both
from monitor.language.values import Evaluated
from monitor.model.machine import Machine
from monitor.model.states import State, compatible
from monitor.model.steps import Arc, Step


@dataclass(frozen=True)
class Setting:
    """What the steps of one group share."""

    book: RuleBook
    layout: Layout
    counters: frozenset[str]
    """The keys of the fields that a call sets from their old value, and that any other call may add to."""
    has_wide_call: bool
    """Whether some call may have changed a field that no call promises anything of."""


class Caller:
    """Reads a supposed state as the rules of one call do."""

    def __init__(self, record: CallRecord, setting: Setting) -> None:
        self._record = record
        self._setting = setting
        self._values: dict[str, Evaluated] = {}
        self._scope = Scope(no_exchange, {}, {}, 0.0, locals=self._values)  # type: ignore[arg-type]
        self._inputs: dict[Formula, list[tuple[str, int]]] = {}

    def test(self, formula: Formula, state: Sequence[Evaluated]) -> Truth:
        return formula.test(self._scope) if self._load(formula, state) else NOT_FOLLOWED

    def evaluate(self, formula: Formula, state: Sequence[Evaluated]) -> Evaluated:
        return frozen(formula.evaluate(self._scope)) if self._load(formula, state) else NOT_FOLLOWED

    def _load(self, formula: Formula, state: Sequence[Evaluated]) -> bool:
        """False if it loops and a value is null, since only a snapshot can tell whether that list is empty."""
        inputs = self._inputs.get(formula)
        if inputs is None:
            inputs = self._inputs[formula] = self._link(formula)
        for name, place in inputs:
            self._values[name] = state[place]
        return not formula.has_loop or all(
            self._values[name] is not None for name in (*formula.fields, *formula.givens)
        )

    def _link(self, formula: Formula) -> list[tuple[str, int]]:
        """Sets the values that are the same in every state. Returns where the others are."""
        record, layout, inputs = self._record, self._setting.layout, []
        self._values |= {name: record.givens.get(name, NOT_FOLLOWED) for name in formula.givens}
        for name in (*formula.fields, *formula.states):
            key = name if name in formula.states else record.keys.get(name)
            if key is not None and key in layout.places:
                inputs.append((name, layout.places[key]))
            else:
                self._values[name] = layout.constant(key, must_be_seen_last=self._setting.has_wide_call)
        return inputs


class CallSteps:
    """The states that one call can lead to."""

    def __init__(self, record: CallRecord, setting: Setting, may_meet_unfinished_call: bool) -> None:
        book = setting.book
        self._record, self._setting, self._layout = record, setting, setting.layout
        self._caller = Caller(record, setting)
        self._is_lenient = may_meet_unfinished_call
        self._operations = [book.action_of(book.by_id[id_]) for id_ in record.operations]
        self._fitting = {book.by_id[id_] for id_ in record.fitting_arcs}
        self._arcs: dict[Machine, list[Arc]] = {}
        for arc in arcs_of(record, book):
            self._arcs.setdefault(book.machine_of[arc], []).append(arc)
        self._changes: dict[tuple[Step, ...], _Change] = {}

    def apply(self, state: Supposed) -> list[tuple[Supposed, bool]]:
        is_legal = self._conditions_hold(self._operations, state)
        if is_legal is False:
            return []
        if not self._arcs:
            return [(self._changed(state, ()), is_legal is True)]
        outcomes = []
        for choice in product(*(self._steps(machine, state) for machine in self._arcs)):
            is_certain = is_legal is True and all(is_certain for _, is_certain in choice)
            outcomes.append((self._changed(state, tuple(step for step, _ in choice)), is_certain))
        return outcomes

    def obstacle(self, state: Supposed) -> str:
        """In words, why the call is not legal in this state."""
        arcs = [(machine, arc) for machine, arcs in self._arcs.items() for arc in arcs]
        in_source = [arc for machine, arc in arcs if self._is_in_source(machine, arc, state) is not False]
        for action in [*self._operations, *map(self._setting.book.action_of, in_source)]:
            for condition in action.conditions:
                if self._caller.test(condition, state) is False:
                    return f"`{condition.text}` does not hold"
        return "it is not allowed in that state"

    def _conditions_hold(self, actions: Sequence[Action], state: Supposed) -> Truth:
        truth: Truth = True
        for action in actions:
            for condition in action.conditions:
                truth = both(truth, self._caller.test(condition, state))
        return NOT_FOLLOWED if truth is False and self._is_lenient else truth

    def _is_in_source(self, machine: Machine, arc: Arc, state: Supposed) -> Truth:
        truth = all_active(machine, arc.sources, self._layout, state)
        return NOT_FOLLOWED if truth is False and self._is_lenient else truth

    def _is_uncovered(self, machine: Machine, state: Supposed) -> bool:
        """Whether the call has `illegal_in`, and this state is neither one of those nor a source."""
        arcs = self._arcs[machine]
        if all(arc.transition.illegal_in is None for arc in arcs):
            return False
        covered = [arc.sources for arc in arcs] + [(each,) for arc in arcs for each in arc.transition.illegal_in or ()]
        return not any(all_active(machine, states, self._layout, state) is True for states in covered)

    def _steps(self, machine: Machine, state: Supposed) -> list[tuple[Step, bool]]:
        enabled, unsure = [], set()
        is_uncovered = self._is_uncovered(machine, state)
        for arc in self._arcs[machine]:
            truth = NOT_FOLLOWED if is_uncovered else self._is_in_source(machine, arc, state)
            if truth is not False:
                truth = both(truth, self._conditions_hold([self._setting.book.action_of(arc)], state))
            if truth is not False:
                enabled.append(arc)
            if isinstance(truth, Unknown):
                unsure.add(arc)
        steps = candidate_steps(tuple(enabled), unsure)
        fitting = [step for step in steps if not self._fitting.isdisjoint(step.arcs)]
        return [(step, unsure.isdisjoint(step.arcs)) for step in fitting or steps]

    def _changed(self, state: Supposed, steps: tuple[Step, ...]) -> Supposed:
        change = self._changes.get(steps)
        if change is None:
            change = self._changes[steps] = self._change_of(steps)
        later = list(state)
        for place, value in change.fixed:
            later[place] = value
        for place, formula, reads_later in change.assigned:
            later[place] = self._caller.evaluate(formula, later if reads_later else state)
        for place, invariant in change.rederived:
            later[place] = frozen(self._caller.test(invariant, later))
        return tuple(later)

    def _change_of(self, steps: tuple[Step, ...]) -> "_Change":
        book, keys, places = self._setting.book, self._record.keys, self._layout.places
        actions = [*self._operations, *(book.action_of(arc) for step in steps for arc in step.arcs)]
        blurred = set(self._blurred_keys(actions, steps))
        fixed: dict[int, Evaluated] = {places[key]: NOT_FOLLOWED for key in blurred}
        for machine, step in zip(self._arcs, steps, strict=True):
            fixed |= states_after(machine, step.arcs, self._layout)
        assigned = []
        for assignment in (assignment for action in actions for assignment in action.assignments):
            if (key := keys.get(assignment.target)) is not None:
                assigned.append((places[key], assignment.value, is_remembered(key)))
        return _Change(list(fixed.items()), assigned, list(self._states_to_rederive(blurred)))

    def _blurred_keys(self, actions: list[Action], steps: tuple[Step, ...]) -> Iterator[str]:
        """Those of the fields that the call may have changed. Its equations then say which value some of them have."""
        record, moves = self._record, any(arc.left or not arc.sources for step in steps for arc in step.arcs)
        promised = [record.keys[text] for action in actions for text in action.promised if text in record.keys]
        kept = self._keys_left_alone(actions, moves)
        for key in self._layout.keys:
            if is_state(key) or is_remembered(key):
                continue
            if key not in kept or self._is_sent(key) or any(overlap(key, other) for other in promised):
                yield key

    def _keys_left_alone(self, actions: list[Action], moves: bool) -> set[str]:
        """Unless the call names them."""
        if moves or self._record.request.startswith("DELETE "):
            return set()
        return set(self._layout.keys) - self._setting.counters if stores_only_data(actions) else self._keys_of_states

    def _is_sent(self, key: str) -> bool:
        names = self._record.names_sent
        return ANY_NAME in names or hashed_name(key.rpartition(SEPARATOR)[2]) in names

    @property
    def _keys_of_states(self) -> set[str]:
        invariants, keys = self._setting.book.invariants.values(), self._record.keys
        return {keys[text] for invariant in invariants for text in invariant.fields if text in keys}

    def _states_to_rederive(self, blurred: set[str]) -> Iterator[tuple[int, Formula]]:
        """Of the machines in which the call takes no step, and whose states it may have changed all the same."""
        book, keys = self._setting.book, self._record.keys
        for machine in book.contract.machines:
            states = [state for state in machine.states if state in book.invariants]
            read = {keys.get(text) for state in states for text in book.invariants[state].fields}
            if machine not in self._arcs and not blurred.isdisjoint(read):
                followed = [state for state in states if state_field(machine, state) in self._layout.places]
                yield from ((self._layout.places[state_field(machine, s)], book.invariants[s]) for s in followed)


@dataclass(frozen=True, slots=True)
class _Change:
    """What one choice of steps does to any state, by place."""

    fixed: list[tuple[int, Evaluated]]
    assigned: list[tuple[int, Formula, bool]]
    """With whether it sees the assignments before it, as an `effect` does."""
    rederived: list[tuple[int, Formula]]


def arcs_of(record: CallRecord, book: RuleBook) -> list[Arc]:
    return [arc for arc in map(book.by_id.get, record.arcs) if isinstance(arc, Arc)]


def stores_only_data(actions: Sequence[Action]) -> bool:
    """An action that promises nothing, such as a bare precondition, says nothing either way."""
    promising = [action for action in actions if action.promised]
    return bool(promising) and all(action.only_stores_data for action in promising)


def all_active(machine: Machine, states: Sequence[State], layout: Layout, supposed: Supposed) -> Truth:
    truth: Truth = True
    for state in states:
        value = supposed[layout.places[state_field(machine, state)]]
        truth = both(truth, value if isinstance(value, bool) else NOT_FOLLOWED)
    return truth


def states_after(machine: Machine, arcs: Sequence[Arc], layout: Layout) -> Mapping[int, Evaluated]:
    """By place. A region that the arcs enter without naming one of its states is left open."""
    entered = [state for arc in arcs for state in arc.entered]
    after: dict[int, Evaluated] = {}
    for state in machine.states:
        place = layout.places[state_field(machine, state)]
        if state in entered or not compatible(state, entered):
            after[place] = state in entered
        elif not all(arc.spares(state) for arc in arcs):
            after[place] = NOT_FOLLOWED
    return after
