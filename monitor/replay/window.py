"""The recorded traffic around the present moment, and which of its GETs can stand in for a probe.

A GET can if the same caller sent it, and no write that may have changed its target lies between it and the call.
"""

from collections import deque
from collections.abc import Iterator
from functools import cached_property
from itertools import chain, takewhile
from urllib.parse import unquote

from monitor.engine.messages.message import Message
from monitor.engine.questions import unlisted
from monitor.language.paths import Slot
from monitor.language.resource import Resource
from monitor.model.routing import Target
from monitor.proxy.catalog import Catalog
from monitor.proxy.writes import UNANSWERED_LINGER
from monitor.recording.entries import Entry, Run, credentials_of

MAX_SIZE = 20_000_000
"""Bytes of entries, in each direction."""
HORIZON = 600.0
"""Seconds between a call and a GET that stands in for its probe."""
SHORT_HORIZON = 5.0
"""The same, if the service moves instances by itself."""
MAX_WRITES_BETWEEN = 1000


def key_of(target: str) -> str:
    return unquote(target) if "%" in target else target


class Window:
    """Gives the items of a stream in order, and sees some way behind and ahead."""

    def __init__(self, items: Iterator[Entry | Run]) -> None:
        self._items = items
        self._ahead: deque[tuple[Entry | Run, int]] = deque()
        self._behind: deque[tuple[Entry, int]] = deque()
        self._size_ahead = self._size_behind = 0
        self._reads: dict[str, deque[tuple[Entry, Entry]]] = {}
        """By target, each with the call whose credentials it had."""
        self._writes_ahead: deque[Write] = deque()
        self._writes_behind: deque[Write] = deque()
        self._unanswered_behind: deque[Write] = deque()
        """Apart from the others, since they may take effect so much later."""
        self._longest_write = 0.0
        self._is_at_gap = False

    def next(self) -> Entry | Run | None:
        self._look_ahead()
        if not self._ahead:
            return None
        item, size = self._ahead.popleft()
        self._size_ahead -= size
        if isinstance(item, Entry):
            self._leave_behind(item, size)
        return item

    def pass_gap(self) -> None:
        """Once all that came before it has been judged. Nothing is seen across a gap, where calls may be missing."""
        self._is_at_gap = False
        while self._behind:
            self._forget_oldest()

    def _look_ahead(self) -> None:
        while self._size_ahead < MAX_SIZE and not self._is_at_gap and (item := next(self._items, None)):
            size = item.size if isinstance(item, Entry) else 0
            self._ahead.append((item, size))
            self._size_ahead += size
            if isinstance(item, Run):
                self._is_at_gap = not item.is_reload
                continue
            if item.is_write:
                self._writes_ahead.append(Write(item))
            for read in _reads_in(item):
                self._reads.setdefault(key_of(read.target), deque()).append((read, item))

    def _leave_behind(self, entry: Entry, size: int) -> None:
        self._behind.append((entry, size))
        self._size_behind += size
        if entry.is_write:
            self._writes_like(entry).append(self._writes_ahead.popleft())
            self._longest_write = max(self._longest_write, entry.ended - entry.began)
        while self._size_behind > MAX_SIZE:
            self._forget_oldest()

    def _forget_oldest(self) -> None:
        entry, size = self._behind.popleft()
        self._size_behind -= size
        if entry.is_write:
            self._writes_like(entry).popleft()
        for read in _reads_in(entry):
            reads = self._reads[key := key_of(read.target)]
            reads.popleft()
            if not reads:
                del self._reads[key]

    def _writes_like(self, entry: Entry) -> "deque[Write]":
        return self._unanswered_behind if _is_unanswered(entry) else self._writes_behind

    def reads_of(self, target: str) -> deque[tuple[Entry, Entry]]:
        return self._reads.get(key_of(target)) or deque()

    def writes_during(self, start: float, end: float) -> Iterator["Write"]:
        earliest = start - self._longest_write
        earlier = chain(
            _begun_since(earliest, self._writes_behind),
            _begun_since(earliest - UNANSWERED_LINGER, self._unanswered_behind),
        )
        later = takewhile(lambda write: write.entry.began < end, self._writes_ahead)
        return (write for write in chain(earlier, later) if write.entry.sent < end and write.ended > start)


def _begun_since(time: float, writes: "deque[Write]") -> Iterator["Write"]:
    return takewhile(lambda write: write.entry.began >= time, reversed(writes))


def _is_unanswered(entry: Entry) -> bool:
    return entry.status in (0, 502, 504)


def _reads_in(entry: Entry) -> list[Entry]:
    is_read = entry.method in ("GET", "HEAD") and not entry.was_rejected
    return [entry, *entry.probes] if is_read else entry.probes


