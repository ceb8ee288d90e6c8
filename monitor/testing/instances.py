"""The instances that a test run has created, and all that has happened to them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from monitor.engine.questions.success import NO_REPLY, ReplyClass
from monitor.engine.reports import Report, Violation
from monitor.language.values import Value
from monitor.model.checks import Kind
from monitor.model.machine import Machine
from monitor.model.rules import Rule
from monitor.testing.calls import Payload, as_variable

Signature = tuple[str, Kind, tuple[str, ...]]


@dataclass(frozen=True)
class PlannedCall:
    """A call apart from the instance that it acts on, so that it can be replayed on another."""

    rule: Rule
    payload: Payload
    role: str | None


class Fault(NamedTuple):
    """A violation for which the service is to blame."""

    report: Report
    violation: Violation

    @property
    def signature(self) -> Signature:
        """Equal for faults that are reported as one."""
        return self.report.operation, self.violation.kind, self.violation.requirements


@dataclass(frozen=True)
class Outcome:
    """What came of one call."""

    reply: ReplyClass = NO_REPLY
    shown: str = ""
    """The reply's status and the start of its body, without secrets."""
    reports: tuple[Report, ...] = ()
    objection: Violation | None = None
    """What the monitor held against the call itself."""

    @property
    def fired(self) -> list[str]:
        return [transition for report in self.reports for _, transition in report.fired]


@dataclass(eq=False)
class Instance:
    """Something that this run has created, or is about to."""

    machine: Machine | None
    variables: dict[str, str] = field(default_factory=dict)
    typed: dict[str, Value] = field(default_factory=dict)
    """Those of the variables whose JSON type is known."""
    headers: dict[str, str] = field(default_factory=dict)
    """Those that carry its key."""
    memory: dict[str, Value] = field(default_factory=dict)
    owner: str | None = None
    """The role that created it, which is the likeliest to be allowed to read it."""
    calls: list[PlannedCall] = field(default_factory=list)
    commands: list[str] = field(default_factory=list)
    """For curl: the calls that made what it needs, and then its own."""
    last: Outcome = Outcome()
    faults: list[Fault] = field(default_factory=list)
    origin: "Instance | None" = None
    """How it was before its first call."""

    @property
    def ids(self) -> dict[str, Value]:
        """Its variables as a body would carry them. Digits of unknown type are taken for a number."""
        return {name: self.typed.get(name, _number_if_digits(str(text))) for name, text in self.variables.items()}

    def copy(self) -> "Instance":
        """With no calls of its own."""
        maps = dict(self.variables), dict(self.typed), dict(self.headers), dict(self.memory)
        return Instance(self.machine, *maps, owner=self.owner, commands=list(self.commands))

    def named(self, variable: str, value: Value) -> "Instance":
        named = self.copy()
        named.variables[variable], named.typed[variable] = as_variable(value), value
        return named

    def with_fixture(self, variable: str, text: str) -> "Instance":
        return self.named(variable, _number_if_digits(text))

    def building_on(self, other: "Instance", renamed: Mapping[str, str]) -> "Instance":
        """`renamed` maps each variable that it takes to the name that `other` has for it."""
        built = self.copy()
        built.variables |= {ours: other.variables[theirs] for ours, theirs in renamed.items()}
        built.typed |= {ours: other.typed[theirs] for ours, theirs in renamed.items() if theirs in other.typed}
        built.headers = other.headers | built.headers
        built.memory = other.memory | built.memory
        built.owner = built.owner or other.owner
        built.commands += other.commands
        return built


def _number_if_digits(text: str) -> Value:
    return int(text) if text.isascii() and text.isdigit() and not text.startswith("0") else text
