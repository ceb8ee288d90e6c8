"""What every store offers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from monitor.engine.clocks import Record
from monitor.language.unknown import Reason, Unknown

DISTURBED = Unknown(Reason.CONCURRENT_WRITE, "another write to the same instance ran at the same time")
STORE_DOWN = Unknown(Reason.STORE_UNAVAILABLE, "the store could not be reached")


class StoreError(Exception):
    """The store cannot be used at all: it is damaged, newer than this release, or not a store."""


class StoreUnavailable(Exception):
    """The store cannot be used just now."""


class QueueTimeout(Exception):
    """A write did not get its turn in time."""


@dataclass(frozen=True)
class StoreLimits:
    queue_timeout: float = 5.0
    settle_timeout: float = 1.0
    max_instances: int | None = None
    lease: float = 3.0
    """How long what a replica holds outlives that replica."""


@dataclass(eq=False, slots=True)
class Claim:
    """One exchange among the others. A write *meets* a check when it touches a token that the check watches."""

    touches: set[str]
    """Empty for a read."""
    watches: set[str] = field(default_factory=set)
    turns: list[str] = field(default_factory=list)
    """The instances on which it must be the only write, in order."""
    reentrant: bool = False
    """It takes a turn that is free, but never waits for one."""
    lagging: bool = False
    """Its effect may show only some time after its reply."""


class Traffic(Protocol):
    """Who is doing what just now. It never fails: without its server it makes do with what this replica knows."""

    async def enter(self, claim: Claim) -> None:
        """Wait for the claim's turn, and briefly for the pending checks that it meets. Raises QueueTimeout."""

    async def await_verdict(self, claim: Claim) -> None:
        """The service has replied and the check is pending. The claim may have gained tokens."""

    async def disturbance(self, claim: Claim) -> Unknown | None:
        """Why the state that the claim watches may not have held still since it entered."""

    def leave(self, claim: Claim, linger: float = 0.0) -> None:
        """`linger` is for how long its write may still take effect."""

    async def close(self) -> None: ...


class Key(NamedTuple):
    subject: str
    instance: str


class Records(Protocol):
    """What is remembered of each instance. Every method may raise StoreUnavailable.

    A record is taken with a stamp, and can be put back only with the latest stamp: of two writers that overlap,
    at most one gets to say what the state is, and to report on it.
    """

    refused: int
    """How often an instance went untracked because the store was full."""

    async def take(self, key: Key, variables: dict[str, str], stamp: str, look_by: float) -> Record:
        """The record as it was. Until it is put back, it is unsettled, and due at `look_by` at the latest."""

    async def peek(self, key: Key) -> Record | None:
        """For a read, which changes nothing."""

    async def put(self, key: Key, stamp: str, record: Record | None) -> bool:
        """None drops the record. Returns False if it has been taken since."""

    async def unsettle(self, key: Key) -> None:
        """A write that nobody checks may have changed the instance."""

    async def lease(self, subject: str, now: float, until: float, stamp: str, most: int) -> list[tuple[Key, Record]]:
        """Take the records that are due. Those that are not put back fall due again at `until`."""

    async def close(self) -> None: ...


@dataclass
class Store:
    kind: str
    traffic: Traffic
    records: Records
    is_up: Callable[[], bool] = lambda: True

    async def close(self) -> None:
        await self.traffic.close()
        await self.records.close()
