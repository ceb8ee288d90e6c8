"""Recent violations, for the status page.

A flood of one sort cannot push out another, nor a client's the provider's.
"""

from collections import deque
from dataclasses import dataclass, field, replace

from monitor.engine.evidence.probes import Evidence
from monitor.engine.reports import Report, Violation
from monitor.model.checks import Blame

_OF_ONE_SORT = 20
MAX_SORTS = 50
"""For each party."""


@dataclass(frozen=True)
class Remembered:
    """A violation as the status page shows it."""

    violation: Violation
    evidence: Evidence


@dataclass
class Sort:
    """The violations of one kind, by one party, on the same requirements of one operation."""

    contract: str
    operation: str
    first: Violation
    last_seen: float = 0.0
    count: int = 0
    latest: deque[Remembered] = field(default_factory=lambda: deque(maxlen=_OF_ONE_SORT))


class History:
    """The latest violations of each sort."""

    def __init__(self) -> None:
        self._sorts: dict[Blame, dict[tuple[object, ...], Sort]] = {blame: {} for blame in Blame}

    def add(self, report: Report, violation: Violation, with_evidence: bool) -> None:
        """Evidence is costly, so in a flood most violations are only counted."""
        sorts = self._sorts[violation.blame]
        key = report.contract, report.operation, violation.kind, violation.requirements
        sorts[key] = sort = sorts.pop(key, None) or Sort(report.contract, report.operation, violation)
        sort.count, sort.last_seen = sort.count + 1, violation.time
        if with_evidence or not sort.latest:
            sort.latest.append(Remembered(violation, report.evidence() if report.evidence else Evidence([], [])))
        if len(sorts) > MAX_SORTS:
            del sorts[next(iter(sorts))]

    def sorts(self) -> list[Sort]:
        """A copy, which another thread may read."""
        return [replace(sort, latest=sort.latest.copy()) for sorts in self._sorts.values() for sort in sorts.values()]
