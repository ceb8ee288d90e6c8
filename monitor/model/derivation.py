"""Group a contract's rules into endpoints, and find the instances that each one concerns."""

from dataclasses import dataclass
from functools import cached_property

from monitor.language.paths import Parts, PathTemplate, Slot
from monitor.model.checks import Charge, Kind, Policy
from monitor.model.contract import Contract
from monitor.model.diagnostics import Diagnostics
from monitor.model.endpoint import Endpoint, Part, Subject, time_checks
from monitor.model.rules import Rule

Shape = tuple[Parts, ...]


@dataclass(frozen=True)
class Derived:
    contract: Contract
    policy: Policy
    endpoints: list[Endpoint]
    subjects: list[Subject]

    @cached_property
    def checks(self) -> list[tuple[str, Kind, Charge]]:
        """Every verdict that the contract can reach, with its operation."""
        timed = (each for subject in self.subjects for each in time_checks(subject, self.policy).items())
        on_calls = [(endpoint.name, kind, charge) for endpoint in self.endpoints for kind, charge in endpoint.checks]
        return on_calls + [(transition.name, Kind.DEADLINE, charge) for transition, charge in timed]


def derive(contract: Contract, policy: Policy, diagnostics: Diagnostics | None = None) -> Derived:
    """Rules that cannot share their endpoint are reported to `diagnostics`."""
    builder = _Builder(contract, policy, diagnostics or Diagnostics())
    for machine in contract.machines:
        subject = builder.add_subject(Subject(contract, machine.name, machine.key, machine.roots, machine))
        for transition in machine.transitions:
            if transition.route:
                endpoint = builder.endpoint_of(transition)
                if not endpoint.parts or endpoint.parts[-1].machine is not machine:
                    _attach(endpoint, subject)
                endpoint.parts[-1].transitions.append(transition)
    for operation in contract.operations:
        builder.endpoint_of(operation).operations.append(operation)
    for endpoint in builder.endpoints.values():
        if not any(part.transitions for part in endpoint.parts):
            builder.find_subjects(endpoint)
    for rule in contract.interfaces:
        builder.endpoint_of(rule).interfaces.append(rule)
    return Derived(contract, policy, list(builder.endpoints.values()), builder.subjects)


def slot_names(template: PathTemplate) -> list[str]:
    return [part.name for part in template.path if isinstance(part, Slot)]


def _attach(endpoint: Endpoint, subject: Subject) -> None:
    endpoint.subjects.append(subject)
    subject.endpoints.append(endpoint)
    if subject.machine:
        endpoint.parts.append(Part(subject, subject.machine))


class _Builder:
    def __init__(self, contract: Contract, policy: Policy, diagnostics: Diagnostics) -> None:
        self.contract = contract
        self.policy = policy
        self.diagnostics = diagnostics
        self.endpoints: dict[tuple[str, Shape], Endpoint] = {}
        self.subjects: list[Subject] = []
        self.by_root: dict[Shape, list[tuple[Subject, PathTemplate]]] = {}
        self.binds: dict[tuple[Endpoint, str], str] = {}

    def add_subject(self, subject: Subject) -> Subject:
        self.subjects.append(subject)
        for root in subject.roots:
            self.by_root.setdefault(root.shape, []).append((subject, root))
        return subject

    def endpoint_of(self, rule: Rule) -> Endpoint:
        assert rule.route
        key = rule.route.shape
        if key not in self.endpoints:
            self.endpoints[key] = Endpoint(self.contract, self.policy, rule.route)
        endpoint = self.endpoints[key]
        clashes = [
            name
            for position, name in enumerate(slot_names(rule.route.template))
            if endpoint.positions.setdefault(name, position) != position
        ]
        clashes += [name for name, e in rule.bind.items() if self.binds.setdefault((endpoint, name), str(e)) != str(e)]
        for name in clashes if not rule.interface else ():
            message = f"`{name}` has two meanings for {endpoint.route}"
            self.diagnostics.error("variable-clash", message, rule.place, "give one of them another name")
        return endpoint

    def find_subjects(self, endpoint: Endpoint) -> None:
        """An operation concerns the machines whose instances its path lies under, and what the path itself names."""
        template = endpoint.route.template
        for length in range(1, len(template.shape) + 1):
            for subject, root in self.by_root.get(template.shape[:length], ()):
                if subject.machine and subject not in endpoint.subjects and _adopt_names(endpoint, root):
                    _attach(endpoint, subject)
        clauses = (clause.expression for rule in endpoint.operations for clause in rule.clauses)
        probed = (r.template for expression in clauses for r in expression.resources + expression.old_resources)
        named = next((t for t in (template, *probed) if slot_names(t)), None)
        own_root = named and named.through(tuple(slot_names(named)))
        if own_root is None:
            return
        known = self.by_root.get(own_root.shape, [])
        if any(subject in endpoint.subjects for subject, _ in known) and not endpoint.reads_clock:
            return
        for subject, root in known:
            if not subject.machine and (root == own_root or (named is template and _adopt_names(endpoint, root))):
                _attach(endpoint, subject)
                return
        _attach(endpoint, self.add_subject(Subject(self.contract, str(own_root), own_root.variables, (own_root,))))


def _adopt_names(endpoint: Endpoint, root: PathTemplate) -> bool:
    """Make the root's variables known by position, unless the endpoint uses their names for something else."""
    names = dict(enumerate(slot_names(root)))
    if any(endpoint.positions.get(name, position) != position for position, name in names.items()):
        return False
    endpoint.positions.update({name: position for position, name in names.items()})
    return True
