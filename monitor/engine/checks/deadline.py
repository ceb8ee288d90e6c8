"""`deadline`: did an instance stay in a state past a `deadline`, or leave it by itself before an `after`?"""

from collections.abc import Mapping
from datetime import timedelta

from monitor.engine.evidence.conditions import FailedCondition
from monitor.engine.excuses.failures import EarlyTransition
from monitor.engine.excuses.table import excuse
from monitor.engine.findings import Finding
from monitor.engine.probing import Snapshot, existence
from monitor.engine.settings import Settings
from monitor.engine.tracking.clocks import stated_entry, time_in
from monitor.engine.tracking.reachability import TooManyReachable, search
from monitor.engine.tracking.records import Record
from monitor.language.times import Elapsed, format_duration
from monitor.language.unknown import Reason, Truth, Unknown
from monitor.model.checks import Attribution, Kind
from monitor.model.machine import Machine
from monitor.model.states import State, all_active, with_parents
from monitor.model.steps import Arc, Transition

MAX_DELAY = 5.0
"""Seconds after a deadline for which a probe still shows that it was kept."""
_IN_NO_STATE = Unknown(
    Reason.STATE_UNKNOWN, "the instance is in no state that it can have reached, or is hidden from probes"
)
_SEEN_TOO_LATE = Unknown(Reason.CLOCK_UNKNOWN, "the instance has left the state, but perhaps only after its deadline")


class TimeLimits:
    """The time limits of one machine that are judged apart from any call."""

    def __init__(self, machine: Machine, attributions: Mapping[Transition, Attribution], settings: Settings) -> None:
        self._machine = machine
        self._attributions = attributions
        self._settings = settings

    def finding(self, arc: Arc, truth: Truth, cause: FailedCondition | None = None) -> Finding:
        return Finding(Kind.DEADLINE, self._attributions[arc.transition], truth, cause)

    # Too late

    def limit(self, arc: Arc) -> float:
        """The deadline, and the time that the service's reads may lag."""
        return (arc.transition.deadline or 0) + self._machine.lag

    def time_overdue(self, arc: Arc, record: Record, snapshot: Snapshot) -> Elapsed | None:
        """The time in the arc's sources, if they are still active and that is surely past the limit."""
        clock = time_in(arc.sources, snapshot, record, self._settings.clock_skew, snapshot.now)
        if not isinstance(clock, Elapsed) or clock.least < self.limit(arc):
            return None
        return clock if all_active(arc.sources, snapshot) is True else None

    def is_owed(self, arc: Arc, clock: Elapsed, snapshot: Snapshot) -> Truth:
        """The service does not owe an internal transition whose guard is false."""
        if arc.transition.route:
            return True
        truths = (guard.expression.test(snapshot.with_clock(clock)) for guard in arc.guards)
        return next((truth for truth in truths if truth is not True), True)

    def missed(self, arc: Arc, clock: Elapsed) -> Finding:
        states = " and ".join(f"`{state.name}`" for state in arc.sources)
        summary = f"the {self._machine.name} is still {states}, past the deadline of `{arc.transition.name}`"
        cause = FailedCondition(summary, f"clock <= {_duration(arc.transition.deadline)}", values={"clock": clock})
        return self.finding(arc, False, cause)

    def was_kept(self, arc: Arc, record: Record, snapshot: Snapshot, by_call: bool) -> Truth:
        """The instance has left the arc's sources. `by_call` says that a call was seen to take it elsewhere."""
        if not by_call and not self._is_somewhere_else(arc, record, snapshot):
            return _IN_NO_STATE
        due = max(record.entries[state.name].latest for state in arc.sources) + self.limit(arc)
        arrivals = (
            stated_entry(each, snapshot, self._settings.clock_skew) for each in self._machine.active_states(snapshot)
        )
        left_by = min([snapshot.started, *(each.latest for each in arrivals if each and each.latest > record.seen)])
        return True if left_by <= due + MAX_DELAY else _SEEN_TOO_LATE

    def _is_somewhere_else(self, arc: Arc, record: Record, snapshot: Snapshot) -> bool:
        """A service that hides an instance from the probes looks like one that has deleted it."""
        if any(existence(snapshot).values()):
            return any(state.active(snapshot) is not False for state in self._machine.top.states)
        ways_out = (each for each in self._machine.internal_transitions if any(map(each.leaves, arc.sources)))
        may_be_deleted = record.unsettled or any(self._leads_to(each, snapshot) for each in ways_out)
        return may_be_deleted and bool(self._machine.active_states(snapshot))

    # Too early

    def check_departure(self, state: State, record: Record, snapshot: Snapshot) -> tuple[Arc, list[Finding]] | None:
        """The instance has left `state` without a call. That is too early if no way out of it was due."""
        early = []
        for arc in self._machine.internal_transitions:
            if not arc.leaves(state):
                continue
            waited = self._longest_wait(arc, record, snapshot)
            if waited is None or waited >= (arc.after or 0):
                return None
            if arc.transition in self._attributions and self._leads_to(arc, snapshot):
                early.append((arc, waited))
        if not early:
            return None
        arc, waited = early[0]
        summary = f"the {self._machine.name} made the move `{arc.transition.name}` too early"
        cause = FailedCondition(summary, f"clock >= {_duration(arc.after)}", values={"clock": Elapsed(0, waited)})
        return arc, excuse(EarlyTransition(self._machine, state, self._settings), [self.finding(arc, False, cause)])

    def _longest_wait(self, arc: Arc, record: Record, snapshot: Snapshot) -> float | None:
        """The most that the instance can have spent in the arc's sources. None if that does not matter or is open."""
        if not arc.after or not all(source.name in record.entries for source in arc.sources):
            return None
        left_by = snapshot.now
        for target in arc.targets:
            arrival = stated_entry(target, snapshot, self._settings.clock_skew)
            # A `since` from before the last snapshot dates something other than this transition.
            if arrival and arrival.latest > record.seen and target.active(snapshot) is True:
                left_by = min(left_by, arrival.latest)
        return left_by - max(record.entries[source.name].earliest for source in arc.sources)

    def _leads_to(self, arc: Arc, snapshot: Snapshot) -> bool:
        """Whether the state in the snapshot is the arc's target, or follows from it by internal transitions."""
        landing = frozenset(with_parents(arc.entered))
        try:
            onward = search(self._machine, landing, can_fire=lambda arc, since_start: True)
        except TooManyReachable:
            return False
        configurations = [landing, *(reachable.configuration for reachable in onward)]
        return any(all_active(configuration, snapshot) is True for configuration in configurations)


def _duration(seconds: float | None) -> str:
    return format_duration(timedelta(seconds=seconds or 0))
