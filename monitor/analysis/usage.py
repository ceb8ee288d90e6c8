"""What needs no solver: things declared and never used, used and not in the OpenAPI file, or used as the wrong type."""

from collections.abc import Iterator, Mapping
from functools import partial

from monitor.analysis.types import Types, misapplied
from monitor.analysis.world import Leaf, leaf_of, leaves
from monitor.language.errors import suggest
from monitor.language.nodes import Aspect, Node, Probe
from monitor.model.checks import Mode, Policy
from monitor.model.contract import Contract
from monitor.model.derivation import Shape, derive
from monitor.model.diagnostics import Diagnostics, Place
from monitor.model.interface import Interface, Schema, json_schema_of
from monitor.model.rules import Route, Rule

_MEND_EITHER = "mend one of the two"
_ANYTHING = Schema(True, {})
_Interfaces = Mapping[tuple[str, Shape], Interface | None]
"""By the shape of the route."""


def _expressions(contract: Contract) -> Iterator[tuple[Node, Place, Rule | None]]:
    """Every expression, with its place and the rule that it belongs to."""
    for machine in contract.machines:
        for state in machine.states:
            yield state.invariant.node, state.place, None
            if state.since:
                yield state.since.node, state.place, None
        for clause in machine.always:
            yield clause.expression.node, clause.place, None
    for rule in contract.rules():
        for clause in rule.clauses:
            yield clause.expression.node, clause.place, rule
        expressions = [*rule.bindings.values(), *filter(None, [rule.when, rule.succeeds, rule.idempotency_key])]
        if rule.calls:
            expressions += rule.calls.expressions
        for expression in expressions:
            yield expression.node, rule.place, rule


def check_usage(contract: Contract, diagnostics: Diagnostics) -> None:
    used = {("resource", name) for name in _read_resources(contract)}
    used |= {("requirement", name) for name in _checked_requirements(contract)}
    for (kind, name), place in contract.declarations.items():
        if (kind, name) not in used:
            what = "nothing reads the resource" if kind == "resource" else "nothing checks the requirement"
            diagnostics.warn(f"unused-{kind}", f"{what} `{name}`", place, "use it, or remove it")
    interfaces = {rule.route.shape: rule.interface for rule in contract.interfaces if rule.route}
    _check_types(contract, interfaces, diagnostics)
    if contract.openapi:
        _check_routes(contract, interfaces, diagnostics)
        _check_fields(contract, interfaces, diagnostics)


def _read_resources(contract: Contract) -> Iterator[str]:
    for expression, _, _ in _expressions(contract):
        for node in expression.walk():
            if isinstance(node, Probe):
                yield node.resource.name


def _checked_requirements(contract: Contract) -> Iterator[str]:
    if not contract.requirements:
        return
    for endpoint in derive(contract, Policy(Mode.FLAG)).endpoints:
        for _, attribution in endpoint.checks:
            yield from attribution.requirements
    for machine in contract.machines:
        for arc in machine.timed_arcs:
            if arc.transition.mode is not Mode.OFF:
                yield from arc.transition.requirements


def _check_routes(contract: Contract, interfaces: _Interfaces, diagnostics: Diagnostics) -> None:
    routes = [str(rule.route) for rule in contract.interfaces]
    for rule in contract.rules():
        if rule.route and rule.route.shape not in interfaces:
            hint = suggest(str(rule.route), routes, _MEND_EITHER)
            diagnostics.warn("not-in-openapi", f"the OpenAPI file has no `{rule.route}`", rule.place, hint)


def _check_fields(contract: Contract, interfaces: _Interfaces, diagnostics: Diagnostics) -> None:
    for node, place, rule in _expressions(contract):
        own = interfaces.get(rule.route.shape) if rule and rule.route else None
        for leaf in leaves(node):
            if missing := _undeclared_field(leaf, own, interfaces):
                name, hint = missing
                diagnostics.warn("not-in-openapi", f"the OpenAPI file has no field `{name}` here", place, hint)


def _check_types(contract: Contract, interfaces: _Interfaces, diagnostics: Diagnostics) -> None:
    found = list(_expressions(contract))
    found += [(each.node, contract.place, None) for each in (contract.succeeds, contract.idempotency_key) if each]
    for node, place, rule in found:
        own = interfaces.get(rule.route.shape) if rule and rule.route else None
        for message, hint in misapplied(node, partial(_declared_types, own, interfaces)):
            diagnostics.error("wrong-type", message, place, hint)


def _declared_types(own: Interface | None, interfaces: _Interfaces, node: Node) -> Types | None:
    """None unless every schema that may describe the field gives its type."""
    leaf = leaf_of(node, False)
    if leaf is None or leaf.given == "request.query":
        return None
    schemas, path = _schemas_of(leaf, own, interfaces)
    types: set[str] = set()
    for schema in schemas:
        for name in path:
            schema = schema.properties.get(name, _ANYTHING)
        if not schema.types:
            return None
        types |= {"number" if name == "integer" else name for name in schema.types}
    return frozenset(types - {"null"})


def _undeclared_field(leaf: Leaf, own: Interface | None, interfaces: _Interfaces) -> tuple[str, str] | None:
    """A field's name and a hint, if none of the schemas that may describe the leaf has it."""
    schemas, path = _schemas_of(leaf, own, interfaces)
    missing = [_missing(schema, path) for schema in schemas]
    return missing[0] if missing and all(missing) else None


def _schemas_of(leaf: Leaf, own: Interface | None, interfaces: _Interfaces) -> tuple[list[Schema], tuple[str, ...]]:
    """Those of the message that the leaf reads, and the path to the leaf within them."""
    if isinstance(leaf.root, Probe) and leaf.root.aspect is Aspect.VALUE:
        resource = leaf.root.resource
        return _reply_schemas(interfaces.get(Route("GET", resource.template).shape)), (*resource.select, *leaf.path)
    return _exchange_schemas(leaf.given, own), leaf.path


def _exchange_schemas(given: str, interface: Interface | None) -> list[Schema]:
    if interface is None:
        return []
    match given:
        case "response.body":
            return _reply_schemas(interface)
        case "request.body":
            schema = json_schema_of(interface.content)
            return [schema] if schema else []
        case "request.query":
            return _query_schemas(interface)
    return []


def _query_schemas(interface: Interface) -> list[Schema]:
    """Empty if a parameter is an object, whose fields may be spread over the query."""
    if any(parameter.schema and parameter.schema.properties for parameter in interface.parameters):
        return []
    names = {parameter.name: True for parameter in interface.parameters if parameter.location == "query"}
    return [Schema({"properties": names}, {})]


def _reply_schemas(interface: Interface | None) -> list[Schema]:
    if interface is None:
        return []
    schemas = (json_schema_of(shape.content) for shape in interface.replies.values())
    return [schema for schema in schemas if schema and schema.properties]


def _missing(schema: Schema, path: tuple[str, ...]) -> tuple[str, str] | None:
    for name in path:
        is_open = schema.keyword("additionalProperties") or schema.keyword("patternProperties")
        if is_open or not schema.properties:
            return None
        if name not in schema.properties:
            return name, suggest(name, schema.properties, _MEND_EITHER)
        schema = schema.properties[name]
    return None
