"""A run of calls as one formula, in which memory is a function of all the requests so far."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from monitor.analysis.graph import Edge
from monitor.language.nodes import Given, Literal, Memory, Node, Old, Operator, Probe, all_of
from monitor.language.resource import Resource
from monitor.model.conditions import selects
from monitor.model.machine import Machine
from monitor.model.states import Configuration, innermost


class Counterexample(NamedTuple):
    """A run, by its last edge, and what else a reader needs to know of it."""

    edge: Edge
    remark: str

    def trace(self) -> list[str]:
        lines = [f"{number}. {edge}" for number, edge in enumerate(self.edge.run(), 1)]
        if self.remark:
            lines.append(self.remark)
        return lines


@dataclass(frozen=True)
class Moment:
    """A point in a run, after `number` calls, with its memory as expressions over those calls."""

    machine: Machine
    number: int = 0
    configuration: Configuration = frozenset()
    memory: dict[str, Node] = field(default_factory=dict)
    facts: tuple[Node, ...] = ()
    """What must be true for the run to get here."""
    earlier: "Moment | None" = None
    _resources: dict[Resource, Resource] = field(default_factory=dict)

    @classmethod
    def first(cls, machine: Machine) -> "Moment":
        return cls(machine, memory={machine.slot(name): value.node for name, value in machine.memory.items()})

    def seen(self, node: Node, call: int | None = None) -> Node:
        """`node` as of this moment, during call number `call`."""
        call = self.number if call is None else call
        match node:
            case Old():
                return (self.earlier or self).seen(node.args[0], call)
            case Memory(key=key) if key in self.machine.state_slots:
                return Literal(any(self.machine.slot(state) == key for state in self.configuration))
            case Memory(key=key):
                return self.memory.get(key, node)
            case Given(name=name) if name != "now":
                return Given(f"{name}@{call}")
            case Probe(resource=resource):
                copy = self._resources.setdefault(resource, replace(resource, name=f"{resource.name}@{self.number}"))
                return replace(node, resource=copy, args=())
        return node.mapped(lambda arg: self.seen(arg, call))

    def after(self, edge: Edge) -> "Moment":
        number = self.number + 1 if edge.arcs else self.number
        later = Moment(self.machine, number, edge.target, dict(self.memory), earlier=self)
        for arc in edge.arcs:
            for name, effect in arc.transition.effects.items():
                later.memory[self.machine.slot(name)] = later.seen(effect.node)
        guards = [self.seen(clause.expression.node, number) for arc in edge.arcs for clause in arc.guards]
        guards += [self.seen(selects(arc.transition), number) for arc in edge.arcs]
        promises = [clause.expression.node for arc in edge.arcs if arc.transition.route for clause in arc.ensures]
        holds = map(later.seen, [holding(self.machine, edge.target), *promises])
        return replace(later, facts=(*self.facts, *guards, *holds))


def holding(machine: Machine, configuration: Configuration) -> Node:
    """All that is known of an instance in this configuration."""
    known = [state.node for state in sorted(innermost(configuration), key=lambda state: state.name)]
    if machine.remembers:
        for state in machine.states:
            if state.remembered and state not in configuration:
                known.append(Operator("==", args=(state.invariant.node, Literal(False))))
    has_ended = any(state.final for state in configuration)
    if not has_ended:
        known += [clause.expression.node for clause in machine.always]
    return all_of(known)
