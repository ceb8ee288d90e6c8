"""What a page of a list promises: it repeats no item, and keeps to its limit."""

from monitor.learning.evidence.pages import Pages
from monitor.learning.fields import QUERY, REPLY, spelled
from monitor.learning.rules.calls import REFUSALS
from monitor.learning.rules.draft import Clause, Rule
from monitor.learning.rules.support import FEW, MANY
from monitor.learning.survey.api import Listing, Route


def operation_of_list(listing: Listing, pages: Pages) -> Rule | None:
    items = spelled((*REPLY, listing.items) if listing.items else REPLY)
    rule = Rule(listing.name, Route(listing.name, listing.method, listing.template), None, pages.seen)
    rule.may_refuse = set(REFUSALS)
    if pages.without_repeat >= MANY and not pages.with_repeat:
        id_ = spelled(("each", listing.id))
        text = f"unique({items}.filter(each, has({id_})).map(each, {id_}))"
        rule.ensures.append(Clause(text, "names no item twice", pages.without_repeat))
    for name in sorted({name for name, _ in pages.full} - pages.overfull.keys()):
        counts = [count for (each, _), count in pages.full.items() if each == name]
        if sum(counts) >= FEW and len(counts) >= 2:
            limit = spelled((*QUERY, name))
            text = f"{limit} > 0 implies size(default({items}, [])) <= {limit}"
            rule.ensures.append(Clause(text, f"keeps to its {name}", sum(counts)))
    return rule if rule.ensures else None
