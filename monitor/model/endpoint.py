"""All that one contract says about one method and path, with everything decided that can be at load time."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

from monitor.language.expression import Expression, Resources, distinct
from monitor.language.nodes import Old, is_operator
from monitor.language.paths import PathTemplate
from monitor.model.calls import Expectation
from monitor.model.checks import Blame, Charge, Kind, Mode, Policy, merged
from monitor.model.contract import Contract
from monitor.model.machine import Carrier, Machine
from monitor.model.routing import Router
from monitor.model.rules import READ_METHODS, Clause, Route, Rule
from monitor.model.states import State, compatible
from monitor.model.steps import Arc, Step, Transition, probe_readings, unchanged

# A refusal lists the calls that are legal instead. Finding them must not cost the service much.
_MOST_NEIGHBOURS = 32


@dataclass(eq=False)
class Subject:
    """A kind of instance: a machine's, or the thing that the path of an operation names."""

    contract: Contract
    name: str
    key: tuple[str, ...]
    roots: tuple[PathTemplate, ...]
    machine: Machine | None = None
    endpoints: list["Endpoint"] = field(default_factory=list)

    @cached_property
    def has_records(self) -> bool:
        """Whether the monitor keeps clocks or memory for its instances."""
        if self.machine:
            return bool(self.machine.timed_states) or self.machine.remembers
        return any(endpoint.reads_clock for endpoint in self.endpoints)


@dataclass(eq=False)
class Part:
    """A machine's share of an endpoint. Without transitions, the call only happens to one of its instances."""

    subject: Subject
    machine: Machine
    transitions: list[Transition] = field(default_factory=list)

    @cached_property
    def arcs(self) -> tuple[Arc, ...]:
        return tuple(arc for transition in self.transitions for arc in transition.arcs)


