"""Large JSON files. The standard parser reads them fast but keeps no positions, so those are found on demand."""

import json
import re
from decimal import Decimal
from typing import NamedTuple

from monitor.formats.source import MAX_DEPTH, Source
from monitor.formats.yaml_tree import Mapping, Scalar, Sequence, Tree
from monitor.language.values import Value

_GAP = re.compile(r"[\s,:]*")


class Repeating(dict[str, Value]):
    """An object that gives some keys twice. It holds the last value of each."""

    repeated: list[str]


def _object(pairs: list[tuple[str, Value]]) -> dict[str, Value]:
    """Being Python, this also lets other threads run while a large file is parsed."""
    members = dict(pairs)
    if len(members) == len(pairs):
        return members
    repeating, seen = Repeating(members), set()
    repeating.repeated = []
    for name, _ in pairs:
        if name in seen:
            repeating.repeated.append(name)
        seen.add(name)
    return repeating


_PARSER = json.JSONDecoder(parse_float=Decimal, parse_constant=str, object_pairs_hook=_object, strict=False)
_SKIPPER = json.JSONDecoder(object_pairs_hook=lambda pairs: None, strict=False)


def parse_json_object(source: Source) -> dict[str, Value] | None:
    """None if the file is anything else. It may still be YAML."""
    try:
        value = _PARSER.decode(source.text) if re.match(r"\s*\{", source.text) else None
    except (ValueError, ArithmeticError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


class Span(NamedTuple):
    """Where a member's key begins, and where its value begins and ends."""

    key: int
    start: int
    end: int


class JsonPositions:
    """Each object or array is scanned once, when a position within it is first asked for."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._scanned: dict[int, dict[str | int, Span]] = {}

    def span_of(self, path: list[str | int]) -> Span:
        start = self._past_gap(0)
        span = Span(start, start, len(self._source.text))
        for step in path:
            span = self._members(span.start)[step]
        return span

    def _members(self, start: int) -> dict[str | int, Span]:
        if start not in self._scanned:
            self._scanned[start] = self._scan(start)
        return self._scanned[start]

    def _past_gap(self, at: int) -> int:
        gap = _GAP.match(self._source.text, at)
        return gap.end() if gap else at

    def _scan(self, start: int) -> dict[str | int, Span]:
        text = self._source.text
        members: dict[str | int, Span] = {}
        at = self._past_gap(start + 1)
        while text[at] not in "]}":
            key_start = at
            name: str | int = len(members)
            if text[start] == "{":
                name, at = _SKIPPER.raw_decode(text, at)
                at = self._past_gap(at)
            _, end = _SKIPPER.raw_decode(text, at)
            members[name] = Span(key_start, at, end)
            at = self._past_gap(end)
        return members

    def tree_of(self, span: Span, depth: int = 0) -> Tree:
        """For the parts that are read like a YAML contract."""
        source, opener = self._source, self._source.text[span.start]
        if opener not in "[{" or depth > MAX_DEPTH:
            written = source.text[span.start : span.end]
            text = _PARSER.decode(written) if opener == '"' else written
            return Scalar(source, span.start, text, span.end, plain=opener != '"')
        members = self._members(span.start)
        if opener == "[":
            return Sequence(source, span.start, [self.tree_of(each, depth + 1) for each in members.values()])
        mapping = Mapping(source, span.start)
        for name, each in members.items():
            key = Scalar(source, each.key, str(name), each.start, plain=False)
            mapping.entries[key.text] = key, self.tree_of(each, depth + 1)
        return mapping
