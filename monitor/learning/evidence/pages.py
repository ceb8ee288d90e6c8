"""What the pages of each list have shown. A few counts say all that matters, so no page is kept."""

from collections import Counter
from dataclasses import dataclass, field

from monitor.engine.messages.forms import parse_query
from monitor.engine.messages.message import Message
from monitor.language.values import member
from monitor.learning.fields import number_in
from monitor.learning.survey.api import Listing
from monitor.learning.words import words_of
from monitor.recording.entries import Entry

_NAMES_LIMIT = {("limit",), ("per", "page"), ("page", "size"), ("max", "results"), ("size",), ("count",), ("top",)}


@dataclass
class Pages:
    seen: int = 0
    without_repeat: int = 0
    """Of those with two items or more."""
    with_repeat: int = 0
    full: Counter[tuple[str, int]] = field(default_factory=Counter)
    """By parameter and its value: the pages with just that many items."""
    overfull: Counter[str] = field(default_factory=Counter)

    def add(self, listing: Listing, entry: Entry) -> None:
        body = entry.reply.body if isinstance(entry.reply, Message) else None
        items = member(body, listing.items) if isinstance(body, dict) and listing.items else body
        if not isinstance(items, list):
            return
        self.seen += 1
        ids = [str(item[listing.id]) for item in items if isinstance(item, dict) and item.get(listing.id) is not None]
        self.with_repeat += len(set(ids)) < len(ids)
        self.without_repeat += len(set(ids)) == len(ids) > 1
        for name, value in parse_query(entry.target.partition("?")[2]).items():
            limit = number_in(value) if len(name) < 20 and words_of(name) in _NAMES_LIMIT else None
            if limit is not None and 0 < limit < len(items):
                self.overfull[name] += 1
            elif limit and limit == len(items):
                self.full[name, len(items)] += 1
