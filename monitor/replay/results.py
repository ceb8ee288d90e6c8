"""What a replay has found, gathered from the same reports that `run` turns into metrics and log lines."""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from monitor.engine.reports import Report, Violation
from monitor.model.derivation import Derived
from monitor.recording.entries import Entry
from monitor.telemetry import Telemetry, log_fields
from monitor.telemetry.metrics import UNMATCHED, ContractMetrics

MAX_LISTED = 10_000
MAX_UNMATCHED = 20
VERDICTS = ("pass", "violation", "inconclusive")
Line = dict[str, Any]


@dataclass
class Sort:
    """The violations of one kind, by one party, on the same requirements of one operation."""

    first: Line
    count: int = 0


class _Notes:
    """Stands in for the log, and keeps the lines that bear on the result."""

    def __init__(self) -> None:
        self.lines: list[Line] = []

    def info(self, event: str, **fields: Any) -> None:
        if event in ("field_missing", "internal_error") and len(self.lines) < MAX_LISTED:
            self.lines.append({"event": event, **fields})

    warning = error = info


class Results(Telemetry):
    """No violation is sampled away. Past the first 10,000, only the first of each sort is listed."""

    def __init__(self) -> None:
        self._notes = _Notes()
        super().__init__(self._notes)
        self.calls = self.probes = 0
        self.violations: list[Line] = []
        self.sorts: dict[tuple[object, ...], Sort] = {}

    def metrics_of(self, derived: Derived) -> ContractMetrics:
        metrics = self.metrics.contracts.setdefault(derived.contract.name, ContractMetrics())
        metrics.requirements |= derived.contract.requirements
        for _, _, attribution in derived.checks:
            metrics.requirements |= {name: metrics.requirements.get(name, name) for name in attribution.requirements}
        return metrics

    def note(self, entry: Entry) -> None:
        self.calls += not entry.is_probe
        self.probes += entry.is_probe + len(entry.probes)

    def record(self, report: Report) -> None:
        self.metrics.of(report.contract).count(report)
        for violation in report.violations:
            self._add(report, violation)
        for missing in report.missing_fields:
            self.log.warning("field_missing", contract=report.contract, **missing.shown())

    def _add(self, report: Report, violation: Violation) -> None:
        key = report.contract, report.operation, violation.kind, violation.blame, violation.requirements
        if key not in self.sorts or len(self.violations) < MAX_LISTED:
            topic, fields = log_fields(report, violation, self.metrics.of(report.contract).requirements)
            time = datetime.fromtimestamp(violation.time, UTC).isoformat().replace("+00:00", "Z")
            self.violations.append({"event": "violation", **topic, **fields, "level": "warning", "timestamp": time})
            self.sorts.setdefault(key, Sort(self.violations[-1]))
        self.sorts[key].count += 1

    @property
    def commonest(self) -> list[Sort]:
        """The provider's come first."""
        return sorted(self.sorts.values(), key=lambda sort: (sort.first["blame"] != "provider", -sort.count))

    def as_json(self) -> dict[str, Any]:
        contracts = self.metrics.contracts
        checks: Counter[str] = Counter()
        for metrics in contracts.values():
            for (*_, verdict), count in metrics.checks.items():
                checks[verdict] += count
        return {
            "calls": self.calls,
            "probes": self.probes,
            "checks": {verdict: checks[verdict] for verdict in VERDICTS},
            "requirements": [row for name, metrics in contracts.items() for row in _requirements(name, metrics)],
            "inconclusive": [row for name, metrics in contracts.items() for row in _inconclusive(name, metrics)],
            "unmatched_calls": sum(_count_unmatched(metrics) for metrics in contracts.values()),
            "unmatched": [
                {"call": call, "count": count}
                for metrics in contracts.values()
                for call, count in metrics.activity.commonest_unmatched(MAX_UNMATCHED)
            ],
            "warnings": self._notes.lines,
            "violations": self.violations,
            "violations_left_out": sum(sort.count for sort in self.sorts.values()) - len(self.violations),
        }


def _requirements(contract: str, metrics: ContractMetrics) -> list[Line]:
    by_clients: Counter[str] = Counter()
    for (requirement, _, _, blame, _), count in metrics.violations.items():
        by_clients[requirement] += count if blame == "client" else 0
    rows = []
    for name, text in metrics.requirements.items():
        verdicts = {verdict: metrics.requirement_verdicts[name, verdict] for verdict in VERDICTS}
        rows.append({"contract": contract, "id": name, "text": text, **verdicts, "client": by_clients[name]})
    return rows


def _inconclusive(contract: str, metrics: ContractMetrics) -> list[Line]:
    counts = metrics.inconclusive.most_common()
    return [{"contract": contract, "operation": name, "reason": reason, "count": n} for (name, reason), n in counts]


def _count_unmatched(metrics: ContractMetrics) -> int:
    return sum(count for (operation, _), count in metrics.requests.items() if operation == UNMATCHED)
