"""Recent violations, for the status page. A flood of one cannot push out the others."""

from collections import deque
from dataclasses import dataclass

from monitor.engine.dossier import Dossier
from monitor.engine.verdicts import Report, Violation

_OF_ONE_SORT = 20
_MOST_SORTS = 50


@dataclass(frozen=True)
class Remembered:
    contract: str
    operation: str
    violation: Violation
    dossier: Dossier


class History:
    def __init__(self) -> None:
        self._by_sort: dict[tuple[object, ...], deque[Remembered]] = {}

    def add(self, report: Report, violation: Violation) -> None:
        sort = report.contract, report.operation, violation.kind, violation.requirements
        self._by_sort[sort] = recent = self._by_sort.pop(sort, None) or deque(maxlen=_OF_ONE_SORT)
        dossier = report.dossier() if report.dossier else Dossier([], [])
        recent.append(Remembered(report.contract, report.operation, violation, dossier))
        if len(self._by_sort) > _MOST_SORTS:
            del self._by_sort[next(iter(self._by_sort))]

    def newest_first(self) -> list[Remembered]:
        return sorted((each for recent in self._by_sort.values() for each in recent), key=lambda r: -r.violation.time)
