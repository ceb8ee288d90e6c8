"""The exchanges of some traffic files, in the order in which they began, and each with its probes."""

import heapq
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from monitor.model.diagnostics import printable
from monitor.recording.entries import Entry, Run
from monitor.recording.files import TrafficError, entries_in
from monitor.recording.har import BadEntry, from_har, run_of

MAX_UNSORTED = 30_000_000
"""Bytes of entries. An exchange is written when it ends, so this many are held back to put them in order."""
MAX_HOSTS = 1000
_TICK, _PRECISION_OF_HAR = 0.000_01, 0.001


class Traffic:
    """Iterate over it once. Raises TrafficError."""

    def __init__(self, paths: Sequence[Path], hosts: Iterable[str], warn: Callable[[str], None]) -> None:
        self.count = 0
        """Of the entries so far, probes included."""
        self._paths = paths
        self._wanted = {host.lower().rpartition("://")[2].rstrip("/") for host in hosts}
        self._warn = warn
        self._hosts: Counter[str] = Counter()
        self._has_foreign_entries = False

    def __iter__(self) -> Iterator[Entry | Run]:
        for path in self._paths:
            yield from in_order(self._exchanges(path))
        commonest = printable(", ".join(f"{host} ({count})" for host, count in self._hosts.most_common(5)))
        if self._wanted and not self.count:
            raise TrafficError(f"no request went to the --host; the commonest hosts are {commonest}")
        if self._has_foreign_entries and not self._wanted and len(self._hosts) > 1:
            self._warn(f"the traffic went to {len(self._hosts)} hosts; pick your API with --host: {commonest}")

    def _exchanges(self, path: Path) -> Iterator[Entry | Run]:
        """The probes of a call follow it in the file."""
        call, call_number = None, None
        yield Run()
        for place, har in entries_in(path, self._warn):
            try:
                entry, run = from_har(har), run_of(har)
            except BadEntry as error:
                raise TrafficError(f"{path}: {place}: {error}") from None
            number = har.get("_exchange")
            if call and entry and entry.is_probe and number == call_number and not run:
                call.probes.append(entry)
                self.count += 1
                continue
            yield from filter(None, [call, run])
            self._has_foreign_entries |= number is None
            call, call_number = entry if entry and self._is_wanted(entry) else None, number
            self.count += call is not None
        if call:
            yield call

    def _is_wanted(self, entry: Entry) -> bool:
        if entry.host in self._hosts or len(self._hosts) < MAX_HOSTS:
            self._hosts[entry.host] += 1
        return not self._wanted or not self._wanted.isdisjoint([entry.host, entry.host.rpartition(":")[0]])


def in_order(items: Iterable[Entry | Run]) -> Iterator[Entry | Run]:
    """Nothing moves across a gap. A reload keeps its place behind the entry that was written before it."""
    held: list[tuple[float, int, int, Entry | Run]] = []
    size, began, spacer = 0, 0.0, _Spacer()
    for number, item in enumerate(items):
        if isinstance(item, Run) and not item.is_reload:
            yield from (spacer.spaced(each[-1]) for each in sorted(held))
            held, size, spacer = [], 0, _Spacer(is_needed=not item.contracts)
            yield item
            continue
        began, own_size = (item.began, item.size) if isinstance(item, Entry) else (began, 0)
        heapq.heappush(held, (began, number, own_size, item))
        size += own_size
        while size > MAX_UNSORTED:
            *_, own_size, earliest = heapq.heappop(held)
            size -= own_size
            yield spacer.spaced(earliest)
    yield from (spacer.spaced(each[-1]) for each in sorted(held))


class _Spacer:
    """Other tools round to the millisecond, so a request that followed a reply at once can seem to overlap it."""

    def __init__(self, is_needed: bool = False) -> None:
        self._is_needed = is_needed
        self._end_as_written = self._end = 0.0

    def spaced(self, entry: Entry | Run) -> Entry | Run:
        if not self._is_needed or isinstance(entry, Run):
            return entry
        follows_at_once = entry.began >= self._end_as_written - _PRECISION_OF_HAR
        self._end_as_written = entry.ended
        if follows_at_once and entry.began <= self._end:
            entry.began = self._end + _TICK
        entry.sent = max(entry.sent, entry.began)
        self._end = entry.ended = max(entry.ended, entry.sent + _TICK)
        return entry
