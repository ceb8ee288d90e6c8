"""A contract file as text, and places in it."""

import codecs
import os
import re
from array import array
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path

from monitor.model.diagnostics import Diagnostics, Place

MAX_BYTES = 100_000_000
MAX_DEPTH = 100

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"\s*<\?xml[^>]{0,100}?encoding\s*=\s*[\"']([\w.-]+)")
_ESCAPE = re.compile(r"&#?\w{1,8};")


@dataclass(frozen=True)
class Source:
    """The text of a file, which turns offsets into lines and columns."""

    path: Path
    text: str
    """Decoded, with every line ending as a line feed."""
    max_bytes: int = MAX_BYTES
    """For the files that it links to."""

    @classmethod
    def read(cls, path: Path, diagnostics: Diagnostics, max_bytes: int = MAX_BYTES) -> "Source":
        start = Place(str(path))
        try:
            data = _bytes_of(path, max_bytes)
        except OSError as error:
            hint = "name a contract file" if path.is_dir() else "check the path and its permissions"
            raise diagnostics.fatal("unreadable-file", f"cannot read the file: {error.strerror}", start, hint) from None
        if data is None:
            message = f"the file is larger than {max_bytes / 1e6:g} MB"
            raise diagnostics.fatal("too-large", message, start, "if it is the right file, raise --max-contract-size")
        encoding = _encoding(data)
        try:
            return cls(path, _tidy(data.decode(encoding)), max_bytes)
        except UnicodeDecodeError as error:
            readable = cls(path, _tidy(data.decode(encoding, "replace")))
            place = readable.place(len(_tidy(data[: error.start].decode(encoding, "replace"))))
            message = f"byte 0x{data[error.start]:02X} is not valid {encoding.upper()}"
            raise diagnostics.fatal("encoding", message, place, "save the file as UTF-8") from None
        except (LookupError, UnicodeError):
            raise diagnostics.fatal("encoding", f"unknown encoding `{encoding}`", start, "save it as UTF-8") from None

    def read_linked(self, path: Path, diagnostics: Diagnostics) -> "Source":
        return Source.read(path, diagnostics, self.max_bytes)

    @cached_property
    def _line_starts(self) -> Sequence[int]:
        return array("L", chain([0], map(re.Match.end, re.finditer("\n", self.text))))

    def place(self, offset: int) -> Place:
        line = bisect_right(self._line_starts, offset)
        start = self._line_starts[line - 1]
        end = self._line_starts[line] - 1 if line < len(self._line_starts) else len(self.text)
        # Only as much of a very long line as a diagnostic could show.
        text = self.text[start : min(end, offset + 200)] if offset - start < 5000 else ""
        return Place(str(self.path), line, offset - start + 1, text)

    def offset(self, line: int, column: int = 1) -> int:
        return min(self._line_starts[min(max(line, 1), len(self._line_starts)) - 1] + column - 1, len(self.text))


@dataclass(frozen=True, slots=True)
class Snippet:
    """A value, and the stretch of the file that spells it, perhaps with quotes, escapes and folded lines."""

    text: str
    source: Source
    start: int
    end: int

    @property
    def place(self) -> Place:
        return self.place_at(0)

    def place_at(self, index: int) -> Place:
        """Where the character at `index` of the value stands in the file."""
        raw, at = self.source.text, self.start
        found = at
        for position, char in enumerate(self.text):
            if char.isspace():
                continue
            found = raw.find(char, at, self.end)
            escape = None
            if char in "<>&\"'":  # XML may spell these as entities
                escape = _ESCAPE.search(raw, at, self.end if found < 0 else found + 10)
            if escape and (found < 0 or escape.start() <= found):
                found, at = escape.span()
            elif found < 0:
                found = at
            else:
                at = found + 1
            if position >= index:
                return self.source.place(found)
        return self.source.place(at)

    def part(self, start: int, end: int | None = None) -> "Snippet":
        place = self.place_at(start)
        return Snippet(self.text[start:end], self.source, self.source.offset(place.line, place.column), self.end)


def _bytes_of(path: Path, limit: int) -> bytes | None:
    """None if there are more. A pipe has no size, so it is read up to the limit."""
    with path.open("rb") as file:
        if os.fstat(file.fileno()).st_size > limit:
            return None
        data = file.read() if path.is_file() else file.read(limit + 1)
    return data if len(data) <= limit else None


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    declared = _DECLARED.match(data)
    # A declaration that reads as ASCII is not UTF-16, whatever it says: editors re-save without updating it.
    return declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else "utf-8"


def _tidy(text: str) -> str:
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff")) if "\r" in text else text.lstrip("\ufeff")