class Write:
    """A recorded write, with what it may have changed."""

    def __init__(self, entry: Entry) -> None:
        self.entry = entry
        self.ended = entry.ended + (UNANSWERED_LINGER if _is_unanswered(entry) else 0.0)

    @cached_property
    def target(self) -> Target:
        path, _, query = self.entry.target.partition("?")
        return Target.of(path, query)

    @cached_property
    def values(self) -> set[str] | None:
        """All that it or its reply names. None if some of the request cannot be read."""
        values, is_whole = unlisted.values_in(self.target, self.entry.request)
        if isinstance(reply := self.entry.reply, Message):
            location = Target.of(reply.header(b"location").partition("?")[0])
            values |= unlisted.values_in(location, reply)[0]
        return values if is_whole else None

    def may_change(self, read: Target, keys: set[str], catalog: Catalog) -> bool:
        """`keys` are the values that name what is read. Without any, every write counts."""
        if not keys or self.values is None or not keys.isdisjoint(self.values):
            return True
        path = self.target.normalised[0]
        if self.entry.method in ("PUT", "DELETE") and read.normalised[0][: len(path)] == path:
            return True
        return any(each.endpoint.access.touches for each in catalog.routes.match(self.entry.method, self.target))


class StandIns:
    """Finds the GETs that can answer probes under the contracts of one catalog."""

    def __init__(self, window: Window, catalog: Catalog) -> None:
        self._window = window
        self._catalog = catalog
        machines = [machine for contract in catalog.contracts for machine in contract.machines]
        self._horizon = SHORT_HORIZON if any(machine.internal_transitions for machine in machines) else HORIZON
        sources = (source for contract in catalog.contracts for source in contract.scope)
        self._scope_headers = [source.name.lower().encode() for source in sources if source.kind == "header"]

    def before(self, call: Entry, resource: Resource, target: str) -> Entry | None:
        """The last that ended before the call. It must have begun after the last write had time to show."""
        for read, sender in reversed(self._window.reads_of(target)):
            if sender.began < call.began - self._horizon:
                break
            if read.ended <= call.sent and self._fits(read, sender, call, resource):
                return (
                    None if self._is_spoilt(call, resource, target, read.sent - self._catalog.lag, call.ended) else read
                )
        return None

    def after(self, call: Entry, resource: Resource, target: str, not_before: float) -> Entry | None:
        for read, sender in self._window.reads_of(target):
            if sender.began > call.ended + self._horizon:
                break
            if read.sent >= max(call.ended, not_before) and self._fits(read, sender, call, resource):
                return None if self._is_spoilt(call, resource, target, call.sent, read.ended) else read
        return None

    def for_deadline(self, target: str, due: float) -> Iterator[Entry]:
        """The probes that a monitor sent without a call, from then on."""
        reads = self._window.reads_of(target)
        return (read for read, sender in reads if sender.is_probe and due <= read.began <= due + self._horizon)

    def _fits(self, read: Entry, sender: Entry, call: Entry, resource: Resource) -> bool:
        if read.method not in ("GET", resource.method) or read.status in (0, 206, 304):
            return False
        if any(sender.request.header(name.lower().encode()) != value for name, value in resource.headers):
            return False
        if call.is_probe:  # a deadline has no caller, so a 404 may only mean that the instance is another's
            return not self._scope_headers and read.status < 300
        return self._viewer(sender) == self._viewer(call)

    def _viewer(self, call: Entry) -> object:
        return call.host, credentials_of(call.request), list(map(call.request.header, self._scope_headers))

    def _is_spoilt(self, call: Entry, resource: Resource, target: str, start: float, end: float) -> bool:
        path, _, query = target.partition("?")
        read = Target.of(path, query)
        keys = _keys_in(read, resource)
        for count, write in enumerate(self._window.writes_during(start, end)):
            if write.entry is not call and (count > MAX_WRITES_BETWEEN or write.may_change(read, keys, self._catalog)):
                return True
        return False


def _keys_in(target: Target, resource: Resource) -> set[str]:
    """A write need not name a resource whose path comes from another, such as the charge of a payment."""
    template = resource.template
    if any(isinstance(part, Slot) and (part.pattern or "." in part.name) for part in template.path + template.query):
        return set()
    literals = {part for segment in template.segments for part in segment if isinstance(part, str)}
    literals |= {text for parameter in template.parameters for text in (parameter.name, parameter.literal) if text}
    if any(len(segment) > 1 for segment in template.segments):  # such as {id}.json
        return set()
    return unlisted.values_in(target, Message(0, [], b""))[0] - literals
