"""The file that `learn` writes. Its first line has a checksum, by which it tells its own work from a person's."""

import os
import re
import tempfile
from hashlib import sha256
from itertools import count
from pathlib import Path

_MARK = "# `learn` may write this file again until you edit it. "
_FIRST_LINE = re.compile(re.escape(_MARK).encode() + rb"([0-9a-f]{16})\n")


class OutputError(Exception):
    """The message names the file and the cause."""


def _checksum(content: bytes) -> str:
    return sha256(content).hexdigest()[:16]


class Output:
    def __init__(self, path: Path) -> None:
        """Raises OutputError, so that no traffic is learned in vain."""
        self.path = self._asked_for = path
        try:
            if not self._is_free(path):
                raise OutputError(
                    f"{path} exists, and `learn` did not write it or it was edited since; choose another with -o"
                )
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
        except OSError as error:
            raise OutputError(f"cannot write {path}: {error.strerror}") from None

    def _is_free(self, path: Path) -> bool:
        if not path.exists():
            return True
        content = path.read_bytes() if path.is_file() else b""
        first = _FIRST_LINE.match(content)
        return first is not None and first[1].decode() == _checksum(content[first.end() :])

    def write(self, text: str) -> None:
        """If the file has been edited meanwhile, `path` moves on to one beside it. Raises OutputError."""
        content, asked = text.encode(errors="backslashreplace"), self._asked_for
        try:
            if not self._is_free(self.path):
                numbered = (asked.with_name(f"{asked.stem}.{number}{asked.suffix}") for number in count(2))
                self.path = next(filter(self._is_free, numbered))
            _replace(self.path.resolve(), f"{_MARK}{_checksum(content)}\n".encode() + content)
        except OSError as error:
            raise OutputError(f"cannot write {self.path}: {error.strerror}") from None


def _replace(path: Path, content: bytes) -> None:
    """A monitor that reloads the file never sees half of it."""
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
