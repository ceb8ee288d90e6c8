"""What has lately happened under one contract, for the status page. All of it is bounded."""

import time
from collections import Counter, deque

from monitor.engine.evidence.masking import as_template

MINUTES = 60
MAX_TEMPLATES, MAX_PATH_LENGTH = 200, 200
STALE_AFTER = 300.0
MIN_UNMATCHED = 10
"""How many requests it takes to say anything of their being unmatched."""


class LastHour:
    """A count for each of the last 60 minutes."""

    def __init__(self) -> None:
        self._minutes: deque[list[int]] = deque(maxlen=MINUTES)
        self.last_seen: float | None = None

    def add(self, now: float) -> None:
        minute, self.last_seen = int(now // 60), now
        if not self._minutes or self._minutes[-1][0] != minute:
            self._minutes.append([minute, 0])
        self._minutes[-1][1] += 1

    def counts(self, now: float) -> list[int]:
        """The oldest first."""
        by_minute = {entry[0]: entry[1] for entry in self._minutes.copy()}
        current = int(now // 60)
        return [by_minute.get(minute, 0) for minute in range(current - MINUTES + 1, current + 1)]


class Streak:
    """Whether each of the last few of something went wrong."""

    def __init__(self, length: int) -> None:
        self._failures: deque[bool] = deque(maxlen=length)
        self._last_failure = 0.0

    def add(self, has_failed: bool) -> None:
        self._failures.append(has_failed)
        if has_failed:
            self._last_failure = time.time()

    def is_failing(self, share: float, at_least: int) -> bool:
        """It ends by itself once most go well again, or none has failed for a while."""
        failures = self._failures.copy()
        count = sum(failures)
        return count >= max(at_least, share * len(failures)) and time.time() - self._last_failure < STALE_AFTER


class Activity:
    """The event loop writes here, and another thread reads. So a reader copies before it iterates."""

    def __init__(self) -> None:
        self.upstream, self.probes, self.matching = Streak(5), Streak(10), Streak(100)
        self.violations: Counter[str] = Counter()
        """By blame. One violation of several requirements counts once."""
        self.verdicts = {verdict: LastHour() for verdict in ("pass", "violation", "inconclusive")}
        self.breaches: dict[str, LastHour] = {}
        """By requirement."""
        self.details: dict[tuple[str, str], str] = {}
        """By operation and inconclusive reason, the last."""
        self.unmatched: Counter[str] = Counter()
        self.describes_reads = False
        self._has_matched = False
        self._requests = self._unmatched_requests = 0
        self._has_told_of_unmatched = False

    def note_verdict(self, requirement: str, verdict: str) -> None:
        now = time.time()
        self.verdicts[verdict].add(now)
        if verdict == "violation":
            self.breaches.setdefault(requirement, LastHour()).add(now)

    def note_matched(self) -> None:
        self._requests += 1
        self._has_matched = True
        self.matching.add(False)

    def note_unmatched(self, method: str, path: str, is_write: bool) -> bool:
        """Returns true once, when most of the traffic so far has been unmatched."""
        self._requests += 1
        self._unmatched_requests += 1
        # Many contracts describe only writes. Reads that match nothing are then no sign of trouble.
        if is_write or self.describes_reads or not self._has_matched:
            self.matching.add(True)
        self.unmatched[f"{method} {as_template(path[:MAX_PATH_LENGTH])}"] += 1
        if len(self.unmatched) > 2 * MAX_TEMPLATES:
            self.unmatched = Counter(dict(self.unmatched.most_common(MAX_TEMPLATES)))
        if self._has_told_of_unmatched or self._unmatched_requests < max(MIN_UNMATCHED, self._requests // 2 + 1):
            return False
        self._has_told_of_unmatched = True
        return True

    def commonest_unmatched(self, count: int) -> list[tuple[str, int]]:
        return Counter(dict(self.unmatched)).most_common(count)

    def troubles(self) -> list[str]:
        signs = {
            "upstream_unreachable": self.upstream.is_failing(share=0.6, at_least=1),
            "probes_failing": self.probes.is_failing(share=0.6, at_least=1),
            "nothing_matches": self.matching.is_failing(share=0.9, at_least=MIN_UNMATCHED),
        }
        return [name for name, is_there in signs.items() if is_there]
