"""Group a contract's rules into endpoints, and find the instances that each one concerns."""

from dataclasses import dataclass
from functools import cached_property

from monitor.language.expression import Expression, distinct
from monitor.language.paths import Parts, PathTemplate, Slot
from monitor.model.checks import Attribution, Kind, Policy
from monitor.model.clauses import time_checks
from monitor.model.contract import Contract
from monitor.model.diagnostics import Diagnostics
from monitor.model.endpoint import Endpoint
from monitor.model.entities import EntityType, MachineBinding
from monitor.model.machine import Machine
from monitor.model.rules import Route, Rule, Selector

Shape = tuple[Parts, ...]


@dataclass(frozen=True)
class Derived:
    """A contract's endpoints and entity types, under one setting of `--mode` and `--max-mode`."""

    contract: Contract
    policy: Policy
    endpoints: list[Endpoint]
    entities: list[EntityType]

    @cached_property
    def checks(self) -> list[tuple[str, Kind, Attribution]]:
        """Every verdict that the contract can reach, with its operation."""
        checks = []
        for endpoint in self.endpoints:
            checks += [(endpoint.name, kind, attribution) for kind, attribution in endpoint.checks]
        for entity in self.entities:
            for transition, attribution in time_checks(entity, self.policy).items():
                checks.append((transition.name, Kind.DEADLINE, attribution))
        return checks


def derive(contract: Contract, policy: Policy, diagnostics: Diagnostics | None = None) -> Derived:
    """Rules that cannot share their endpoint are reported to `diagnostics`."""
    builder = _Builder(contract, policy, diagnostics or Diagnostics())
    for machine in contract.machines:
        builder.add_machine(machine)
    for operation in contract.operations:
        for endpoint in builder.endpoints_of(operation):
            endpoint.operations.append(operation)
    for endpoint in builder.endpoints:
        if endpoint.operations and not any(binding.transitions for binding in endpoint.machine_bindings):
            builder.attach_enclosing_machines(endpoint)
            builder.attach_probed_machines(endpoint)
            builder.attach_own_entity(endpoint)
    for rule in contract.interfaces:
        for endpoint in builder.endpoints_of(rule):
            endpoint.interfaces.append(rule)
    for entity, endpoints in builder.endpoints_by_entity.items():
        entity.lag = max((endpoint.within for endpoint in endpoints), default=0.0)
    return Derived(contract, policy, builder.endpoints, list(builder.endpoints_by_entity))


def slot_names(template: PathTemplate) -> list[str]:
    return [part.name for part in template.path if isinstance(part, Slot)]


