"""What the engine concludes. Metrics, logs and refusals all consume a `Report`."""

import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import TYPE_CHECKING

from monitor.engine.dossier import Dossier
from monitor.engine.evidence import Evidence
from monitor.engine.exchange import Call
from monitor.engine.masking import MASK, Masker
from monitor.language.scope import Scope
from monitor.language.unknown import Truth, Unknown
from monitor.language.values import Value
from monitor.model.checks import Blame, Charge, Kind, Mode
from monitor.model.machine import Machine
from monitor.model.states import innermost

_MOST_CLAUSES = 5


class Basis(IntEnum):
    """How far a failed check relies on the service's state holding still."""

    MESSAGES = 0
    EARLIER_STATE = 1
    """Another write at the same time could explain it."""
    STATE = 2
    """So could a torn or lagging look, which a second look would mend."""


@dataclass(slots=True)
class Finding:
    """One check's result, before anything that might excuse it is weighed."""

    kind: Kind
    charge: Charge
    truth: Truth
    evidence: Evidence | None = None
    basis: Basis = Basis.STATE
    tentative: bool = False
    """It passes, but may yet pass in a better way, so look again while `within` allows."""

    @property
    def blame(self) -> Blame:
        return self.charge.blame(self.kind)


if TYPE_CHECKING:
    from monitor.engine.case import Case


class Action(StrEnum):
    FLAGGED = "flagged"
    BLOCKED = "blocked"


@dataclass(slots=True)
class Violation:
    id: str
    kind: Kind
    blame: Blame
    requirements: tuple[str, ...]
    action: Action
    summary: str
    clause: str
    values: dict[str, Value]
    instance: dict[str, str]
    state: list[str]
    time: float
    context: dict[str, Value] = field(default_factory=dict)
    """The call, where there was one: its method, path and status, and the state that it met."""


@dataclass(slots=True)
class Report:
    contract: str
    operation: str
    verdicts: dict[tuple[str, Kind], Truth] = field(default_factory=dict)
    """By requirement and kind: true for a pass, false for a violation, unknown for inconclusive."""
    violations: list[Violation] = field(default_factory=list)
    fired: list[tuple[str, str]] = field(default_factory=list)
    """Machine and transition."""
    call: Call | None = None
    """Not masked, so nothing of it may be shown."""
    began: float = 0.0
    case: "Case | None" = None
    """Not masked either. `test` follows an instance by it."""
    dossier: Callable[[], Dossier] | None = None
    """Worked out only for violations that someone will get to see."""

    def tally(self, findings: Iterable[Finding]) -> list[list[Finding]]:
        """Keep the worst verdict on each requirement. Returns the failures, grouped into violations."""
        failures: dict[tuple[Kind, Blame, tuple[str, ...]], list[Finding]] = {}
        verdicts = self.verdicts
        for finding in findings:
            if finding.charge.mode is Mode.OFF:
                continue
            truth = finding.truth
            for requirement in finding.charge.requirements:
                key = requirement, finding.kind
                if truth is False or verdicts.get(key, True) is True:
                    verdicts[key] = truth
            if truth is False:
                failures.setdefault((finding.kind, finding.blame, finding.charge.requirements), []).append(finding)
        return [sorted(group, key=lambda finding: -finding.charge.mode) for group in failures.values()]

    @property
    def doubts(self) -> list[Unknown]:
        """One unknown for each reason why a verdict is inconclusive."""
        return list({t.reason: t for t in self.verdicts.values() if isinstance(t, Unknown)}.values())


def violation_of(
    failures: list[Finding], action: Action, instance: Mapping[str, str], state: list[str], time: float, masker: Masker
) -> Violation:
    finding = failures[0]
    assert finding.evidence
    rendered = dict(failure.evidence.render(masker) for failure in failures[:_MOST_CLAUSES] if failure.evidence)
    loose = len(rendered) > 1 and any(word in text for text in rendered for word in (" or ", " implies ", " ? "))
    clause = " and ".join(f"({text})" if loose else text for text in rendered)
    values = {name: value for shown in rendered.values() for name, value in shown.items()}
    return Violation(
        id=secrets.token_hex(8),
        kind=finding.kind,
        blame=finding.blame,
        requirements=finding.charge.requirements,
        action=action,
        summary=finding.evidence.summary,
        clause=clause,
        values=values,
        instance={name: MASK if masker.is_secret(name) else masker.text(str(v)) for name, v in instance.items()},
        state=state,
        time=time,
        context={} if finding.evidence.pointer is None else {"pointer": masker.text(finding.evidence.pointer)},
    )


def state_names(machines: Iterable[Machine], scope: Scope) -> list[str]:
    """The innermost active states."""
    return [state.name for machine in machines for state in innermost(machine.active_states(scope))]
