"""Rules that are sound one by one, and cannot work where they meet at one request."""

from monitor.analysis.prover import NoWorld, Prover
from monitor.analysis.transitions import promise
from monitor.language.nodes import TRUE, Node, all_of, any_of, old
from monitor.language.paths import PathTemplate, Slot
from monitor.model import conditions
from monitor.model.diagnostics import Diagnostics
from monitor.model.endpoint import Endpoint
from monitor.model.rules import Rule

_TELL_THEM_APART = "if they describe different calls, tell them apart with `when`, or with a query in the path"
_STATUSES_WITH_LOCATION = frozenset({201, 202, 302, 303})


def check_rules_agree(endpoint: Endpoint, prover: Prover) -> None:
    """All the operations on a request apply to it, and so does each machine."""
    before, after = _preconditions(endpoint), _promises(endpoint)
    if len(before) < 2:
        return
    selected = endpoint.when.node if endpoint.when else TRUE
    if _exclude_each_other(selected, before, prover):
        fault = "require what never holds together, so no call can be legal"
    elif _exclude_each_other(old(all_of([selected, *before])), after, prover):
        fault = "ensure what never holds together, so every call is a violation"
    else:
        return
    names = " and ".join(dict.fromkeys(f"`{rule.name}`" for rule in endpoint.rules))
    message = f"the rules {names} all apply to {endpoint.route}, and {fault}"
    prover.diagnostics.error("exclusive-rules", message, endpoint.rules[-1].place, _TELL_THEM_APART)


def _preconditions(endpoint: Endpoint) -> list[Node]:
    """One for each machine, and one for each operation."""
    nodes = [conditions.precondition(binding) for binding in endpoint.machine_bindings if binding.arcs]
    for operation in endpoint.operations:
        nodes.append(all_of(clause.expression.node for clause in endpoint.clauses.live(operation, operation.requires)))
    return nodes


def _promises(endpoint: Endpoint) -> list[Node]:
    nodes = [any_of(map(promise, binding.arcs)) for binding in endpoint.machine_bindings if binding.arcs]
    for operation in endpoint.operations:
        nodes.append(all_of(clause.expression.node for clause in endpoint.clauses.live(operation, operation.ensures)))
    return nodes


def _exclude_each_other(given: Node, nodes: list[Node], prover: Prover) -> bool:
    """One that is impossible by itself has a finding of its own."""
    if prover.find(all_of([given, *nodes])) is not NoWorld.IMPOSSIBLE:
        return False
    return all(prover.find(all_of([given, node])) is not NoWorld.IMPOSSIBLE for node in nodes)


def check_location_variables(endpoint: Endpoint, diagnostics: Diagnostics) -> None:
    """A variable without `bind` is taken from `Location`, which only the reply to a creation is likely to have."""
    if not endpoint.rules or any(rule.statuses & _STATUSES_WITH_LOCATION for rule in endpoint.rules):
        return
    for name in sorted(endpoint.variables.in_location):
        templates = [each.template for each in endpoint.probes.read_set if name in each.template.variables]
        if templates and not any(_may_create(endpoint, template, name) for template in templates):
            message = f"nothing binds `{{{name}}}` in {endpoint.route}, unless its reply has a `Location`"
            hint = f"add `bind: {{{name}: request.body.{name}}}`; if the call does create it, add `status: 201`"
            diagnostics.warn("unbound-variable", message, _first_to_need(endpoint, name).place, hint)


def _may_create(endpoint: Endpoint, template: PathTemplate, name: str) -> bool:
    """`POST /customers/{customer}/orders` may well create `/orders/{id}`."""
    if name in template.query_variables:
        return template.shape == endpoint.route.template.shape
    if any(not arc.sources for arc in endpoint.clauses.arcs):
        return True
    for parent, segment in zip(((), *template.segments), template.segments, strict=False):
        if any(isinstance(part, Slot) and part.name == name for part in segment):
            return parent in ((), *endpoint.route.template.segments[-1:])
    return False


def _first_to_need(endpoint: Endpoint, name: str) -> Rule:
    needing = (rule for rule in endpoint.rules if any(name in each.expression.variables for each in rule.clauses))
    return next(needing, endpoint.rules[0])
