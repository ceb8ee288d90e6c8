"""Match request paths to templates, in time that does not grow with the number of templates.

Paths are compared in a canonical form, so that no other spelling of a path escapes its checks.
A literal segment wins over a mixed one such as `{name}.json`, that over `{id}`, and that over a pattern.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Generic, TypeVar
from urllib.parse import unquote

from monitor.language.paths import Parts, PathTemplate, Segments, Slot
from monitor.language.patterns import compile_pattern
from monitor.language.values import Text

T = TypeVar("T")
Match = tuple[T, list[str]]
"""What was routed to, and the value of each variable in order."""
NormalisedPath = list[str]
"""The segments of a path, decoded, without empty ones, dots and matrix parameters."""

_IRREGULAR = re.compile(r"[%;]|//|/\.\.?(?:/|$)").search
_ONE_VARIABLE = (Slot(""),)


def normalised_paths(path: str) -> list[NormalisedPath]:
    """The decoded segments of a path. `%2E%2E` may be an id or a step up, so such a path has two normal forms."""
    if not _IRREGULAR(path):
        return [path.strip("/").split("/") if len(path) > 1 else []]
    raw = _without_dots([segment.partition(";")[0] for segment in path.split("/")])
    decoded = [unquote(segment, errors="surrogateescape") for segment in raw]
    return [decoded, _without_dots(decoded)] if "." in decoded or ".." in decoded else [decoded]


def exact_paths(path: str) -> list[NormalisedPath]:
    """For `paths: exact`: the decoded segments as they stand, and then with any dot segments resolved."""
    segments = [unquote(segment, errors="surrogateescape") for segment in path.split("/")[1:]]
    return [segments, _without_dots(segments)] if "." in segments or ".." in segments else [segments]


@dataclass(slots=True)
class Target:
    """The path and query of a request, as it spelled them."""

    path: str
    query: str
    normalised: list[NormalisedPath]
    """Each way in which a service that ignores spelling may read `path`."""

    @classmethod
    def of(cls, path: str, query: str = "") -> "Target":
        return cls(path, query, normalised_paths(path))


def with_slashes_kept(template: PathTemplate, path: str, values: list[str]) -> list[str]:
    """To a store of files, `dir/` is another key than `dir`. So a pattern variable is probed as the call spelled it."""
    for spelling in (path, path.removesuffix("/"), path + "/"):
        for _, spelled in _exact_router(template).match(exact_paths(spelling)[0]):
            return [_respelled(value, exact) for value, exact in zip(values, spelled, strict=True)]
    return values


@lru_cache(maxsize=1024)
def _exact_router(template: PathTemplate) -> "Router[None]":
    router: Router[None] = Router(exact=True)
    router.add(template, None)
    return router


def _respelled(value: str, exact: str) -> str:
    if isinstance(value, Segments) and isinstance(exact, Segments) and tuple(filter(None, exact.parts)) == value.parts:
        return Segments.of(exact.parts, canonical=str(value))
    return value


def is_regular(path: str, template: PathTemplate) -> bool:
    """Whether the path is spelled as the contract spells it, so that the service must know it."""
    if ";" in path or "//" in path or path.endswith("/") != str(template.path[-1]).endswith("/"):
        return False
    return not re.search(r"/\.\.?(?:/|$)|%(?:2[DEF]|3\d|[46][1-9A-F]|[57][0-9A]|5F)", path, re.IGNORECASE)


def _without_dots(segments: list[str]) -> list[str]:
    kept: list[str] = []
    for segment in segments:
        if segment == "..":
            del kept[-1:]
        elif segment not in ("", "."):
            kept.append(segment)
    return kept


def _escape(segment: str) -> str:
    """Hide what a pattern must not see: slashes inside a segment, line breaks, and bytes that are not UTF-8."""
    return re.sub(r"[%/\n\udc80-\udcff]", lambda match: f"%{ord(match[0]) & 0xFF:02X}", segment)


@dataclass
class _Tail(Generic[T]):
    """The rest of a template, from its first segment that is neither a literal nor one plain variable."""

    fullmatch: Callable[[str], re.Match[str] | None]
    slots: list[Slot]
    weight: int
    target: T

    def capture(self, segments: list[str]) -> list[str] | None:
        match = self.fullmatch("/".join(map(_escape, segments)))
        if match is None:
            return None
        found = match.groupdict()
        values: list[str] = []
        for index, slot in enumerate(self.slots):
            parts = [unquote(part, errors="surrogateescape") for part in found[f"v{index}"].split("/")]
            values.append(Text(parts[0]) if slot.pattern is None else Segments.of(parts))
        return values


@dataclass
class _Branch(Generic[T]):
    literals: dict[str, "_Branch[T]"] = field(default_factory=dict)
    variable: "_Branch[T] | None" = None
    mixed: list[_Tail[T]] = field(default_factory=list)
    patterns: list[_Tail[T]] = field(default_factory=list)
    targets: list[T] = field(default_factory=list)


class Router(Generic[T]):
    """A tree of path templates, each with the target that a matching path leads to."""

    def __init__(self, *, prefixes: bool = False, exact: bool = False) -> None:
        """With `prefixes`, a template also matches every path below it. With `exact`, empty segments count."""
        self._exact = exact
        self._root: _Branch[T] = _Branch()
        self._prefixes = prefixes

    def add(self, template: PathTemplate, target: T) -> None:
        branch = self._root
        shape = template.exact_shape if self._exact else template.shape
        for index, segment in enumerate(shape):
            if segment == _ONE_VARIABLE:
                branch.variable = branch.variable or _Branch()
                branch = branch.variable
            elif not any(isinstance(part, Slot) for part in segment):
                literal = "".join(map(str, segment))
                literal = literal if self._exact else literal.partition(";")[0]
                branch = branch.literals.setdefault(unquote(literal), _Branch())
            else:
                tails = branch.mixed if len(segment) > 1 else branch.patterns
                tails.append(self._tail(shape[index:], target))
                tails.sort(key=lambda tail: -tail.weight)
                return
        branch.targets.append(target)

    def _tail(self, segments: tuple[Parts, ...], target: T) -> _Tail[T]:
        slots: list[Slot] = []
        weight = 0
        pattern = ""
        for segment in segments:
            pattern += "/" if pattern else ""
            for part in segment:
                if isinstance(part, str):
                    pattern += re.escape(_escape(unquote(part)))
                    weight += len(part)
                else:
                    pattern += f"(?P<v{len(slots)}>{(part.pattern or '[^/]+').removeprefix('^').removesuffix('$')})"
                    slots.append(part)
        return _Tail(compile_pattern(pattern + ("(?:/.*)?" if self._prefixes else "")).fullmatch, slots, weight, target)

    def match(self, segments: list[str]) -> list[Match[T]]:
        """Every match, the most specific first."""
        found: list[Match[T]] = []
        self._walk(self._root, segments, 0, [], found)
        return found

    def _walk(self, branch: _Branch[T], segments: list[str], at: int, values: list[str], found: list[Match[T]]) -> None:
        if at < len(segments):
            if literal := branch.literals.get(segments[at]):
                self._walk(literal, segments, at + 1, values, found)
            if branch.mixed:
                found += _tail_matches(branch.mixed, segments[at:], values)
            if branch.variable and segments[at]:
                self._walk(branch.variable, segments, at + 1, [*values, Text(segments[at])], found)
            if branch.patterns:
                found += _tail_matches(branch.patterns, segments[at:], values)
        if branch.targets and (self._prefixes or at == len(segments)):
            found += [(target, values) for target in branch.targets]


class TargetRouter(Generic[T]):
    """A `Router` for the templates of several contracts, of which some may have `paths: exact`."""

    def __init__(self, *, prefixes: bool = False) -> None:
        self._lenient: Router[T] = Router(prefixes=prefixes)
        self._exact: Router[T] = Router(prefixes=prefixes, exact=True)
        self._has_exact = False

    def add(self, template: PathTemplate, target: T, exact: bool) -> None:
        self._has_exact |= exact
        (self._exact if exact else self._lenient).add(template, target)

    def match(self, target: Target) -> list[Match[T]]:
        """Every match. Of those of one contract, the most specific comes first."""
        matches = []
        for path in target.normalised:
            matches += self._lenient.match(path)
        if self._has_exact:
            for path in exact_paths(target.path):
                matches += self._exact.match(path)
        return matches


def _tail_matches(tails: list[_Tail[T]], segments: list[str], values: list[str]) -> list[Match[T]]:
    return [(tail.target, values + more) for tail in tails if (more := tail.capture(segments)) is not None]
