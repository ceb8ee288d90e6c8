"""An instance over time: keep its record up to date, and judge deadlines and early moves against it."""

from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial

from monitor.engine.case import Case, Settings
from monitor.engine.clocks import LAST_WRITE, Entry, Record, as_of, entry_of, stated_entry, time_in
from monitor.engine.dossier import Dossier, sightings
from monitor.engine.evidence import Evidence
from monitor.engine.looking import Dialogue, Observer, Snapshot, existence
from monitor.engine.moves import TooManyMoves, drifts
from monitor.engine.verdicts import Action, Finding, Report, state_names, violation_of
from monitor.language.scope import NO_CLOCK
from monitor.language.times import Elapsed, format_duration
from monitor.language.unknown import Reason, Truth, Unknown
from monitor.model.checks import Kind, Policy
from monitor.model.endpoint import Subject, time_checks
from monitor.model.machine import Machine
from monitor.model.states import State, all_active, compatible, with_parents
from monitor.model.steps import Arc

SOON = 1.0
"""Seconds until the monitor looks at an instance that it has lost track of."""
_LONGEST_RETRY = 600.0
_UNSEEN_CALL = Unknown(Reason.UNSEEN_CALL, "a call through another replica could explain the move")


@dataclass(slots=True)
class Update:
    """The reports count only if the record is stored, which is what makes them happen once."""

    record: Record | None
    reports: list[Report] = field(default_factory=list)


def lost_track(record: Record, now: float) -> Update:
    return Update(replace(record, unsettled=True, due=now + SOON))


def after_plain_write(case: Case, record: Record) -> Update:
    """For an instance without a machine, whose clock runs from the last accepted write."""
    reply, timing, skew = case.exchange.reply, case.exchange.timing, case.settings.clock_skew
    if case.endpoint.is_write and case.forwarded and (reply is None or reply.status < 400):
        entry = Entry(timing.sent - skew, timing.replied + skew)
        return Update(Record(record.variables, timing.replied, {LAST_WRITE: entry}) if reply else None)
    return Update(replace(record, due=None) if record.entries else None)


