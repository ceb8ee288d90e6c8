"""Turn verdicts into metrics and logs."""

import traceback
from collections.abc import Callable
from pathlib import Path

from monitor.engine.verdicts import Report
from monitor.telemetry.history import History
from monitor.telemetry.logs import Log
from monitor.telemetry.metrics import Metrics
from monitor.telemetry.thinning import ThinnedLog


class Telemetry:
    """Every report passes through here, once."""

    def __init__(self, log: Log) -> None:
        self.log = log
        self.thinned = ThinnedLog(log)
        self.metrics = Metrics()
        self.history = History()
        self.listeners: list[Callable[[Report], None]] = []

    def record(self, report: Report) -> None:
        conclusive = self.metrics.of(report.contract).count(report)
        for violation in report.violations:
            logged = self.thinned.warning(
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
        for doubt in () if conclusive else report.doubts:
            topic = {"contract": report.contract, "operation": report.operation, "reason": doubt.reason}
            self.thinned.notice("inconclusive", topic, detail=doubt.detail)
        for listener in self.listeners:
            listener(report)

    def fault(self, contract: str, error: BaseException) -> None:
        """A fault of the monitor's own. Its message could quote traffic, so only its type and place are logged."""
        self.metrics.of(contract).internal_errors += 1
        frames = traceback.extract_tb(error.__traceback__)[-8:]
        trace = [f"{'/'.join(Path(frame.filename).parts[-2:])}:{frame.lineno} in {frame.name}" for frame in frames]
        self.thinned.notice(
            "internal_error", {"contract": contract, "error": type(error).__name__}, "error", trace=trace
        )
