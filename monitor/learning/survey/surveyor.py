"""Work out the API from a stretch of traffic."""

from collections import defaultdict
from dataclasses import replace

from monitor.engine.messages.forms import parse_query
from monitor.engine.messages.message import Message
from monitor.language.values import Text
from monitor.learning.fields import QUERY, REPLY, REQUEST, Fields, flatten
from monitor.learning.survey.api import Api, Binding, Entity, Route, Variables
from monitor.learning.survey.bindings import Binder, unread_entities
from monitor.learning.survey.description import Description
from monitor.learning.survey.headers import headers_of
from monitor.learning.survey.resources import entities_of, listings_of
from monitor.learning.survey.shapes import Nouns, Shape, shapes_of
from monitor.learning.survey.templates import MAX_SEGMENTS, REST, Pattern, Sighting, patterns_of
from monitor.learning.words import identifier, is_plural, is_verb, singular, unique, words_of
from monitor.recording.entries import Entry

MAX_SHAPES = 1000
_WRITES = ("POST", "PUT", "PATCH", "DELETE")
_VERB_OF_METHOD = {"POST": "update", "PUT": "put", "PATCH": "edit", "DELETE": "delete"}


def given_in(entry: Entry) -> Fields:
    """The fields of a call's request and reply."""
    given = flatten(entry.request.body, REQUEST)
    if query := entry.target.partition("?")[2]:
        given |= flatten(parse_query(query), QUERY)
    if isinstance(reply := entry.reply, Message):
        given |= flatten(reply.body, REPLY)
        for name in "location", "etag":
            if value := reply.header(name.encode()):
                given["response", "headers", name] = Text(value)
    return given


def survey(entries: list[Entry], description: Description) -> Api:
    """Only what clients sent counts, so a probe never has a shape that no client was seen to send."""
    sightings = [sighting for entry in entries if (sighting := _sighting_of(entry))]
    shapes, nouns = _shapes_in(sightings, description)
    exact_paths = any(map(_needs_exact_paths, shapes))
    entities = entities_of(shapes, nouns)
    writes = [shape for shape in shapes if shape.method in _WRITES and shape.successes]
    entities |= unread_entities(writes, entities, nouns.of_variable)
    binder = Binder(_with_variables(shapes, exact_paths), nouns.of_variable)
    flagged = {shape.pattern for shape in shapes if shape.selectors}
    routes: dict[str, Route] = {}
    for shape in sorted(writes, key=lambda shape: (len(shape.pattern), str(shape.template), shape.method)):
        bindings = binder.bindings_of(shape, entities)
        name = (not shape.selectors and description.name_of(shape.method, shape.pattern)) or None
        name = _free_name(name or _name_of(shape, bindings), bindings, routes)
        routes[name] = Route(name, shape.method, shape.template, bindings, shape.pattern in flagged)
    headers = headers_of([each.entry for each in sightings])
    return Api(_without_unused(entities, routes), routes, headers, exact_paths, listings_of(shapes, routes))


def _sighting_of(entry: Entry) -> Sighting | None:
    """A scanner's requests, and those of a client with a typo, say nothing about the API."""
    if entry.is_probe or entry.was_rejected or not 200 <= entry.status < 400:
        return None
    path, _, query = entry.target.partition("?")
    segments = path.removesuffix("/").split("/")[1:]
    if len(segments) > MAX_SEGMENTS or entry.method not in ("GET", "HEAD", *_WRITES):
        return None
    needs_fields = entry.is_write or (bool(segments) and segments[-1].isalpha())  # its body may name the last word
    return Sighting(entry, segments, query, given_in(entry) if needs_fields else {})


def _shapes_in(sightings: list[Sighting], description: Description) -> tuple[list[Shape], Nouns]:
    by_pattern: dict[Pattern | None, list[Sighting]] = defaultdict(list)
    for each in sightings:
        by_pattern[description.pattern_of(each.segments) if description.contract else None].append(each)
    for pattern, group in patterns_of(by_pattern.pop(None, [])):
        by_pattern[pattern] += group
    groups = {pattern: group for pattern, group in by_pattern.items() if pattern is not None}
    readable = (pattern for pattern, group in groups.items() if any(not each.entry.is_write for each in group))
    nouns = Nouns(sorted(readable), description.variables)
    shapes = [shape for pattern in sorted(groups) for shape in shapes_of(pattern, groups[pattern], nouns)]
    return sorted(shapes, key=lambda shape: -len(shape.sightings))[:MAX_SHAPES], nouns


def _needs_exact_paths(shape: Shape) -> bool:
    return shape.pattern[-1:] == (REST,) and any(
        "" in each.segments or each.has_trailing_slash for each in shape.successes
    )


def _with_variables(shapes: list[Shape], exact_paths: bool) -> list[tuple[Shape, Sighting, Variables]]:
    calls = []
    for shape in shapes:
        matcher = Api(routes={"": Route("", shape.method, shape.template)}, exact_paths=exact_paths)
        for each in shape.sightings:
            if found := matcher.route_at(shape.method, each.entry.target):
                calls.append((shape, each if each.entry.is_write else replace(each, given={}), found[1]))
    return sorted(calls, key=lambda call: call[1].entry.began)


def _without_unused(entities: dict[str, Entity], routes: dict[str, Route]) -> dict[str, Entity]:
    written = {binding.entity for route in routes.values() for binding in route.bindings}
    return {name: entity for name, entity in entities.items() if name in written}


def _name_of(shape: Shape, bindings: tuple[Binding, ...]) -> str:
    """`create_order`, `cancel`, `put_payment`, `add_deposit` or `delete_run`."""
    subject = bindings[0].entity if bindings else ""
    last = identifier([*shape.last_words, *shape.selectors, ""][-2:][0], "")
    if bindings and bindings[0].creates:
        return f"create_{subject}"
    if not last:
        return f"{_VERB_OF_METHOD[shape.method]}_{subject or 'item'}"
    if is_verb(last) and not is_plural(last) and shape.method != "DELETE":
        is_bare = len(words_of(last)) == 1 and subject and not shape.template.variables
        return f"{last}_{subject}" if is_bare else last
    if shape.method == "POST":
        return f"add_{singular(last)}" if is_plural(last) else last
    return f"{_VERB_OF_METHOD[shape.method]}_{last}"


def _free_name(name: str, bindings: tuple[Binding, ...], routes: dict[str, Route]) -> str:
    qualified = f"{name}_{bindings[0].entity}" if bindings and not name.endswith(bindings[0].entity) else name
    return unique(qualified, routes) if name in routes else name
