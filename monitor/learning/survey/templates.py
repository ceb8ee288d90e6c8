"""Which segments of the paths are the API's own words, and which are values?

A segment is a value if it looks like an id, if a body at that place has named it, or if its siblings show that clients
choose the names there.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import median
from urllib.parse import unquote

from monitor.learning.fields import Fields
from monitor.learning.words import is_plural, is_verb, names_id, words_of
from monitor.recording.entries import Entry

VALUE, REST = "{}", "{...}"
"""In a pattern: one segment, and all the segments that are left."""
Pattern = tuple[str, ...]
MAX_SEGMENTS = 20

_IS_VERSION = re.compile(r"v?\d{1,2}(\.\d{1,2}){1,2}|v\d{1,3}[a-z]*\d?|\d{4}-\d\d-\d\d").fullmatch
_IS_WORD = re.compile(r"[_.$@-]?[A-Za-z][a-z]*([-_.:]?[A-Z]?[a-z]{2,}|[-_][a-z]|[A-Z]{2,4}$){0,5}+\d?").fullmatch
_IS_ID = re.compile(r"[\w.~:*-]+", re.ASCII).fullmatch
_WITH_SUFFIX = re.compile(r"(.+?)(\.(?:json|xml)|:[a-zA-Z]{3,30})").fullmatch
_NAMING_WORDS = frozenset({"name", "slug", "key", "username", "login", "code", "handle", "sku"})
_ITEM_METHODS = frozenset({"PUT", "PATCH", "DELETE"})
MIN_NAMED, MIN_STORED, MIN_RARE = 2, 6, 20
"""How many siblings show that clients choose the names: of sure values, of words that are put, of rare words."""


@dataclass(slots=True, eq=False)
class Sighting:
    """A call that a client made."""

    entry: Entry
    segments: list[str]
    """As spelled, without the empty one that a trailing slash makes."""
    query: str
    given: Fields
    """The fields of its request and its reply. Those of a read are left out unless the survey needs them."""

    @property
    def has_trailing_slash(self) -> bool:
        return bool(self.segments) and self.entry.target.partition("?")[0].endswith("/")


def patterns_of(sightings: list[Sighting]) -> Iterator[tuple[Pattern, list[Sighting]]]:
    return _Splitter(sightings).split(sightings, ())


def _is_word(segment: str) -> bool:
    return len(segment) <= 40 and bool(_IS_WORD(segment) or _IS_VERSION(segment))


class _Splitter:
    def __init__(self, sightings: list[Sighting]) -> None:
        self._named: set[tuple[str, ...]] = set()
        """Paths whose last segment a body has named: that of a call on the path, or on its parent."""
        for each in sightings:
            for path, value in each.given.items():
                is_name = names_id(path[-1]) or not _NAMING_WORDS.isdisjoint(words_of(path[-1])[-1:])
                if is_name and isinstance(value, str) and len(path) <= 4:
                    self._named.add((*each.segments, value))
                    self._named.add((*each.segments[:-1], value))

    def split(self, sightings: list[Sighting], pattern: Pattern) -> Iterator[tuple[Pattern, list[Sighting]]]:
        depth = len(pattern)
        by_segment: dict[str, list[Sighting]] = defaultdict(list)
        for each in sightings:
            if len(each.segments) > depth:
                by_segment[each.segments[depth]].append(each)
        if ending := [each for each in sightings if len(each.segments) == depth]:
            yield pattern, ending
        values = {segment for segment, group in by_segment.items() if self._is_value(segment, group, pattern)}
        if self._clients_choose_names(by_segment, values, pattern):
            values = set(by_segment)
            if _spans_segments(by_segment, depth):
                yield (*pattern, REST), [each for group in by_segment.values() for each in group]
                return
        branches: dict[str, list[Sighting]] = defaultdict(list)
        for segment, group in by_segment.items():
            branches[_as_variable(segment) if segment in values else segment] += group
        for part, group in branches.items():
            yield from self.split(group, (*pattern, part))

    def _is_value(self, segment: str, group: list[Sighting], pattern: Pattern) -> bool:
        if not _is_word(segment):
            return True
        depth = len(pattern)
        if not is_verb(segment) and any((*each.segments[:depth], unquote(segment)) in self._named for each in group):
            return True
        is_in_collection = bool(pattern) and is_plural(pattern[-1]) and not is_verb(segment)
        return is_in_collection and not _ITEM_METHODS.isdisjoint(_methods_at(group, depth))

    def _clients_choose_names(self, by_segment: dict[str, list[Sighting]], values: set[str], pattern: Pattern) -> bool:
        depth = len(pattern)
        accepted = (value for value in values if any(each.entry.status < 300 for each in by_segment[value]))
        if sum(_is_word(value) or not _IS_ID(value) for value in accepted) >= MIN_NAMED and pattern:
            return True
        words = [group for segment, group in by_segment.items() if segment not in values]
        if sum(_methods_at(group, depth) >= {"PUT", "DELETE"} for group in words) >= MIN_STORED:
            return True
        is_in_collection = bool(pattern) and is_plural(pattern[-1])
        return is_in_collection and len(words) >= MIN_RARE and median(map(len, words)) <= MIN_RARE


def _methods_at(group: list[Sighting], depth: int) -> set[str]:
    """Those that succeeded on a path that ends at this depth."""
    return {each.entry.method for each in group if len(each.segments) == depth + 1 and each.entry.status < 300}


def _spans_segments(by_segment: dict[str, list[Sighting]], depth: int) -> bool:
    """The keys of a store of files have slashes. What follows one is then no word that many instances share."""
    owners: dict[str, set[str]] = defaultdict(set)
    for segment, group in by_segment.items():
        for each in group:
            if each.entry.method == "PUT" and each.entry.status < 300 and len(each.segments) > depth + 1:
                owners[each.segments[depth + 1]].add(segment)
    return "" in owners or (len(owners) >= 3 and median(map(len, owners.values())) <= 1)


def _as_variable(segment: str) -> str:
    suffixed = _WITH_SUFFIX(segment)
    return VALUE + suffixed[2] if suffixed else VALUE
