"""--probe-share: which calls get their probes, when there are not enough for all.

Each forwarded request adds its share of a probe to a bucket, and each probe takes one out.

An operation is *rare* if it has lately asked for less than an equal part of what came in. It is always checked. Any
other may draw on the bucket only while it has lately spent less than `LEVERAGE` times what is left in there. So busy
operations end up with equal parts of what the rare ones leave.
"""

import math
from dataclasses import dataclass

CAPACITY = 250.0
"""Probes. It bounds a burst. It is also the income over which what an operation has spent is forgotten."""
MEMORY = 2500.0
"""The income over which what it has asked for is forgotten. It is long, so that a few calls in a row are still rare."""
LEVERAGE = 2.0
OVERDRAFT = 25.0
"""For rare operations, when the bucket is empty. The busy ones pay it back."""
FAVOUR = 4.0
"""How many times as much an operation gets that is new, or that has just failed."""
NEW_FOR = 20
"""Checks."""
FAILING_FOR = 600.0
"""Seconds."""


@dataclass(slots=True)
class _Account:
    asked: float = 0.0
    spent: float = 0.0
    as_of: float = 0.0
    """The income at which those two were last worn down."""
    checks: int = 0
    failed_at: float = -math.inf


class ProbeBudget:
    """For the calls on one port. Accounts go by the names of contract and operation, and so survive a reload."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._level = self._income = 0.0
        self._accounts: dict[tuple[str, str], _Account] = {}

    def note_request(self) -> None:
        self._income += self._share
        self._level = min(self._level + self._share, CAPACITY)

    def admits(self, operation: tuple[str, str], expected: int, now: float) -> bool:
        """If it does, it takes the expected probes at once, or a burst of calls would all see a full bucket."""
        account = self._account(operation)
        if account.asked <= self._equal_part:
            is_admitted = self._share > 0 and self._level > -OVERDRAFT
        else:
            is_favoured = account.checks < NEW_FOR or now < account.failed_at + FAILING_FOR
            left = self._level - min(expected, CAPACITY / 2)
            is_admitted = account.spent <= left * LEVERAGE * (FAVOUR if is_favoured else 1)
        account.asked += expected
        if is_admitted:
            account.checks += 1
            self.charge(operation, expected)
        return is_admitted

    def charge(self, operation: tuple[str, str], probes: int) -> None:
        """A negative number gives back what a check did not need."""
        account = self._account(operation)
        account.spent = max(0.0, account.spent + probes)
        self._level -= probes

    def note_failure(self, operation: tuple[str, str], now: float) -> None:
        self._account(operation).failed_at = now

    @property
    def _equal_part(self) -> float:
        recent_income = MEMORY * (1 - math.exp(-self._income / MEMORY))
        return recent_income / len(self._accounts)

    def _account(self, operation: tuple[str, str]) -> _Account:
        account = self._accounts.get(operation) or self._accounts.setdefault(operation, _Account())
        since = self._income - account.as_of
        account.asked *= math.exp(-since / MEMORY)
        account.spent *= math.exp(-since / CAPACITY)
        account.as_of = self._income
        return account
