"""The file behind --record: one HAR entry to a line, appended."""

import json
import os
import stat
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from monitor.recording.entries import Entry, Run
from monitor.recording.files import TrafficError
from monitor.recording.har import FORMAT, to_har

_START = b'{"_format":%d,' % FORMAT
_OWNER_ONLY = 0o600
_BATCH = 256 * 1024
_encode = json.JSONEncoder(separators=(",", ":")).encode


class RecordingFile:
    """It stops for good at its limit or at the first error, since a recording with holes would mislead a replay."""

    def __init__(self, path: Path, limit: int, on_stop: Callable[[str], None]) -> None:
        """`on_stop` gets the cause. Raises TrafficError."""
        self.is_recording = True
        self._limit = limit
        self._on_stop = on_stop
        self._unwritten = bytearray()
        self._run: Run | None = None
        self._number = 0
        try:
            self._file = open(path, "a+b", buffering=0, opener=_open_privately)  # noqa: SIM115
        except OSError as error:
            raise TrafficError(f"cannot record to {path}: {error.strerror}") from None
        try:
            self._size = self._resume(path)
        except BaseException:
            self._file.close()
            raise

    def _resume(self, path: Path) -> int:
        """Returns the size so far."""
        descriptor = self._file.fileno()
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode):
            return 0
        if not _START.startswith(os.pread(descriptor, len(_START), 0)):
            raise TrafficError(f"cannot record to {path}: it exists, and is not a recording of format {FORMAT}")
        try:
            os.fchmod(descriptor, _OWNER_ONLY)
        except OSError:
            raise TrafficError(f"cannot record to {path}: it cannot be made readable by its owner alone") from None
        if status.st_size and os.pread(descriptor, 1, status.st_size - 1) != b"\n":
            self._unwritten += b"\n"  # a crash has left half a line
        return status.st_size

    def add(self, item: Entry | Run) -> None:
        if isinstance(item, Run):
            self._run = replace(item, is_reload=item.is_reload and (self._run or item).is_reload)
            return
        if not self.is_recording:
            return
        self._number += 1
        entries = [to_har(item, self._number, self._run), *(to_har(probe, self._number) for probe in item.probes)]
        lines = "".join(_encode(entry) + "\n" for entry in entries).encode()
        if self._size + len(self._unwritten) + len(lines) > self._limit:
            self.flush()
            self._stop("it has reached --record-limit")
            return
        self._run = None
        self._unwritten += lines
        if len(self._unwritten) >= _BATCH:
            self.flush()

    def flush(self) -> None:
        try:
            while self._unwritten and self.is_recording:
                written = self._file.write(self._unwritten)
                self._size += written
                del self._unwritten[:written]
        except OSError as error:
            self._stop(error.strerror or "it cannot be written")

    def _stop(self, cause: str) -> None:
        if self.is_recording:
            self.is_recording = False
            self._on_stop(cause)

    def close(self) -> None:
        self.is_recording = False
        self._file.close()


def _open_privately(path: str, flags: int) -> int:
    return os.open(path, flags, _OWNER_ONLY)
