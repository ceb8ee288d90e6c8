"""An instance over time: keep its record up to date, and hold each new snapshot against its time limits."""

from dataclasses import dataclass, field, replace
from functools import partial

from monitor.engine.checks.deadline import TimeLimits
from monitor.engine.context import Context
from monitor.engine.evidence.probes import Evidence, probe_results
from monitor.engine.findings import Assessment, Finding
from monitor.engine.probing import Observer, SansIO, Snapshot, existence
from monitor.engine.questions.repeat import first_call_arcs
from monitor.engine.questions.scope import stored_headers
from monitor.engine.reports import (
    Action,
    Report,
    grouped_failures,
    kept_by_service,
    shown_scope,
    state_names,
    verdicts_of,
    violation_of,
)
from monitor.engine.settings import Settings
from monitor.engine.tracking.clocks import entry_of, stated_entry
from monitor.engine.tracking.records import SOON, Entry, Record, as_of, lost_track
from monitor.language.scope import NO_CLOCK, no_exchange
from monitor.language.unknown import Truth, Unknown
from monitor.model.checks import Policy
from monitor.model.clauses import time_checks
from monitor.model.entities import EntityType
from monitor.model.states import State, compatible
from monitor.model.steps import Arc, Step

MAX_RETRY_SECONDS = 600.0
Entries = dict[str, Entry]


@dataclass(slots=True)
class Update:
    """A record to store, or None to drop it. The reports count only if that succeeds, so each is made once."""

    record: Record | None
    reports: list[Report] = field(default_factory=list)

    def has_judged(self, arc: Arc) -> bool:
        return any(report.operation == arc.transition.name for report in self.reports)


