"""Come by what a call needs before it can be sent: its parents, the instance that it acts on, or a new name."""

from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from itertools import islice, product
from typing import NamedTuple

from monitor.analysis.graph import Graph
from monitor.language.expression import Expression
from monitor.model.machine import Machine
from monitor.model.rules import Rule
from monitor.testing.goals import NOWHERE, Aim, Goal, guard_of
from monitor.testing.instances import Instance
from monitor.testing.navigator import Navigator, Paths
from monitor.testing.subjects import Home, route_of, sent_variables
from monitor.testing.tester import Attempt, Tester

MAX_STATES_TRIED = 16
Instances = AsyncGenerator[Instance, None]


class _Creator(NamedTuple):
    """A rule that creates what another needs, with the home of that as each of the two names it."""

    rule: Rule
    ours: Home
    theirs: Home


class Supplier:
    """Each instance that it offers is made only when it is asked for."""

    def __init__(self, tester: Tester) -> None:
        self._tester = tester
        self._subjects = tester.subjects
        self._maker = tester.client.maker
        self._under_way: list[Rule] = []
        """None of these can serve to supply another, or two might wait for each other."""
        self.paths = {machine: Paths(_graph_of(machine), tester) for machine in self._subjects.contract.machines}

    def navigator(self, machine: Machine, start: Instance | None = None) -> Navigator:
        """`start` has the variables that each of its instances must have."""
        return Navigator(self.paths[machine], self._tester, self, start or Instance(machine))

    async def attempt(self, goal: Goal, start: Instance) -> tuple[Attempt, Instance]:
        """Try the goal with one supply after another, until a request can be made."""
        self._under_way.append(goal.rule)
        try:
            async with aclosing(self._supplied(goal.rule, start, self._needs(goal.rule))) as instances:
                async for instance in instances:
                    attempt = await self._tester.attempt(instance, goal)
                    if attempt is not Attempt.NO_REQUEST:
                        return attempt, instance
            return Attempt.NO_REQUEST, start
        finally:
            self._under_way.pop()

    async def attempt_on(self, instance: Instance, goal: Goal) -> Attempt:
        """For a transition of an instance that is there. The call may need further variables, which it then keeps."""
        missing = [name for name in self._needs(goal.rule) if name not in instance.variables]
        if missing:
            supplied = await anext(self._supplied(goal.rule, instance, missing), None)
            if supplied is None:
                return Attempt.NO_REQUEST
            instance.variables, instance.typed, instance.commands = (
                supplied.variables,
                supplied.typed,
                supplied.commands,
            )
        return await self._tester.attempt(instance, goal)

    async def without_creation(self, machine: Machine, start: Instance, is_absent: bool) -> Instance | None:
        """For a machine that no transition creates: a new name, or else what an operation has made."""
        rule = next((each for each in machine.transitions if each.route), None)
        if rule is None or not machine.key:
            return None
        *parents, own = machine.key
        if not is_absent:
            return await anext(self._created(rule, start, own), None)
        with_parents = await anext(self._supplied(rule, start, parents[::-1]), None)
        return with_parents and self._tester.renamed(with_parents, rule, own)

    def _needs(self, rule: Rule) -> list[str]:
        """The innermost first, since what creates it brings its parents along."""
        creation = self._subjects.creations.get(rule)
        issued = creation.variable if creation and creation.is_issued else None
        in_route = route_of(rule).template.variables
        names = [*reversed(in_route), *sent_variables(rule), *self._maker.variables_in_examples(rule)]
        needs = [name for name in dict.fromkeys(names) if name != issued]
        # A new name comes last, so that it does not stand in the way of its parents.
        return sorted(needs, key=lambda name: (not any(self._own_creators(rule, name)), self._is_new_name(rule, name)))

    def _is_new_name(self, rule: Rule, name: str) -> bool:
        creation = self._subjects.creations.get(rule)
        return creation is not None and creation.variable == name

    # Where a variable gets its value

    async def _supplied(self, rule: Rule, instance: Instance, names: list[str]) -> Instances:
        missing = [name for name in names if name not in instance.variables]
        if not missing:
            yield instance.copy()
            return
        async for supplied in self._sources(rule, instance, missing[0]):
            async for whole in self._supplied(rule, supplied, missing[1:]):
                yield whole

    async def _sources(self, rule: Rule, instance: Instance, name: str) -> Instances:
        fixture = self._tester.settings.fixtures.get(name)
        is_changed = self._subjects.homes(rule, name) in self._subjects.changed(rule)
        has_example = self._maker.example_names(rule, name)
        was_created = False
        if is_changed or (fixture is None and not has_example):
            async for created in self._created(rule, instance, name):
                was_created = True
                yield created
        if was_created:
            return
        if self._is_new_name(rule, name) and not has_example:
            yield self._tester.renamed(instance, rule, name)
        elif fixture is not None:
            yield instance.with_fixture(name, fixture)
        elif has_example or name not in route_of(rule).template.variables:
            yield instance
        else:
            self._tester.record.explain(rule, self._lack_of(rule, name, is_changed))

    def _lack_of(self, rule: Rule, name: str, is_changed: bool) -> str:
        if creator := next(self._own_creators(rule, name), None):
            return f"it needs what `{creator.rule.name}` creates"
        if is_changed:
            return (
                f"{{{name}}} would name something that this run did not create; describe the call that creates one, "
                f"with `bind: {{{name}: response.body.id}}` and an `example`"
            )
        return f"it needs a value for {{{name}}}; give one with --set {name}=VALUE"

    def _own_creators(self, rule: Rule, name: str) -> Iterator[_Creator]:
        """Those that issue an id come first."""
        if self._subjects.machine_of(rule) and self._is_new_name(rule, name):
            return
        for creator, creation in sorted(self._subjects.creations.items(), key=lambda pair: not pair[1].is_issued):
            yield from self._sharing(rule, name, creator, creation.homes)

    def _creators(self, rule: Rule, name: str) -> Iterator[_Creator]:
        """Also those of what lies below it, if their examples have a way to it: a first push makes a repository."""
        yield from self._own_creators(rule, name)
        if self._is_new_name(rule, name) or not self._some_example_names(name):
            return
        for creator, creation in reversed(self._subjects.creations.items()):
            parents = [parent for home in creation.homes for parent in home.with_parents() if parent is not home]
            yield from self._sharing(rule, name, creator, parents)

    def _some_example_names(self, name: str) -> bool:
        return any(self._maker.example_names(creator, name) for creator in self._subjects.creations)

    def _sharing(self, rule: Rule, name: str, creator: Rule, homes: list[Home]) -> list[_Creator]:
        if creator is rule or creator in self._under_way:
            return []
        pairs = product(self._subjects.homes(rule, name), homes)
        return [_Creator(creator, ours, theirs) for ours, theirs in pairs if ours == theirs][:1]

    async def _created(self, rule: Rule, instance: Instance, name: str) -> Instances:
        machines_tried: set[Machine | None] = set()
        for creator, ours, theirs in self._creators(rule, name):
            machine = self._subjects.machine_of(creator)
            if machine and machine in machines_tried:
                continue
            machines_tried.add(machine)
            renamed = dict(zip(ours.variables, theirs.variables, strict=True))
            known = {theirs: ours for ours, theirs in renamed.items() if ours in instance.variables}
            start = Instance(machine).building_on(instance, known)
            start.commands.clear()
            async for made in self._made(creator, start, in_every_state=_asks_of_state(rule)):
                if all(variable in made.variables for variable in renamed.values()):
                    yield instance.building_on(made, self._also_shared(rule, creator, made) | renamed)
                    if not _asks_of_state(rule):
                        return

    async def _made(self, creator: Rule, start: Instance, in_every_state: bool) -> Instances:
        if start.machine is None:
            if not self._tester.obstacle(creator, 0):
                _, made = await self.attempt(Goal(Aim.SETUP, NOWHERE, creator, guard_of(creator.requires)), start)
                await self._tester.report_fault(made)
                if made.calls and made.last.reply.fits(creator) and not made.faults:
                    yield made
            return
        graph = self.paths[start.machine].graph
        created = dict.fromkeys(edge.target for edge in graph.edges if edge.arcs)
        for configuration in islice(created, MAX_STATES_TRIED):
            navigator = self.navigator(start.machine, start)
            await navigator.lead_to(configuration)
            if navigator.instance and (navigator.here == configuration or not in_every_state):
                yield navigator.instance

    def _also_shared(self, rule: Rule, creator: Rule, made: Instance) -> dict[str, str]:
        """Further variables that both rules have, and mean the same by."""
        homes = self._subjects.homes
        names = (name for name in self._needs(rule) if name in made.variables and not self._is_new_name(rule, name))
        return {name: name for name in names if set(homes(rule, name)) & set(homes(creator, name))}


def _asks_of_state(rule: Rule) -> bool:
    guard = Expression(guard_of(rule.requires))
    return bool(guard.resources) or guard.remembers


def _graph_of(machine: Machine) -> Graph:
    """With every arc and state, and no limit on the time to build it."""
    arcs = [arc for transition in machine.transitions for arc in transition.arcs]
    return Graph(machine, arcs, dead=set(), seconds_left=lambda: 1.0)
