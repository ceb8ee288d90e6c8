"""Names that nobody has, for what a test creates."""

import random
import uuid

from monitor.analysis.sample_texts import format_of, matching
from monitor.formats.examples import fresh_word
from monitor.language.patterns import compile_pattern
from monitor.model.interface import Schema

MIN_UNIQUE_LENGTH = 9
"""A shorter name may well be someone else's."""


class FreshNames:
    """They do not follow the seed, or a second run would meet what the first left behind."""

    def __init__(self) -> None:
        self._words: list[str] = []
        self._names: set[str] = set()

    def word(self) -> str:
        """For `${fresh}`."""
        self._words.append(fresh_word())
        return self._words[-1]

    def name(self, schema: Schema | None, pattern: str | None, is_number: bool) -> str | int:
        """`pattern` is that of the path's variable."""
        name = _number(schema) if is_number else _text(schema, pattern)
        if len(str(name)) >= MIN_UNIQUE_LENGTH:
            self._names.add(str(name))
        return name

    def is_fresh(self, name: str) -> bool:
        return name in self._names or any(word in name for word in self._words)


def _number(schema: Schema | None) -> int:
    least = int(schema.keyword("minimum") or 1) if schema else 1
    most = int(schema.keyword("maximum") or 2 * 10**9) if schema else 2 * 10**9
    return random.SystemRandom().randint(max(least, most // 2), max(least, most))


def _text(schema: Schema | None, in_path: str | None) -> str:
    schema = schema or Schema(True, {})
    longest = int(schema.keyword("maxLength") or 36)
    plain = f"a{str(uuid.uuid4())[1:]}"[:longest]  # some names must begin with a letter
    if format_of(schema) == "email":
        return f"{plain}@example.com"
    pattern = schema.keyword("pattern") or (in_path and f"^(?:{in_path})$")
    if not pattern or _matches(pattern, plain):
        return plain
    return matching(pattern, lambda text: 0 < len(text) <= longest, random.SystemRandom(), repeats=12) or plain


def _matches(pattern: str, text: str) -> bool:
    try:
        return compile_pattern(pattern).search(text) is not None
    except ValueError:
        return False
