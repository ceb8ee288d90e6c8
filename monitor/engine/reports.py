"""What the engine concludes. Metrics, logs and the monitor's own replies are all made from a `Report`."""

import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from monitor.engine.evidence.conditions import FailedCondition
from monitor.engine.evidence.masking import MASK, Masker
from monitor.engine.evidence.probes import Evidence
from monitor.engine.experience.missing_fields import MissingField
from monitor.engine.findings import Drift, Finding
from monitor.engine.messages.exchange import Call
from monitor.engine.questions.success import ReplyClass
from monitor.language.scope import Scope
from monitor.language.unknown import Truth, Unknown
from monitor.language.values import Json, Value
from monitor.model.checks import Blame, Kind, Mode
from monitor.model.machine import KeySource, Machine
from monitor.model.states import innermost

MAX_CLAUSES = 5


class Action(StrEnum):
    """Whether a violation changed what the client got."""

    FLAGGED = "flagged"
    BLOCKED = "blocked"


@dataclass(slots=True)
class Violation:
    """A failure that nothing excuses, as the log shows it. All of it is masked."""

    id: str
    kind: Kind
    blame: Blame
    requirements: tuple[str, ...]
    action: Action
    summary: str
    clause: str
    values: dict[str, Json]
    instance: dict[str, str]
    state: list[str]
    time: float
    context: dict[str, Json] = field(default_factory=dict)
    """The call, where there was one: its method, path and status, and the state that it met."""


@dataclass(slots=True)
class JudgedCall:
    """The call that a report is about. It is not masked, so nothing of it may be shown."""

    call: Call
    began: float
    variables: Mapping[str, str]
    memory: Mapping[str, Value]
    """As it is after the call."""
    reply_class: ReplyClass


@dataclass(slots=True)
class Report:
    """The verdicts on one call, or on one time limit, under one contract."""

    contract: str
    operation: str
    verdicts: dict[tuple[str, Kind], Truth] = field(default_factory=dict)
    """By requirement and kind: true for a pass, false for a violation, unknown for inconclusive."""
    violations: list[Violation] = field(default_factory=list)
    kept: dict[str, Truth] = field(default_factory=dict)
    """By requirement, whether the service kept it. Compliance figures count nothing else."""
    fired: list[tuple[str, str]] = field(default_factory=list)
    """Machine and transition."""
    drift: Drift | None = None
    missing_fields: list[MissingField] = field(default_factory=list)
    """Those that this call makes it time to report."""
    judged: JudgedCall | None = None
    evidence: Callable[[], Evidence] | None = None
    """Worked out only for violations that someone will get to see."""

    @property
    def unknowns(self) -> list[Unknown]:
        """One for each reason why a verdict is inconclusive."""
        by_reason = {truth.reason: truth for truth in self.verdicts.values() if isinstance(truth, Unknown)}
        return list(by_reason.values())


def verdicts_of(findings: Iterable[Finding]) -> dict[tuple[str, Kind], Truth]:
    """The worst finding of each kind on each requirement."""
    verdicts: dict[tuple[str, Kind], Truth] = {}
    for finding in findings:
        if finding.attribution.mode is Mode.OFF:
            continue
        for requirement in finding.attribution.requirements:
            key = requirement, finding.kind
            if finding.truth is False or verdicts.get(key, True) is True:
                verdicts[key] = finding.truth
    return verdicts


def kept_by_service(findings: Iterable[Finding]) -> dict[str, Truth]:
    """The worst finding on the provider, for each requirement."""
    kept: dict[str, Truth] = {}
    for finding in findings:
        if finding.attribution.mode is Mode.OFF or finding.blame is Blame.CLIENT:
            continue
        for requirement in finding.attribution.requirements:
            if finding.truth is False or kept.get(requirement, True) is True:
                kept[requirement] = finding.truth
    return kept


def grouped_failures(findings: Iterable[Finding]) -> list[list[Finding]]:
    """Failures of one kind on the same requirements make one violation. The strictest of each group comes first."""
    groups: dict[tuple[Kind, Blame, tuple[str, ...]], list[Finding]] = {}
    for finding in findings:
        if finding.truth is False and finding.attribution.mode is not Mode.OFF:
            groups.setdefault((finding.kind, finding.blame, finding.attribution.requirements), []).append(finding)
    return [sorted(group, key=lambda finding: -finding.attribution.mode) for group in groups.values()]


def violation_of(
    group: list[Finding], action: Action, instance: Mapping[str, str], state: list[str], time: float, masker: Masker
) -> Violation:
    first = group[0]
    assert first.cause
    shown = group if first.kind is Kind.SCHEMA else group[:MAX_CLAUSES]
    causes = [finding.cause for finding in shown if finding.cause]
    clause, values = _joined(causes, masker)
    return Violation(
        id=secrets.token_hex(8),
        kind=first.kind,
        blame=first.blame,
        requirements=first.attribution.requirements,
        action=action,
        summary=first.cause.summary,
        clause=clause,
        values=values,
        instance={name: MASK if masker.is_secret_in_path(name) else masker.text(key) for name, key in instance.items()},
        state=state,
        time=time,
        context=_about_schema(causes, masker) if first.kind is Kind.SCHEMA else {},
    )


def _about_schema(causes: list[FailedCondition], masker: Masker) -> dict[str, Json]:
    entries = [{key: masker.text(value) for key, value in (cause.accepted_by or {}).items()} for cause in causes]
    return {"pointer": masker.text(causes[0].pointer or ""), "accept": entries}


def _joined(causes: list[FailedCondition], masker: Masker) -> tuple[str, dict[str, Json]]:
    values_by_clause = dict(cause.render(masker) for cause in causes)
    clauses = list(values_by_clause)
    if len(clauses) > 1 and any(cause.needs_brackets for cause in causes):
        clauses = [f"({clause})" for clause in clauses]
    values: dict[str, Json] = {}
    for of_clause in values_by_clause.values():
        values |= of_clause
    return " and ".join(clauses), values


def state_names(machines: Iterable[Machine], scope: Scope) -> list[str]:
    """The innermost active states."""
    return [state.name for machine in machines for state in innermost(machine.active_states(scope))]


def shown_scope(values: Mapping[KeySource, str], masker: Masker) -> dict[str, Json]:
    shown: dict[str, Json] = {}
    for source, value in values.items():
        shown[source.name] = MASK if is_credential(source, masker) else masker.text(value)
    return shown


def is_credential(source: KeySource, masker: Masker) -> bool:
    return source.kind == "cookie" or masker.is_secret_parameter(source.name)