@dataclass(eq=False)
class Endpoint:
    contract: Contract
    policy: Policy
    route: Route
    positions: dict[str, int] = field(default_factory=dict)
    """Each variable's position in the path. Rules may give one position different names."""
    parts: list[Part] = field(default_factory=list)
    operations: list[Rule] = field(default_factory=list)
    interfaces: list[Rule] = field(default_factory=list)
    subjects: list[Subject] = field(default_factory=list)
    draw: float = 0.0
    """Clauses whose `sample` is no more than this are left out."""
    _thinned: dict[float, "Endpoint"] = field(default_factory=dict)
    _charges: dict[tuple[Rule, Clause | None], Charge] = field(default_factory=dict)
    _plans: dict[Step, Resources] = field(default_factory=dict)

    @cached_property
    def name(self) -> str:
        names = {rule.name for rule in self.operations or self.rules or self.interfaces[:1]}
        return names.pop() if len(names) == 1 else str(self.route)

    @cached_property
    def transitions(self) -> list[Transition]:
        return [transition for part in self.parts for transition in part.transitions]

    @cached_property
    def rules(self) -> list[Rule]:
        return [*self.transitions, *self.operations]

    @cached_property
    def is_write(self) -> bool:
        return self.route.method not in READ_METHODS

    # Modes and requirements

    def charge(self, rule: Rule, clause: Clause | None = None) -> Charge:
        charge = self._charges.get((rule, clause))
        if charge is None:
            charge = self._charges[rule, clause] = charge_of(self.contract, self.policy, rule, clause)
        return charge

    def schema_charge(self, rule: Rule, on_request: bool) -> Charge:
        return self._schema_charges[rule][on_request]

    @cached_property
    def _schema_charges(self) -> dict[Rule, tuple[Charge, Charge]]:
        return {rule: (self.charge(rule), replace(self.charge(rule), on_request=True)) for rule in self.interfaces}

    def live(self, rule: Rule, clauses: tuple[Clause, ...]) -> list[Clause]:
        return [c for c in clauses if c.sample > self.draw and self.charge(rule, c).mode is not Mode.OFF]

    @cached_property
    def rates(self) -> list[float]:
        return sorted({clause.sample for rule in self.rules for clause in rule.ensures} - {1.0})

    def thinned(self, draw: float) -> "Endpoint":
        """Without the sampled clauses that this draw passes over, and so without their probes."""
        rate = max((rate for rate in self.rates if rate <= draw), default=0.0)
        if rate and rate not in self._thinned:
            self._thinned[rate] = replace(self, draw=rate, _plans={})
        return self._thinned.get(rate, self)

    @cached_property
    def expectations(self) -> list[Expectation]:
        return [rule.calls for rule in self.rules if rule.calls]

    @cached_property
    def linked(self) -> list[Part]:
        return [part for part in self.parts if part.machine.links]

    @cached_property
    def whole_charge(self) -> Charge:
        return merged(map(self.charge, self.rules or self.interfaces))

    @cached_property
    def checks(self) -> list[tuple[Kind, Charge]]:
        """Every verdict that this endpoint can reach."""
        checks = dict.fromkeys((kind, self.charge(rule, clause)) for kind, rule, clause in self._possible_checks())
        for rule in self.interfaces:
            assert rule.interface
            sides = {True: rule.interface.checks_request, False: bool(rule.interface.replies)}
            checks |= {
                (Kind.SCHEMA, self.schema_charge(rule, side)): None for side, checked in sides.items() if checked
            }
        return [(kind, charge) for kind, charge in checks if charge.mode is not Mode.OFF]

    def _possible_checks(self) -> Iterator[tuple[Kind, Rule, Clause | None]]:
        for rule in self.rules:
            gates: list[tuple[Kind, Clause | None]] = [(Kind.PRECONDITION, clause) for clause in rule.requires]
            gates += [(Kind.PRECONDITION, None)] if isinstance(rule, Transition) else []
            gates += [(Kind.ACTOR, None)] if any(other.actors for other in self.rules) else []
            for kind, clause in gates:
                yield from ((kind, rule, clause), (Kind.UNGUARDED, rule, clause))
            yield from ((Kind.REFUSAL, rule, c) for c in (None, *(c for c in rule.requires if c.otherwise)))
            yield from ((Kind.POSTCONDITION, rule, clause) for clause in (None, *rule.ensures))
            if rule.calls:
                yield Kind.PARTNER, rule, None
            if rule.latency is not None:
                yield Kind.LATENCY, rule, None
            if self.is_write:
                yield Kind.SIDE_EFFECT, rule, None
                for part in self.parts:
                    yield from ((Kind.INVARIANT, rule, clause) for clause in (None, *part.machine.always))

    @cached_property
    def mode(self) -> Mode:
        return max((charge.mode for _, charge in self.checks), default=Mode.OFF)

    @cached_property
    def gates(self) -> bool:
        """Whether an illegal call may be refused."""
        return any(c.blame(kind) is Blame.CLIENT and c.enforces(kind) for kind, c in self.checks)

    @cached_property
    def takes_turns(self) -> bool:
        return self.is_write and any(kind is not Kind.SCHEMA and c.mode >= Mode.BLOCK for kind, c in self.checks)

    @cached_property
    def reentrant(self) -> bool:
        return any(transition.reentrant for transition in self.transitions)

    @cached_property
    def within(self) -> float:
        return max((rule.within for rule in self.rules), default=0.0)

    # What the checks read

    @cached_property
    def bind(self) -> dict[str, Expression]:
        return {name: expression for rule in self.rules for name, expression in rule.bind.items()}

    @cached_property
    def carried(self) -> dict[str, tuple[Carrier, bool]]:
        """The keys that a header or cookie gives, and whether it is the reply's, as for a login."""
        parts = (part for part in self.parts if part.machine.carrier)
        return {
            p.machine.key[0]: (p.machine.carrier, not any(a.sources for a in p.arcs))
            for p in parts
            if p.machine.carrier
        }

    @cached_property
    def known_before(self) -> frozenset[str]:
        """The variables that have a value before the reply."""
        early = (name for name, (_, from_reply) in self.carried.items() if not from_reply)
        return frozenset([*self.positions, *early, *(name for name, e in self.bind.items() if not e.reads("response"))])

    @cached_property
    def located(self) -> frozenset[str]:
        """The variables that only the reply's `Location` can give."""
        needed = {name for resource in self.watched for name in resource.template.variables}
        needed.update(*(e.variables for e in self.all_promises), *(subject.key for subject in self.subjects))
        return frozenset(needed - self.positions.keys() - self.bind.keys() - self.carried.keys())

    @cached_property
    def locator(self) -> Router[PathTemplate]:
        """Matches a `Location` to the resources that would give those variables."""
        router: Router[PathTemplate] = Router()
        templates = dict.fromkeys(resource.template for resource in self.contract.resources.values())
        roots = (root for subject in self.subjects for root in subject.roots)
        for template in (*templates, *roots):
            if not self.located.isdisjoint(template.variables):
                router.add(template, template)
        return router

    @cached_property
    def binds_late(self) -> bool:
        return bool(self.located or (self.bind.keys() | self.carried.keys()) - self.known_before)

    @cached_property
    def conditions(self) -> list[Expression]:
        """Evaluated before the call."""
        guards = [clause for part in self.parts for arc in part.arcs for clause in arc.guards]
        return [c.expression for c in guards + [c for op in self.operations for c in self.live(op, op.requires)]]

    @cached_property
    def promises(self) -> list[Expression]:
        """Evaluated after the call, whatever the step."""
        clauses = [clause for op in self.operations for clause in self.live(op, op.ensures)]
        if self.is_write:
            always = (self.live(rule, part.machine.always) for part in self.parts for rule in self.rules)
            clauses += dict.fromkeys(clause for group in always for clause in group)
        return [clause.expression for clause in clauses]

    @cached_property
    def all_promises(self) -> list[Expression]:
        arcs = [arc for part in self.parts for arc in part.arcs]
        return self.promises + [c.expression for arc in arcs for c in self.live(arc.transition, arc.ensures)]

    @cached_property
    def givens(self) -> frozenset[str]:
        effects = (expression for transition in self.transitions for expression in transition.effects.values())
        expressions = [*self.conditions, *self.all_promises, *self.bind.values(), *effects]
        expressions += (expression for calls in self.expectations for expression in calls.expressions)
        bodies = ["request.body" for rule in self.interfaces if rule.interface and rule.interface.reads_request_body]
        return frozenset([*bodies, *(name for expression in expressions for name in expression.givens)])

    @cached_property
    def reads_clock(self) -> bool:
        return any(clause.expression.reads("clock") for op in self.operations for clause in op.clauses)

    @cached_property
    def keeps_records(self) -> bool:
        return (self.is_write or self.reads_clock or bool(self.parts)) and any(s.has_records for s in self.subjects)

    @cached_property
    def needs_caller(self) -> bool:
        return (
            bool(self.linked)
            or any(rule.actors for rule in self.rules)
            or not self.givens.isdisjoint(("actor", "claims"))
        )

    @cached_property
    def steady(self) -> list[Expression]:
        """A promise `x == old(x) + n` takes it that only calls change x, so a refused call must leave x alone."""
        equations = (n for e in self.all_promises for n in e.node.walk() if is_operator(n, "=="))
        facts = dict.fromkeys(fact for n in equations for fact in probe_readings(n) if isinstance(fact, Old))
        expressions = (Expression(unchanged(fact)) for fact in facts)
        return [expression for expression in expressions if not expression.reads("response")]

    # Probe plans

    @cached_property
    def before(self) -> Resources:
        arcs = [arc for part in self.parts for arc in part.arcs]
        groups = [state.resources for arc in arcs for state in arc.sources + arc.kept]
        groups += [s.since.resources for arc in arcs if arc.reads_clock for s in arc.sources if s.since]
        groups += [expression.resources for expression in self.conditions]
        groups += [expression.resources for calls in self.expectations for expression in calls.expressions]
        groups += [expression.old_resources for expression in self.all_promises]
        return distinct(groups)

    @cached_property
    def after_any_step(self) -> Resources:
        return distinct(expression.resources for expression in self.promises)

    def after(self, part: Part, step: Step) -> Resources:
        plan = self._plans.get(step)
        if plan is None:
            ensures = (c.expression.resources for arc in step.arcs for c in self.live(arc.transition, arc.ensures))
            timed = [state for state in part.machine.timed_states if compatible(state, step.entered)]
            plan = self._plans[step] = distinct([step.state_resources, *ensures, _clock_resources(timed)])
        return plan

    @cached_property
    def after_refusal(self) -> Resources:
        groups = [self.before, *(c.expression.resources for part in self.parts for c in part.machine.always)]
        groups += [_clock_resources(list(part.machine.timed_states)) for part in self.parts if part.arcs]
        # A refused creation may have found its name taken.
        groups += [s.resources for part in self.parts for arc in part.arcs if not arc.sources for s in arc.targets]
        return distinct(groups)

    @cached_property
    def after_at_most(self) -> Resources:
        plans = (self.after(part, Step((arc,))) for part in self.parts for arc in part.arcs)
        return distinct([*plans, self.after_any_step])

    @cached_property
    def whole(self) -> Resources:
        """The rest of the state, fetched only to confirm and describe a violation."""
        return distinct(part.machine.resources for part in self.parts)

    @cached_property
    def neighbours(self) -> list["Endpoint"]:
        """The writes to the same instance."""
        others = (o for s in self.subjects for o in s.endpoints if o.is_write and o.positions.keys() >= set(s.key))
        reachable = (other for other in others if self.known_before.issuperset(other.route.template.variables))
        return list(dict.fromkeys(islice(reachable, _MOST_NEIGHBOURS)))

    @cached_property
    def watched(self) -> Resources:
        """Every resource on which a verdict may rest."""
        return distinct([self.before, self.after_at_most, self.whole])

    @cached_property
    def watched_bodies(self) -> frozenset[object]:
        states = [state.invariant for part in self.parts for state in part.machine.states]
        return frozenset(r for expression in self.conditions + self.all_promises + states for r in expression.bodies)

    @cached_property
    def changes(self) -> Resources:
        """Resources that the call is promised to change, wherever they are."""
        return distinct((r for r in e.resources if r in e.old_resources) for e in self.all_promises)


def charge_of(contract: Contract, policy: Policy, rule: Rule, clause: Clause | None = None) -> Charge:
    requirements = (clause.requirements if clause else ()) or rule.requirements or (rule.name,)
    return Charge(requirements, policy.mode(clause.mode if clause else None, rule.mode, contract.mode))


def time_checks(subject: Subject, policy: Policy) -> dict[Transition, Charge]:
    """The transitions whose time limits are judged apart from any call."""
    transitions = subject.machine.transitions if subject.machine else []
    limited = (t for t in transitions if t.deadline is not None or (t.route is None and t.after))
    charges = {transition: charge_of(subject.contract, policy, transition) for transition in limited}
    return {transition: charge for transition, charge in charges.items() if charge.mode is not Mode.OFF}


def _clock_resources(states: list[State]) -> Resources:
    return distinct([*(state.resources for state in states), *(s.since.resources for s in states if s.since)])
