"""The last load-time pass: every variable that a check needs must have a value in time."""

from monitor.language.errors import suggest
from monitor.language.expression import Expression
from monitor.language.nodes import Old
from monitor.model.checks import Mode, Policy
from monitor.model.contract import Contract
from monitor.model.derivation import derive
from monitor.model.diagnostics import Diagnostics, Place
from monitor.model.endpoint import Endpoint
from monitor.model.rules import Rule
from monitor.model.steps import Transition


def validate(contract: Contract, diagnostics: Diagnostics) -> None:
    derived = derive(contract, Policy(Mode.FLAG), diagnostics)
    locatable = {name for resource in contract.resources.values() for name in resource.template.variables}
    for endpoint in derived.endpoints:
        # Only a reply that made something has a Location to take variables from.
        keys = {name for part in endpoint.parts for name in part.machine.key}
        located = locatable | keys if endpoint.route.method in ("POST", "PUT") else set()
        check = _Check(endpoint, diagnostics, located)
        for part in endpoint.parts:
            for transition in part.transitions:
                needed = {name for resource in part.machine.resources for name in resource.template.variables}
                check.available(needed.union(part.machine.key), transition.place, early=bool(transition.sources))
        for rule in endpoint.rules:
            check.rule(rule)
    for rule in contract.rules():
        if isinstance(rule, Transition) and rule.deadline is not None and rule.deadline < (rule.after or 0):
            message = f"the `deadline` of `{rule.name}` comes before its `after`, so no service can keep both"
            diagnostics.warn("deadline-before-after", message, rule.place, "make the deadline the longer of the two")
        reads_caller = any(clause.expression.reads("actor", "claims") for clause in rule.clauses)
        if contract.actors is None and (rule.actors or reads_caller):
            message = f"`{rule.name}` depends on who calls, but the contract does not say how to tell"
            diagnostics.error(
                "no-actors",
                message,
                rule.place,
                "in a YAML contract, add `actors: {header: X-Role}` or `actors: {jwt: ...}`",
            )


class _Check:
    def __init__(self, endpoint: Endpoint, diagnostics: Diagnostics, located: set[str]) -> None:
        self.endpoint = endpoint
        self.diagnostics = diagnostics
        self.located = located

    def rule(self, rule: Rule) -> None:
        for clause in rule.requires:
            self.available(clause.expression.variables, clause.place, early=True)
        for expression in rule.calls.expressions if rule.calls else ():
            self.available(expression.variables, rule.place, early=True)
        for clause in rule.ensures:
            past = (Expression(node).variables for node in clause.expression.node.walk() if isinstance(node, Old))
            early = set().union(*past)
            self.available(early, clause.place, early=True)
            self.available(clause.expression.variables - early, clause.place, early=False)
        if self.endpoint.reads_clock and not isinstance(rule, Transition) and not self.endpoint.subjects:
            hint = "use `clock` in an operation whose path has a variable, or in a transition"
            self.diagnostics.error("no-clock", f"`{rule.name}` names no instance to keep a clock for", rule.place, hint)

    def available(self, names: set[str], place: Place, early: bool) -> None:
        endpoint = self.endpoint
        for name in sorted(names - endpoint.known_before):
            if early or (name not in endpoint.bind and name not in self.located and name not in endpoint.carried):
                message = f"`{{{name}}}` has no value {'before' if early else 'in'} {endpoint.route}"
                otherwise = f"put {{{name}}} in the path, or add `bind: {{{name}: request.body.{name}}}`"
                self.diagnostics.error(
                    "unbound-variable", message, place, suggest(name, endpoint.known_before, otherwise)
                )
