"""Lead one instance of a machine about: each call is chosen from the state that the last one was seen to leave."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from typing import Protocol

from monitor.analysis.graph import Edge, Graph
from monitor.analysis.world import World
from monitor.engine.probing import existence
from monitor.engine.questions.repeat import fired_transitions
from monitor.model.machine import Machine
from monitor.model.states import Configuration, innermost
from monitor.model.steps import Arc, Transition
from monitor.testing.goals import NOWHERE, Aim, Goal, legal_goal
from monitor.testing.instances import Instance
from monitor.testing.tester import MAX_VARIANTS, Attempt, Tester

MAX_MISSES_PER_EDGE = 12
"""A miss is a call that leads elsewhere, as it may when the service picks among outcomes."""
MAX_EDGES_TO_GOAL = 12
_POLL_SECONDS = 0.05
_GRACE_SECONDS = 1.5


class Source(Protocol):
    """Where new instances come from."""

    async def attempt(self, goal: Goal, start: Instance) -> tuple[Attempt, Instance]: ...

    async def attempt_on(self, instance: Instance, goal: Goal) -> Attempt: ...

    async def without_creation(self, machine: Machine, start: Instance, is_absent: bool) -> Instance | None: ...


class Paths:
    """A machine's graph, without the edges that this run has found that it cannot take."""

    def __init__(self, graph: Graph, tester: Tester) -> None:
        self.graph = graph
        self._tester = tester
        self._misses: Counter[Edge] = Counter()

    def obstacle(self, arc: Arc) -> str | None:
        transition = arc.transition
        if transition.route:
            return self._tester.obstacle(transition, arc.after or 0)
        if transition.deadline is None and transition.after is None:
            return "the service makes this move when it sees fit"
        return self._tester.obstacle(transition, transition.deadline or transition.after or 0)

    def usable(self, at: Configuration) -> list[Edge]:
        edges = self.graph.leaving.get(at, []) if at else self.graph.starts
        open_edges = (edge for edge in edges if self._misses[edge] < MAX_MISSES_PER_EDGE)
        return [edge for edge in open_edges if not any(map(self.obstacle, edge.arcs))]

    def loops(self, at: Configuration) -> list[Edge]:
        return [edge for edge in self.usable(at) if edge.target == at]

    def note(self, edge: Edge, was_followed: bool) -> None:
        self._misses[edge] = 0 if was_followed else self._misses[edge] + 1

    def first_edge(self, here: Configuration, is_last: Callable[[Edge], bool]) -> Edge | None:
        """Of a shortest path that ends in such an edge, by breadth-first search."""
        queue = [(edge, edge) for edge in self.usable(here)]
        seen = {here}
        for first, last in queue:  # grows
            if is_last(last):
                return first
            if last.target not in seen:
                seen.add(last.target)
                queue += [(first, onward) for onward in self.usable(last.target)]
        return None


class Navigator:
    """Holds one instance at a time, and knows where it is."""

    def __init__(self, paths: Paths, tester: Tester, source: Source, start: Instance) -> None:
        self.paths = paths
        self.instance: Instance | None = None
        self.here = self.came_from = NOWHERE
        self._machine = paths.graph.machine
        self._tester = tester
        self._client = tester.client
        self._rng = tester.client.maker.rng
        self._source = source
        self._start = start

    def abandon_instance(self) -> None:
        self.instance, self.here = None, NOWHERE

    async def take_over(self, instance: Instance) -> None:
        self.instance = instance
        self.here = await self._client.configuration(instance)

    async def lead_to(self, wanted: Configuration) -> None:
        """It gives up if the instance is lost on the way."""
        for _ in range(MAX_EDGES_TO_GOAL):
            edge = self.paths.first_edge(self.here, lambda last: last.target == wanted)
            if edge is None or self.here == wanted:
                return
            await self.follow(edge)
            if self.instance is None:
                return

    async def follow(self, edge: Edge) -> None:
        await self.take(edge)
        self.paths.note(edge, self._has_followed(edge))

    def _has_followed(self, edge: Edge) -> bool:
        if self.instance is None or self.here != edge.target:
            return False
        expected = {transition.name for transition in fired_transitions(edge.arcs) if transition.route}
        return not expected or not expected.isdisjoint(self.instance.last.fired)

    async def take(self, edge: Edge) -> None:
        if not edge.arcs:
            await self._begin_without_creation(edge)
            return
        arc = edge.arcs[0]
        if not arc.transition.route:
            await self.try_goal(Goal(Aim.LEGAL, self.here, arc.transition))
            return
        goal = legal_goal(self.here, arc)
        # Each example may lead elsewhere. With memory, other payloads also give it different values.
        choices = MAX_VARIANTS if self._machine.memory else len(self._client.maker.examples[goal.rule])
        goal.sent = self._rng.randrange(choices) if choices > 1 else 0
        if await self.try_goal(goal) is Attempt.NO_REQUEST and self.instance:
            await self._call_any_loop()

    async def _call_any_loop(self) -> None:
        """It may change the data that keeps a guard false."""
        arcs = [edge.arcs[0] for edge in self.paths.loops(self.here) if edge.arcs[0].transition.route]
        if arcs:
            await self.try_goal(legal_goal(self.here, self._rng.choice(arcs)))

    async def _begin_without_creation(self, edge: Edge) -> None:
        machine, nothing = self._machine, World().scope()
        is_absent = all(state.remembered or state.active(nothing) is True for state in edge.target)
        instance = await self._source.without_creation(machine, self._start, is_absent)
        if instance is None:
            return
        instance.memory |= {machine.slot(state): state in edge.target for state in machine.states if state.remembered}
        if not is_absent or not any(existence(await self._client.probe(instance)).values()):
            self.instance = instance
            await self._observe()

    async def try_goal(self, goal: Goal) -> Attempt:
        if not goal.rule.route:
            await self._await_internal_transition(goal)
            return Attempt.DONE
        if self.instance:
            attempt = await self._source.attempt_on(self.instance, goal)
        else:
            attempt, new = await self._source.attempt(goal, self._new_start(goal))
            await self._tester.report_fault(new)
            self.instance = new if new.last.fired else None
        await self._observe()
        return attempt

    def _new_start(self, goal: Goal) -> Instance:
        return self._tester.renamed(self._start, goal.rule, "") if self._machine.key_source else self._start

    async def _await_internal_transition(self, goal: Goal) -> None:
        transition, start = goal.rule, self.here
        assert isinstance(transition, Transition)
        end = time.monotonic() + (transition.deadline or self._tester.settings.max_wait) + _GRACE_SECONDS
        while self.here == start and time.monotonic() < end:
            await asyncio.sleep(_POLL_SECONDS)
            await self._observe()
        if self.here.issuperset(transition.arcs[0].targets):
            goal.sent += 1
            self._tester.record.succeeded.add(transition)

    async def _observe(self) -> None:
        """Probe where the instance is. One that has shown a fault, or is in no state, is of no further use."""
        instance = self.instance
        here = await self._client.configuration(instance) if instance else NOWHERE
        self._tester.record.visited |= here
        if here != self.here:
            self.came_from, self.here = self.here, here
        if instance:
            await self._tester.report_fault(instance)
            if instance.faults or not innermost(here):
                self.abandon_instance()
