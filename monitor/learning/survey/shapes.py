"""From patterns to templates: a name for each variable, and the part of the query that selects a call."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from urllib.parse import quote, unquote_plus

from monitor.language.errors import TextError
from monitor.language.paths import PathTemplate, parse_template
from monitor.learning.survey.templates import REST, VALUE, Pattern, Sighting
from monitor.learning.words import (
    identifier,
    is_reading_verb,
    is_verb,
    is_word,
    names_id,
    noun_of_id,
    singular,
    unique,
)

_NAMES_ACTION = frozenset({"action", "op", "operation", "command", "cmd", "comp", "method"})
_NAMES_NO_THING = frozenset({"request", "trace", "correlation", "client", "idempotency"})


@dataclass(frozen=True, eq=False)
class Shape:
    """The calls that have one method and one template."""

    method: str
    template: PathTemplate
    pattern: Pattern
    sightings: list[Sighting]

    @property
    def successes(self) -> list[Sighting]:
        return [each for each in self.sightings if 200 <= each.entry.status < 300]

    @property
    def last_words(self) -> list[str]:
        """Those after the last variable, or all if there is none."""
        words: list[str] = []
        for part in self.pattern:
            if is_variable(part):
                words = [part.partition(":")[2]] if ":" in part else []
            else:
                words.append(part)
        return words

    @property
    def selectors(self) -> list[str]:
        """The flags and actions in its query."""
        return [each.literal or each.name for each in self.template.parameters if not each.variable]


def is_variable(part: str) -> bool:
    return part == REST or part.startswith(VALUE)


class Nouns:
    """Each place in a path that holds an id gets a noun, and a variable that is named after it."""

    def __init__(self, readable: Iterable[Pattern], spellings: Mapping[Pattern, str]) -> None:
        """Two places with GETs of their own are two things, even if both are called `items`."""
        self.of_variable: dict[str, str] = {}
        self._spellings = {_place(pattern): name for pattern, name in spellings.items()}
        self._by_place: dict[Pattern, str] = {}
        for pattern in sorted((each for each in readable if each and is_variable(each[-1])), key=len):
            place, taken = _place(pattern), set(self._by_place.values())
            noun = _noun_at(pattern)
            if noun in taken:
                noun = unique(f"{_noun_before(pattern[:-2]) or 'other'}_{noun}", taken)
            self._by_place.setdefault(place, noun)

    def variable_at(self, pattern: Pattern, taken: list[str]) -> str:
        """For the last part of the pattern."""
        place = _place(pattern)
        noun = self._by_place.get(place) or _noun_at(pattern)
        variable = self.variable_for(noun, self._spellings.get(place))
        return (
            self.variable_for(unique(noun, [self.of_variable[each] for each in taken]))
            if variable in taken
            else variable
        )

    def variable_for(self, noun: str, spelling: str | None = None) -> str:
        known = next((variable for variable, each in self.of_variable.items() if each == noun), None)
        is_usable = spelling and spelling.isidentifier() and noun_of_id(spelling) not in ("", spelling)
        variable = known or unique(spelling if spelling and is_usable else f"{noun}_id", self.of_variable)
        self.of_variable[variable] = noun
        return variable


def _place(pattern: Pattern) -> Pattern:
    """/silence/{id} and /silences/{id}.json are one place."""
    return tuple(VALUE if is_variable(part) else singular(part) for part in pattern)


def _noun_at(pattern: Pattern) -> str:
    if len(pattern) > 1 and not is_variable(pattern[-2]):
        return _noun_before(pattern[:-1]) or "item"
    return "object" if pattern[-1] == REST else "item"


def _noun_before(pattern: Pattern) -> str:
    nouns = (part for part in reversed(pattern) if part[:1].isalpha() and not is_reading_verb(part))
    return singular(identifier(next((each for each in nouns if not is_verb(each) or each.endswith("s")), ""), ""))


def shapes_of(pattern: Pattern, sightings: list[Sighting], nouns: Nouns) -> list[Shape]:
    groups: dict[tuple[str, tuple[str, ...]], list[Sighting]] = defaultdict(list)
    selectors: dict[str, tuple[str, ...]] = {}
    for each in sightings:
        if each.query not in selectors:
            selectors[each.query] = _selector(each.query, pattern, nouns)
        groups[each.entry.method, selectors[each.query]].append(each)
    shapes = []
    for (method, selector), group in groups.items():
        text = _path(pattern, group, nouns) + ("?" if selector else "") + "&".join(selector)
        try:
            shapes.append(Shape(method, parse_template(text), pattern, group))
        except TextError:  # no contract could name it
            continue
    return shapes


def _path(pattern: Pattern, group: list[Sighting], nouns: Nouns) -> str:
    parts: list[str] = []
    variables: list[str] = []
    for index, part in enumerate(pattern):
        if is_variable(part):
            variables.append(nouns.variable_at(pattern[: index + 1], variables))
            part = f"{{{variables[-1]}:.+}}" if part == REST else f"{{{variables[-1]}}}{part.removeprefix(VALUE)}"
        parts.append(part)
    spellings = Counter(each.has_trailing_slash for each in group if not 300 <= each.entry.status < 400)
    has_slash = spellings[True] > spellings[False] and pattern[-1:] != (REST,)
    return "/" + "/".join(parts) + ("/" if has_slash else "")


def _selector(query: str, pattern: Pattern, nouns: Nouns) -> tuple[str, ...]:
    """Its flags, its action and its ids. Any other parameter is data."""
    selector = set()
    for pair in filter(None, query.split("&")):
        name, _, value = map(unquote_plus, pair.partition("="))
        if not is_word(name):
            continue
        if not value:
            selector.add(quote(name))
        elif name.lower() in _NAMES_ACTION and is_word(value):
            selector.add(f"{quote(name)}={quote(value)}")
        elif names_id(name) and noun_of_id(name) not in _NAMES_NO_THING:
            noun = noun_of_id(name) or _noun_before(pattern) or "item"
            selector.add(f"{quote(name)}={{{nouns.variable_for(noun)}}}")
    return tuple(sorted(selector))
