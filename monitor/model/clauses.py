"""The clauses that are in force at one endpoint, given the modes and `sample`."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

from monitor.language.expression import Expression
from monitor.language.nodes import Node, Old, conjuncts, is_operator
from monitor.model.calls import Expectation
from monitor.model.checks import Attribution, Mode, Policy
from monitor.model.contract import Contract
from monitor.model.entities import EntityType, MachineBinding
from monitor.model.lookups import probe_lookups, unchanged
from monitor.model.rules import Clause, Rule
from monitor.model.settling import Parts, parts_to_try, without
from monitor.model.steps import Arc, Transition


@dataclass(eq=False)
class EndpointClauses:
    """The expressions that the checks of one endpoint evaluate, and what each is counted against."""

    contract: Contract
    policy: Policy
    machine_bindings: list[MachineBinding]
    operations: list[Rule]
    is_write: bool
    sample_cutoff: float
    """Clauses whose `sample` is no more than this are left out."""
    settled: Parts = frozenset()
    """Left out of the conditions below, which then say what needs a probe. Checks read the whole clauses."""
    _attributions: dict[tuple[Rule, Clause | None], Attribution] = field(default_factory=dict)
    _live: dict[tuple[Rule, tuple[Clause, ...]], list[Clause]] = field(default_factory=dict)

    @cached_property
    def rules(self) -> list[Rule]:
        transitions = [transition for binding in self.machine_bindings for transition in binding.transitions]
        return [*transitions, *self.operations]

    @cached_property
    def arcs(self) -> list[Arc]:
        return [arc for binding in self.machine_bindings for arc in binding.arcs]

    def attribution(self, rule: Rule, clause: Clause | None = None) -> Attribution:
        found = self._attributions.get((rule, clause))
        if found is None:
            found = self._attributions[rule, clause] = attribution_of(self.contract, self.policy, rule, clause)
        return found

    def live(self, rule: Rule, clauses: tuple[Clause, ...]) -> list[Clause]:
        """Those of the clauses that are neither switched off nor sampled out."""
        if (rule, clauses) not in self._live:
            sampled = [clause for clause in clauses if clause.sample > self.sample_cutoff]
            self._live[rule, clauses] = [each for each in sampled if self.attribution(rule, each).mode is not Mode.OFF]
        return self._live[rule, clauses]

    @cached_property
    def sampled_out_requirements(self) -> frozenset[str]:
        """Those of the clauses that `sample` leaves out here."""
        left_out = ((rule, each) for rule in self.rules for each in rule.ensures if each.sample <= self.sample_cutoff)
        return frozenset(name for rule, each in left_out for name in self.attribution(rule, each).requirements)

    @cached_property
    def preconditions(self) -> list[Expression]:
        clauses = [guard for arc in self.arcs for guard in arc.guards]
        for operation in self.operations:
            clauses += self.live(operation, operation.requires)
        return without(self.settled, [clause.expression for clause in clauses])

    @cached_property
    def common_postconditions(self) -> list[Expression]:
        """Those that apply whichever transition fires: the operations' `ensures`, and `always` after a write."""
        clauses = []
        for operation in self.operations:
            clauses += self.live(operation, operation.ensures)
        if self.is_write:
            clauses += self._invariants()
        return without(self.settled, [clause.expression for clause in clauses])

    def _invariants(self) -> list[Clause]:
        clauses = []
        for binding in self.machine_bindings:
            for rule in self.rules:
                clauses += self.live(rule, binding.machine.always)
        return list(dict.fromkeys(clauses))

    def postconditions_of(self, arc: Arc) -> list[Expression]:
        return without(self.settled, [clause.expression for clause in self.live(arc.transition, arc.ensures)])

    @cached_property
    def postconditions(self) -> list[Expression]:
        of_arcs = [expression for arc in self.arcs for expression in self.postconditions_of(arc)]
        return self.common_postconditions + of_arcs

    @cached_property
    def may_be_settled(self) -> list[Expression]:
        return parts_to_try(self.preconditions + self.postconditions)

    @cached_property
    def promises(self) -> list[Expression]:
        """Those of them that the rules ensure, without the machines' `always`."""
        return [clause.expression for rule in self.rules for clause in self.live(rule, rule.ensures)]

    @cached_property
    def expectations(self) -> list[Expectation]:
        """The calls to partners that the rules expect."""
        return [rule.calls for rule in self.rules if rule.calls]

    @cached_property
    def partner_conditions(self) -> list[Expression]:
        return [expression for expectation in self.expectations for expression in expectation.expressions]

    @cached_property
    def frame_conditions(self) -> list[Expression]:
        """What a refused call must leave as it was.

        `balance == old(balance) - amount` assumes that only calls change the balance.
        So after a refusal, `balance == old(balance)` must hold.
        """
        return _unchanged(lookup for lookup in self._equated_lookups() if isinstance(lookup, Old))

    @cached_property
    def effects(self) -> list[Expression]:
        """The parts of `ensures` that a refused call must not make true, such as `order.status == "canceled"`.

        Those that read `old()` have their frame conditions. A transition to another state shows in that state.
        """
        moving = {arc.transition for arc in self.arcs if arc.left or not arc.sources}
        clauses = [clause for rule in self.rules if rule not in moving for clause in self.live(rule, rule.ensures)]
        parts = dict.fromkeys(part for clause in clauses for part in conjuncts(clause.expression.node))
        parts = {part: None for part in parts if part not in self.settled}
        return list(filter(_needs_only_request_and_state, map(Expression, parts))) if self.is_write else []

    @cached_property
    def repeat_conditions(self) -> list[Expression]:
        """What a repeat must leave as it was: also a value that the first call set, whoever has changed it since."""
        return _unchanged(self._equated_lookups())

    def _equated_lookups(self) -> list[Node]:
        nodes = (node for expression in self.postconditions for node in expression.node.walk())
        return [lookup for node in nodes if is_operator(node, "==") for lookup in probe_lookups(node)]

    @cached_property
    def steady_conditions(self) -> list[Expression]:
        """`x == old(x)` for each value that the rules read. Once one is false, the call has begun to show."""
        expressions = self.preconditions + self.postconditions
        return _unchanged(lookup for expression in expressions for lookup in probe_lookups(expression.node))


def _needs_only_request_and_state(expression: Expression) -> bool:
    reads_more = (
        expression.old_resources or expression.remembers or expression.reads("response", "now", "clock", "calls")
    )
    return bool(expression.resources) and not reads_more


def _unchanged(lookups: Iterable[Node]) -> list[Expression]:
    conditions = map(Expression, dict.fromkeys(map(unchanged, lookups)))
    return [condition for condition in conditions if not condition.reads("response")]


def attribution_of(contract: Contract, policy: Policy, rule: Rule, clause: Clause | None = None) -> Attribution:
    """The nearest `requirement` and `mode` win: the clause's, then the rule's."""
    of_clause = clause.requirements if clause else ()
    mode = policy.mode(clause.mode if clause else None, rule.mode, contract.mode)
    return Attribution(of_clause or rule.requirements or (rule.name,), Mode.OFF if rule.only_touches else mode)


def time_checks(entity: EntityType, policy: Policy) -> dict[Transition, Attribution]:
    """The transitions whose time limits are judged apart from any call."""
    if entity.machine is None:
        return {}
    checks = {}
    for transition in entity.machine.transitions:
        is_limited = transition.deadline is not None or (transition.route is None and transition.after)
        attribution = attribution_of(entity.contract, policy, transition)
        if is_limited and attribution.mode is not Mode.OFF:
            checks[transition] = attribution
    return checks
