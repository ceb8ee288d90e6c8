"""What the conventions of REST say about a name or a value. Nothing here knows any one service."""

import re
from collections.abc import Container, Sequence
from functools import lru_cache
from itertools import count

from monitor.engine.evidence.masking import MASK
from monitor.language.values import Value

VERBS = frozenset({
    *("abort", "accept", "activate", "add", "approve", "archive", "assign", "block", "cancel", "capture", "claim"),
    *("clear", "close", "complete", "confirm", "create", "deactivate", "decline", "delete", "disable", "enable"),
    *("expire", "finish", "lock", "log", "login", "logout", "merge", "open", "pause", "pay", "pop", "publish"),
    *("refund", "reject", "release", "remove", "rename", "reopen", "reset", "restart", "restore", "resume", "retry"),
    *("revoke", "run", "send", "set", "ship", "start", "stop", "submit", "suspend", "trigger", "unlock"),
    *("unsubscribe", "update", "verify", "void"),
})  # fmt: skip
_READING_VERBS = frozenset({"get", "show", "read", "describe", "info", "view", "fetch", "retrieve"})
_PARTICIPLES = {"pay": "paid", "payment": "paid", "send": "sent", "ship": "shipped", "shipment": "shipped"}
_PARTICIPLES |= {"stop": "stopped", "submit": "submitted", "set": "set", "reset": "reset", "run": "running"}
_WORDS = re.compile(r"[A-Z]+(?![a-z])\d*|[A-Za-z][a-z]*\d*").findall
_IS_WORD = re.compile(r"[A-Za-z][A-Za-z_ -]{0,38}[A-Za-z0-9]").fullmatch
_IS_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d").match
_ID_WORDS = frozenset({"id", "uuid", "guid", "uid", "pk", "sid"})
_STATE_WORDS = frozenset({"status", "state", "stage", "phase", "lifecycle"})
_EPOCH_SECONDS = 1e9


@lru_cache(maxsize=4096)
def words_of(name: str) -> tuple[str, ...]:
    return tuple(word.lower() for word in _WORDS(name[:100]))


def identifier(text: str, fallback: str = "item") -> str:
    return "_".join(words_of(text)[:6]) or fallback


def unique(name: str, taken: Container[str]) -> str:
    numbered = (f"{name}_{number}" for number in count(2))
    return name if name not in taken else next(each for each in numbered if each not in taken)


def singular(word: str) -> str:
    if word.endswith("ies") and len(word) > 4:
        return word[:-3] + "y"
    return re.sub(r"(?<=ss|ch|sh|us)es$|(?<=x)es$|(?<![sui])s$", "", word)


def is_plural(word: str) -> bool:
    return singular(word) != word


def is_verb(segment: str) -> bool:
    return not VERBS.isdisjoint(words_of(segment)[:1])


def is_reading_verb(segment: str) -> bool:
    return not _READING_VERBS.isdisjoint(words_of(segment)[:1])


def state_after(name: str) -> str:
    """`canceled` for `cancel`, `confirmed` for `confirmation`, and `has_room` for `room`."""
    if name in _PARTICIPLES or name.endswith("ing"):
        return _PARTICIPLES.get(name, name)
    stem = name.removesuffix("ation")
    verb = next((each for each in (stem, stem + "e", stem[:-1]) if each in VERBS), None)
    if verb is None:
        return f"has_{name}"
    return verb[:-1] + "ied" if verb.endswith("y") else verb.removesuffix("e") + "ed"


def names_id(name: str) -> bool:
    return not _ID_WORDS.isdisjoint(words_of(name)[-1:])


def noun_of_id(name: str) -> str:
    """`run` for `run_id`, and nothing for `id`."""
    return "_".join(words_of(name)[:-1]) if names_id(name) else identifier(name, "")


def names_state(name: str) -> bool:
    return not _STATE_WORDS.isdisjoint(words_of(name)[-1:])


def is_word(value: Value) -> bool:
    """Whether it could be one of an enum's values."""
    return isinstance(value, str) and _IS_WORD(value) is not None


def is_time(value: Value) -> bool:
    if isinstance(value, str):
        return _IS_TIME(value) is not None
    return isinstance(value, int) and value > _EPOCH_SECONDS


def is_masked(value: Value) -> bool:
    return isinstance(value, str) and MASK in value


def in_words(items: Sequence[str], conjunction: str = "and") -> str:
    return f"{', '.join(items[:-1])} {conjunction} {items[-1]}" if len(items) > 1 else "".join(items)


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
