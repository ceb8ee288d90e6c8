"""Patterns as people write them, in a form that the validator takes.

JSON Schema asks for JavaScript's syntax. Browsers are more lenient than the validator, which takes the strict form.
"""

import re
from functools import lru_cache

_TOKEN = re.compile(r"\\[pPuk][{<]\w[\w=]*[}>]|\\.|\[\^?(?:\\.|[^\]\\])*\]|\{\d+(?:,\d*)?\}|.", re.DOTALL)
_IN_CLASS = re.compile(r"\\[pP]\{\w[\w=]*\}|\\.|.", re.DOTALL)
_IS_SHORTHAND = re.compile(r"\\[dDwWsSpP]").match
_REPLACEMENTS = {"[^]": r"[\s\S]", "[]": r"[^\s\S]", "{": r"\{", "}": r"\}", "]": r"\]", r"\Z": "$"}


@lru_cache(maxsize=4096)
def usable_pattern(pattern: str) -> str | None:
    """None if there is no such form."""
    if _compiles(pattern):
        return pattern
    strict = "".join(map(_strict_token, _TOKEN.findall(pattern)))
    return strict if _compiles(strict) else None


def _compiles(pattern: str) -> bool:
    import jsonschema_rs

    try:
        jsonschema_rs.Draft202012Validator({"pattern": pattern})
    except ValueError:
        return False
    return True


def _strict_token(token: str) -> str:
    if token in _REPLACEMENTS:
        return _REPLACEMENTS[token]
    return _strict_class(token) if token.startswith("[") and len(token) > 1 else token


def _strict_class(token: str) -> str:
    """Beside a shorthand, as in `[\\w-.]`, a hyphen is no range. And a `[` opens no inner class."""
    parts = _IN_CLASS.findall(token[1:-1])
    strict = []
    for before, part, after in zip(["", *parts], parts, [*parts[1:], ""], strict=False):
        is_literal = part == "[" or (part == "-" and (_IS_SHORTHAND(before) or _IS_SHORTHAND(after)))
        strict.append(f"\\{part}" if is_literal else part)
    return f"[{''.join(strict)}]"
