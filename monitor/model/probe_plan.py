"""Which resources the checks of one endpoint probe, and when."""

from collections.abc import Sequence
from functools import cached_property

from monitor.language.expression import Expression, Resources, distinct
from monitor.language.nodes import Node, Probe
from monitor.language.resource import ComputedResource, Resource
from monitor.model.clauses import EndpointClauses
from monitor.model.entities import MachineBinding
from monitor.model.states import State, compatible
from monitor.model.steps import Arc, Step


class ProbePlan:
    """The resources for each round of probes. A round fetches only what its checks read."""

    def __init__(self, clauses: EndpointClauses) -> None:
        self._clauses = clauses
        self._bindings = clauses.machine_bindings
        self._by_step: dict[Step, Resources] = {}

    @cached_property
    def before(self) -> Resources:
        """What tells whether the call is legal, and what `old()` reads."""
        clauses = self._clauses
        groups = [state.resources for arc in clauses.arcs for state in arc.sources + arc.kept]
        groups += [state.resources for binding in self._bindings for state in binding.illegal_states or ()]
        groups += [_since_resources(arc.sources) for arc in clauses.arcs if arc.reads_clock]
        groups += [expression.resources for expression in clauses.preconditions + clauses.partner_conditions]
        groups += [expression.old_resources for expression in clauses.postconditions]
        return distinct(groups)

    @cached_property
    def after_any_step(self) -> Resources:
        """What is read after a success, whichever transition fired."""
        return distinct(expression.resources for expression in self._clauses.common_postconditions)

    def after_step(self, binding: MachineBinding, step: Step) -> Resources:
        """What shows that a machine took this step and kept its promises."""
        if step not in self._by_step:
            groups = [step.state_resources]
            for arc in step.arcs:
                groups += [expression.resources for expression in self._clauses.postconditions_of(arc)]
            timed = [state for state in binding.machine.timed_states if compatible(state, step.entered)]
            self._by_step[step] = distinct([*groups, _clock_resources(timed)])
        return self._by_step[step]

    @cached_property
    def after_success(self) -> Resources:
        """The most that a success can lead to."""
        by_arc = (self.after_step(binding, Step((arc,))) for binding in self._bindings for arc in binding.arcs)
        return distinct([*by_arc, self.after_any_step])

    @cached_property
    def after_refusal(self) -> Resources:
        groups = [self.before]
        groups += [clause.expression.resources for binding in self._bindings for clause in binding.machine.always]
        groups += [_clock_resources(binding.machine.timed_states) for binding in self._bindings if binding.arcs]
        groups += map(_created_resources, self._clauses.arcs)  # a refused creation may have found its name taken
        return distinct(groups)

    @cached_property
    def whole_state(self) -> Resources:
        """All that describes the instance. It is fetched only to confirm and describe a violation."""
        return distinct(binding.machine.resources for binding in self._bindings)

    @cached_property
    def read_set(self) -> Resources:
        """Every resource on which a verdict may rest."""
        for_binds = (expression.resources for rule in self._clauses.rules for expression in rule.bind.values())
        return distinct([self.before, self.after_success, self.whole_state, *for_binds])

    @cached_property
    def computed(self) -> Resources:
        return tuple(resource for resource in self.read_set if resource.is_computed)

    @cached_property
    def bodies_read(self) -> frozenset[Resource]:
        """The resources whose content matters, beyond their being there."""
        return frozenset(resource.origin for expression in self._conditions for resource in expression.bodies)

    @cached_property
    def statuses_asked(self) -> frozenset[int]:
        """Those that a condition names, and that are therefore answers to a probe rather than failures."""
        nodes = (node for expression in self._conditions for node in expression.node.walk())
        return frozenset(status for node in nodes if isinstance(node, Probe) for status in node.asked)

    @property
    def _conditions(self) -> list[Expression]:
        invariants = [state.invariant for binding in self._bindings for state in binding.machine.states]
        return self._clauses.preconditions + self._clauses.postconditions + invariants

    @cached_property
    def write_set(self) -> Resources:
        """The resources that the call is known to change: a promise compares them with `old()`, or loops over them."""
        changed = []
        for expression in self._clauses.postconditions:
            compared = {resource.origin for resource in expression.old_resources}
            changed += [each for each in expression.resources if each.origin in compared or _is_in_loop(each)]
        return distinct([changed])

    @cached_property
    def subjects(self) -> Resources:
        """Those that are all that some promise is about, as `seat` is in `not seat.taken`."""
        about_state = (expression for expression in self._clauses.promises if not expression.reads("response"))
        groups = (_outermost_resources(expression.node) for expression in about_state)
        return distinct(group for group in groups if len(group) == 1)


def _outermost_resources(node: Node) -> Resources:
    """Without those that only fill in a path."""
    if isinstance(node, Probe):
        return (node.resource,)
    return distinct(map(_outermost_resources, node.args))


def _is_in_loop(resource: Resource) -> bool:
    return isinstance(resource, ComputedResource) and resource.loops > 0


def _since_resources(states: Sequence[State]) -> Resources:
    return distinct(state.since.resources for state in states if state.since)


def _clock_resources(states: Sequence[State]) -> Resources:
    return distinct([*(state.resources for state in states), _since_resources(states)])


def _created_resources(arc: Arc) -> Resources:
    return () if arc.sources else distinct(state.resources for state in arc.targets)
