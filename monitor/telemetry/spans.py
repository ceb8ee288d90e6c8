"""One OTLP span for each checked exchange, made from its report. Nothing here is imported unless it is switched on."""

import json
import logging
from collections.abc import Callable

from opentelemetry.context import Context
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.trace import StatusCode
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from monitor import __version__
from monitor.engine.reports import Report


class _Complaints(logging.Handler):
    """The SDK reports its failures through `logging`, from a thread of its own."""

    def __init__(self, complain: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._complain = complain

    def emit(self, record: logging.LogRecord) -> None:
        self._complain(record.getMessage()[:500])


class Spans:
    def __init__(self, endpoint: str | None, complain: Callable[[str], None]) -> None:
        """Without an endpoint, the exporter takes it from the environment."""
        self._complaints = _Complaints(complain)
        logging.getLogger("opentelemetry").addHandler(self._complaints)
        resource = Resource.create()
        if str(resource.attributes.get("service.name")).startswith("unknown_service"):
            resource = resource.merge(Resource({"service.name": "contract-monitor"}))
        self._provider = TracerProvider(resource=resource, shutdown_on_exit=False)
        url = endpoint and endpoint.rstrip("/").removesuffix("/v1/traces") + "/v1/traces"
        self._provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter(url, timeout=2)))
        self._tracer = self._provider.get_tracer("contract-monitor", __version__)
        self._propagator = TraceContextTextMapPropagator()

    def record(self, report: Report) -> None:
        if report.judged is None:
            return
        parent = self._propagator.extract(report.judged.call.message.headers, Context())
        span = self._tracer.start_span(f"check {report.operation}", parent, start_time=int(report.judged.began * 1e9))
        verdict = "violation" if report.violations else "inconclusive" if report.unknowns else "pass"
        span.set_attributes(
            {
                "contract.name": report.contract,
                "contract.operation": report.operation,
                "contract.verdict": verdict,
                "contract.requirements": sorted({requirement for requirement, _ in report.verdicts}),
                "contract.reasons": [str(unknown.reason) for unknown in report.unknowns],
            }
        )
        for violation in report.violations:
            facts = {"id": violation.id, "kind": str(violation.kind), "blame": str(violation.blame)}
            span.add_event("violation", facts | {"clause": violation.clause, "values": json.dumps(violation.values)})
            span.set_status(StatusCode.ERROR, violation.summary)
        span.end()

    def close(self) -> None:
        self._provider.shutdown()
        logging.getLogger("opentelemetry").removeHandler(self._complaints)
