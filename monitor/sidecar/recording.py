"""Start the recorder, and tell it how the monitor is set up."""

import asyncio
from collections.abc import Sequence
from contextlib import AsyncExitStack
from pathlib import Path

from monitor.engine.evidence.masking import Masker
from monitor.recording.entries import Run
from monitor.recording.files import TrafficError
from monitor.recording.recorder import Recorder, Sink
from monitor.recording.writing import RecordingFile
from monitor.sidecar.options import Options, StartupError
from monitor.telemetry import Telemetry

CLOSING_SECONDS = 20.0


def start_recorder(options: Options, sinks: Sequence[Sink], telemetry: Telemetry, exits: AsyncExitStack) -> Recorder:
    """`sinks` get the traffic besides the file of --record. Raises StartupError."""
    if options.record:
        sinks = [*sinks, _open_file(options.record, options.record_limit, telemetry, exits)]
    loop = asyncio.get_running_loop()

    def on_fault(error: Exception) -> None:
        loop.call_soon_threadsafe(telemetry.fault, "", error)

    recorder = Recorder(sinks, Masker(options.mask, options.unmask), on_fault)
    exits.push_async_callback(asyncio.to_thread, recorder.close, CLOSING_SECONDS)
    dropped = "Exchanges left out because the recorder fell behind", lambda: recorder.dropped
    telemetry.metrics.callbacks["contract_recording_dropped_total"] = dropped
    return recorder


def _open_file(path: str, limit: int, telemetry: Telemetry, exits: AsyncExitStack) -> RecordingFile:
    def on_stop(cause: str) -> None:
        telemetry.log.error("recording_stopped", file=path, cause=cause, detail="traffic flows as before")

    try:
        file = RecordingFile(Path(path), limit, on_stop)
    except TrafficError as error:
        raise StartupError(str(error)) from None
    exits.callback(file.close)
    telemetry.metrics.callbacks["contract_recording_up"] = "Whether --record still writes", lambda: file.is_recording
    return file


def run_of(options: Options, fingerprint: bytes, is_reload: bool = False) -> Run:
    return Run(
        short(fingerprint),
        str(options.policy.default),
        str(options.policy.cap),
        float(options.clock_skew),
        bool(options.fail_closed),
        sees_every_write=options.store is not None,
        upstream_prefix=options.upstream.prefix,
        is_reload=is_reload,
    )


def short(fingerprint: bytes) -> str:
    return fingerprint[:16].hex()
