"""The last load-time pass: every variable that a check needs must have a value in time."""

from monitor.language.errors import suggest
from monitor.language.expression import Expression
from monitor.language.nodes import Old
from monitor.model.checks import Mode, Policy
from monitor.model.contract import Contract
from monitor.model.derivation import derive
from monitor.model.diagnostics import Diagnostics, Place
from monitor.model.endpoint import Endpoint
from monitor.model.entities import MachineBinding
from monitor.model.rules import Rule
from monitor.model.steps import Transition


def validate(contract: Contract, diagnostics: Diagnostics) -> None:
    derived = derive(contract, Policy(Mode.FLAG), diagnostics)
    locatable = {name for resource in contract.resources.values() for name in resource.template.variables}
    for endpoint in derived.endpoints:
        check = _VariableCheck(endpoint, diagnostics, locatable)
        for binding in endpoint.machine_bindings:
            check.machine(binding)
        for rule in endpoint.rules:
            check.rule(rule)
    for rule in contract.rules():
        _check_time_limits(rule, diagnostics)
        if contract.actors is None:
            _check_needs_no_caller(rule, diagnostics)


def _check_time_limits(rule: Rule, diagnostics: Diagnostics) -> None:
    if isinstance(rule, Transition) and rule.deadline is not None and rule.deadline < (rule.after or 0):
        message = f"the `deadline` of `{rule.name}` comes before its `after`, so no service can keep both"
        diagnostics.warn("deadline-before-after", message, rule.place, "make the deadline the longer of the two")


def _check_needs_no_caller(rule: Rule, diagnostics: Diagnostics) -> None:
    if rule.actors or any(clause.expression.reads("actor", "claims") for clause in rule.clauses):
        message = f"`{rule.name}` depends on who calls, but the contract does not say how to tell"
        hint = "in a YAML contract, add `actors: {header: X-Role}` or `actors: {jwt: ...}`"
        diagnostics.error("no-actors", message, rule.place, hint)


class _VariableCheck:
    def __init__(self, endpoint: Endpoint, diagnostics: Diagnostics, locatable: set[str]) -> None:
        self.endpoint = endpoint
        self.diagnostics = diagnostics
        self.known_after = {*endpoint.variables.bound, *endpoint.variables.keys}
        # Only a reply that made something has a Location to take variables from.
        if endpoint.route.method in ("POST", "PUT"):
            self.known_after.update(locatable, *(machine.key for machine in endpoint.machines))

    def machine(self, binding: MachineBinding) -> None:
        machine = binding.machine
        needed = set(machine.key).union(*(resource.template.variables for resource in machine.resources))
        for transition in binding.transitions:
            self.available(needed, transition.place, early=bool(transition.sources))

    def rule(self, rule: Rule) -> None:
        self._binds(rule)
        for clause in rule.requires:
            self.available(clause.expression.variables, clause.place, early=True)
        if rule.calls:
            for expression in rule.calls.expressions:
                self.available(expression.variables, rule.place, early=True)
        for clause in rule.ensures:
            past = (Expression(node).variables for node in clause.expression.node.walk() if isinstance(node, Old))
            early = set().union(*past)
            self.available(early, clause.place, early=True)
            self.available(clause.expression.variables - early, clause.place, early=False)
        if self.endpoint.reads_clock and not isinstance(rule, Transition) and not self.endpoint.entities:
            hint = "use `clock` in an operation whose path has a variable, or in a transition"
            self.diagnostics.error("no-clock", f"`{rule.name}` names no instance to keep a clock for", rule.place, hint)

    def _binds(self, rule: Rule) -> None:
        from_state = [name for name, expression in rule.bind.items() if expression.resources]
        for index, name in enumerate(from_state):
            needed = rule.bind[name].variables
            self.available(needed, rule.place, early=False)
            for later in needed.intersection(from_state[index:]):
                message = f"`{name}` is bound from a resource whose path needs `{{{later}}}`, which has no value yet"
                self.diagnostics.error("bind", message, rule.place, f"bind `{later}` first, from something else")

    def available(self, names: set[str], place: Place, early: bool) -> None:
        """Report the names that have no value. `early` says that they are needed before the reply."""
        known_before = self.endpoint.variables.known_before
        missing = names - known_before if early else names - known_before - self.known_after
        for name in sorted(missing):
            message = f"`{{{name}}}` has no value {'before' if early else 'in'} {self.endpoint.route}"
            otherwise = f"put {{{name}}} in the path, or add `bind: {{{name}: request.body.{name}}}`"
            self.diagnostics.error("unbound-variable", message, place, suggest(name, known_before, otherwise))
