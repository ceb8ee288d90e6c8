"""What every store offers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from monitor.engine.questions.conflicts import AccessSet, Inquiry, Narrowing
from monitor.engine.questions.instance import InstanceKey
from monitor.engine.tracking.records import Record
from monitor.language.unknown import Reason, Truth, Unknown
from monitor.model.waiting import DEFAULT_QUEUE_TIMEOUT

STORE_DOWN = Unknown(Reason.STORE_UNAVAILABLE, "the store could not be reached")


class StoreError(Exception):
    """The store cannot be used at all: it is damaged, newer than this release, or not a store."""


class StoreUnavailable(Exception):
    """The store cannot be used just now."""


class QueueTimeout(Exception):
    """A write did not get its lock in time."""


@dataclass(frozen=True)
class StoreLimits:
    """How long a write may wait in the store, and how much the store holds."""

    queue_timeout: float = DEFAULT_QUEUE_TIMEOUT
    settle_timeout: float = 1.0
    max_instances: int | None = None
    lease: float = 3.0
    """How long what a replica holds outlives that replica."""


@dataclass(frozen=True)
class Departure:
    """What a write learns when it leaves its group."""

    is_last: bool
    is_too_large: bool = False
    is_whole: bool = True
    """Whether every write of the group has left its record."""
    records: Sequence[str] = ()
    """Given to the last. A group that is too large keeps none."""


class Traffic(Protocol):
    """Who is doing what just now. It never fails: without its server it makes do with what this replica knows."""

    async def enter(self, access: AccessSet) -> None:
        """Wait for the locks, and briefly for the pending checks that read what it writes. Raises QueueTimeout."""

    async def mark_pending(self, access: AccessSet) -> None:
        """The service has replied and the check is pending. Both sets may have grown."""

    async def narrow(self, access: AccessSet, narrowing: Narrowing) -> None:
        """Give up the other locks, hold back other writes than before, and end the writes that are not listed."""

    def is_awaited(self, access: AccessSet) -> bool:
        """Whether a write in this replica is waiting for it."""

    async def conflict(self, access: AccessSet, inquiry: Inquiry | None = None) -> Truth:
        """Whether another exchange has written to what this one reads, or asks about, since it entered."""

    async def depart_if_alone(self, access: AccessSet) -> bool:
        """Leave its group if no other write has joined it, as is usual."""

    async def depart(self, access: AccessSet, record: str, max_size: int) -> Departure:
        """Leave its group, and with it a record for the last to leave."""

    def leave(self, access: AccessSet, linger: float = 0.0) -> None:
        """`linger` is for how long its write may still take effect."""

    async def close(self) -> None: ...


class Records(Protocol):
    """What is remembered of each instance. Every method may raise StoreUnavailable.

    A record is taken with a fencing token, and can be put back only with the latest one: of two writers that overlap,
    at most one gets to say what the state is, and to report on it.
    """

    @property
    def refused(self) -> int:
        """How often an instance went untracked because the store was full."""

    async def take(self, key: InstanceKey, variables: dict[str, str], token: str, due_by: float) -> Record:
        """The record as it was. Until it is put back, it is unsettled, and due at `due_by` at the latest."""

    async def peek(self, key: InstanceKey) -> Record | None:
        """For a read, which changes nothing."""

    async def put(self, key: InstanceKey, token: str, record: Record | None) -> bool:
        """None drops the record. Returns False if it has been taken since."""

    async def unsettle(self, *keys: InstanceKey) -> None:
        """A write that nobody checks may have changed these instances."""

    async def lease(
        self, entity: str, now: float, until: float, token: str, limit: int
    ) -> list[tuple[InstanceKey, Record]]:
        """Take the records that are due. Those that are not put back fall due again at `until`."""

    async def close(self) -> None: ...


class Backend(Records, Protocol):
    """Records in a place that can fail. `recovery.py` makes up for what it misses; it only has to own up."""

    can_lose_data: bool

    @property
    def trouble(self) -> str | None:
        """Why it cannot be used just now."""

    @property
    def doubt_before(self) -> float:
        """It may have missed or lost a write to any record that was last seen before this time."""

    @property
    def losses(self) -> int:
        """How often, while it was open, it may have gone back to older data."""

    async def reconnect(self) -> None:
        """Find out whether the trouble is over. Raises StoreUnavailable if it is not."""

    async def doubt_all(self) -> None:
        """Move `doubt_before` up to now, for every process that uses this store."""

    def set_behind(self, is_behind: bool) -> None:
        """Whether it has missed writes that only this process knows of, and that a crash would lose track of."""


@dataclass
class Store:
    """The two halves of a store: who is doing what just now, and what is kept of each instance."""

    kind: str
    traffic: Traffic
    records: Records
    trouble: Callable[[], str | None] = lambda: None
    """Why the store cannot be used just now. It never holds a password."""
    warnings: Callable[[], list[str]] = list
    """What is wrong with how the store is set up."""

    @property
    def is_shared(self) -> bool:
        """Whether it lies across the network, where other replicas use it too."""
        return self.kind == "redis"

    def is_up(self) -> bool:
        return self.trouble() is None

    async def close(self) -> None:
        await self.traffic.close()
        await self.records.close()
