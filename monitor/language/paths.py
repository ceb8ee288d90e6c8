"""Path templates, and the text that fills their variables."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from urllib.parse import quote, unquote_plus

from monitor.language.errors import TextError
from monitor.language.patterns import compile_pattern
from monitor.language.values import Text

_NAME = re.compile(r"[A-Za-z_][\w.-]*", re.ASCII)
_PLAIN = re.compile(r"[\w~:@-][\w.~:@-]*", re.ASCII).fullmatch
_ORDINARY_TEXT = re.compile(r"[\w/.-]+", re.ASCII)
_ORDINARY, _ORDINARY_THROUGHOUT = _ORDINARY_TEXT.match, _ORDINARY_TEXT.fullmatch
# nginx decodes before it resolves dots, Tomcat drops `;x`, IIS takes `\` for `/`, and some gateways decode twice.
_HAS_DOT_SEGMENT = re.compile(r"(?:^|[/\\]|%2f|%5c)(?:\.|%2e){1,2}(?:$|[/\\;]|%2f|%5c)", re.IGNORECASE).search


class Segments(Text):
    """The value of a pattern variable. It remembers which of its slashes separate segments."""

    parts: tuple[str, ...]
    canonical: str
    """What names the instance. Where extra slashes make no difference, it is `a/b` for `a//b/` too."""

    @classmethod
    def of(cls, parts: Sequence[str], canonical: str | None = None) -> "Segments":
        value = cls("/".join(parts))
        value.parts = tuple(parts)
        value.canonical = canonical or str(value)
        return value


def canonical(value: str) -> str:
    return value.canonical if isinstance(value, Segments) else value


@lru_cache(maxsize=256)  # one id goes into a dozen paths in a row
def encode_segment(value: str) -> str:
    """Spell any text as exactly one path segment."""
    if _PLAIN(value):
        return str(value)
    if value in (".", ".."):
        return "%2E" * len(value)
    try:
        return quote(value, safe=":@", errors="surrogateescape")
    except UnicodeEncodeError:  # JSON can carry half a surrogate pair
        return quote(value, safe=":@", errors="surrogatepass")


@dataclass(frozen=True, slots=True)
class Slot:
    name: str
    pattern: str | None = None

    def __str__(self) -> str:
        return f"{{{self.name}}}" if self.pattern is None else f"{{{self.name}:{self.pattern}}}"

    def fill(self, value: str, ends_path: bool) -> str:
        if self.pattern is None or not isinstance(value, Segments):
            return encode_segment(value)
        spelled = "/".join(map(encode_segment, value.parts))
        is_exact = value.canonical == value
        return spelled if ends_path or is_exact else spelled.rstrip("/")


@dataclass(frozen=True, slots=True)
class ComputedSlot(Slot):
    """One that an expression fills, such as `{row.id}` in a loop over rows. It is no variable of the call."""


Parts = tuple[str | Slot, ...]


@dataclass(frozen=True)
class PathTemplate:
    path: Parts
    query: Parts = ()

    def __str__(self) -> str:
        return "".join(map(str, self.path)) + ("?" if self.query else "") + "".join(map(str, self.query))

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(p.name for p in self.path + self.query if type(p) is Slot))

    @cached_property
    def segments(self) -> tuple[Parts, ...]:
        """The path cut at its slashes, without empty segments."""
        return tuple(segment for segment in _cut(self.path, "/") if segment)

    @cached_property
    def shape(self) -> tuple[Parts, ...]:
        """The segments without their variables' names: equal for templates that match the same paths."""
        return tuple(map(_unnamed, self.segments))

    @cached_property
    def exact_shape(self) -> tuple[Parts, ...]:
        """With the empty segments that a doubled or trailing slash makes."""
        return tuple(map(_unnamed, _cut(self.path, "/")[1:]))

    @cached_property
    def has_pattern(self) -> bool:
        return any(isinstance(part, Slot) and part.pattern is not None for part in self.path)

    @cached_property
    def parameters(self) -> tuple["QueryParameter", ...]:
        return tuple(_parameter(parts) for parts in _cut(self.query, "&") if parts)

    @cached_property
    def query_variables(self) -> tuple[str, ...]:
        """Those that only the query has."""
        in_path = PathTemplate(self.path).variables
        return tuple(name for name in self.variables if name not in in_path)

    @cached_property
    def query_slots(self) -> tuple[str, ...]:
        """Those, and the computed ones."""
        return (*self.query_variables, *(part.name for part in self.query if isinstance(part, ComputedSlot)))

    def computing(self, names: Collection[str]) -> "PathTemplate":
        def convert(parts: Parts) -> Parts:
            return tuple(
                ComputedSlot(p.name, p.pattern) if isinstance(p, Slot) and p.name in names else p for p in parts
            )

        return PathTemplate(convert(self.path), convert(self.query))

    @cached_property
    def _around_one_variable(self) -> tuple[str, str, str] | None:
        match (*self.path, ""):
            case (str(before), Slot(name, None), str(after)) | (str(before), Slot(name, None), str(after), ""):
                return None if self.query else (before, name, after)
        return None

    def expand(self, values: Mapping[str, str]) -> str:
        """The request target. Raises KeyError for a variable without a value."""
        if around := self._around_one_variable:
            return around[0] + encode_segment(values[around[1]]) + around[2]
        target = ""
        for part in self.path:
            target += part if isinstance(part, str) else part.fill(values[part.name], part is self.path[-1])
        if self.query:
            target += "?"
            for part in self.query:
                target += part if isinstance(part, str) else encode_segment(values[part.name])
        return target

    def escaping_variable(self, values: Mapping[str, str]) -> str | None:
        """A variable whose value could lead to another path, as `..` and `a/../b` do however they are encoded."""
        for part in self.path:
            if isinstance(part, Slot) and _HAS_DOT_SEGMENT(values[part.name]):
                return part.name
        return None

    def under(self, base: str) -> "PathTemplate":
        return parse_template(base.rstrip("/") + str(self)) if base.strip("/") else self

    def renamed(self, names: Mapping[str, str]) -> "PathTemplate":
        def rename(parts: Parts) -> Parts:
            return tuple(Slot(names.get(p.name, p.name), p.pattern) if isinstance(p, Slot) else p for p in parts)

        return PathTemplate(rename(self.path), rename(self.query))

    def through(self, names: tuple[str, ...]) -> "PathTemplate | None":
        """The shortest leading part of the path that holds all these variables."""
        missing = set(names)
        parts: list[str | Slot] = []
        for segment in self.segments:
            parts += ["/", *segment]
            missing -= {part.name for part in segment if isinstance(part, Slot)}
            if not missing:
                return parse_template("".join(map(str, parts)))
        return None


