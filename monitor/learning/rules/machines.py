"""Put the transitions of one entity together into a machine that `check` finds sound."""

from collections import defaultdict

from monitor.learning.evidence.steps import Move
from monitor.learning.rules.draft import Machine, Notes, Rule, State
from monitor.learning.rules.states import Chart
from monitor.learning.survey.api import Entity
from monitor.learning.words import in_words

AT_ONCE = 5.0
"""Seconds. A move that was seen to come so soon can come between a call and its probe."""


def own_moves(moves: list[Move], chart: Chart) -> list[Rule]:
    """One sighting is enough, since such a transition only ever excuses the service."""
    groups: dict[tuple[State, State], list[Move]] = defaultdict(list)
    for move in moves:
        regions = [chart.top] if chart.top.root.path in move.changed else chart.regions or [chart.top]
        for region in regions:
            source, target = region.state_of(move.before), region.state_of(move.after)
            if source and target and source is not target:
                groups[source, target].append(move)
    rules = []
    for (source, target), group in groups.items():
        rule = Rule(f"{source.name}_to_{target.name}", None, None, len(group), sources=[source], targets=[target])
        rule.may_come_at_once = min(move.seconds for move in group) < AT_ONCE
        rules.append(rule)
    return rules


def machine_of(entity: Entity, chart: Chart, transitions: list[Rule], notes: Notes) -> Machine | None:
    """It has only the states that its transitions reach. In any other, calls are not judged."""
    if not any(rule.route for rule in transitions):
        return None
    reached = _reached(chart, transitions)
    if left_out := [
        state.name for region in (chart.top, *chart.regions) for state in region.states if state not in reached
    ]:
        notes.gaps.append(f"How the {entity.name} comes to be {in_words(left_out, 'or')}.")
    kept = [rule for rule in transitions if not rule.sources or reached.intersection(rule.sources)]
    for rule in kept:
        rule.sources = [state for state in rule.sources if state in reached]
        rule.may_come_at_once = rule.may_come_at_once and any(_undoes(rule, other) for other in kept)
    _mend_illegal_states(transitions, kept, reached)
    states = [state for state in (*chart.top.states, chart.top.absent) if state in reached]
    return finished(Machine(entity, states, kept))


def _reached(chart: Chart, transitions: list[Rule]) -> set[State]:
    """In order of the instance's life. Without a creation, it may begin wherever a call was seen to meet it."""
    creations = [rule for rule in transitions if not rule.sources]
    reached = {state for rule in creations for state in rule.targets}
    if not creations or chart.regions:
        reached |= {state for rule in transitions for state in rule.sources}
    if chart.regions:
        reached |= {state for region in (chart.top, *chart.regions) for state in region.states}
    while (
        more := {state for rule in transitions if reached.intersection(rule.sources) for state in rule.targets}
        - reached
    ):
        reached |= more
    return reached


def _undoes(move: Rule, call: Rule) -> bool:
    return call.route is not None and move.sources[0] in call.targets and move.targets[0] in call.sources


def _mend_illegal_states(every: list[Rule], kept: list[Rule], reached: set[State]) -> None:
    """The list stands on one transition of each call, and that may be among those left out."""
    for rule in every:
        if rule.illegal_in is None:
            continue
        listed, rule.illegal_in = [state for state in rule.illegal_in if state in reached], None
        for heir in (
            each for each in kept if (each.route, each.binding, each.when) == (rule.route, rule.binding, rule.when)
        ):
            heir.illegal_in, heir.refusals = listed, rule.refusals
            break


def finished(machine: Machine) -> Machine:
    """The states come in the order in which an instance reaches them, and one with no known way out is final."""
    order = _in_order_reached(machine)
    machine.states.sort(key=lambda state: ((state.invariant or "").startswith("not exists("), order.index(state)))
    _sort_transitions(machine, order)
    for state in machine.all_states:
        ways_out = (rule for rule in machine.transitions if state in rule.sources and rule.targets != [state])
        state.is_final = not state.regions and not any(ways_out)
    return machine


def _in_order_reached(machine: Machine) -> list[State]:
    order = [state for rule in machine.transitions if not rule.sources for state in rule.targets]
    order = order or [state for rule in machine.transitions[:1] for state in rule.sources]
    for state in order:  # it grows
        ways_out = [rule for rule in machine.transitions if state in rule.sources]
        order += [each for rule in ways_out for each in rule.targets if each not in order]
    return order + machine.all_states


def _sort_transitions(machine: Machine, order: list[State]) -> None:
    """Those of one name stay together."""
    for rule in machine.transitions:
        for states in rule.sources, rule.targets, rule.illegal_in or []:
            states.sort(key=machine.all_states.index)
    first_use: dict[str, tuple[bool, int]] = {}
    for rule in sorted(machine.transitions, key=lambda rule: _position(rule, order)):
        first_use.setdefault(rule.name, (rule.route is None, len(first_use)))
    machine.transitions.sort(key=lambda rule: (first_use[rule.name], str(rule.when), rule.illegal_in is None))


def _position(rule: Rule, order: list[State]) -> tuple[int, int]:
    return max(map(order.index, rule.sources), default=-1), min(map(order.index, rule.targets))
