"""Machines whose state no GET shows: the monitor follows their transitions, and remembers where they lead.

What is not in an instance's memory is unknown. It becomes known when a call leaves no doubt of it, and all of it is
forgotten whenever the monitor and the service may have parted ways, so that one fault raises one alarm.
"""

from dataclasses import replace

from monitor.engine.case import Case
from monitor.engine.clocks import Entry, Record
from monitor.language.expression import Expression
from monitor.language.nodes import Memory, conjuncts, is_operator
from monitor.language.unknown import Unknown
from monitor.language.values import Value
from monitor.model.endpoint import Part, Subject
from monitor.model.machine import Machine
from monitor.model.states import compatible
from monitor.model.steps import Step

Remembered = dict[str, Value]
_MOST_CHARACTERS = 65_536


def recalled(machine: Machine, record: Record, now: float) -> Remembered:
    if record.unsettled:
        return {}
    memory = dict(record.memory)
    for move in machine.own_moves:
        entries = [record.entries.get(source.name) for source in move.sources]
        too_early = any(entry and now - entry.earliest < (move.after or 0) for entry in entries)
        if not too_early and not any(memory.get(machine.slot(source)) is False for source in move.sources):
            if move.transition.effects:
                return {}
            memory = {key: value for key, value in memory.items() if key not in machine.state_slots}
    return memory


def suppose(case: Case, part: Part, step: Step) -> None:
    """Make the look after the call show what would be remembered if the machine had taken this step."""
    machine, after = part.machine, case.after
    others = {key: value for key, value in after.memory.items() if key not in machine.slots}
    after.memory = memory = others | {key: value for key, value in case.before.memory.items() if key in machine.slots}
    assignments = [(name, e) for arc in step.arcs if not arc.sources for name, e in machine.memory.items()]
    for state in (state for state in machine.states if state.remembered):
        if state in step.entered or not compatible(state, step.entered):
            memory[machine.slot(state)] = state in step.entered
        elif not all(arc.spares(state) for arc in step.arcs):
            memory.pop(machine.slot(state), None)
    assignments += [pair for arc in step.arcs if not arc.repeat for pair in arc.transition.effects.items()]
    for name, expression in assignments:
        memory[machine.slot(name)] = value = expression.evaluate(after)
        if isinstance(value, Unknown):
            del memory[machine.slot(name)]
    after.states.clear()


def _learned(case: Case, part: Part, step: Step) -> Remembered:
    """A promise that an unknown variable equals something in the reply tells its value."""
    suppose(case, part, step)
    memory = {key: value for key, value in case.after.memory.items() if key in part.machine.slots}
    for node in (node for arc in step.arcs for clause in arc.ensures for node in conjuncts(clause.expression.node)):
        for slot, other in (node.args, reversed(node.args)) if is_operator(node, "==") else ():
            if isinstance(slot, Memory) and slot.key in part.machine.slots - memory.keys():
                value = Expression(other).evaluate(case.after)
                memory |= {} if value is None or isinstance(value, Unknown) else {slot.key: value}
    return memory


def after_call(case: Case, subject: Subject, stored: Record, parted: bool) -> Record | None:
    """`parted` says that a violation or another write leaves it open what the service now holds."""
    part = next(part for part in case.endpoint.parts if part.subject is subject)
    machine, reply = part.machine, case.exchange.reply
    possible = case.possible.get(part)
    if possible is None and (not case.forwarded or (reply and 400 <= reply.status < 500)) and not parted:
        return replace(stored, due=None) if stored.memory and not stored.unsettled else None
    if parted or not possible:
        return None
    first, *others = (_learned(case, part, step) for step in possible)
    memory = {key: value for key, value in first.items() if all(other.get(key, ...) == value for other in others)}
    if not memory or len(repr(memory)) > _MOST_CHARACTERS:
        return None
    timing, skew = case.exchange.timing, case.settings.clock_skew
    entries = {}
    for state in (state for state in machine.timed_states if memory.get(machine.slot(state)) is True):
        arcs, earlier = [arc for step in possible for arc in step.arcs], stored.entries.get(state.name)
        if all(arc.brings(state) for arc in arcs):
            entries[state.name] = Entry(timing.sent - skew, timing.replied + skew)
        elif earlier and not stored.unsettled:
            restarts = any(arc.restarts(state) for arc in arcs)
            entries[state.name] = Entry(earlier.earliest, timing.replied + skew) if restarts else earlier
    return Record(stored.variables, timing.sent, entries, memory=memory)
