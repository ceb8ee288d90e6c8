"""Try one goal on one instance, and note what comes of it."""

import asyncio
import contextlib
from collections.abc import Iterable
from dataclasses import replace
from datetime import timedelta
from enum import Enum, auto

from monitor.analysis.world import World, leaves
from monitor.language.nodes import Literal, Node, Operator, all_of
from monitor.language.scope import Scope
from monitor.language.times import format_duration
from monitor.model.checks import Kind
from monitor.model.rules import READ_METHODS, Rule
from monitor.model.states import State
from monitor.model.steps import Transition
from monitor.testing.calls import Payload
from monitor.testing.goals import Aim, Goal, guard_of
from monitor.testing.guard import Forbidden
from monitor.testing.instance_client import InstanceClient
from monitor.testing.instances import Instance, PlannedCall
from monitor.testing.names import FreshNames
from monitor.testing.record import RunRecord
from monitor.testing.settings import Settings
from monitor.testing.shrinking import shrink
from monitor.testing.subjects import Subjects, route_of, sent_variables

MAX_VARIANTS = 4
"""How many different payloads are sent for one goal, besides one for each further example."""
_SAME_ID = "two calls were given the same id, so it may find what is there; put ${fresh} in its example"


class Attempt(Enum):
    """What came of one try at a goal."""

    DONE = auto()
    MORE_TO_SEND = auto()
    """A call was made, and the goal has further payloads or roles."""
    NO_REQUEST = auto()
    """No call was made, since no request meets the goal on this instance as it is now."""


