"""Which of the GETs that clients send show the state of one instance, and are safe to send again as probes?"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from monitor.engine.messages.forms import parse_query
from monitor.engine.messages.message import Message
from monitor.language.resolver import RESERVED
from monitor.language.values import Evaluated, Markup
from monitor.learning.survey.api import Entity, Listing, Read
from monitor.learning.survey.shapes import Nouns, Shape
from monitor.learning.words import (
    identifier,
    is_plural,
    is_reading_verb,
    is_verb,
    names_id,
    noun_of_id,
    singular,
    unique,
    words_of,
)

MAX_READS = 8
"""Of one entity, since each is a probe before and after every write."""
MAX_BODY = 256 * 1024
SAMPLE = 20
_COSTLY_OR_CONSUMING = frozenset({"download", "export", "next", "stream", "watch", "wait", "poll", "search", "list"})


def entities_of(shapes: list[Shape], nouns: Nouns) -> dict[str, Entity]:
    written = {shape.pattern for shape in shapes if shape.method in ("PUT", "PATCH")}
    by_key: dict[object, list[Shape]] = defaultdict(list)
    for shape in shapes:
        if shape.method in ("GET", "HEAD") and _can_be_probed(shape, is_written=shape.pattern in written):
            by_key[frozenset(shape.template.variables) or shape.pattern].append(shape)
    entities: dict[str, Entity] = {}
    taken = {*RESERVED, *nouns.of_variable}
    for group in sorted(map(_best_first, by_key.values()), key=lambda group: len(group[0].template.variables)):
        key = group[0].template.variables
        noun = nouns.of_variable[key[-1]] if key else identifier(group[0].pattern[-1])
        reads = []
        for shape in group[:MAX_READS]:
            name = unique(_name_of(shape, noun, taken), taken)
            taken.add(name)
            reads.append(Read(name, shape.method, shape.template, _wrapper_of(shape)))
        name = unique(noun, entities)
        entities[name] = Entity(name, key, tuple(reads))
    return entities


def _can_be_probed(shape: Shape, is_written: bool) -> bool:
    """Some services act on a GET, as in /orders/1/cancel. One that is also written to is a resource after all."""
    last = [*shape.last_words, *shape.selectors][-1:]
    may_act = any(is_verb(each) and not is_plural(each) for each in last) and not is_written
    if may_act or any(not _COSTLY_OR_CONSUMING.isdisjoint(words_of(each)) for each in last):
        return False
    if not shape.template.variables and not (is_written and shape.pattern):
        return False
    bodies = [reply.content for reply in _plain_replies(shape)]
    return bool(bodies) and all(isinstance(body, bytes) and len(body) <= MAX_BODY for body in bodies)


def _plain_replies(shape: Shape) -> list[Message]:
    """To the calls that had no other parameter than the template's, as a probe will not. A page is no resource."""
    replies = []
    for each in shape.successes:
        reply = each.entry.reply
        assert isinstance(reply, Message)
        is_plain = len(parse_query(each.query)) == len(shape.template.parameters)
        if is_plain and reply.status == 200 and "html" not in reply.content_headers[0]:
            replies.append(reply)
        if len(replies) == SAMPLE:
            break
    return replies


def _best_first(group: list[Shape]) -> list[Shape]:
    """Of /orders/1 and /orders/1.json, or of a HEAD and a GET, one is enough."""
    best: dict[object, Shape] = {}
    for shape in sorted(group, key=lambda shape: (_rank_of_method(shape), -len(shape.successes))):
        best.setdefault((tuple(shape.last_words), tuple(shape.selectors)), shape)
    return sorted(best.values(), key=lambda shape: (len(_own_words(shape)), -len(shape.successes), str(shape.template)))


def _rank_of_method(shape: Shape) -> int:
    """A GET is worth its body only if that has fields."""
    if shape.method == "HEAD":
        return 1
    return 0 if all(isinstance(reply.body, dict | list | Markup) for reply in _plain_replies(shape)) else 2


def _own_words(shape: Shape) -> list[str]:
    """Those that name a part of the instance. In /runs/get?run_id=1 there are none."""
    words = shape.last_words
    if shape.template.query_variables or not shape.template.variables:
        nouns = {"_".join(words_of(name)[:-1]) for name in shape.template.variables}
        words = [] if _ends_with_instance(words, nouns) else words[-1:]
    return [*words, *shape.selectors]


def _ends_with_instance(words: list[str], nouns: Iterable[str]) -> bool:
    telling = [singular(identifier(word)) for word in words if not is_reading_verb(word)]
    return not telling or not nouns or telling[-1] in nouns


def _name_of(shape: Shape, noun: str, taken: set[str]) -> str:
    words = _own_words(shape)
    name = identifier(words[-1]) if words else noun
    return f"{noun}_{name}" if name in taken else name


def _wrapper_of(shape: Shape) -> str | None:
    bodies = [reply.body for reply in _plain_replies(shape)]
    if any(type(body) is not dict or len(body) != 1 for body in bodies):
        return None
    members = [next(iter(body.items())) for body in bodies if isinstance(body, dict)]
    name = members[0][0]
    return (
        name if name.isidentifier() and all(each == name and type(value) is dict for each, value in members) else None
    )


def listings_of(shapes: list[Shape], taken: Collection[str]) -> tuple[Listing, ...]:
    listings: dict[str, Listing] = {}
    for shape in shapes:
        if shape.method != "GET" or not shape.last_words or not is_plural(shape.last_words[-1]):
            continue
        replies = (each.entry.reply for each in shape.successes[-SAMPLE:])
        places = {place for reply in replies if isinstance(reply, Message) for place in _lists_with_ids(reply.body)}
        if len(places) == 1:
            name = unique(f"list_{identifier(shape.last_words[-1])}", {*taken, *listings})
            listings[name] = Listing(name, shape.method, shape.template, *places.pop())
    return tuple(listings.values())


def _lists_with_ids(body: Evaluated) -> Iterator[tuple[str | None, str]]:
    """Only a bare `id` names the item itself. Many items may have one `customer_id`."""
    for holder, items in body.items() if isinstance(body, dict) else [(None, body)]:
        if isinstance(items, list) and items and isinstance(items[0], dict):
            yield from [(holder, name) for name in items[0] if names_id(name) and not noun_of_id(name)][:1]
