"""Turn verdicts into metrics and logs."""

import traceback
from collections.abc import Callable, Mapping
from pathlib import Path

from monitor.engine.reports import Report, Violation
from monitor.model.checks import Blame, Kind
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
            self.history.add(report, violation, with_evidence=self._log_violation(report, violation))
        if not conclusive:
            for unknown in report.unknowns:
                topic = {"contract": report.contract, "operation": report.operation, "reason": unknown.reason}
                self.sampled_log.notice("inconclusive", topic, detail=unknown.detail)
        for missing in report.missing_fields:
            self.log.warning("field_missing", contract=report.contract, **missing.shown())
        for listener in self.listeners:
            listener(report)

    def _log_violation(self, report: Report, violation: Violation) -> bool:
        """Returns whether it got a line of its own. A missed deadline always does, since it never comes again."""
        topic, fields = log_fields(report, violation, self.metrics.of(report.contract).requirements)
        if violation.kind is Kind.DEADLINE:
            self.log.warning("violation", **topic, **fields)
            return True
        is_logged = self.sampled_log.warning("violation", topic, **fields)
        if not is_logged and violation.blame is Blame.PROVIDER and violation.instance:
            self.sampled_log.keep_instance("violation", topic, violation.instance)
        return is_logged

    def fault(self, contract: str, error: BaseException) -> None:
        """A fault of the monitor's own. Its message could quote traffic, so only its type and place are logged."""
        self.metrics.of(contract).internal_errors += 1
        frames = traceback.extract_tb(error.__traceback__)[-8:]
        trace = [f"{'/'.join(Path(frame.filename).parts[-2:])}:{frame.lineno} in {frame.name}" for frame in frames]
        self.sampled_log.notice(
            "internal_error", {"contract": contract, "error": type(error).__name__}, "error", trace=trace
        )


def log_fields(
    report: Report, violation: Violation, texts: Mapping[str, str]
) -> tuple[dict[str, object], dict[str, object]]:
    """Those that say which sort of violation it is, and the rest. `texts` are those of the requirements."""
    topic: dict[str, object] = {
        "contract": report.contract,
        "operation": report.operation,
        "requirements": violation.requirements,
        "kind": violation.kind,
        "blame": violation.blame,
    }
    fields: dict[str, object] = {
        "id": violation.id,
        "action": violation.action,
        "summary": violation.summary,
        "texts": {name: texts[name] for name in violation.requirements if texts.get(name, name) != name},
        "instance": violation.instance,
        "state": violation.state,
        "clause": violation.clause,
        "values": violation.values,
        **violation.context,
    }
    return topic, fields