class Tester:
    """Tries goals, and keeps the run's record."""

    def __init__(
        self, client: InstanceClient, subjects: Subjects, names: FreshNames, record: RunRecord, settings: Settings
    ) -> None:
        self.client = client
        self.subjects = subjects
        self.record = record
        self.settings = settings
        self._maker = client.maker
        self._names = names

    @property
    def has_seen_enough(self) -> bool:
        return len(self.record.failures) >= self.settings.max_failures

    def obstacle(self, rule: Rule, wait: float) -> str | None:
        """Why this run cannot try the rule at all, if it cannot."""
        if wait > self.settings.max_wait:
            return f"it needs a wait of {format_duration(timedelta(seconds=wait))}, beyond --max-wait"
        if rule.actors and self._maker.role_for(rule) is None:
            return f"it needs --credential {rule.actors[0]}=HEADER:VALUE"
        return _SAME_ID if self.client.guard.finds_existing(rule) else None

    def renamed(self, instance: Instance, rule: Rule, variable: str) -> Instance:
        """A copy under a name that nobody has: in a header or cookie, or else in this variable of the rule."""
        source = instance.machine.key_source if instance.machine else None
        if source is None:
            return instance.named(variable, self._maker.new_name(rule, variable))
        renamed, token = instance.copy(), self._names.word()
        renamed.headers |= {source.name: token} if source.kind == "header" else {"Cookie": f"{source.name}={token}"}
        return renamed

    # One attempt

    async def attempt(self, instance: Instance, goal: Goal) -> Attempt:
        """Make the goal's next call."""
        # The margin lets the monitor, too, be sure that the time has passed.
        await asyncio.sleep(goal.wait + 2 * self.client.clock_skew if goal.wait else 0)
        roles = self._roles_for(goal)
        role = roles[goal.sent % len(roles)]
        seen = await self._prepared(instance, goal.rule)
        payloads = self._payloads_for(instance, goal, seen, role)
        if not payloads:
            return Attempt.NO_REQUEST
        if goal.aim in (Aim.LEGAL, Aim.FALSE_GUARD):
            choice = goal.sent % len(payloads)
            calls_wanted = min(len(payloads), MAX_VARIANTS + len(self._maker.examples[goal.rule]) - 1)
        else:
            choice, calls_wanted = 0, len(roles)
        planned, twin = PlannedCall(goal.rule, payloads[choice], role), instance.copy()
        try:
            await self._call(instance, planned)
        except Forbidden as why:
            if goal.is_legal:
                self.record.explain(goal.rule, str(why))
            return Attempt.NO_REQUEST
        if goal.is_legal:
            self.record.note_legal_call(instance, goal.at)
        if self.client.guard.needs_second_id(goal.rule):
            again = self._payloads_for(twin, goal, seen, role)  # with another ${fresh}
            await self._call_if_allowed(twin, replace(planned, payload=again[0] if again else planned.payload))
        if goal.aim is Aim.REPEAT and instance.last.reply.fits(goal.rule):
            await self._repeat(instance, twin, planned)
        goal.sent += 1
        return Attempt.DONE if goal.sent >= calls_wanted else Attempt.MORE_TO_SEND

    async def _call(self, instance: Instance, planned: PlannedCall) -> None:
        await self.client.call(instance, planned)
        creation = self.subjects.creations.get(planned.rule)
        if creation and instance.last.reply.status == 404:
            # What is missing is something that the example or a fixture refers to, which is no fault of the service.
            instance.faults = [fault for fault in instance.faults if fault.violation.kind is not Kind.REFUSAL]
        was_new = creation and (creation.is_issued or len(instance.calls) == 1)
        if (was_new or _ends_absence(planned.rule)) and instance.last.reply.fits(planned.rule):
            self.record.created.setdefault(instance, planned.rule)

    async def _call_if_allowed(self, instance: Instance, planned: PlannedCall) -> None:
        with contextlib.suppress(Forbidden):
            await self._call(instance, planned)

    async def _repeat(self, instance: Instance, unborn: Instance, planned: PlannedCall) -> None:
        """The same request again. A creation that ignores its key makes a second instance, which is ours too."""
        if planned.rule not in self.subjects.creations:
            await self._call_if_allowed(instance, planned)
            return
        second = unborn.copy()
        await self._call_if_allowed(second, planned)
        instance.faults += second.faults
        instance.commands += second.commands[-1:]
        if second.variables == instance.variables:
            self.record.created.pop(second, None)

    def _roles_for(self, goal: Goal) -> list[str | None]:
        """None stands for a call without credentials."""
        if goal.aim is not Aim.WRONG_ACTOR:
            return [self._maker.role_for(goal.rule)]
        others = [role for role in self._maker.credentials if role not in goal.rule.actors]
        return [*others, None]

    def _payloads_for(self, instance: Instance, goal: Goal, seen: Scope, role: str | None) -> list[Payload]:
        rule = goal.rule
        wanted = all_of([goal.condition, *self._fresh_key(rule)]) if goal.aim is Aim.REPEAT else goal.condition
        payloads = self._maker.payloads(rule, wanted, seen, role, instance.ids)
        if goal.aim is Aim.FALSE_GUARD:
            return [payload for payload in payloads if not payload.is_malformed]
        if goal.aim is not Aim.WRONG_STATE:
            return payloads
        # Prefer a request that meets the guard, so that only the state stands in the way.
        assert isinstance(rule, Transition)
        return self._maker.payloads(rule, guard_of(rule.arcs[0].guards), seen, role, instance.ids) or payloads

    def _fresh_key(self, rule: Rule) -> list[Node]:
        key = rule.idempotency_key or self.subjects.contract.idempotency_key
        fields = list(leaves(key.node))[:1] if key else []
        return [Operator("==", args=(leaf.node, Literal(self._names.word()))) for leaf in fields]

    async def _prepared(self, instance: Instance, rule: Rule) -> Scope:
        """An example may read what only an operation puts there, such as the part of an upload."""
        seen = await self.client.look_before(instance, rule)
        for operation in self.subjects.contract.operations if instance.calls else ():
            if not self._maker.example_has_gap(rule, seen):
                break
            if operation is not rule and self._adds_to(instance, operation):
                await self.attempt(instance, Goal(Aim.SETUP, frozenset(), operation, guard_of(operation.requires)))
                seen = await self.client.look_before(instance, rule)
        return seen

    def _adds_to(self, instance: Instance, operation: Rule) -> bool:
        names = sent_variables(operation)
        is_about_it = bool(instance.machine and set(instance.machine.key) <= set(names) <= instance.variables.keys())
        is_write = route_of(operation).method not in (*READ_METHODS, "DELETE")
        return is_about_it and is_write and not self._maker.resources_in_examples(operation)

    # Faults

    async def report_fault(self, instance: Instance) -> None:
        """Shrink and keep the instance's first fault, if it has one and no other instance has shown it."""
        if not instance.faults or instance.faults[0].signature in self.record.failures:
            return
        signature = instance.faults[0].signature
        self.record.failures[signature] = instance  # in case the time runs out
        self.record.failures[signature] = await shrink(instance, lambda: self._another(instance), self._replay)

    def _another(self, instance: Instance) -> Instance:
        """It has the same parents, and is yet to be created."""
        assert instance.origin
        first, machine = instance.calls[0].rule, instance.machine
        has_own_name = machine and machine.key and (machine.key_source or machine.key[-1] in instance.origin.variables)
        if machine and has_own_name:
            return self.renamed(instance.origin, first, machine.key[-1])
        return instance.origin.copy()

    async def _replay(self, instance: Instance, planned: PlannedCall) -> None:
        await self._call(instance, planned)
        await self.client.probe(instance)


def _ends_absence(rule: Rule) -> bool:
    """A transition from a state in which nothing exists is a creation in all but form."""
    nothing = World().scope()

    def are_absent(states: Iterable[State]) -> bool:
        return all(state.has_invariant and state.active(nothing) is True for state in states)

    arcs = rule.arcs if isinstance(rule, Transition) else ()
    return any(
        arc.sources and are_absent(arc.sources) and not are_absent(arc.targets) for arc in arcs if not arc.repeat
    )