class _Builder:
    def __init__(self, contract: Contract, policy: Policy, diagnostics: Diagnostics) -> None:
        self.contract = contract
        self.policy = policy
        self.diagnostics = diagnostics
        self.endpoints: list[Endpoint] = []
        self.endpoints_by_entity: dict[EntityType, list[Endpoint]] = {}
        self._by_root: dict[Shape, list[tuple[EntityType, PathTemplate]]] = {}
        self._by_path: dict[tuple[str, Shape], dict[tuple[Selector, str], Endpoint]] = {}
        self._by_query: dict[tuple[Shape, frozenset[str]], EntityType] = {}
        self._binds: dict[tuple[Endpoint, str], tuple[Rule, str]] = {}
        for rule in (*contract.rules(), *contract.interfaces):
            if rule.route:
                self._add_endpoint(rule.route, rule.when)

    def _at_path_of(self, route: Route) -> dict[tuple[Selector, str], Endpoint]:
        return self._by_path.setdefault((route.method, self.contract.path_shape(route.template)), {})

    def _add_endpoint(self, route: Route, when: Expression | None) -> None:
        siblings, case = self._at_path_of(route), (route.selector, str(when))
        if case not in siblings:
            siblings[case] = Endpoint(self.contract, self.policy, route, self.endpoints_by_entity, when)
            self.endpoints.append(siblings[case])

    def add_machine(self, machine: Machine) -> None:
        entity = self._add_entity(EntityType(self.contract, machine.name, machine.key, machine.roots, machine))
        for transition in machine.transitions:
            if transition.route is None:
                continue
            for endpoint in self.endpoints_of(transition):
                if entity not in endpoint.entities:
                    self._attach(endpoint, entity)
                endpoint.binding_of(entity).transitions.append(transition)

    def _add_entity(self, entity: EntityType) -> EntityType:
        self.endpoints_by_entity[entity] = []
        for root in entity.roots:
            self._by_root.setdefault(root.shape, []).append((entity, root))
        return entity

    def _attach(self, endpoint: Endpoint, entity: EntityType) -> None:
        endpoint.entities.append(entity)
        self.endpoints_by_entity[entity].append(endpoint)
        if entity.machine:
            endpoint.machine_bindings.append(MachineBinding(entity, entity.machine))
        elif endpoint.reads_clock:
            entity.clock_is_read = True

    def endpoints_of(self, rule: Rule) -> list[Endpoint]:
        """A rule without `when` applies in every case of its route."""
        assert rule.route
        siblings, selector = self._at_path_of(rule.route), rule.route.selector
        if rule.when:
            endpoints = [siblings[selector, str(rule.when)]]
        elif rule.interface and not selector:  # OpenAPI has one operation for a path, whatever the query
            endpoints = [each for each in siblings.values() if not each.selector or not self._has_own_schema(each)]
        else:
            endpoints = [each for each in siblings.values() if each.selector == selector]
        for endpoint in endpoints:
            self._declare_variables(endpoint, rule)
        return endpoints

    def _has_own_schema(self, endpoint: Endpoint) -> bool:
        routes = (rule.route for rule in self.contract.interfaces if rule.route)
        return any(route.selector == endpoint.selector and route.shape == endpoint.route.shape for route in routes)

    def _declare_variables(self, endpoint: Endpoint, rule: Rule) -> None:
        """Reports the names to which an earlier rule of the endpoint gave another meaning."""
        assert rule.route
        for position, name in enumerate(slot_names(rule.route.template)):
            if endpoint.positions.setdefault(name, position) != position and not rule.interface:
                message = f"`{name}` stands at two places in the path of {endpoint.route}"
                self.diagnostics.error("variable-clash", message, rule.place, "give one of them another name")
        for name, expression in rule.bindings.items():
            earlier, source = self._binds.setdefault((endpoint, name), (rule, str(expression)))
            if source != str(expression):
                message = (
                    f"two rules on {endpoint.route} differ in their `bind` of `{name}`: "
                    f"`{earlier.name}` has `{source}`, and `{rule.name}` has `{expression}`"
                )
                hint = "if they describe different calls, tell them apart with `when`, or with a query in the path"
                self.diagnostics.error("variable-clash", message, rule.place, hint)

    def attach_enclosing_machines(self, endpoint: Endpoint) -> None:
        """An operation on /bookings/{id}/notes concerns the machine whose instances live at /bookings/{id}."""
        shape = endpoint.route.template.shape
        for length in range(1, len(shape) + 1):
            for entity, root in self._by_root.get(shape[:length], ()):
                if entity.machine and entity not in endpoint.entities and _adopt_names(endpoint, root):
                    self._attach(endpoint, entity)

    def attach_probed_machines(self, endpoint: Endpoint) -> None:
        """An operation that binds a machine's key, and promises something of its resources, acts on its instance."""
        bound = {name for rule in endpoint.operations for name in rule.bindings}
        promised = distinct(clause.expression.resources for rule in endpoint.operations for clause in rule.ensures)
        for entity in list(self.endpoints_by_entity) if bound else ():
            if entity.machine is None or entity in endpoint.entities or bound.isdisjoint(entity.key):
                continue
            can_probe_it = entity.variables <= {*bound, *endpoint.positions}
            if can_probe_it and any(resource in promised for resource in entity.machine.state_resources):
                self._attach(endpoint, entity)

    def attach_own_entity(self, endpoint: Endpoint) -> None:
        """An operation also concerns the thing that its path names, up to the last variable, or that a query does."""
        template = _naming_template(endpoint)
        own_root = template and _root_of(template)
        by_query = _naming_query(endpoint, own_root)
        # In /orders/{id}/lines?page={page} the order is the instance, but in /{region}/get?id={id} no region is.
        if by_query and not (own_root and (self._is_a_thing(own_root) or endpoint.reads_clock)):
            self._attach_query_entity(endpoint, by_query)
        elif own_root:
            self._attach_path_entity(endpoint, own_root, is_in_path=template is endpoint.route.template)

    def _is_a_thing(self, root: PathTemplate) -> bool:
        templates = (resource.template for resource in self.contract.resources.values())
        is_a_resource = any(each.shape == root.shape and not each.query_variables for each in templates)
        return is_a_resource or any(entity.machine for entity, _ in self._by_root.get(root.shape, ()))

    def _attach_query_entity(self, endpoint: Endpoint, template: PathTemplate) -> None:
        """/jobs/get?job_id={job_id} and /jobs/labels?job_id={job_id} are one job, since they have the same variable."""
        variables = frozenset(template.variables)
        is_a_machines = any(variables == frozenset(entity.key) for entity in endpoint.entities)
        if is_a_machines and not endpoint.reads_clock:
            return
        root = _root_of(template)
        place = root.shape if root else (), variables
        if place not in self._by_query:
            name = f"{root or ''}?{'&'.join(sorted(template.query_variables))}"
            key = (*slot_names(template), *sorted(template.query_variables))
            self._by_query[place] = self._add_entity(EntityType(self.contract, name, key, roots=()))
        self._attach(endpoint, self._by_query[place])

    def _attach_path_entity(self, endpoint: Endpoint, own_root: PathTemplate, is_in_path: bool) -> None:
        known = self._by_root.get(own_root.shape, [])
        is_a_machines = any(entity in endpoint.entities for entity, _ in known)
        if is_a_machines and not endpoint.reads_clock:
            return
        for entity, root in known:
            if not entity.machine and (root == own_root or (is_in_path and _adopt_names(endpoint, root))):
                self._attach(endpoint, entity)
                return
        entity = EntityType(self.contract, str(own_root), own_root.variables, (own_root,))
        self._attach(endpoint, self._add_entity(entity))


