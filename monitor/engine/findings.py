"""What a check returns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from operator import attrgetter

from monitor.engine.evidence.conditions import FailedCondition
from monitor.engine.probing import Snapshot
from monitor.language.expression import Expression
from monitor.language.unknown import Truth
from monitor.model.checks import Attribution, Blame, Kind
from monitor.model.entities import MachineBinding
from monitor.model.steps import Step


class Basis(IntEnum):
    """What a failure rests on. The higher it is, the more can explain the failure away."""

    MESSAGES = 0
    """The request and the reply alone."""
    EARLIER_STATE = 1
    """Also the state that the call met, which another write may have changed unseen."""
    STATE = 2
    """Also the latest snapshot, which may be torn or stale, so that probing again can clear the failure."""


@dataclass(slots=True)
class Finding:
    """The result of one check: true for a pass, false for a failure, and unknown if it is inconclusive."""

    kind: Kind
    attribution: Attribution
    truth: Truth
    cause: FailedCondition | None = None
    """A failure has one."""
    basis: Basis = Basis.STATE
    tentative: bool = False
    """It passes, but a later snapshot may tell more, so the monitor probes on while `within` allows."""
    is_about_status: bool = False
    holds_from_any_state: bool = False
    """The call owes this whichever state it met, so it makes no difference that the first probes were stale."""

    @property
    def blame(self) -> Blame:
        return self.attribution.blame(self.kind)


@dataclass(slots=True)
class Assessment:
    """What one snapshot after the call shows: the findings, and which step each machine took."""

    findings: list[Finding]
    after: Snapshot
    """With the memory that those steps lead to."""
    taken: Mapping[MachineBinding, Step] = field(default_factory=dict)
    possible: Mapping[MachineBinding, list[Step]] = field(default_factory=dict)
    """After a success, the steps that nothing seen rules out."""


@dataclass(slots=True)
class Drift:
    """Where an exchange departs from its description without a violation. It is only counted."""

    undeclared_status: int | None = None
    accepted: set[tuple[str, str]] = field(default_factory=set)
    """The direction and the keyword of each deviation that is accepted."""


_TRUTH = attrgetter("truth")


def failures(findings: Iterable[Finding]) -> list[Finding]:
    return [finding for finding in findings if finding.truth is False]


def any_failed(findings: Iterable[Finding]) -> bool:
    return False in map(_TRUTH, findings)


def all_passed(findings: Iterable[Finding]) -> bool:
    return all(finding.truth is True for finding in findings)


def basis_of(expression: Expression, at_least: Basis = Basis.MESSAGES) -> Basis:
    if expression.resources:
        return Basis.STATE
    if expression.old_resources or expression.reads("clock") or expression.remembers:
        return Basis.EARLIER_STATE
    return at_least
