"""Where do ids travel? In the URL, in a field of the request, or in the reply that issues them.

A field carries an entity's id if its values also turn up in that entity's URLs. Small numbers turn up everywhere, so
for those the field must also be named like the entity.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

from monitor.language.functions import to_string
from monitor.learning.fields import REPLY, REQUEST, Fields, Path
from monitor.learning.survey.api import LOCATION, Binding, Entity, Variables
from monitor.learning.survey.shapes import Shape
from monitor.learning.survey.templates import Sighting
from monitor.learning.words import identifier, is_word, names_id, noun_of_id, singular

MAX_BINDINGS = 3
MIN_UNMISTAKABLE = 8
_NAMES_ITSELF = frozenset({"name", "slug", "key", "username", "login", "code", "number"})
_NAMES_A_SIDE = frozenset({"from", "to", "source", "target", "destination", "sender", "recipient"})


def id_at(given: Fields, source: Path) -> str | None:
    value = given.get(source)
    if isinstance(value, bool) or not isinstance(value, str | int):
        return None
    if source == LOCATION:
        return unquote(str(value).partition("?")[0].rstrip("/").rpartition("/")[2])
    return to_string(value) or None


@dataclass
class _Tally:
    """Of one field, in the calls of one shape, as a source of one variable."""

    known: int = 0
    """How often its value is one that the URLs have."""
    new: int = 0
    """How often nothing had mentioned that value before."""
    values: set[str] = field(default_factory=set)


class Binder:
    def __init__(self, calls: list[tuple[Shape, Sighting, Variables]], nouns: Mapping[str, str]) -> None:
        """The calls are in order. `nouns` are by variable."""
        self._nouns = nouns
        self._variables_of: dict[str, set[str]] = defaultdict(set)
        for _, sighting, variables in calls:
            for name, value in variables.items():
                if sighting.entry.status < 400:
                    self._variables_of[value].add(name)
        self._tallies: dict[Shape, dict[tuple[str, Path], _Tally]] = defaultdict(lambda: defaultdict(_Tally))
        self._mentioned: set[tuple[str, str]] = set()
        for shape, sighting, variables in calls:
            if sighting.entry.status < 300:
                self._mentioned.update(variables.items())
                self._count(shape, sighting.given, variables)

    def _count(self, shape: Shape, given: Fields, in_url: Variables) -> None:
        """A reply that only repeats the request's id, as an update's does, says nothing either way."""
        sent = set(in_url.items())
        for side in "request", "response":
            found = list(self._ids_in(shape, given, side))
            for variable, source, value in found:
                if side == "request" or (variable, value) not in sent:
                    tally = self._tallies[shape][variable, source]
                    tally.known += 1
                    tally.new += (variable, value) not in self._mentioned
                    tally.values.add(value)
            sent.update((variable, value) for variable, _, value in found)
            self._mentioned |= sent

    def _ids_in(self, shape: Shape, given: Fields, side: str) -> Iterator[tuple[str, Path, str]]:
        for source in given:
            value = id_at(given, source) if source[0] == side else None
            for variable in self._variables_of.get(value, ()) if value else ():
                if value and self._may_carry(shape, source, variable, value):
                    yield variable, source, value

    def _may_carry(self, shape: Shape, source: Path, variable: str, value: str) -> bool:
        if source[:2] not in (REQUEST, REPLY) and source != LOCATION:
            return False
        if len(value) >= MIN_UNMISTAKABLE and not is_word(value) and " " not in value:
            return True
        noun, name = self._nouns[variable], source[-1]
        if noun_of_id(name) == noun or noun_of_id(name).endswith(f"_{noun}"):
            return True
        if source[:2] == REQUEST and noun_of_id(name) in _NAMES_A_SIDE:
            return True
        is_bare = source == LOCATION or name.lower() in _NAMES_ITSELF or (names_id(name) and not noun_of_id(name))
        holders = [source[-2]] if len(source) > 3 and source[-2] != "data" else shape.last_words[-2:]
        return is_bare and noun in (singular(identifier(each)) for each in holders)

    def bindings_of(self, shape: Shape, entities: Mapping[str, Entity]) -> tuple[Binding, ...]:
        in_url = set(shape.template.variables)
        created, sent, named = list[Binding](), list[Binding](), list[Binding]()
        for entity in entities.values():
            missing = [name for name in entity.key if name not in in_url]
            if not entity.key:
                named += [Binding(entity.name)] if _is_on_singleton(shape, entity) else []
            elif not missing:
                named.append(Binding(entity.name))
            elif missing == [entity.key[-1]]:
                created += self._issued(shape, entity)
                sent += self._sent(shape, entity)
        created.sort(key=lambda binding: (binding.source == LOCATION, len(binding.source)))
        named.sort(key=lambda binding: -len(entities[binding.entity].key))
        sent = [each for each in sent if all(each.entity != other.entity for other in created[:1])]
        return (*created[:1], *named, *sent)[:MAX_BINDINGS]

    def _issued(self, shape: Shape, entity: Entity) -> Iterator[Binding]:
        successes = shape.successes
        for source, tally in self._sources(shape, entity, "response"):
            is_always_there = all(id_at(each.given, source) for each in successes)
            if is_always_there and tally.new >= 0.9 * tally.known:
                yield Binding(entity.name, entity.key[-1], source)

    def _sent(self, shape: Shape, entity: Entity) -> list[Binding]:
        """One for each side of a transfer. Of two fields that always agree, the one that is named like the variable."""
        bindings, seen, successes = [], list[list[str | None]](), shape.successes
        for source, tally in self._sources(shape, entity, "request"):
            values = [id_at(each.given, source) for each in successes]
            is_chance = source[-1] in _NAMES_A_SIDE and len(tally.values) < len(set(values) - {None}) / 2
            if values not in seen and not is_chance:
                seen.append(values)
                bindings.append(Binding(entity.name, entity.key[-1], source, is_optional=None in values))
        # The rules for two sides must differ in their `when`, since they bind one variable.
        return [replace(each, is_optional=True) for each in bindings] if len(bindings) > 1 else bindings

    def _sources(self, shape: Shape, entity: Entity, side: str) -> list[tuple[Path, _Tally]]:
        variable = entity.key[-1]
        tallies = self._tallies[shape].items()
        found = [(source, tally) for (name, source), tally in tallies if name == variable and source[0] == side]
        return sorted(found, key=lambda pair: (len(pair[0]), pair[0][-1] != variable, -pair[1].known))


def _is_on_singleton(shape: Shape, entity: Entity) -> bool:
    segments = entity.reads[0].template.segments
    return not shape.template.variables and shape.template.segments[: len(segments)] == segments


def unread_entities(shapes: list[Shape], entities: Mapping[str, Entity], nouns: Mapping[str, str]) -> dict[str, Entity]:
    """Those that writes name in their paths, and that no GET shows."""
    named = dict.fromkeys(shape.template.variables for shape in shapes if shape.successes)
    read = {name for entity in entities.values() for name in entity.key}
    keys = (key for key in named if len(key) == 1 and key[0] not in read)
    return {nouns[key[0]]: Entity(nouns[key[0]], key) for key in keys if nouns[key[0]] not in entities}
