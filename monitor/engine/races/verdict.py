"""Judge a group of overlapping writes, once the last of them has ended."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import combinations

from monitor.engine.admission import Admission
from monitor.engine.checks.invariant import check_invariants
from monitor.engine.context import Context
from monitor.engine.evidence.conditions import FailedCondition
from monitor.engine.evidence.probes import Evidence, probe_results
from monitor.engine.findings import Assessment, Finding, failures
from monitor.engine.polling import FIRST_PAUSE, MAX_PAUSE
from monitor.engine.probing import MAX_CONFIRMATIONS, Hold, SansIO, Snapshot, agree, existence
from monitor.engine.races.formulas import RuleBook, state_field
from monitor.engine.races.history import Explanation, LastLook, explain
from monitor.engine.races.records import CallRecord, Effect, active_states, fields_of, observe
from monitor.engine.races.search import Result
from monitor.engine.races.timeline import calls_as_json, drawn
from monitor.engine.reporting import instance_of, masker_for, report_of
from monitor.engine.reports import Action, Report, kept_by_service, shown_scope, state_names, verdicts_of, violation_of
from monitor.language.expression import Expression, Resources, distinct
from monitor.language.nodes import Node
from monitor.language.unknown import Reason, Truth, Unknown
from monitor.language.values import Evaluated, Json, Value
from monitor.model.checks import Attribution, Kind, Mode
from monitor.model.states import innermost

MAX_CALLS = 12
TOO_MANY = Unknown(
    Reason.TOO_MANY_WRITES, f"more than {MAX_CALLS} writes overlapped, or they can be ordered in too many ways"
)
_UNCERTAIN = Unknown(
    Reason.CONCURRENT_WRITE, "the contract does not say enough to tell whether some order explains the writes"
)
_INCOMPLETE = Unknown(Reason.CONCURRENT_WRITE, "one of the overlapping writes was not checked to its end")
_TRUTHS: dict[Result, Truth] = {Result.EXPLAINED: True, Result.UNCERTAIN: _UNCERTAIN, Result.GAVE_UP: TOO_MANY}


def report_on_one(context: Context, record: CallRecord, truth: Truth) -> Report:
    findings = [Finding(Kind.RACE, Attribution(tuple(record.requirements), Mode.FLAG), truth)]
    return Report(context.endpoint.contract.name, record.operation, verdicts_of(findings))


def _overlap(records: Sequence[CallRecord]) -> bool:
    """Calls that came one after another are in one group only because a check was still waiting."""
    return any(later.sent <= earlier.replied for earlier, later in combinations(records, 2))


class GroupJudgement:
    """`context` and `admission` are those of the last call. `records` are empty if there were too many to keep."""

    def __init__(
        self, context: Context, admission: Admission, book: RuleBook, records: Sequence[CallRecord], is_whole: bool
    ) -> None:
        self._context, self._admission, self._book = context, admission, book
        self._records = sorted(records, key=lambda record: record.sent)
        self._doubt = self._why_they_cannot_be_searched(is_whole)
        self._masker = masker_for(context)
        self._look: Snapshot | None = None
        self._explanation: Explanation | None = None
        self._on_invariants: list[Finding] = []

    def _why_they_cannot_be_searched(self, is_whole: bool) -> Unknown | None:
        ids = (id_ for record in self._records for id_ in (*record.operations, *record.arcs))
        if not is_whole or not self._records or not all(id_ in self._book.by_id for id_ in ids):
            return _INCOMPLETE  # another replica may have another version of the contract
        for reason, detail in (record.doubt for record in self._records if record.doubt):
            return Unknown(Reason(reason), detail) if reason in list(Reason) else _INCOMPLETE
        return None

    @property
    def is_needed(self) -> bool:
        """One fault raises one alarm. And if all the calls were refused, each one's own check has seen all there is."""
        has_effect = not self._records or any(record.effect != Effect.NONE for record in self._records)
        return has_effect and not any(record.was_blamed for record in self._records)

    # The last look

    def look(self) -> SansIO[None]:
        """A failure stands once `within` is over for every call, and two looks in a row agree."""
        observer, plan = self._context.observer, self._plan()
        deadline = max((record.replied + record.within for record in self._records), default=0.0)
        deadline = max(deadline, self._context.exchange.timing.replied + self._context.endpoint.within)
        pause, confirmations, previous = FIRST_PAUSE, 0, None
        while True:
            look = yield from observer.probe(plan, self._context.before)
            self._judge(look)
            if not self._may_improve():
                return
            if look.started < deadline:
                yield from observer.pause(max(0.0, min(pause, deadline - look.now)), Hold.NO_WRITES)
                pause = min(2 * pause, MAX_PAUSE)
            elif previous and self._agree(previous, look):
                return
            elif (confirmations := confirmations + 1) > MAX_CONFIRMATIONS:
                self.discard_look()
                return
            previous = look

    def discard_look(self) -> None:
        """Another write may have changed what it saw."""
        self._judge(None)

    def _plan(self) -> Resources:
        endpoint = self._context.endpoint
        always = (clause.expression.resources for machine in endpoint.machines for clause in machine.always)
        of_fields = (Expression(lookup).resources for lookup in self._fields.values())
        resources = distinct([endpoint.probes.whole_state, *always, *of_fields])
        return self._context.observer.addressable(each for each in resources if not each.is_computed)

    @cached_property
    def _fields(self) -> dict[str, Node]:
        ids = (id_ for record in self._records for id_ in (*record.operations, *record.arcs))
        actions = [self._book.action_of(self._book.by_id[id_]) for id_ in ids if id_ in self._book.by_id]
        return fields_of(actions, self._context.endpoint.machines, self._book)

    def _values_in(self, look: Snapshot) -> dict[str, Value]:
        _, values = observe(self._context, self._fields, look.with_memory({}), self._masker)
        return values | active_states(self._context.endpoint.machines, look.with_memory({}))

    def _judge(self, look: Snapshot | None) -> None:
        context = self._context
        # A service may hide an instance from a caller whom it refuses.
        is_hidden = look is not None and not context.reply_class.is_accepted and not any(existence(look).values())
        self._look = None if look is None or is_hidden else look.with_memory({})
        self._on_invariants = failures(check_invariants(context, self._admission, self._look, {})) if self._look else []
        if self._doubt is None:
            last_look = LastLook(self._values_in(self._look), self._look.now) if self._look else None
            self._explanation = explain(self._records, last_look, self._book, context.settings.clock_skew)

    def _may_improve(self) -> bool:
        return bool(self._on_invariants) or (self._explanation is not None and self._explanation.fails_at_end)

    def _agree(self, first: Snapshot, second: Snapshot) -> bool:
        states_agree = agree(first, second, self._context.endpoint.machines)
        return states_agree and self._values_in(first) == self._values_in(second)

    # The reports

    def reports(self) -> list[Report]:
        reports = [self._on_broken_invariants(self._look)] if self._look and self._on_invariants else []
        explanation = self._explanation
        if explanation and explanation.culprit:
            return [*reports, self._on_violation(explanation, explanation.culprit)]
        if not _overlap(self._records):
            return reports
        truth = _TRUTHS[explanation.result] if explanation else self._doubt
        assert truth is not None
        by_operation = {record.operation: record for record in self._records if record.effect != Effect.NONE}
        return reports + [report_on_one(self._context, record, truth) for record in by_operation.values()]

    def _on_broken_invariants(self, look: Snapshot) -> Report:
        report = report_of(self._context, Assessment(self._on_invariants, look), stopped=set())
        report.judged = report.drift = None  # the call has had its report
        report.kept = kept_by_service(self._on_invariants)
        for violation in report.violations:
            violation.context |= self._about_the_calls()
        return report

    def _on_violation(self, explanation: Explanation, culprit: CallRecord) -> Report:
        context, masker = self._context, self._masker
        kind, summary = self._kind_and_summary(explanation, culprit)
        cause = FailedCondition(summary, explanation.why, values=self._before_and_after(explanation.why))
        finding = Finding(kind, Attribution(tuple(culprit.requirements), Mode.FLAG), False, cause)
        state = state_names(context.endpoint.machines, self._look) if self._look else []
        violation = violation_of([finding], Action.FLAGGED, instance_of(context), state, context.observer.now, masker)
        method, _, path = culprit.request.partition(" ")
        violation.context |= {"method": method, "path": path, "status": culprit.status, **self._about_the_calls()}
        violation.context["state_before"] = self._state_before()
        if context.scope:
            violation.context["scope"] = shown_scope(context.scope, masker)
        report = Report(context.endpoint.contract.name, culprit.operation, verdicts_of([finding]), [violation])
        report.kept = kept_by_service([finding])  # each call has had its own verdict, so only a violation adds one
        report.evidence = partial(Evidence, [], probe_results(self._look, masker) if self._look else [])
        return report

    def _kind_and_summary(self, explanation: Explanation, culprit: CallRecord) -> tuple[Kind, str]:
        calls = [record for record in self._records if record.effect != Effect.NONE]
        if _overlap(calls):
            names = " and ".join(dict.fromkeys(f"`{record.operation}`" for record in calls))
            return Kind.RACE, f"{len(calls)} calls of {names} overlapped, and no order of them explains what came of it"
        if explanation.fails_at_end:
            return (
                Kind.POSTCONDITION,
                f"`{culprit.operation}` succeeded, but its effect is gone, and no later call undid it",
            )
        return Kind.UNGUARDED, f"the service accepted `{culprit.operation}`, which an earlier call had made illegal"

    def _about_the_calls(self) -> dict[str, Json]:
        return {"calls": calls_as_json(self._records), "timeline": drawn(self._records)} if self._records else {}

    @property
    def _first(self) -> CallRecord:
        return next(record for record in self._records if record.effect != Effect.NONE)

    def _state_before(self) -> list[str]:
        machines, before = self._context.endpoint.machines, self._first.before
        active = [state for machine in machines for state in machine.states if before.get(state_field(machine, state))]
        return [state.name for state in innermost(active)]

    def _before_and_after(self, why: str) -> Mapping[str, Evaluated]:
        """Of the fields that changed, or that the explanation names."""
        before, after = self._first.before, self._values_in(self._look) if self._look else {}
        values: dict[str, Evaluated] = {}
        for text, key in (pair for record in self._records for pair in record.keys.items()):
            if before.get(key) == after.get(key) and text not in why:
                continue
            if key in before:
                values[f"old({text})"] = before[key]
            if key in after:
                values[text] = after[key]
        return values
