"""How long an instance has been in a state, and what the monitor remembers in order to know."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from monitor.engine.looking import Snapshot
from monitor.language.scope import NO_CLOCK
from monitor.language.times import Elapsed, parse_time, resolution
from monitor.language.unknown import Unknown
from monitor.language.values import Value
from monitor.model.machine import Machine
from monitor.model.states import State

LAST_WRITE = ""
"""The entry of an instance that has no machine: its clock runs from the last write that the service accepted."""


@dataclass(frozen=True, slots=True)
class Entry:
    """Bounds on when a state was entered. They include the allowed clock skew."""

    earliest: float
    latest: float

    def elapsed(self, started: float, ended: float) -> Elapsed:
        return Elapsed(max(0.0, started - self.latest), max(0.0, ended - self.earliest))


@dataclass(frozen=True, slots=True)
class Record:
    """What the monitor last saw of one instance."""

    variables: dict[str, str]
    seen: float = -math.inf
    entries: dict[str, Entry] = field(default_factory=dict)
    """By name, every state that was active and whose time of entry matters."""
    reported: tuple[str, ...] = ()
    """Transitions whose deadline has been reported during this stay."""
    due: float | None = None
    """When to look again, with or without traffic."""
    unsettled: bool = False
    """A write has come since, and the monitor did not see what it did."""
    failed_looks: int = 0
    memory: dict[str, Value] = field(default_factory=dict)


def stated_entry(state: State, snapshot: Snapshot, skew: float) -> Entry | None:
    """The time of entry according to the service itself."""
    if state.since is None:
        return None
    written = state.since.evaluate(snapshot)
    try:
        moment = parse_time(written)
        return Entry(moment.timestamp() - skew, moment.timestamp() + resolution(written, moment) + skew)
    except (ValueError, OverflowError):
        return None


def as_of(record: Record, machine: Machine | None, now: float) -> Record:
    """Widen the entries of states that may have been left and entered again unseen."""
    if machine is None:
        doubted = {LAST_WRITE} if record.unsettled else set()
    else:
        doubted = {state.name for state in (machine.recurring if record.unsettled else machine.recurring_unaided)}
    if doubted.isdisjoint(record.entries):
        return record
    entries = {name: Entry(e.earliest, now) if name in doubted else e for name, e in record.entries.items()}
    return replace(record, entries=entries)


def entry_of(state: State, snapshot: Snapshot, record: Record | None, skew: float) -> Entry:
    """For a state that is active in the snapshot."""
    if stated := stated_entry(state, snapshot, skew):
        return stated
    if record and state.name in record.entries:
        return record.entries[state.name]
    return Entry(record.seen - skew if record else -math.inf, snapshot.now + skew)


def time_in(
    states: Iterable[State], snapshot: Snapshot, record: Record | None, skew: float, until: float
) -> Elapsed | Unknown:
    """How long all these states have been active together, at some moment from the snapshot up to `until`."""
    entries = [entry_of(state, snapshot, record, skew) for state in states]
    if not entries:
        return NO_CLOCK
    return Entry(max(e.earliest for e in entries), max(e.latest for e in entries)).elapsed(snapshot.started, until)
