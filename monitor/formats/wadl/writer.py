"""Model to WADL. A machine becomes the pre- and postconditions that follow from it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from lxml import etree

from monitor.formats.conversion import Conversion
from monitor.formats.xml_tree import Element
from monitor.language.expression import Expression
from monitor.language.nodes import (
    TRUE,
    Aspect,
    FunctionCall,
    Given,
    InState,
    ListOf,
    Literal,
    Node,
    Old,
    Operator,
    Probe,
    Variable,
    all_of,
    any_of,
    implication,
    is_operator,
)
from monitor.language.paths import PathTemplate, parse_template
from monitor.language.printer import Printer
from monitor.language.resource import ABSENT, Resource
from monitor.model import conditions
from monitor.model.checks import Mode, Policy
from monitor.model.contract import Contract, ProbeSettings
from monitor.model.derivation import derive, slot_names
from monitor.model.endpoint import Endpoint
from monitor.model.entities import MachineBinding
from monitor.model.machine import Machine
from monitor.model.rules import Clause, Rule
from monitor.model.steps import Arc, Transition

NAMESPACE = "http://wadl.dev.java.net/2009/02"


@dataclass(frozen=True)
class _Condition:
    node: Node
    requirements: tuple[str, ...]
    mode: Mode | None


class _Dialect(Printer):
    """The notation of Rauf's thesis. `OK` takes any 2xx, where `== status(200)` would fail a 204."""

    def __init__(self) -> None:
        self.get = "GET"

    def spell(self, symbol: str) -> str:
        return {"and": "&&", "or": "||", "implies": "==>"}.get(symbol, symbol)

    def show(self, node: Node, within: int = 0) -> str:
        if isinstance(node, Old) and not {"now", "clock"}.intersection(Expression(node).givens):
            outer, self.get = self.get, "pre_GET"
            text = self.show(node.args[0], within)
            self.get = outer
            return text
        if is_operator(node, "not") and isinstance(probe := node.args[0], Probe) and probe.aspect is Aspect.EXISTS:
            return f"NOT_FOUND({self.get}({probe.resource.template}))"
        return super().show(node, within)

    def probe(self, node: Probe) -> str:
        get = f"{self.get}({node.resource.template})"
        body = "".join([f"{get}.body", *(f"[{self.show(Literal(name))}]" for name in node.resource.select)])
        return {
            Aspect.EXISTS: f"OK({get})",
            Aspect.COUNT: f"{body if node.resource.select else get}->size()",
            Aspect.STATUS: f"{get}.status",
            Aspect.HEADERS: f"{get}.headers",
            Aspect.VALUE: body,
        }[node.aspect]


def write_wadl(contract: Contract) -> Conversion:
    endpoints = derive(contract, Policy()).endpoints
    root = etree.Element(f"{{{NAMESPACE}}}application", name=_xml_text(contract.name), nsmap={None: NAMESPACE})
    if contract.mode is not None:
        root.set("mode", str(contract.mode))
    for name, text in contract.requirements.items():
        _child(root, "requirement", id=_token(name)).text = _xml_text(text)
    tree = _ResourceTree(_child(root, "resources", base=contract.base_path + "/"), contract.base_path)
    for resource in contract.resources.values():
        tree.element(resource.template)
    conditional = [endpoint for endpoint in endpoints if endpoint.is_conditional]
    for endpoint in endpoints:
        holder = tree.element(endpoint.route.template)
        siblings = [other for other in conditional if other.route.shape == endpoint.route.shape]
        applies = conditions.applies(endpoint, siblings)
        before, after = (_where(applies, found) for found in _conditions_of(endpoint))
        _write_conditions(holder, "precondition", before, endpoint)
        _child(holder, "method", name=endpoint.route.method, id=_xml_text(endpoint.name))
        _write_conditions(holder, "postcondition", after, endpoint)
    etree.indent(root)
    for element in root.iter(f"{{{NAMESPACE}}}precondition", f"{{{NAMESPACE}}}postcondition"):
        margin = "\n" + "  " * len(list(element.iterancestors()))
        text = "".join(f"{margin}  {line}" for line in (element.text or "").split("\n")) + margin
        element.text = etree.CDATA(text) if "]]>" not in text else text
    text = etree.tostring(root, xml_declaration=True, encoding="UTF-8").decode() + "\n"
    return Conversion(text, list(dict.fromkeys(_losses(contract, endpoints))))


def _where(applies: Node, found: list[_Condition]) -> list[_Condition]:
    """WADL selects by method and path alone."""
    return [_Condition(implication(applies, each.node), each.requirements, each.mode) for each in found]


def _child(parent: Element, tag: str, **attributes: str) -> Element:
    return etree.SubElement(parent, f"{{{NAMESPACE}}}{tag}", attributes)


def _xml_text(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text)


def _token(requirement: str) -> str:
    """The `requirement` attribute is a list, so an id cannot hold its separators."""
    return "_".join(_xml_text(requirement).replace(",", " ").split())