@dataclass(frozen=True, slots=True)
class QueryParameter:
    """One item of a template's query: `uploads`, `action=start` or `id={id}`."""

    name: str
    value: Parts | None
    """None if there is no `=`."""

    @property
    def literal(self) -> str | None:
        if self.value is None or any(isinstance(part, Slot) for part in self.value):
            return None
        return unquote_plus("".join(map(str, self.value)))

    @property
    def variable(self) -> str | None:
        """The one that is its whole value."""
        match self.value:
            case (Slot(name, None),):
                return name
        return None


def _cut(parts: Parts, separator: str) -> list[Parts]:
    pieces: list[list[str | Slot]] = [[]]
    for part in parts:
        if isinstance(part, Slot):
            pieces[-1].append(part)
            continue
        for index, text in enumerate(part.split(separator)):
            if index:
                pieces.append([])
            if text:
                pieces[-1].append(text)
    return [tuple(piece) for piece in pieces]


def _unnamed(segment: Parts) -> Parts:
    return tuple(Slot("", part.pattern) if isinstance(part, Slot) else part for part in segment)


def _parameter(parts: Parts) -> QueryParameter:
    first, *rest = parts
    if isinstance(first, Slot):
        return QueryParameter("", parts)
    name, equals, start = first.partition("=")
    value = tuple(part for part in (start, *rest) if part)
    return QueryParameter(unquote_plus(name), value if equals or rest else None)


@lru_cache(maxsize=256)  # the resources of one instance share their root
def parse_template(text: str) -> PathTemplate:
    if re.match(r"\w+://", text):
        raise TextError("a path cannot name a host", hint="write the path alone; --upstream names the host")
    path: list[str | Slot] = []
    query: list[str | Slot] = []
    parts = path
    literal = "" if text.startswith("/") else "/"
    at = 0
    while at < len(text):
        if ordinary := _ORDINARY(text, at):
            literal, at = literal + ordinary[0], ordinary.end()
            continue
        char = text[at]
        if char == "{" or (char == "?" and parts is path):
            parts += [_spell(literal)] if literal else []
            literal = ""
            if char == "?":
                parts = query
            else:
                end = _closing_brace(text, at)
                parts.append(_slot(text[at + 1 : end], at + 1))
                at = end
        elif char in "}#" or char.isspace() or not char.isprintable():
            raise TextError(f"{char!r} cannot stand in a path", at, "remove it, or percent-encode it")
        else:
            literal += char
        at += 1
    parts += [_spell(literal)] if literal else []
    return PathTemplate(tuple(path), tuple(query))


def _spell(literal: str) -> str:
    return literal if _ORDINARY_THROUGHOUT(literal) else quote(literal, safe="/%:@!$&'()*+,;=?[]")


def _closing_brace(text: str, start: int) -> int:
    depth = 0
    for at in range(start, len(text)):
        depth += {"{": 1, "}": -1}.get(text[at], 0)
        if depth == 0:
            return at
    raise TextError("this `{` is never closed", start, "write a variable as {id}")


def _slot(inside: str, at: int) -> Slot:
    name, colon, pattern = (piece.strip() for piece in inside.partition(":"))
    if not _NAME.fullmatch(name):
        raise TextError(f"`{name}` is not a variable name", at, "write {id}, or {name:.+} with a pattern")
    if not colon:
        return Slot(name)
    try:
        compile_pattern(pattern)
    except ValueError as error:
        raise TextError(f"bad pattern: {error}", at + inside.index(":") + 1, "use RE2 syntax") from None
    return Slot(name, pattern)
