"""What the search can follow of each rule: its conditions, and the fields that it gives a value by an equation."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from monitor.language.evaluator import Evaluate, Test, compile_test, compile_value
from monitor.language.expression import Expression, lookups
from monitor.language.nodes import (
    FALSE,
    TRUE,
    InState,
    Local,
    Loop,
    Member,
    Memory,
    Node,
    Old,
    Probe,
    conjuncts,
    is_operator,
)
from monitor.language.printer import show
from monitor.model import conditions
from monitor.model.checks import Mode
from monitor.model.clauses import attribution_of
from monitor.model.derivation import Derived
from monitor.model.machine import Machine
from monitor.model.rules import Clause, Rule
from monitor.model.states import State
from monitor.model.steps import Arc

StateNames = Mapping[tuple[Node, ...], str]
"""By the arguments of its `in_state`, the name under which a state counts as a field that is true or false."""


def state_field(machine: Machine, state: State) -> str:
    return "@" + machine.slot(state)


def is_field(node: Node) -> bool:
    """Whether it only fetches a value of the instance, such as `order.total` or a variable in `memory`."""
    return list(lookups(node)) == [node] and isinstance(root_of(node), Probe | Memory)


def root_of(lookup: Node) -> Node:
    while isinstance(lookup, Member):
        lookup = lookup.args[0]
    return lookup


class Formula:
    """An expression in which each value that it fetches is a name, so that it can be tried on a supposed state.

    It is about one moment, that before the call, so `old(x)` and `x` are the same to it.
    """

    def __init__(self, node: Node, states: StateNames) -> None:
        self.text = show(node)
        self.fields: dict[str, Node] = {}
        self.states: set[str] = set()
        self.givens: dict[str, Node] = {}
        """The parts of the exchange."""
        self.has_loop = any(isinstance(part, Loop) for part in node.walk())
        self._node = self._with_names(node, states)

    def _with_names(self, node: Node, states: StateNames) -> Node:
        if isinstance(node, Old):
            return self._with_names(node.args[0], states)
        if isinstance(node, InState) and node.args in states:
            self.states.add(states[node.args])
            return Local(states[node.args])
        if list(lookups(node)) != [node] or isinstance(root_of(node), Old):
            return node.mapped(lambda arg: self._with_names(arg, states))
        (self.fields if is_field(node) else self.givens)[show(node)] = node
        return Local(show(node))

    def adds_to(self, name: str) -> bool:
        """Whether it is that field, plus or minus something that is the same in every state."""
        node = self._node
        is_sum = is_operator(node, "+", "-") and node.args[0] == Local(name) and Local(name) not in node.args[1].walk()
        return is_sum and self.fields.keys() == {name} and not self.states

    @cached_property
    def test(self) -> Test:
        return compile_test(self._node)

    @cached_property
    def evaluate(self) -> Evaluate:
        return compile_value(self._node)


@dataclass(frozen=True, eq=False)
class Assignment:
    """A field, by the text that fetches it, and its value after the call."""

    target: str
    value: Formula

    @property
    def is_relative(self) -> bool:
        return self.target in self.value.fields

    @property
    def is_addition(self) -> bool:
        return self.value.adds_to(self.target)


@dataclass(eq=False)
class Action:
    """What an operation, or one arc of a transition, asks of the state and does to it."""

    rule: Rule
    conditions: list[Formula] = field(default_factory=list)
    assignments: list[Assignment] = field(default_factory=list)
    promised: dict[str, Node] = field(default_factory=dict)
    """Every field that it says something of, with or without an equation."""
    only_stores_data: bool = False
    """Each promise sets a field from the request or from its old value. Such a call is taken to leave others alone."""

    def formulas(self) -> Iterator[Formula]:
        yield from self.conditions
        yield from (assignment.value for assignment in self.assignments)


class RuleBook:
    """The actions of one contract, under ids that are the same in each replica."""

    def __init__(self, derived: Derived) -> None:
        self.contract = derived.contract
        self._policy = derived.policy
        self._actions: dict[Rule | Arc, Action] = {}
        self.ids: dict[Rule | Arc, str] = {}
        self.machine_of: dict[Arc, Machine] = {}
        for number, rule in enumerate(self.contract.rules()):
            self.ids[rule] = f"{number} {rule.name}"
        self._states: dict[tuple[Node, ...], str] = {}
        for machine in self.contract.machines:
            self._add_machine(machine)
        self.by_id = {id_: each for each, id_ in self.ids.items()}

    def _add_machine(self, machine: Machine) -> None:
        for transition in machine.transitions:
            for number, arc in enumerate(transition.arcs):
                self.ids[arc], self.machine_of[arc] = f"{self.ids[transition]} {number}", machine
        self._states |= {state.node.args: state_field(machine, state) for state in machine.states}

    @cached_property
    def invariants(self) -> dict[State, Formula]:
        """Of the states that probes can see, in terms of fields alone."""
        states = (state for machine in self.contract.machines if not machine.remembers for state in machine.states)
        return {state: Formula(state.node, {}) for state in states}

    def action_of(self, source: Rule | Arc) -> Action:
        if source not in self._actions:
            self._actions[source] = self._of_arc(source) if isinstance(source, Arc) else self._of_operation(source)
        return self._actions[source]

    def _of_operation(self, rule: Rule) -> Action:
        action = Action(rule, [Formula(node, self._states) for node in self._live(rule, rule.requires)])
        self._add_promises(action, self._live(rule, rule.ensures))
        action.only_stores_data &= rule.route is not None and rule.route.method != "DELETE"
        return action

    def _of_arc(self, arc: Arc) -> Action:
        machine, transition = self.machine_of[arc], arc.transition
        action = Action(transition, [Formula(guard.expression.node, self._states) for guard in arc.guards])
        if arc.after:
            action.conditions.append(Formula(conditions.waited(arc), self._states))
        self._add_promises(action, self._live(transition, arc.ensures))
        if arc.left or not arc.sources:
            action.only_stores_data = False
            self._add_fields_of_targets(action, arc)
        initial = {} if arc.sources else machine.memory
        for name, expression in [*initial.items(), *({} if arc.repeat else transition.effects).items()]:
            action.promised[name] = Memory(machine.slot(name), name)
            action.assignments.append(Assignment(name, Formula(expression.node, self._states)))
        return action

    def _live(self, rule: Rule, clauses: Iterable[Clause]) -> list[Node]:
        live = (
            each for each in clauses if attribution_of(self.contract, self._policy, rule, each).mode is not Mode.OFF
        )
        return [part for clause in live for part in conjuncts(clause.expression.node)]

    def _add_promises(self, action: Action, promises: list[Node]) -> None:
        stores_data = []
        for promise in promises:
            present = _present_fields(promise)
            if not present:
                if not Expression(promise).reads("response", "calls"):  # such as `request.body.v == old(page.v)`
                    action.conditions.append(Formula(promise, self._states))
            elif not any(isinstance(root_of(each), Memory) for each in present):  # only `effect` changes memory
                action.promised |= {show(each): each for each in present}
                assignment = self._assignment(promise)
                action.assignments += filter(None, [assignment])
                stores_data.append(assignment is not None and bool(assignment.value.fields or assignment.value.givens))
        action.only_stores_data = bool(stores_data) and all(stores_data)

    def _add_fields_of_targets(self, action: Action, arc: Arc) -> None:
        """In a state whose invariant is `order.status == "paid"`, that field is known."""
        for state in arc.entered:
            for fact in conjuncts(state.invariant.node):
                assignment = None if state.remembered else self._assignment(fact)
                if assignment and not (assignment.value.fields or assignment.value.givens):
                    action.promised |= {show(each): each for each in _present_fields(fact)}
                    action.assignments.append(assignment)

    def _assignment(self, promise: Node) -> Assignment | None:
        for target, value in _equations(promise):
            if not is_field(target) or _present_fields(value):
                continue
            assignment = Assignment(show(target), Formula(value, self._states))
            # A reply may have been read after a later write. But what it says of the call's own amount holds.
            if assignment.is_relative or not Expression(value).reads("response"):
                return assignment
        return None


def _equations(promise: Node) -> list[tuple[Node, Node]]:
    if is_operator(promise, "=="):
        left, right = promise.args
        return [(left, right), (right, left)]
    return [(promise.args[0], FALSE)] if is_operator(promise, "not") else [(promise, TRUE)]


def _present_fields(node: Node) -> list[Node]:
    """Those that it reads after the call. One in a loop has no name, so the whole probe stands for it."""
    if isinstance(node, Old):
        return []
    if is_field(node) or isinstance(node, Probe):
        return [node]
    return [each for arg in node.args for each in _present_fields(arg)]
