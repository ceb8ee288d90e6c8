"""All that one contract says about one kind of request, with everything decided that can be at load time."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

from monitor.language.expression import Expression
from monitor.model.access import AccessPlan
from monitor.model.checks import Attribution, Blame, Kind, Mode, Policy, merged
from monitor.model.clauses import EndpointClauses
from monitor.model.contract import Contract
from monitor.model.entities import EntityType, MachineBinding
from monitor.model.first_round import FirstRound
from monitor.model.machine import Machine
from monitor.model.probe_plan import ProbePlan
from monitor.model.rules import READ_METHODS, Clause, Route, Rule, Selector
from monitor.model.settling import Parts
from monitor.model.steps import Transition
from monitor.model.variables import VariableSources

# A rejection lists the calls that are legal instead. Finding them must not cost the service much.
MAX_NEIGHBOURS = 32
# Clients choose which fields they send, so the combinations must be bounded.
MAX_TWINS = 64


@dataclass(eq=False)
class Endpoint:
    """The rules that apply to the same requests, and the checks that follow from them.

    One method and path can have several endpoints: one for each query in a route, and one for each `when`.
    """

    contract: Contract
    policy: Policy
    route: Route
    endpoints_by_entity: Mapping[EntityType, list["Endpoint"]]
    """Of the whole contract."""
    when: Expression | None = None
    """If it has one, it also holds the rules of the same route that have none."""
    positions: dict[str, int] = field(default_factory=dict)
    """Each variable's position in the path. Rules may give one position different names."""
    machine_bindings: list[MachineBinding] = field(default_factory=list)
    operations: list[Rule] = field(default_factory=list)
    interfaces: list[Rule] = field(default_factory=list)
    entities: list[EntityType] = field(default_factory=list)
    sample_cutoff: float = 0.0
    _sampled: dict[float, "Endpoint"] = field(default_factory=dict, init=False)
    settled: Parts = frozenset()
    _without: dict[Parts, "Endpoint"] = field(default_factory=dict, init=False)

    @cached_property
    def name(self) -> str:
        operations = [rule for rule in self.operations if self._is_own(rule)]
        transitions = [rule for rule in self.transitions if self._is_own(rule)]
        names = {rule.name for rule in operations or transitions or self.interfaces[:1]}
        return names.pop() if len(names) == 1 else str(self.route)

    @cached_property
    def label(self) -> tuple[str, str]:
        """The same after a reload."""
        return self.contract.name, self.name

    def _is_own(self, rule: Rule) -> bool:
        return str(rule.when) == str(self.when)

    @cached_property
    def selector(self) -> Selector:
        return self.route.selector

    @cached_property
    def rank(self) -> tuple[int, int]:
        """Of the endpoints that a request fits, those with more of its query win."""
        return len(self.selector), sum(literal is not None for _, literal in self.selector)

    @cached_property
    def is_conditional(self) -> bool:
        """Whether it takes more than the method and path to tell that it applies."""
        return self.when is not None or bool(self.selector)

    @cached_property
    def machines(self) -> list[Machine]:
        return [binding.machine for binding in self.machine_bindings]

    @cached_property
    def transitions(self) -> list[Transition]:
        return [transition for binding in self.machine_bindings for transition in binding.transitions]

    @cached_property
    def rules(self) -> list[Rule]:
        return self.clauses.rules

    @cached_property
    def has_internal_transitions(self) -> bool:
        return any(machine.internal_transitions for machine in self.machines)

    @cached_property
    def is_write(self) -> bool:
        return self.route.method not in READ_METHODS

    @cached_property
    def clauses(self) -> EndpointClauses:
        return EndpointClauses(
            self.contract,
            self.policy,
            self.machine_bindings,
            self.operations,
            self.is_write,
            self.sample_cutoff,
            self.settled,
        )

    @cached_property
    def probes(self) -> ProbePlan:
        return ProbePlan(self.clauses)

    @cached_property
    def variables(self) -> VariableSources:
        return VariableSources(self.positions, self.clauses, self.probes, self.entities)

    @cached_property
    def access(self) -> AccessPlan:
        return AccessPlan(self)

    @cached_property
    def first_round(self) -> FirstRound:
        return FirstRound(self)

    @cached_property
    def neighbours(self) -> list["Endpoint"]:
        """The writes to the same instance whose paths can be written out before the reply."""
        return list(dict.fromkeys(islice(self._writes_to_same_instance(), MAX_NEIGHBOURS)))

    def _writes_to_same_instance(self) -> Iterator["Endpoint"]:
        for entity in self.entities:
            for other in self.endpoints_by_entity[entity]:
                names_instance = {*other.positions, *other.route.template.variables} >= set(entity.key)
                is_addressable = self.variables.known_before.issuperset(other.route.template.variables)
                if other.is_write and names_instance and is_addressable:
                    yield other

    # Sampling

    @cached_property
    def sample_rates(self) -> list[float]:
        return sorted({clause.sample for rule in self.rules for clause in rule.ensures} - {1.0})

    def sampled(self, draw: float) -> "Endpoint":
        """This endpoint without the clauses whose `sample` is at most a random draw, and so without their probes."""
        cutoff = max((rate for rate in self.sample_rates if rate <= draw), default=0.0)
        if not cutoff:
            return self
        if cutoff not in self._sampled:
            self._sampled[cutoff] = replace(self, sample_cutoff=cutoff)
        return self._sampled[cutoff]

    def without(self, settled: Parts) -> "Endpoint":
        """A twin whose plans leave out the probes that only these parts need. It serves for nothing else."""
        if settled and settled not in self._without and len(self._without) < MAX_TWINS:
            self._without[settled] = replace(self, settled=settled)
        return self._without.get(settled, self)

    # The checks, and what they are counted against

    def attribution(self, rule: Rule, clause: Clause | None = None) -> Attribution:
        return self.clauses.attribution(rule, clause)

    @cached_property
    def whole_attribution(self) -> Attribution:
        """For a finding that belongs to no one rule."""
        return merged(map(self.attribution, self.rules or self.interfaces))

    @cached_property
    def request_schema_attributions(self) -> dict[Rule, Attribution]:
        return {rule: replace(self.attribution(rule), on_request=True) for rule in self.interfaces}

    @cached_property
    def checks(self) -> list[tuple[Kind, Attribution]]:
        """Every verdict that this endpoint can reach."""
        checks = []
        for rule in self.rules:
            for kind, clause in (*self._checks_of_call(rule), *self._checks_of_outcome(rule)):
                checks.append((kind, self.attribution(rule, clause)))
        for rule in self.interfaces:
            checks += [(Kind.SCHEMA, attribution) for attribution in self._schema_checks(rule)]
        return [(kind, attribution) for kind, attribution in dict.fromkeys(checks) if attribution.mode is not Mode.OFF]

    def _checks_of_call(self, rule: Rule) -> Iterator[tuple[Kind, Clause | None]]:
        """Whatever the client can get wrong, the service can wrongly accept."""
        of_client: list[tuple[Kind, Clause | None]] = [(Kind.PRECONDITION, clause) for clause in rule.requires]
        if isinstance(rule, Transition):
            of_client.append((Kind.PRECONDITION, None))
        if any(other.actors for other in self.rules):
            of_client.append((Kind.ACTOR, None))
        for kind, clause in of_client:
            yield kind, clause
            yield Kind.UNGUARDED, clause

    def _checks_of_outcome(self, rule: Rule) -> Iterator[tuple[Kind, Clause | None]]:
        yield Kind.REFUSAL, None
        yield from ((Kind.REFUSAL, clause) for clause in rule.requires if clause.otherwise)
        yield from ((Kind.POSTCONDITION, clause) for clause in (None, *rule.ensures))
        if rule.calls:
            yield Kind.PARTNER, None
        if rule.latency is not None:
            yield Kind.LATENCY, None
        if self.is_write:
            yield Kind.SIDE_EFFECT, None
            if self.access.can_race:
                yield Kind.RACE, None
            for machine in self.machines:
                yield from ((Kind.INVARIANT, clause) for clause in (None, *machine.always))

    def _schema_checks(self, rule: Rule) -> Iterator[Attribution]:
        assert rule.interface
        if rule.interface.checks_request:
            yield self.request_schema_attributions[rule]
        if rule.interface.replies:
            yield self.attribution(rule)

    # How the proxy treats a call

    @cached_property
    def mode(self) -> Mode:
        return max((attribution.mode for _, attribution in self.checks), default=Mode.OFF)

    @cached_property
    def may_reject(self) -> bool:
        """Whether the monitor keeps an illegal call from the service."""
        return any(each.blame(kind) is Blame.CLIENT and each.enforces(kind) for kind, each in self.checks)

    @cached_property
    def guards_state(self) -> bool:
        """Whether more than a schema can keep a call from the service."""
        return any(kind is not Kind.SCHEMA and each.mode >= Mode.BLOCK for kind, each in self.checks)

    @cached_property
    def takes_lock(self) -> bool:
        """Whether writes to one instance must run one at a time."""
        return self.is_write and self.guards_state

    @cached_property
    def limits_latency(self) -> bool:
        return any(rule.latency is not None for rule in self.rules)

    @cached_property
    def reentrant(self) -> bool:
        return any(rule.reentrant for rule in self.rules)

    @cached_property
    def within(self) -> float:
        return max((rule.within for rule in self.rules), default=0.0)

    @cached_property
    def asks_of_state(self) -> bool:
        """Whether the call is legal only in some states."""
        if any(arc.sources and not arc.transition.from_any for arc in self.clauses.arcs):
            return True
        return any(each.resources or each.remembers or each.reads("clock") for each in self.clauses.preconditions)

    # What the checks need

    @cached_property
    def success_conditions(self) -> dict[Rule, Expression]:
        """The `succeeds` of each rule to which one applies."""
        return {rule: condition for rule in self.rules if (condition := rule.succeeds or self.contract.succeeds)}

    @cached_property
    def idempotency_key(self) -> Expression | None:
        if not (self.is_write and self.rules):
            return None
        own = (rule.idempotency_key for rule in self.rules if rule.idempotency_key)
        return next(own, self.contract.idempotency_key)

    def allowed_refusals(self, rules: Iterable[Rule]) -> frozenset[int]:
        return self.contract.may_refuse.union(*(rule.may_refuse for rule in rules))

    @cached_property
    def linked(self) -> list[MachineBinding]:
        """The machines whose replies must link to the calls that are legal next."""
        return [binding for binding in self.machine_bindings if binding.machine.links]

    @cached_property
    def givens(self) -> frozenset[str]:
        """The parts of the exchange that some check reads, such as `request.body`."""
        clauses = self.clauses
        expressions = [*clauses.preconditions, *clauses.postconditions, *clauses.partner_conditions]
        expressions += self.variables.bound.values()
        expressions += self.success_conditions.values()
        expressions += filter(None, [self.idempotency_key])
        for transition in self.transitions:
            expressions += transition.effects.values()
        names = {name for expression in expressions for name in expression.givens}
        if any(rule.interface and rule.interface.reads_request_body for rule in self.interfaces):
            names.add("request.body")
        return frozenset(names)

    @cached_property
    def reads_clock(self) -> bool:
        """Whether an operation reads `clock`. A transition's arcs say so for themselves."""
        return any(clause.expression.reads("clock") for rule in self.operations for clause in rule.clauses)

    @cached_property
    def recorded_entities(self) -> list[EntityType]:
        """Those whose record a call reads and updates."""
        if not (self.is_write or self.reads_clock or self.machine_bindings):
            return []
        return [entity for entity in self.entities if entity.has_records and self._follows(entity)]

    def _follows(self, entity: EntityType) -> bool:
        """To a machine that has no transition here, a write is just an unchecked write."""
        if entity.machine is None:
            return True
        return bool(self.binding_of(entity).arcs) or (entity.machine.remembers and not self.is_write)

    def binding_of(self, entity: EntityType) -> MachineBinding:
        return next(binding for binding in self.machine_bindings if binding.entity is entity)

    @cached_property
    def needs_caller(self) -> bool:
        names_actors = any(rule.actors for rule in self.rules)
        if names_actors or self.linked or self.contract.scope_needs_caller:
            return True
        return not self.givens.isdisjoint(("actor", "claims"))
