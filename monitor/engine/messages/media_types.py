"""Media types, and which of those that a description declares a message has."""

import re
from collections.abc import Iterable
from functools import lru_cache

FORM = "application/x-www-form-urlencoded"
MULTIPART = "multipart/form-data"
_JSON_LINES = re.compile(r"/(x-)?(ndjson|jsonl|json-?lines|json-seq)$").search
_PARAMETER = re.compile(r';\s*([\w.*-]+)\s*=\s*("[^"]*"|[^;\s]*)')
_ABOUT_THE_BYTES = ("charset", "boundary", "q")


def media_type_of(content_type: str) -> str:
    return content_type.partition(";")[0].strip().lower()


def is_json(media_type: str) -> bool:
    return media_type.endswith(("/json", "+json"))


def is_json_lines(media_type: str) -> bool:
    return bool(_JSON_LINES(media_type))


def best_declared(content_type: str, declared: Iterable[str]) -> list[str]:
    """Those that fit most closely. A message without `version` fits both `version=1` and `version=2`."""
    ranks = {each: rank for each in declared if (rank := _closeness(content_type, each))}
    best = max(ranks.values(), default=None)
    return [each for each, rank in ranks.items() if rank == best]


def _closeness(content_type: str, declared: str) -> tuple[int, int] | None:
    sent, sent_parameters = _parsed(content_type if "boundary" not in content_type else media_type_of(content_type))
    wanted, wanted_parameters = _parsed(declared)
    kind, _, subtype = sent.partition("/")
    suffix = subtype.rpartition("+")[2]
    from_loosest = ["*/*", f"{kind}/*", f"application/{suffix}", f"{kind}/*+{suffix}", sent]
    closeness = max((rank for rank, each in enumerate(from_loosest) if each == wanted), default=None)
    if closeness is None or (closeness == 2 and "+" not in subtype):
        return None
    return closeness, len(wanted_parameters) if wanted_parameters <= sent_parameters else -1


@lru_cache(maxsize=256)
def _parsed(content_type: str) -> tuple[str, frozenset[tuple[str, str]]]:
    parameters = _PARAMETER.findall(content_type.lower())
    telling = frozenset((name, value.strip('"')) for name, value in parameters if name not in _ABOUT_THE_BYTES)
    return media_type_of(content_type), telling


def was_asked_for(media_type: str, accept: str) -> bool:
    """By name, as a browser asks for HTML."""
    return media_type in map(media_type_of, accept.split(","))
