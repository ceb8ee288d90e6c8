"""Text that fits a schema's format, length and pattern."""

import random
import re
import uuid
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from monitor.language.patterns import compile_pattern
from monitor.model.interface import Schema

_FORMATTED = {
    "date-time": "2030-01-01T00:00:00Z",
    "date": "2030-01-01",
    "time": "12:00:00Z",
    "duration": "PT1H",
    "uuid": str(uuid.UUID(int=1, version=4)),
    "ipv4": "192.0.2.1",
    "ipv6": "2001:db8::1",
    "json-pointer": "/sample",
    "relative-json-pointer": "0",
    "byte": "c2FtcGxl",
    **dict.fromkeys(("decimal", "int32", "int64", "uint64"), "1"),
    **dict.fromkeys(("email", "idn-email"), "someone@example.com"),
    **dict.fromkeys(("uri", "url", "iri"), "https://example.com/"),
    **dict.fromkeys(("hostname", "idn-hostname"), "example.com"),
}
_UNICODE_CLASSES = {"L": "a", "Ll": "a", "Lu": "A", "N": "1", "Nd": "1"}
MAX_LENGTH = 10_000


def sample_text(schema: Schema, serial: int = 0) -> str:
    """If no text is found for its pattern, the result does not fit, which the schema's validator will tell."""
    shortest = min(int(schema.keyword("minLength") or 0), MAX_LENGTH)
    longest = int(schema.keyword("maxLength") if schema.keyword("maxLength") is not None else MAX_LENGTH)
    word = f"sample{serial or ''}".ljust(shortest, "x")[:longest]
    plain = _FORMATTED.get(format_of(schema), word)
    pattern = schema.keyword("pattern")
    if pattern is None or _matches(pattern, plain):
        return plain
    return matching(pattern, lambda text: shortest <= len(text) <= longest, random.Random(serial), shortest) or plain


def format_of(schema: Schema) -> str:
    return str(schema.keyword("format") or schema.keyword("x-format") or "")


def matching(pattern: str, is_suitable: Callable[[str], bool], rng: random.Random, repeats: int = 1) -> str | None:
    """Text in which each part of the pattern repeats about that often."""
    from rstr.xeger import Xeger  # on first use: most contracts have no pattern

    readable = re.sub(r"\\p\{(\w+)\}", lambda found: _UNICODE_CLASSES.get(found[1], "a"), pattern)
    for count in max(repeats, 1), *range(1, 9), 0, 12, 16, 24, 32, 64:
        try:
            with warnings.catch_warnings(action="ignore"):
                text = Xeger(_PlainChoices(rng, count), star_plus_limit=MAX_LENGTH).xeger(readable)
        except (re.error, LookupError, ValueError, OverflowError, RecursionError):  # syntax that only RE2 has
            return None
        if is_suitable(text) and _matches(pattern, text):
            return str(text)
    return None


def _matches(pattern: str, text: str) -> bool:
    try:
        return compile_pattern(pattern).search(text) is not None
    except ValueError:  # a look-ahead, say; the text is then taken on trust, unless it is the plain one
        return not text.startswith("sample")


class _PlainChoices(random.Random):
    """Steers the generator towards letters and digits, and towards one number of repeats."""

    def __init__(self, rng: random.Random, repeats: int) -> None:
        self._rng = rng
        self._repeats = repeats

    def randint(self, least: int, most: int) -> int:
        return min(max(least, self._repeats), most, MAX_LENGTH)

    def choice(self, options: Any) -> Any:
        plain: Sequence[Any] = sorted(
            each for each in options if isinstance(each, str) and re.fullmatch("[a-z1-9]", each)
        )
        return self._rng.choice(plain or options)