def _naming_template(endpoint: Endpoint) -> PathTemplate | None:
    """The endpoint's own path if it has a variable, or else the first probed path that has one."""
    return next(filter(slot_names, [endpoint.route.template, *_probed_templates(endpoint)]), None)


def _root_of(template: PathTemplate) -> PathTemplate | None:
    names = slot_names(template)
    return template.through(tuple(names)) if names else None


def _naming_query(endpoint: Endpoint, root: PathTemplate | None) -> PathTemplate | None:
    """The probed template whose query adds the fewest variables to those of the root, or else the route's own."""
    in_path = set(root.variables if root else ())
    for templates in _probed_templates(endpoint), [endpoint.route.template]:
        naming = [each for each in templates if each.query_variables and set(slot_names(each)) == in_path]
        if naming:
            return min(naming, key=lambda template: len(template.query_variables))
    return None


def _probed_templates(endpoint: Endpoint) -> list[PathTemplate]:
    templates = []
    for rule in endpoint.operations:
        for clause in rule.clauses:
            probed = clause.expression.resources + clause.expression.old_resources
            templates += [resource.template for resource in probed if not resource.is_computed]
    return templates


def _adopt_names(endpoint: Endpoint, root: PathTemplate) -> bool:
    """Make the root's variables known by position, unless the endpoint uses their names for something else."""
    names = dict(enumerate(slot_names(root)))
    if any(_means_something_else(endpoint, name, position) for position, name in names.items()):
        return False
    endpoint.positions.update({name: position for position, name in names.items()})
    return True


def _means_something_else(endpoint: Endpoint, name: str, position: int) -> bool:
    """To POST /projects/{project_id}/tasks, `id` is the new task's, although the project lives at /projects/{id}."""
    if name in endpoint.positions:
        return endpoint.positions[name] != position
    if any(name in rule.bindings for rule in endpoint.operations):
        return True
    own_name = slot_names(endpoint.route.template)[position]
    return any({name, own_name} <= set(template.variables) for template in _probed_templates(endpoint))
