"""The JSON in a traffic file, one entry at a time. A file may be a recording or a HAR file, gzipped or not."""

import codecs
import gzip
import io
import json
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import ijson

MAX_LINE = 64 * 1024 * 1024
_CHUNK = 64 * 1024
_GZIP = b"\x1f\x8b"
_BEGINS_AN_ENTRY = re.compile(rb'\s*\{\s*"(_format|startedDateTime|request|response|time|timings|cache|pageref)"').match
_UNREADABLE = (OSError, EOFError, zlib.error, UnicodeError)


class TrafficError(Exception):
    """A traffic file cannot be used. The message names the file, the place and the cause."""


def entries_in(path: Path, warn: Callable[[str], None]) -> Iterator[tuple[str, Any]]:
    """Each with its place, such as `line 3`. Raises TrafficError."""
    try:
        with _opened(path) as file:
            start = file.peek(_CHUNK)
            if not start.strip():
                raise TrafficError(f"{path}: the file is empty")
            is_recording = _BEGINS_AN_ENTRY(start) or b'{"_format"'.startswith(start)
            yield from _lines(file, path, warn) if is_recording else _items(file, path)
    except _UNREADABLE as error:
        raise TrafficError(f"{path}: {_cause(error)}") from None


def _cause(error: Exception) -> str:
    if isinstance(error, EOFError):
        return "the gzip stream is cut short"
    if isinstance(error, zlib.error | gzip.BadGzipFile):
        return "the gzip stream is damaged"
    return getattr(error, "strerror", None) or "it is not valid UTF-16"


@contextmanager
def _opened(path: Path) -> Iterator[io.BufferedReader]:
    """As UTF-8, without a byte order mark."""
    with ExitStack() as exits:
        file = exits.enter_context(path.open("rb"))
        if file.peek(2).startswith(_GZIP):
            file = io.BufferedReader(_Pieces(exits.enter_context(gzip.open(file)).read1), _CHUNK)
        if file.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # as PowerShell saves it
            text = io.TextIOWrapper(file, "utf-16", newline="")
            file = io.BufferedReader(_Pieces(lambda size: text.read(max(1, size // 4)).encode()), _CHUNK)
        if file.peek(3).startswith(codecs.BOM_UTF8):
            file.read(3)
        yield file


class _Pieces(io.RawIOBase):
    """A stream from a function that gives at most so many bytes."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read = read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _lines(file: IO[bytes], path: Path, warn: Callable[[str], None]) -> Iterator[tuple[str, Any]]:
    """A crash leaves half a line. That is the last one, or the last before the monitor was started again."""
    number, damage, is_cut = 0, "", False
    try:
        while line := file.readline(MAX_LINE):
            number += 1
            if line.isspace():
                continue
            if damage and not re.match(rb'\{"_format":\d+,"_exchange":\d+,"_run"', line):
                raise TrafficError(damage)
            try:
                entry = json.loads(line)
            except (ValueError, RecursionError) as error:
                damage, is_cut = f"{path}: line {number}: {_json_fault(error)}", not line.endswith(b"\n")
                continue
            if damage:
                warn(f"{damage}; it was cut off, and is left out")
                damage = ""
            yield f"line {number}", entry
    except EOFError:
        damage, is_cut = f"{path}: line {number + 1}: the gzip stream ends", True
    if damage and not is_cut:
        raise TrafficError(damage)
    if damage:
        warn(f"{damage}; the recording was cut off, and is read up to there")


def _json_fault(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return f"not valid JSON at column {error.colno}"
    return "nested too deeply" if isinstance(error, RecursionError) else "not valid JSON in UTF-8"


def _items(file: IO[bytes], path: Path) -> Iterator[tuple[str, Any]]:
    number = 0
    try:
        for number, entry in enumerate(ijson.items(file, "log.entries.item", use_float=True), 1):
            yield f"entry {number}", entry
    except (ijson.JSONError, UnicodeDecodeError):
        place = _place_of_fault(path) if path.is_file() else f"after entry {number}"
        raise TrafficError(f"{path}: {place}: not valid JSON in UTF-8; is it a whole HAR file?") from None
    if not number:
        raise TrafficError(f"{path}: it has no `log.entries`; give a HAR file, or a recording from --record")


def _place_of_fault(path: Path) -> str:
    """The parser does not say, so it is fed the file again: in chunks, and then the faulty chunk byte by byte."""
    chunk_start = _bytes_accepted(path, slowly_from=None)
    offset, line, column = _bytes_accepted(path, slowly_from=chunk_start), 1, 1
    with _opened(path) as file:
        while offset and (chunk := file.read(min(offset, _CHUNK))):
            offset -= len(chunk)
            line += chunk.count(b"\n")
            column = len(chunk) - chunk.rfind(b"\n") if b"\n" in chunk else column + len(chunk)
    return f"line {line}, column {column}"


def _bytes_accepted(path: Path, slowly_from: int | None) -> int:
    events = ijson.sendable_list()
    parser, offset = ijson.basic_parse_coro(events, use_float=True), 0
    with _opened(path) as file:
        while chunk := file.read(_CHUNK if slowly_from is None or offset < slowly_from else 1):
            try:
                parser.send(chunk)
            except (ijson.JSONError, UnicodeDecodeError):
                break
            offset += len(chunk)
            events.clear()
    return offset