class Timeline:
    """Follows the instances of one machine that has time limits, and whose state probes can see."""

    def __init__(self, entity: EntityType, policy: Policy, settings: Settings) -> None:
        assert entity.machine
        self.entity = entity
        self.machine = entity.machine
        self._settings = settings
        self._skew = settings.clock_skew
        attributions = time_checks(entity, policy)
        self._limits = TimeLimits(self.machine, attributions, settings)
        arcs = first_call_arcs(arc for transition in attributions for arc in transition.arcs)
        self.deadlines = [arc for arc in arcs if arc.transition.deadline is not None]
        self._limited_states = {state for arc in arcs for state in arc.sources}

    # Without traffic

    def probe(self, stored: Record, observer: Observer) -> SansIO[Update]:
        """Probe an instance whose record has fallen due."""
        snapshot = yield from observer.probe(self.machine.resources)
        record = as_of(stored, self.machine, snapshot.now)
        unknown = self._why_state_is_unknown(snapshot)
        if unknown is not None:
            return self._retry_later(stored, record, snapshot, unknown)
        update = Update(None)
        record = self._review(record, snapshot, update)
        for arc in self._pending_deadlines(record):
            if not stored.unsettled and _may_have_restarted(arc, stored, record):
                self._report(update, arc, [self._limits.finding(arc, NO_CLOCK)], snapshot)
        update.record = self._scheduled(record, snapshot)
        return update

    def abandon(self, stored: Record, reason: Unknown, now: float) -> Update:
        """No probe without a caller can reach the instance. The next call on it still finds its clocks."""
        update = Update(replace(stored, due=None))
        for arc in self._pending_deadlines(stored):
            nothing = Snapshot(no_exchange, stored.variables, {}, now)
            self._report(update, arc, [self._limits.finding(arc, reason)], nothing)
        return update

    def _retry_later(self, stored: Record, record: Record, snapshot: Snapshot, reason: Unknown) -> Update:
        wait = min(SOON * 2 ** min(stored.failed_rounds, 20), MAX_RETRY_SECONDS)
        update = Update(replace(stored, due=snapshot.now + wait, failed_rounds=stored.failed_rounds + 1))
        for arc in self._pending_deadlines(record):
            self._report(update, arc, [self._limits.finding(arc, reason)], snapshot)
            update.reports[-1].kept = {}  # the deadline is counted once, when it is decided
        return update

    # After a call

    def after_call(self, context: Context, assessment: Assessment, stored: Record) -> Update:
        """For an exchange with which no other write conflicted."""
        after = assessment.after
        if not context.reply_class.is_accepted and not any(existence(after).values()):
            # The service may be hiding the instance from this caller, so its absence proves nothing.
            return Update(stored if stored.entries or stored.unsettled else None)
        update = Update(None)
        record = self._review(context.clocks.records.get(self.entity, stored), context.before, update)
        if self._why_state_is_unknown(after) is not None:
            update.record = lost_track(record, after.now)
            return update
        step = assessment.taken.get(context.endpoint.binding_of(self.entity))
        entries = {}
        for state in self.machine.timed_states:
            if state.active(after) is True:
                stated = stated_entry(state, after, self._skew)
                entries[state.name] = stated or self._entry_after_call(state, context, step, record, after)
        self._close_departures(record, entries, after, update, by_call=step is not None)
        reported = self._still_reported(record, _continuing_stays(record, entries))
        update.record = self._scheduled(replace(record, entries=entries, reported=reported), after)
        return update

    def _entry_after_call(
        self, state: State, context: Context, step: Step | None, record: Record, after: Snapshot
    ) -> Entry:
        before, arcs = context.before, step.arcs if step else ()
        now = after.now + self._skew
        was_created = any(not arc.sources for arc in arcs) and state.name not in record.entries
        if was_created or self._is_active(state, before) is False:
            return Entry(before.started - self._skew, now)
        entry = entry_of(state, before, record, self._skew)
        took_unknown_step = step is None and context.reply_class.is_accepted and not context.is_repeat
        if took_unknown_step or any(arc.brings(state) or arc.restarts(state) for arc in arcs):
            # UML restarts a state's timers on a self-transition, and many services do not: allow for both.
            return Entry(entry.earliest, now)
        return entry

    # A snapshot against the record, with no call in between

    def _review(self, record: Record, snapshot: Snapshot, update: Update) -> Record:
        entries = self._entries_now(record, snapshot, update)
        self._close_departures(record, entries, snapshot, update, by_call=False)
        reported = list(self._still_reported(record, set(entries)))
        reviewed = replace(record, entries=entries)
        # A torn snapshot can pair a new state with an old `since`. So a stay must have been seen twice.
        seen_twice = _same_stays(record, entries)
        for arc in self._pending_deadlines(reviewed):
            if _source_names(arc) <= seen_twice and self._close_if_overdue(arc, reviewed, snapshot, update):
                reported.append(_deadline_name(arc))
        return replace(reviewed, reported=tuple(reported))

    def _entries_now(self, record: Record, snapshot: Snapshot, update: Update) -> Entries:
        entries = {}
        for state in self.machine.timed_states:
            is_active = self._is_active(state, snapshot)
            if is_active is True:
                entries[state.name] = entry_of(state, snapshot, record, self._skew)
            elif state.name not in record.entries:
                continue
            elif isinstance(is_active, Unknown):
                entries[state.name] = record.entries[state.name]
            elif not record.unsettled:
                self._judge_departure(state, record, snapshot, update)
        return entries

    def _judge_departure(self, state: State, record: Record, snapshot: Snapshot, update: Update) -> None:
        if too_early := self._limits.check_departure(state, record, snapshot):
            arc, findings = too_early
            if not update.has_judged(arc):
                self._report(update, arc, findings, snapshot)

    def _close_departures(
        self, record: Record, entries: Entries, snapshot: Snapshot, update: Update, by_call: bool
    ) -> None:
        """A deadline gets its verdict once the instance has left the state."""
        departed = [arc for arc in self._pending_deadlines(record) if not _source_names(arc) <= entries.keys()]
        for arc in [arc for arc in departed if not update.has_judged(arc)]:
            was_kept = self._limits.was_kept(arc, record, snapshot, by_call)
            self._report(update, arc, [self._limits.finding(arc, was_kept)], snapshot)

    def _close_if_overdue(self, arc: Arc, record: Record, snapshot: Snapshot, update: Update) -> bool:
        """Returns whether this stay needs no further judging by this deadline."""
        clock = self._limits.time_overdue(arc, record, snapshot)
        if clock is None:
            return False
        is_owed = self._limits.is_owed(arc, clock, snapshot)
        if is_owed is True:
            self._report(update, arc, [self._limits.missed(arc, clock)], snapshot)
        return not isinstance(is_owed, Unknown)

    def _is_active(self, state: State, snapshot: Snapshot) -> Truth:
        """A state that was not probed may still be ruled out by those that were."""
        truth = state.active(snapshot)
        if isinstance(truth, Unknown) and not compatible(state, self.machine.active_states(snapshot)):
            return False
        return truth

    def _why_state_is_unknown(self, snapshot: Snapshot) -> Unknown | None:
        truths = (self._is_active(state, snapshot) for state in self.machine.timed_states)
        return next((truth for truth in truths if isinstance(truth, Unknown)), None)

    # The record

    def _pending_deadlines(self, record: Record) -> list[Arc]:
        running = [arc for arc in self.deadlines if _source_names(arc) <= record.entries.keys()]
        return [arc for arc in running if _deadline_name(arc) not in record.reported]

    def _still_reported(self, record: Record, staying: set[str]) -> tuple[str, ...]:
        """A new stay in a state gets a new deadline."""
        names = (_deadline_name(arc) for arc in self.deadlines if _source_names(arc) <= staying)
        return tuple(name for name in names if name in record.reported)

    def _scheduled(self, record: Record, snapshot: Snapshot) -> Record | None:
        """Set the time of the next probes, or drop a record that nothing needs any more."""
        active = [state for state in self.machine.timed_states if state.name in record.entries]
        if not any(self._needs_record(state, snapshot) for state in active):
            return None
        due = min((self._due(arc, record) for arc in self._pending_deadlines(record)), default=None)
        failed_rounds = 0
        if due is not None and due <= snapshot.started:  # overdue, and yet it could not be judged
            due = snapshot.now + SOON * 2 ** min(record.failed_rounds, 9)
            failed_rounds = record.failed_rounds + 1
        return replace(record, seen=snapshot.started, due=due, unsettled=False, failed_rounds=failed_rounds)

    def _needs_record(self, state: State, snapshot: Snapshot) -> bool:
        return state in self._limited_states or not stated_entry(state, snapshot, self._skew)

    def _due(self, arc: Arc, record: Record) -> float:
        return max(record.entries[name].latest for name in _source_names(arc)) + self._limits.limit(arc)

    def _report(self, update: Update, arc: Arc, findings: list[Finding], snapshot: Snapshot) -> None:
        report = Report(self.entity.contract.name, arc.transition.name, verdicts_of(findings))
        report.kept = kept_by_service(findings)
        masker = self._settings.masker
        for group in grouped_failures(findings):
            instance = {name: snapshot.variables[name] for name in self.entity.key}
            state = state_names([self.machine], snapshot)
            violation = violation_of(group, Action.FLAGGED, instance, state, snapshot.now, masker)
            if scope := stored_headers(self.entity.contract, snapshot.variables):
                violation.context["scope"] = shown_scope(scope, masker)
            report.violations.append(violation)
            report.evidence = partial(Evidence, [], probe_results(snapshot, masker))
        update.reports.append(report)


def _source_names(arc: Arc) -> set[str]:
    return {state.name for state in arc.sources}


def _deadline_name(arc: Arc) -> str:
    """It is stored, so its form must not change."""
    return f"{arc.transition.name} from {' and '.join(state.name for state in arc.sources)}"


def _may_have_restarted(arc: Arc, stored: Record, record: Record) -> bool:
    """Whether the instance may have left a source and come back unseen, with no `since` to tell."""
    for state in arc.sources:
        earlier = stored.entries.get(state.name)
        if earlier and earlier != record.entries[state.name] and not state.since:
            return True
    return False


def _same_stays(record: Record, entries: Entries) -> set[str]:
    common = record.entries.keys() & entries.keys()
    return {name for name in common if entries[name].earliest == record.entries[name].earliest}


def _continuing_stays(record: Record, entries: Entries) -> set[str]:
    """The active states, less those that the call may have begun anew."""
    common = record.entries.keys() & entries.keys()
    restarted = {name for name in common if entries[name].latest > record.entries[name].latest + SOON}
    return entries.keys() - restarted
