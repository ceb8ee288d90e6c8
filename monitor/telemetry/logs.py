"""JSON lines, or colour on a terminal. A thread writes them, so a stalled reader cannot stall traffic."""

import contextlib
import json
import queue
import threading
from typing import Any, Protocol, TextIO

from monitor.model.diagnostics import printable
from monitor.telemetry import readable
from monitor.telemetry.plain_structlog import structlog

MAX_WAITING = 10_000
_RED, _YELLOW, _DIM, _PLAIN = "\x1b[1;31m", "\x1b[1;33m", "\x1b[2m", "\x1b[0m"


class Log(Protocol):
    def info(self, event: str, **fields: Any) -> Any: ...
    def warning(self, event: str, **fields: Any) -> Any: ...
    def error(self, event: str, **fields: Any) -> Any: ...


class LineWriter:
    """structlog's sink."""

    def __init__(self, stream: TextIO) -> None:
        self.dropped = 0
        self._stream = stream
        self._lines: queue.Queue[str | None] = queue.Queue(MAX_WAITING)
        self._thread = threading.Thread(target=self._run, name="log", daemon=True)
        self._thread.start()

    def msg(self, line: str) -> None:
        try:
            self._lines.put_nowait(line)
        except queue.Full:
            self.dropped += 1

    info = warning = error = msg

    def _run(self) -> None:
        while (line := self._lines.get()) is not None:
            try:
                self._stream.write(line + "\n")
                self._stream.flush()
            except (OSError, ValueError):
                self.dropped += 1

    def close(self) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put(None, timeout=1)
        self._thread.join(2)


class _ForTerminal:
    """Text from traffic must not carry escape sequences or line breaks to the screen."""

    def __init__(self) -> None:
        self._one_line = structlog.dev.ConsoleRenderer(sort_keys=False, pad_event_to=12)

    def __call__(self, logger: object, method: str, fields: structlog.typing.EventDict) -> str:
        if fields["event"] != "violation":
            return self._one_line(logger, method, {name: _shown(value) for name, value in fields.items()})
        colour = _RED if fields["blame"] == "provider" else _YELLOW
        lines = [f"{_DIM}{fields['timestamp']}{_PLAIN} {printable(readable.call_of(fields))}"]
        lines.append(f"    {colour}{readable.headline(fields)}{_PLAIN}")
        for label, text in *readable.rows_of(fields), ("id", fields["id"]):
            lines.append(f"      {_DIM}{label:13}{_PLAIN}{printable(text)}")
        return "\n".join(lines)


def _shown(value: object) -> str:
    text = str(value) if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    return text if text.isprintable() else json.dumps(text)


def make_log(writer: LineWriter, colour: bool) -> Log:
    processors: list[structlog.typing.Processor] = [structlog.processors.add_log_level]
    if colour:
        processors += [structlog.processors.TimeStamper(fmt="%H:%M:%S", utc=False), _ForTerminal()]
    else:
        processors += [
            structlog.processors.TimeStamper(fmt="iso"),
            _event_first,
            structlog.processors.JSONRenderer(),
        ]
    log: Log = structlog.wrap_logger(writer, processors, wrapper_class=structlog.make_filtering_bound_logger(0)).bind()
    return log


def _event_first(logger: object, method: str, fields: structlog.typing.EventDict) -> structlog.typing.EventDict:
    return {"event": fields["event"], **fields}
