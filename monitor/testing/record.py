"""What has happened in one run of `test` against a contract."""

from dataclasses import dataclass, field
from typing import NamedTuple

from monitor.engine.excuses.refusals import OWN_REASONS
from monitor.engine.reports import Report
from monitor.model.checks import Kind
from monitor.model.contract import Contract
from monitor.model.rules import Rule
from monitor.model.states import Configuration, State
from monitor.testing.instances import Instance, Signature
from monitor.testing.remedies import after_objection, after_refusal


class Refusal(NamedTuple):
    """A legal call got an error that the monitor excuses. An example or a credential may be at fault."""

    rule: Rule
    status: int | None
    is_at_bound: bool


@dataclass
class RunRecord:
    """The failures, and what was and was not seen to work."""

    contract: Contract
    reports: list[Report]
    failures: dict[Signature, Instance] = field(default_factory=dict)
    visited: set[State] = field(default_factory=set)
    tried: set[Rule] = field(default_factory=set)
    succeeded: set[Rule] = field(default_factory=set)
    kept: set[str] = field(default_factory=set)
    """The requirements that the service was seen to keep in a call that succeeded."""
    refusals: dict[Refusal, list[str]] = field(default_factory=dict)
    """With the commands that led to the first of its kind, and the reply."""
    explanations: dict[Rule, list[str]] = field(default_factory=dict)
    """Why a rule may end up not covered, and then what to do about it."""
    created: dict[Instance, Rule] = field(default_factory=dict)
    removed: int = 0
    ran_out_of_time: bool = False
    was_throttled: bool = False
    _was_accepted: dict[tuple[Rule, Configuration], bool] = field(default_factory=dict)

    @property
    def always_refused(self) -> list[tuple[Rule, Configuration]]:
        """The calls that were tried in a state, and never succeeded there."""
        return [call for call, was_accepted in self._was_accepted.items() if not was_accepted]

    def explain(self, rule: Rule, *lines: str) -> None:
        """The first reason stands."""
        self.explanations.setdefault(rule, list(lines))

    def note_legal_call(self, instance: Instance, at: Configuration) -> None:
        planned, outcome = instance.calls[-1], instance.last
        self.tried.add(rule := planned.rule)
        if outcome.objection:
            self.explain(rule, *after_objection(planned, outcome.objection))
        elif outcome.fired or outcome.reply.fits(rule):
            self._was_accepted[rule, at] = True
            self._note_success(rule, outcome.reports)
        elif outcome.reply.is_error:
            self.explain(rule, *after_refusal(planned, outcome))
            if outcome.reply.status not in rule.may_refuse | self.contract.may_refuse and not instance.faults:
                self._note_refusal(instance, at)

    def _note_success(self, rule: Rule, reports: tuple[Report, ...]) -> None:
        fired = {name for report in reports for name in report.fired}
        taken = [t for m in self.contract.machines for t in m.transitions if (m.name, t.name) in fired]
        self.succeeded.update(taken if rule not in self.contract.operations else [rule, *taken])
        for report in reports:
            self.kept.update(name for name, truth in report.kept.items() if truth is True)
            self.kept.update(name for name in report.kept if report.verdicts.get((name, Kind.POSTCONDITION)) is True)

    def _note_refusal(self, instance: Instance, at: Configuration) -> None:
        planned, outcome = instance.calls[-1], instance.last
        self._was_accepted.setdefault((planned.rule, at), False)
        if outcome.reply.status in OWN_REASONS:
            is_at_bound = planned.payload.is_at_bound and outcome.reply.status in (400, 422)
            refusal = Refusal(planned.rule, outcome.reply.status, is_at_bound)
            self.refusals.setdefault(refusal, [*instance.commands, f"reply   {outcome.shown}"])
