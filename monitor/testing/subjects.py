"""What each call of a contract creates, changes, or merely refers to.

A variable's name says little: `{id}` may be an order's in one route and a user's in another. What counts is its *home*.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache

from monitor.language.expression import Expression, Resources, distinct
from monitor.language.nodes import Aspect, Node, Probe, conjuncts
from monitor.language.paths import Parts, PathTemplate, Slot, canonical
from monitor.language.resource import Resource
from monitor.model.contract import Contract
from monitor.model.machine import Machine
from monitor.model.rules import READ_METHODS, Route, Rule
from monitor.model.steps import Transition

_SAYS_CREATE = re.compile(r"create|new|add", re.IGNORECASE).fullmatch


@dataclass(frozen=True)
class Home:
    """Where the instances of one kind live: a path as far as their variable, a query parameter, or a machine."""

    path: tuple[Parts, ...] | Machine
    parameter: str = ""
    variables: tuple[str, ...] = field(default=(), compare=False)
    """All that it takes to name one instance. The last is its own."""
    parent: "Home | None" = field(default=None, compare=False)

    def values_in(self, variables: Mapping[str, str]) -> tuple[str, ...] | None:
        if not all(name in variables for name in self.variables):
            return None
        return tuple(canonical(variables[name]) for name in self.variables)

    def with_parents(self) -> Iterator["Home"]:
        yield self
        if self.parent:
            yield from self.parent.with_parents()


@dataclass(frozen=True)
class Creation:
    """What a call brings into being."""

    variable: str
    """Empty for a machine that has no key."""
    homes: list[Home]
    is_issued: bool
    """Whether the service picks the name, and not the caller."""


@cache
def homes_along(template: PathTemplate) -> dict[str, Home]:
    """By variable, in the order in which the template has them."""
    homes: dict[str, Home] = {}
    parent = None
    for length, segment in enumerate(template.segments, 1):
        for slot in (part for part in segment if isinstance(part, Slot)):
            parent = homes[slot.name] = Home(template.shape[:length], "", (*homes, slot.name), parent)
    for parameter in template.parameters:
        for slot in (part for part in parameter.value or () if isinstance(part, Slot)):
            homes.setdefault(slot.name, Home(template.shape, parameter.name, (*homes, slot.name), parent))
    return homes


def own_variable(resource: Resource) -> str | None:
    return next(reversed(homes_along(resource.template)), None)


def home_of(machine: Machine) -> Home:
    return Home(machine, variables=machine.key)


def route_of(rule: Rule) -> Route:
    assert rule.route
    return rule.route


def sent_variables(rule: Rule) -> list[str]:
    """Those whose value the request carries."""
    bound = [name for name, source in rule.bind.items() if source.reads("request") and not source.reads("response")]
    return list(dict.fromkeys([*route_of(rule).template.variables, *bound]))


class Subjects:
    """Answers those questions for the rules of one contract."""

    def __init__(self, contract: Contract) -> None:
        self.contract = contract
        self._machines: dict[Rule, Machine] = {each: m for m in contract.machines for each in m.transitions}
        self._resources = [resource for resource in contract.resources.values() if not resource.is_computed]
        self._declared = [home for each in self._resources for home in homes_along(each.template).values()]
        found = {rule: self._creation(rule) for rule in contract.rules() if rule.route}
        self.creations = {rule: creation for rule, creation in found.items() if creation}

    def machine_of(self, rule: Rule) -> Machine | None:
        return self._machines.get(rule)

    def homes(self, rule: Rule, name: str) -> list[Home]:
        """All that name the same instance. `/jobs/stop/{id}` is no home of its own, if the rule reads `/jobs/{id}`."""
        in_route = homes_along(route_of(rule).template).get(name)
        if in_route and in_route in self._declared:
            return [in_route]
        homes = _homes_of_variable(name, self._resources_read_by(rule))
        if in_route:
            homes.append(in_route)
        elif not homes and len(anywhere := _homes_of_variable(name, tuple(self._resources))) == 1:
            homes = anywhere
        machine = self.machine_of(rule)
        return [*homes, home_of(machine)] if machine and machine.key[-1:] == (name,) else homes

    def homes_of_machine(self, machine: Machine) -> list[Home]:
        name = machine.key[-1] if machine.key else ""
        of_states = _homes_of_variable(name, machine.state_resources)
        roots = [home for root in machine.roots if (home := homes_along(root).get(name))]
        # Another resource's home is not the machine's, unless no GET shows the machine's state.
        return [*of_states, *(home for home in roots if not of_states or home not in self._declared), home_of(machine)]

    def resources_at(self, home: Home) -> list[Resource]:
        """Those that show an instance with this home, or a part of it."""
        if isinstance(home.path, Machine):
            return [each for each in home.path.state_resources if each.template.variables == home.variables]
        return [each for each in self._resources if homes_along(each.template).get(own_variable(each) or "") == home]

    def _resources_read_by(self, rule: Rule) -> Resources:
        machine = self.machine_of(rule)
        expressions = [clause.expression for clause in rule.clauses]
        of_clauses = distinct(each.resources + each.old_resources for each in expressions)
        return distinct([machine.state_resources if machine else (), of_clauses])

    # What a call changes

    def changed(self, rule: Rule) -> list[list[Home]]:
        """The instances that the call may write to, each by its homes. One whose id is issued is not among them."""
        if route_of(rule).method in READ_METHODS:
            return []
        machine, creation = self.machine_of(rule), self.creations.get(rule)
        names = [*self._addressed(rule), *self._promised_about(rule)]
        changed = [self.homes(rule, name) for name in dict.fromkeys(names) if name in sent_variables(rule)]
        if machine and not (creation and creation.is_issued):
            changed.append(self.homes_of_machine(machine))
        return changed

    def _addressed(self, rule: Rule) -> list[str]:
        """The last variable of the path, and those of the query. Without any, those of the body."""
        template, creation = route_of(rule).template, self.creations.get(rule)
        if creation and creation.is_issued:
            # One of its own kind is what it replaces. Any other, it only refers to.
            return [name for name in sent_variables(rule) if set(self.homes(rule, name)) & set(creation.homes)]
        if self.adds_to_collection(rule):
            return []
        in_path = PathTemplate(template.path).variables
        if creation and not template.variables:
            return [creation.variable]
        return [*in_path[-1:], *template.query_variables] or sent_variables(rule)

    def _promised_about(self, rule: Rule) -> Iterator[str]:
        """`client.debt == old(client.debt) + 1` and `book.lent` tell of a change. `bill.to == client.id` does not."""
        holders = self._holders(rule)
        for promise in map(Expression, _promises(rule)):
            read = {own_variable(each) for each in promise.resources if not each.is_computed}
            compared = {own_variable(each) for each in promise.old_resources} & read
            yield from sorted(name for name in (read if len(read) == 1 else compared) if name and name not in holders)

    def _holders(self, rule: Rule) -> set[str]:
        """The parents of what the call acts on. A bucket changes with each new object, and nobody is harmed."""
        creation = self.creations.get(rule)
        homes = [home for name in self._addressed(rule) for home in self.homes(rule, name) if home in self._declared]
        return {name for home in homes + (creation.homes if creation else []) for name in home.variables[:-1]}

    def adds_to_collection(self, rule: Rule) -> bool:
        """Whether it is a POST to the likes of `/orders`, which makes something whether or not a rule learns its id."""
        route = route_of(rule)
        if route.method != "POST" or route.template.query or rule.touches:
            return False
        ends_in_variable = any(isinstance(part, Slot) for segment in route.template.segments[-1:] for part in segment)
        is_collection = any(_is_made_by(home, route) for home in self._declared)
        return not ends_in_variable and (is_collection or (201 in rule.statuses and not sent_variables(rule)))

    # What a call creates

    def _creation(self, rule: Rule) -> Creation | None:
        if machine := self.machine_of(rule):
            assert isinstance(rule, Transition)
            return None if rule.sources else self._creation_in(machine, rule)
        return self._issued_by(rule) or self._named_by(rule)

    def _creation_in(self, machine: Machine, rule: Rule) -> Creation:
        variable = machine.key[-1] if machine.key else ""
        is_issued = bool(variable) and variable not in sent_variables(rule)
        return Creation(variable, self.homes_of_machine(machine), is_issued)

    def _issued_by(self, operation: Rule) -> Creation | None:
        """A reply may also name what was there before, such as the client of a new invoice."""
        route = route_of(operation)
        in_promises = sorted({name for clause in operation.ensures for name in clause.expression.variables})
        from_state = [name for name, source in operation.bind.items() if source.resources]
        known = {*sent_variables(operation), *from_state}
        learnt = [name for name in dict.fromkeys([*operation.bind, *in_promises]) if name not in known]
        if route.method != "POST":
            return None
        for name in sorted(learnt, key=lambda name: all(home.parameter for home in self.homes(operation, name))):
            if any(_is_made_by(home, route) for home in self.homes(operation, name)):
                return Creation(name, self.homes(operation, name), is_issued=True)
        is_only_news = len(learnt) == 1 and not self.adds_to_collection(operation)
        if is_only_news and learnt[0] in map(own_variable, _promised_to_exist(operation)):
            return Creation(learnt[0], self.homes(operation, learnt[0]), is_issued=True)
        return None

    def _named_by(self, operation: Rule) -> Creation | None:
        """A PUT creates what it names, and so does any call that promises `exists` of it."""
        route = route_of(operation)
        needed = distinct(
            [
                *(c.expression.resources for c in operation.requires),
                *(c.expression.old_resources for c in operation.ensures),
            ]
        )
        candidates = _promised_to_exist(operation)
        if route.method == "PUT":
            promised = distinct(clause.expression.resources for clause in operation.ensures)
            candidates += [each for each in promised if each.template.shape == route.template.shape]
        for resource in candidates:
            name = own_variable(resource)
            if name in sent_variables(operation) and resource not in needed and is_at_its_home(resource):
                return Creation(name, self.homes(operation, name), is_issued=False)
        return None


def is_at_its_home(resource: Resource) -> bool:
    """`/orders/{id}` is. `/orders/{id}/payment` may be absent though the order is there."""
    home = homes_along(resource.template).get(own_variable(resource) or "")
    return home is None or home.path == resource.template.shape


def _homes_of_variable(name: str, resources: Resources) -> list[Home]:
    found = (homes_along(each.template).get(name) for each in resources if not each.is_computed)
    return list(dict.fromkeys(filter(None, found)))


def _promises(rule: Rule) -> list[Node]:
    return [part for clause in rule.ensures for part in conjuncts(clause.expression.node)]


def _promised_to_exist(rule: Rule) -> list[Resource]:
    return [part.resource for part in _promises(rule) if isinstance(part, Probe) and part.aspect is Aspect.EXISTS]


def _is_made_by(home: Home, route: Route) -> bool:
    """By convention, `/orders` makes `/orders/{id}` or `/order/{id}`, and `/runs/create` makes `/runs/get?id={id}`."""
    if isinstance(home.path, Machine):
        return False
    posted = _singular(route.template.shape)
    if posted and _SAYS_CREATE(posted[-1]):
        posted = posted[:-1]
    holder = _singular(home.path)
    return bool(posted) and (holder[:-1] == posted or (bool(home.parameter) and holder == posted))


def _singular(shape: tuple[Parts, ...]) -> list[str]:
    return ["".join(map(str, segment)).removesuffix("s") for segment in shape]
