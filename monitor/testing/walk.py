"""Cover the goals of one machine."""

from collections.abc import Sequence

from monitor.analysis.graph import Edge
from monitor.language.expression import Expression
from monitor.language.nodes import TRUE, Node, all_of
from monitor.testing.goals import NOWHERE, Aim, Goal, Phase, by_creation, goals_of, guard_of
from monitor.testing.navigator import Navigator
from monitor.testing.tester import MAX_VARIANTS, Attempt, Tester

MAX_ATTEMPTS_PER_GOAL = 12
MAX_CALLS_PER_INSTANCE = 200


class Walk:
    """Leads one instance at a time to the nearest goal, until none is left that can be reached."""

    def __init__(self, navigator: Navigator, tester: Tester) -> None:
        self._navigator = navigator
        self._paths = navigator.paths
        self.machine = self._paths.graph.machine
        self._tester = tester
        self._rng = tester.client.maker.rng
        self._goals = goals_of(self._paths.graph, tester.subjects.contract)

    async def run(self, phase: Phase) -> None:
        feasible = [goal for goal in self._goals[phase] if not self._tester.obstacle(goal.rule, goal.wait)]
        await self._cover(feasible + (self._internal_goals() if phase is Phase.TRANSITIONS else []))
        if phase is not Phase.PAIRS:
            await self._cover_with_tailored_instances(feasible)

    def explain_obstacles(self) -> None:
        for transition in self.machine.transitions:
            if why := self._paths.obstacle(transition.arcs[0]):
                self._tester.record.explain(transition, why)

    def _internal_goals(self) -> list[Goal]:
        goals = []
        for at in self._paths.graph.leaving:
            for arc in self._paths.graph.enabled(at):
                if not arc.transition.route and not self._paths.obstacle(arc):
                    goals.append(Goal(Aim.LEGAL, at, arc.transition))
        return goals

    async def _cover(self, pending: list[Goal]) -> None:
        navigator = self._navigator
        while pending and not self._tester.has_seen_enough:
            ready = list(filter(self._is_ready_for, pending))
            if ready:
                goal = self._rng.choice(ready)
                if await self._pursue(goal):
                    pending.remove(goal)
            elif edge := self._first_edge_towards(pending):
                await navigator.follow(edge)
            elif navigator.instance:
                navigator.abandon_instance()
            else:
                return  # not even a new instance can reach the rest
            if navigator.instance and len(navigator.instance.calls) > MAX_CALLS_PER_INSTANCE:
                navigator.abandon_instance()

    def _is_ready_for(self, goal: Goal) -> bool:
        navigator = self._navigator
        if goal.at != navigator.here or goal.via not in (None, navigator.came_from):
            return False
        if goal.after is None:
            return True
        return navigator.instance is not None and goal.after.name in navigator.instance.last.fired

    def _first_edge_towards(self, goals: Sequence[Goal]) -> Edge | None:
        wanted = {(goal.at, goal.way_in) for goal in goals}

        def arrives_as_wanted(edge: Edge) -> bool:
            ways_in = [None, edge.source, *(arc.transition for arc in edge.arcs)]
            return any((edge.target, way_in) in wanted for way_in in ways_in)

        return self._paths.first_edge(self._navigator.here, arrives_as_wanted)

    async def _pursue(self, goal: Goal) -> bool:
        """Try a goal that is ready. Returns whether the walk has finished with it, for better or worse."""
        attempt = await self._navigator.try_goal(goal)
        goal.attempts += 1
        is_finished = attempt is Attempt.DONE
        if attempt is Attempt.NO_REQUEST:
            loops = self._loops_that_may_enable(goal)
            if loops:
                await self._navigator.take(self._rng.choice(loops))
            else:
                is_finished = True
        return is_finished or goal.attempts >= MAX_ATTEMPTS_PER_GOAL

    def _loops_that_may_enable(self, goal: Goal) -> list[Edge]:
        """The instance's data may not be right for the goal yet, and a self-transition may change that."""
        may_depend_on_data = goal.is_legal or Expression(goal.condition).resources or self.machine.memory
        return self._paths.loops(self._navigator.here) if self._navigator.instance and may_depend_on_data else []

    async def _cover_with_tailored_instances(self, goals: list[Goal]) -> None:
        """A guard may read what an instance was created with. It then takes an instance that is made for it."""
        false_guards = [goal for goal in self._goals[Phase.ILLEGAL_CALLS] if goal.aim is Aim.FALSE_GUARD]
        for goal in goals:
            if not goal.at:
                continue
            await self._try_on_tailored_instances(goal, goal.condition)
            if goal.aim is not Aim.LEGAL:
                continue
            # A guard that belongs to one state must not hold the same call up in another.
            for other in false_guards:
                if other.rule is not goal.rule and other.rule.route == goal.rule.route:
                    await self._try_on_tailored_instances(goal, other.condition)

    async def _try_on_tailored_instances(self, goal: Goal, condition: Node) -> None:
        navigator = self._navigator
        creations = dict.fromkeys(arc.transition for edge in self._paths.usable(NOWHERE) for arc in edge.arcs)
        for creation in creations:
            wanted = by_creation(condition, creation)
            if wanted is TRUE:
                continue
            request = all_of([guard_of(creation.requires), wanted])
            for variant in range(MAX_VARIANTS):
                navigator.abandon_instance()
                await navigator.try_goal(Goal(Aim.LEGAL, NOWHERE, creation, request, sent=variant))
                if navigator.instance:
                    await navigator.lead_to(goal.at)
                if navigator.instance and navigator.here == goal.at and not self._tester.has_seen_enough:
                    await navigator.try_goal(goal)