class Timeline:
    def __init__(self, subject: Subject, policy: Policy, settings: Settings) -> None:
        assert subject.machine
        self.subject = subject
        self.machine: Machine = subject.machine
        self.settings = settings
        self.charges = time_checks(subject, policy)
        arcs = [arc for transition in self.charges for arc in transition.arcs if not arc.repeat]
        self.deadlines = [arc for arc in arcs if arc.transition.deadline is not None]
        self.watched = {state for arc in arcs for state in arc.sources}

    def look(self, stored: Record, observer: Observer) -> Dialogue[Update]:
        """Probe an instance whose record has fallen due."""
        snapshot = yield from observer.look(self.machine.resources)
        record = as_of(stored, self.machine, snapshot.now)
        doubt = self._doubt(snapshot)
        if doubt is not None:
            retry = snapshot.now + min(SOON * 2 ** min(stored.failed_looks, 20), _LONGEST_RETRY)
            update = Update(replace(stored, due=retry, failed_looks=stored.failed_looks + 1))
            for arc in self._waiting(record):
                self._report(update, arc, doubt, snapshot)
            return update
        update = Update(None)
        record = self._review(record, snapshot, update)
        for arc in self._waiting(record) if not stored.unsettled else ():
            before = [stored.entries.get(state.name) for state in arc.sources]
            if any(
                old and old != record.entries[s.name] and not s.since
                for old, s in zip(before, arc.sources, strict=True)
            ):
                self._report(update, arc, NO_CLOCK, snapshot)
        update.record = self._scheduled(record, snapshot)
        return update

    def after_call(self, case: Case, stored: Record) -> Update:
        """For an exchange that no other write disturbed."""
        before, after, reply = case.before, case.after, case.exchange.reply
        accepted = reply is not None and reply.status < 400
        if not accepted and not any(existence(after).values()):
            # The service may be hiding the instance from this caller, so its absence proves nothing.
            return Update(stored if stored.entries or stored.unsettled else None)
        update = Update(None)
        record = self._review(case.records.get(self.subject, stored), before, update)
        if self._doubt(after) is not None:
            update.record = lost_track(record, after.now).record
            return update
        step = next((step for part, step in case.taken.items() if part.subject is self.subject), None)
        entries: dict[str, Entry] = {}
        restarted = set()
        for state in self.machine.timed_states:
            if state.active(after) is not True:
                continue
            entry = entry_of(state, before, record, self.settings.clock_skew)
            arcs = step.arcs if step else ()
            now = after.now + self.settings.clock_skew
            created = any(not arc.sources for arc in arcs) and state.name not in record.entries
            if created or self._was(state, before) is False:
                entry = Entry(before.started - self.settings.clock_skew, now)
            elif any(arc.brings(state) or arc.restarts(state) for arc in arcs) or (accepted and not step):
                # UML restarts a state's timers on a self-transition, and many services do not: allow for both.
                entry = Entry(entry.earliest, now)
            entries[state.name] = stated_entry(state, after, self.settings.clock_skew) or entry
            if state.name in record.entries and entries[state.name].latest > record.entries[state.name].latest + SOON:
                restarted.add(state.name)
        self._count_departures(record, entries, after, update)
        staying = entries.keys() - restarted
        reported = tuple(_mark(a) for a in self.deadlines if _mark(a) in record.reported and _names(a) <= staying)
        update.record = self._scheduled(replace(record, entries=entries, reported=reported), after)
        return update

    def _was(self, state: State, snapshot: Snapshot) -> Truth:
        """A state that was not probed may still be ruled out by those that were."""
        truth = state.active(snapshot)
        if isinstance(truth, Unknown) and not compatible(state, self.machine.active_states(snapshot)):
            return False
        return truth

    def _doubt(self, snapshot: Snapshot) -> Unknown | None:
        truths = (self._was(state, snapshot) for state in self.machine.timed_states)
        return next((truth for truth in truths if isinstance(truth, Unknown)), None)

    def _waiting(self, record: Record) -> list[Arc]:
        return [a for a in self.deadlines if _mark(a) not in record.reported and _names(a) <= record.entries.keys()]

    def _review(self, record: Record, snapshot: Snapshot, update: Update) -> Record:
        """Hold a look against the record, with no call in between."""
        entries = {}
        for state in self.machine.timed_states:
            truth = self._was(state, snapshot)
            if truth is True:
                entries[state.name] = entry_of(state, snapshot, record, self.settings.clock_skew)
            elif state.name in record.entries and truth is not False:
                entries[state.name] = record.entries[state.name]
            elif state.name in record.entries and not record.unsettled:
                self._judge_departure(state, record, snapshot, update)
        self._count_departures(record, entries, snapshot, update)
        reported = [_mark(a) for a in self.deadlines if _mark(a) in record.reported and _names(a) <= entries.keys()]
        # A move can tear a look, pairing a new state with an old `since`. So a stay must have been seen twice.
        confirmed = {
            name for name, e in record.entries.items() if name in entries and entries[name].earliest == e.earliest
        }
        record = replace(record, entries=entries)
        for arc in (arc for arc in self._waiting(record) if _names(arc) <= confirmed):
            clock = time_in(arc.sources, snapshot, record, self.settings.clock_skew, snapshot.now)
            overdue = isinstance(clock, Elapsed) and clock.least >= self._limit(arc)
            if (
                overdue
                and all_active(arc.sources, snapshot) is True
                and self._judge_overdue(arc, clock, snapshot, update)
            ):
                reported.append(_mark(arc))
        return replace(record, reported=tuple(reported))

    def _limit(self, arc: Arc) -> float:
        return (arc.transition.deadline or 0) + self.machine.lag

    def _judge_overdue(self, arc: Arc, clock: Elapsed | Unknown, snapshot: Snapshot, update: Update) -> bool:
        """Returns whether the matter is closed."""
        transition = arc.transition
        snapshot.clock = clock
        for clause in arc.guards if transition.route is None else ():
            truth = clause.expression.test(snapshot)
            if truth is not True:
                return truth is False  # a move that is not enabled is not owed
        states = " and ".join(f"`{state.name}`" for state in arc.sources)
        evidence = Evidence(
            f"the {self.machine.name} is still {states}, past the deadline of `{transition.name}`",
            f"clock <= {_duration(transition.deadline)}",
            values={"clock": clock},
        )
        self._report(update, arc, False, snapshot, evidence)
        return True

    def _judge_departure(self, state: State, record: Record, snapshot: Snapshot, update: Update) -> None:
        """The instance has left `state` without a call. Was any of its own moves due?"""
        machine, skew = self.machine, self.settings.clock_skew
        early: list[tuple[Arc, Elapsed]] = []
        for move in (move for move in machine.own_moves if move.leaves(state)):
            if not move.after or not _names(move) <= record.entries.keys():
                return
            arrivals = (stated_entry(t, snapshot, skew) for t in move.targets if t.active(snapshot) is True)
            # A `since` from before the last look dates something else than this move.
            until = min([snapshot.now, *(entry.latest for entry in arrivals if entry and entry.latest > record.seen)])
            longest = until - max(record.entries[source.name].earliest for source in move.sources)
            if longest >= move.after:
                return
            if move.transition in self.charges and self._leads_here(move, snapshot):
                early.append((move, Elapsed(0, longest)))
        if not early or any(f.verdicts for f in update.reports if f.operation == early[0][0].transition.name):
            return
        move, clock = early[0]
        callable_too = any(arc.leaves(state) for t in machine.transitions if t.route for arc in t.arcs)
        evidence = Evidence(
            f"the {machine.name} made the move `{move.transition.name}` too early",
            f"clock >= {_duration(move.after)}",
            values={"clock": clock},
        )
        truth = _UNSEEN_CALL if callable_too and not self.settings.sees_every_write else False
        self._report(update, move, truth, snapshot, evidence)

    def _leads_here(self, move: Arc, snapshot: Snapshot) -> bool:
        landing = frozenset(with_parents(move.entered))
        try:
            onward = [drift.configuration for drift in drifts(self.machine, landing, lambda move, original: True)]
        except TooManyMoves:
            return False
        return any(all_active(configuration, snapshot) is True for configuration in (landing, *onward))

    def _count_departures(self, record: Record, entries: dict[str, Entry], snapshot: Snapshot, update: Update) -> None:
        judged = {report.operation for report in update.reports}
        for arc in self._waiting(record):
            if not _names(arc) <= entries.keys() and arc.transition.name not in judged:
                self._report(update, arc, True, snapshot)

    def _scheduled(self, record: Record, snapshot: Snapshot) -> Record | None:
        """Set the time of the next look, or drop a record that nothing needs any more."""
        active = [state for state in self.machine.timed_states if state.name in record.entries]
        if not any(s in self.watched or not stated_entry(s, snapshot, self.settings.clock_skew) for s in active):
            return None
        times = [max(record.entries[name].latest for name in _names(a)) + self._limit(a) for a in self._waiting(record)]
        due = min(times, default=None)
        if due is not None and due <= snapshot.started:  # overdue, and yet it could not be judged
            due = snapshot.now + SOON * 2 ** min(record.failed_looks, 9)
            return replace(
                record, seen=snapshot.started, due=due, unsettled=False, failed_looks=record.failed_looks + 1
            )
        return replace(record, seen=snapshot.started, due=due, unsettled=False, failed_looks=0)

    def _report(
        self, update: Update, arc: Arc, truth: Truth, snapshot: Snapshot, evidence: Evidence | None = None
    ) -> None:
        report = Report(self.subject.contract.name, arc.transition.name)
        for failures in report.tally([Finding(Kind.DEADLINE, self.charges[arc.transition], truth, evidence)]):
            instance = {name: snapshot.variables[name] for name in self.subject.key}
            state = state_names([self.machine], snapshot)
            masker = self.settings.masker
            report.violations.append(violation_of(failures, Action.FLAGGED, instance, state, snapshot.now, masker))
            report.dossier = partial(Dossier, [], sightings(snapshot, masker))
        update.reports.append(report)


def _names(arc: Arc) -> set[str]:
    return {state.name for state in arc.sources}


def _mark(arc: Arc) -> str:
    return f"{arc.transition.name} from {' and '.join(state.name for state in arc.sources)}"


def _duration(seconds: float | None) -> str:
    return format_duration(timedelta(seconds=seconds or 0))