class _ResourceTree:
    def __init__(self, top: Element, base: str) -> None:
        self.base = base
        self.top = top
        self.elements: dict[str, Element] = {}

    def element(self, template: PathTemplate) -> Element:
        holder, path = self.top, ""
        relative = str(PathTemplate(template.path)).removeprefix(self.base)
        segments = ["".join(map(str, segment)) for segment in parse_template(relative).segments]
        trailing_slash = "/" if relative.endswith("/") else ""
        if trailing_slash or not segments:
            segments.append("")
        for segment in segments:
            path += f"/{segment}"
            if path not in self.elements:
                self.elements[path] = _child(holder, "resource", path=segment or trailing_slash)
                for name in slot_names(parse_template(segment)):
                    _child(self.elements[path], "param", name=name, style="template")
            holder = self.elements[path]
        return holder


def _write_conditions(holder: Element, tag: str, found: list[_Condition], endpoint: Endpoint) -> None:
    names = slot_names(endpoint.route.template)
    renaming = {name: names[position] for name, position in endpoint.positions.items()}
    for condition in dict.fromkeys(found):
        node = _portable(condition.node, renaming)
        if node is TRUE or not _is_expressible(Expression(node), endpoint):
            continue
        element = _child(holder, tag)
        if requirements := [_token(name) for name in condition.requirements]:
            element.set("requirement", " ".join(requirements))
        if condition.mode is not None:
            element.set("mode", str(condition.mode))
        element.text = _lines(node)


def _is_expressible(expression: Expression, endpoint: Endpoint) -> bool:
    """WADL has no memory, no `calls`, no computed paths, and no variables that `bind` takes from the request."""
    bound = endpoint.variables.known_before - endpoint.positions.keys()
    if any(resource.is_computed for resource in expression.resources + expression.old_resources):
        return False
    return not expression.remembers and not expression.reads("calls") and expression.variables.isdisjoint(bound)


def _lines(node: Node) -> str:
    dialect = _Dialect()
    if isinstance(node, Operator) and node.symbol in ("and", "or", "implies") and len(dialect.show(node)) > 90:
        return f"\n{dialect.spell(node.symbol)} ".join(dialect.show(arg, 4) for arg in node.args)
    return dialect.show(node)


def _portable(node: Node, names: dict[str, str]) -> Node:
    """Write states out, and call each path variable by the name that the method's resource gives it."""
    if isinstance(node, InState):
        return _portable(node.args[0], names)
    if isinstance(node, Probe) and node.args:
        return node
    if isinstance(node, Probe):
        template = node.resource.template.renamed(names)
        return replace(node, resource=Resource(str(template), template, select=node.resource.select))
    if isinstance(node, Variable):
        return Variable(names.get(node.name, node.name))
    node = node.mapped(lambda arg: _portable(arg, names))
    return all_of(node.args) if is_operator(node, "and") else node


def _attributed(node: Node, rules: list[Rule], clause: Clause | None = None) -> _Condition:
    """The clause's own requirements and mode come before those of the rules."""
    requirements = [name for rule in rules for name in rule.requirements or (rule.name,)]
    mode = max((rule.mode for rule in rules if rule.mode is not None), default=None)
    if clause and clause.requirements:
        requirements = list(clause.requirements)
    if clause and clause.mode is not None:
        mode = clause.mode
    return _Condition(node, tuple(dict.fromkeys(requirements)), mode)


def _status(rule: Rule) -> Node:
    statuses = tuple(Literal(status) for status in sorted(rule.statuses))
    return Operator("in", args=(Given("response.status"), ListOf(args=statuses))) if statuses else TRUE


def _conditions_of(endpoint: Endpoint) -> tuple[list[_Condition], list[_Condition]]:
    before: list[_Condition] = []
    after: list[_Condition] = []
    for binding in endpoint.machine_bindings:
        before += _preconditions(binding)
        for arc in binding.arcs:
            after += _postconditions(arc, binding)
    for operation in endpoint.operations:
        before += [_attributed(clause.expression.node, [operation], clause) for clause in operation.requires]
        after.append(_attributed(_status(operation), [operation]))
        after += [_attributed(clause.expression.node, [operation], clause) for clause in operation.ensures]
    return before, after


def _postconditions(arc: Arc, binding: MachineBinding) -> Iterator[_Condition]:
    def obligation(node: Node, clause: Clause | None) -> _Condition:
        whole = conditions.obligation(arc, binding, node)
        return _attributed(_with_clock_spelled_out(whole, binding), [arc.transition], clause)

    status = TRUE if arc.repeat else _status(arc.transition)
    yield obligation(all_of([status, conditions.outcome(arc, binding)]), None)
    for clause in arc.ensures:
        yield obligation(clause.expression.node, clause)


def _preconditions(binding: MachineBinding) -> list[_Condition]:
    """A single one, unless the ways of failing count against different requirements or have different modes."""
    if not binding.arcs:
        return []
    transitions: list[Rule] = list(binding.transitions)
    whole = _attributed(_with_clock_spelled_out(conditions.precondition(binding), binding), transitions)
    guards = [guard for arc in binding.arcs for guard in _guards(arc, binding)]
    if all((guard.requirements, guard.mode) == (whole.requirements, whole.mode) for guard in guards):
        return [whole]
    in_a_source = _attributed(any_of(map(conditions.source, binding.arcs)), transitions)
    return [in_a_source, *guards]


