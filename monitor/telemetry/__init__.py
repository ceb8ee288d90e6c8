"""Turn verdicts into metrics and logs."""

import traceback
from collections.abc import Callable
from pathlib import Path

from monitor.engine.reports import Report
from monitor.telemetry.history import History
from monitor.telemetry.log_sampling import SampledLog
from monitor.telemetry.logs import Log
from monitor.telemetry.metrics import Metrics


class Telemetry:
    """Every report passes through here, once."""

    def __init__(self, log: Log) -> None:
        self.log = log
        self.sampled_log = SampledLog(log)
        self.metrics = Metrics()
        self.history = History()
        self.listeners: list[Callable[[Report], None]] = []

    def record(self, report: Report) -> None:
        conclusive = self.metrics.of(report.contract).count(report)
        for violation in report.violations:
            logged = self.sampled_log.warning(
                "violation",
                {
                    "contract": report.contract,
                    "operation": report.operation,
                    "requirements": violation.requirements,
                    "kind": violation.kind,
                },
                id=violation.id,
                blame=violation.blame,
                action=violation.action,
                summary=violation.summary,
                instance=violation.instance,
                state=violation.state,
                clause=violation.clause,
                values=violation.values,
                **violation.context,
            )
            if logged:
                self.history.add(report, violation)
        if not conclusive:
            for unknown in report.unknowns:
                topic = {"contract": report.contract, "operation": report.operation, "reason": unknown.reason}
                self.sampled_log.notice("inconclusive", topic, detail=unknown.detail)
        for missing in report.missing_fields:
            self.log.warning("field_missing", contract=report.contract, **missing.shown())
        for listener in self.listeners:
            listener(report)

    def fault(self, contract: str, error: BaseException) -> None:
        """A fault of the monitor's own. Its message could quote traffic, so only its type and place are logged."""
        self.metrics.of(contract).internal_errors += 1
        frames = traceback.extract_tb(error.__traceback__)[-8:]
        trace = [f"{'/'.join(Path(frame.filename).parts[-2:])}:{frame.lineno} in {frame.name}" for frame in frames]
        self.sampled_log.notice(
            "internal_error", {"contract": contract, "error": type(error).__name__}, "error", trace=trace
        )
