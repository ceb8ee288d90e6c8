"""A compiled expression, and what it reads."""

from collections.abc import Iterable, Iterator
from functools import cached_property

from monitor.language.evaluator import Evaluate, Test, compile_test, compile_value
from monitor.language.nodes import Aspect, Given, Local, Member, Memory, Node, Old, Probe, Variable
from monitor.language.printer import show
from monitor.language.resource import Resource

Resources = tuple[Resource, ...]


class Expression:
    def __init__(self, node: Node) -> None:
        self.node = node
        self.test: Test = compile_test(node)
        self.resources: Resources = tuple(dict.fromkeys(probe.resource for probe in _present_probes(node)))
        """Probed at the time of evaluation."""
        self.old_resources: Resources = distinct(
            (probe.resource for probe in part.walk() if isinstance(probe, Probe))
            for part in node.walk()
            if isinstance(part, Old)
        )
        """Probed before the call."""
        self.givens = tuple({part.name for part in node.walk() if isinstance(part, Given)})

    def __str__(self) -> str:
        return show(self.node)

    @cached_property
    def evaluate(self) -> Evaluate:
        return compile_value(self.node)

    @property
    def bodies(self) -> Resources:
        """The resources whose content matters, beyond their being there."""
        probes = (part for part in self.node.walk() if isinstance(part, Probe))
        return tuple(probe.resource for probe in probes if probe.aspect not in (Aspect.EXISTS, Aspect.STATUS))

    @property
    def variables(self) -> set[str]:
        """Read by name, or needed for the path of a probe."""
        named = {part.name for part in self.node.walk() if isinstance(part, Variable)}
        return named.union(*(resource.template.variables for resource in self.resources + self.old_resources))

    @property
    def remembers(self) -> bool:
        return any(isinstance(part, Memory) for part in self.node.walk())

    def reads(self, *roots: str) -> bool:
        return any(name.partition(".")[0] in roots for name in self.givens)


def distinct(groups: Iterable[Iterable[Resource]]) -> Resources:
    return tuple(dict.fromkeys(resource for group in groups for resource in group))


def lookups(node: Node) -> Iterator[Node]:
    """The largest parts that only fetch a value, such as `payment.amount` or `old(exists(room))`."""
    if _is_lookup(node):
        yield node
    elif isinstance(node, Old):
        yield from (Old(args=(inner,)) for inner in lookups(node.args[0]))
    else:
        for arg in node.args:
            yield from lookups(arg)


def _is_lookup(node: Node) -> bool:
    if isinstance(node, Member):
        return _is_lookup(node.args[0]) and not any(isinstance(part, Local) for part in node.args[1].walk())
    if isinstance(node, Probe):
        return not any(isinstance(part, Local) for part in node.walk())
    return isinstance(node, Given | Variable | Memory)


def _present_probes(node: Node) -> Iterator[Probe]:
    if isinstance(node, Probe):
        yield node
    if not isinstance(node, Old):
        for arg in node.args:
            yield from _present_probes(arg)
