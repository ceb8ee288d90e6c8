"""Whether spans are exported, and where to: by `--otlp-endpoint`, or else by OpenTelemetry's own variables."""

import asyncio
import os
from contextlib import AsyncExitStack
from functools import partial

from monitor.sidecar.options import StartupError
from monitor.telemetry import Telemetry

_NEEDS_EXTRA = "needs the `otlp` extra: install contract-monitor[otlp]"


def export_spans(endpoint: str | None, telemetry: Telemetry, exits: AsyncExitStack) -> None:
    """Raises StartupError, but only for the flag. A cluster may set the variables for every container."""
    if not (endpoint or _is_asked_for_by_environment()):
        return
    loop = asyncio.get_running_loop()

    def complain(detail: str) -> None:
        loop.call_soon_threadsafe(partial(telemetry.sampled_log.notice, "otlp_error", {}, "warning", detail=detail))

    if not endpoint and _variable("PROTOCOL") == "grpc":
        complain("no spans are sent, since OTEL_EXPORTER_OTLP_PROTOCOL is grpc; give --otlp-endpoint an HTTP address")
        return
    try:
        from monitor.telemetry.spans import Spans
    except ModuleNotFoundError:
        if endpoint:
            raise StartupError(f"--otlp-endpoint {_NEEDS_EXTRA}") from None
        complain(f"OTEL_EXPORTER_OTLP_ENDPOINT {_NEEDS_EXTRA}")
        return
    spans = Spans(endpoint, complain)
    telemetry.listeners.append(spans.record)
    exits.push_async_callback(asyncio.to_thread, spans.close)


def _is_asked_for_by_environment() -> bool:
    return bool(_variable("ENDPOINT")) and "otlp" in os.environ.get("OTEL_TRACES_EXPORTER", "otlp")


def _variable(name: str) -> str:
    return os.environ.get(f"OTEL_EXPORTER_OTLP_TRACES_{name}") or os.environ.get(f"OTEL_EXPORTER_OTLP_{name}", "")