def _guards(arc: Arc, binding: MachineBinding) -> Iterator[_Condition]:
    """In the arc's source, each of its guards must hold, unless another arc is enabled."""
    source = conditions.source(arc)
    if conditions.enabled(arc) == source:
        return
    others = [conditions.enabled(other) for other in binding.arcs if other is not arc]
    guards: list[tuple[Node, Clause | None]] = [(clause.expression.node, clause) for clause in arc.guards]
    guards.append((conditions.waited(arc), None))
    for node, clause in guards:
        if node is not TRUE:
            required = implication(source, any_of([node, *others]))
            yield _attributed(_with_clock_spelled_out(required, binding), [arc.transition], clause)


def _with_clock_spelled_out(node: Node, binding: MachineBinding) -> Node:
    """WADL has no states, so where one `since` dates every source, `clock` is spelled out from it."""
    stated = {
        state.since.node if state.since else None for arc in binding.arcs if arc.reads_clock for state in arc.sources
    }
    since = stated.pop() if len(stated) == 1 else None
    if since is None:
        return node

    def spelled(piece: Node) -> Node:
        if piece == Given("clock"):
            return Operator("-", args=(Given("now"), FunctionCall("time", args=(since,))))
        return piece.mapped(spelled)

    return spelled(node)


def _losses(contract: Contract, endpoints: list[Endpoint]) -> Iterator[str]:
    yield from _contract_losses(contract)
    for machine in contract.machines:
        yield from _machine_losses(machine)
    for rule in contract.rules():
        yield from _rule_losses(rule)
    for endpoint in endpoints:
        preconditions, _ = _conditions_of(endpoint)
        if endpoint.transitions and any("clock" in Expression(each.node).givens for each in preconditions):
            yield f"the time in the state before `{endpoint.name}`: `clock` counts from the last accepted write"


def _contract_losses(contract: Contract) -> Iterator[str]:
    if contract.probes != ProbeSettings():
        yield "the `probes` settings"
    if contract.succeeds or contract.may_refuse:
        yield "the contract's `succeeds` and `may_refuse`"
    if contract.idempotency_key:
        yield "the contract's `idempotency_key`"
    if contract.refusal:
        yield "`refusal`"
    if contract.scope:
        yield "`scope`: all callers share each instance"
    if contract.exact_paths:
        yield "`paths: exact`"
    if contract.interfaces:
        yield "the schemas of parameters and bodies"
    if contract.actors:
        yield "`actors`: nobody's role is checked"
    for resource in contract.resources.values():
        if resource.method != "GET" or resource.headers or resource.absent != ABSENT:
            yield f"the method, headers and `absent` of resource `{resource.name}`: it is probed with a plain GET"


def _machine_losses(machine: Machine) -> Iterator[str]:
    yield f"the states of `{machine.name}` as such: verdicts name no state, and exclusive states are not checked"
    if machine.remembers:
        yield f"what is remembered of `{machine.name}`: conditions that read it are left out"
    if machine.links:
        yield f"`links` of `{machine.name}`"
    if machine.always:
        yield f"`always` of `{machine.name}`"
    if any(each.illegal_in is not None or each.tentative for each in machine.transitions):
        yield f"`illegal_in` and `tentative` in `{machine.name}`: whatever no transition allows is a violation"


def _rule_losses(rule: Rule) -> Iterator[str]:
    if rule.route is None:
        yield f"the service's own move of `{rule.name}`: a call during which it happens may be reported"
    elif rule.when or rule.route.selector:
        yield f"the `when` or query of `{rule.name}` as such: other calls on that path count as legal"
    for name, expression in rule.bindings.items():
        if expression.reads("response"):
            yield f"`bind` of `{rule.name}`: {{{name}}} comes from the Location header"
        else:
            yield f"`bind` of `{rule.name}`: checks on {{{name}}} are left out"
    if any(isinstance(part, Probe) and part.args for each in rule.clauses for part in each.expression.node.walk()):
        yield f"the checks of `{rule.name}` that have a loop variable or a field in a path"
    if any(status >= 300 for status in rule.statuses):
        yield f"the statuses beyond 2xx of `{rule.name}`: they count as refusals"
    for key in _unsupported_keys(rule):
        yield f"`{key}` of `{rule.name}`"


def _unsupported_keys(rule: Rule) -> list[str]:
    settings = {
        "actor": rule.actors,
        "succeeds": rule.succeeds,
        "may_refuse": rule.may_refuse,
        "reentrant": rule.reentrant,
        "idempotency_key": rule.idempotency_key,
        "touches": rule.touches,
        "within": rule.within,
        "latency": rule.latency,
        "example": rule.example,
        "calls": rule.calls,
        "otherwise": any(clause.otherwise for clause in rule.requires),
        "sample": any(clause.sample < 1 for clause in rule.ensures),
    }
    if isinstance(rule, Transition):
        settings["deadline"] = rule.deadline
    return [key for key, value in settings.items() if value]
