"""Patterns over a sequence of events, matched by derivatives: each event leaves the patterns of what may follow."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass

from monitor.model.calls import Order


@dataclass(frozen=True)
class Group:
    order: Order
    members: tuple["Pattern", ...]


@dataclass(frozen=True)
class Repeat:
    member: "Pattern"
    least: int
    most: int


Pattern = Group | Repeat | Hashable
"""Anything else stands for one event."""
EMPTY = Group(Order.SEQUENCE, ())


def is_complete(pattern: Pattern) -> bool:
    if isinstance(pattern, Group):
        return (any if pattern.order is Order.ONE_OF else all)(map(is_complete, pattern.members))
    return isinstance(pattern, Repeat) and (pattern.least == 0 or is_complete(pattern.member))


def _grouped(order: Order, members: Iterable[Pattern]) -> Pattern:
    kept = tuple(member for member in members if member != EMPTY)
    return Group(order, kept) if len(kept) > 1 else kept[0] if kept else EMPTY


def after(pattern: Pattern, fits: Callable[[Hashable], bool]) -> Iterator[Pattern]:
    if isinstance(pattern, Repeat):
        rest = Repeat(pattern.member, max(pattern.least - 1, 0), pattern.most - 1) if pattern.most > 1 else EMPTY
        yield from (_grouped(Order.SEQUENCE, [left, rest]) for left in after(pattern.member, fits) if pattern.most)
    elif not isinstance(pattern, Group):
        yield from [EMPTY] if fits(pattern) else ()
    else:
        members = pattern.members
        for index, member in enumerate(members):
            earlier = members[:index] if pattern.order is Order.ANY_ORDER else ()
            later = () if pattern.order is Order.ONE_OF else members[index + 1 :]
            yield from (_grouped(pattern.order, [*earlier, left, *later]) for left in after(member, fits))
            if pattern.order is Order.SEQUENCE and not is_complete(member):
                return


def shown(pattern: Pattern, is_inner: bool = False) -> str:
    if isinstance(pattern, Repeat):
        count = pattern.least if pattern.least == pattern.most else f"{pattern.least}..{pattern.most}"
        return f"{count} x {shown(pattern.member, True)}"
    if not isinstance(pattern, Group):
        return str(pattern)
    members = [shown(member, True) for member in pattern.members[:20] if member != EMPTY]
    text = {Order.SEQUENCE: ", then ", Order.ANY_ORDER: " and ", Order.ONE_OF: " or "}[pattern.order].join(members)
    return f"({text})" if is_inner and len(members) > 1 else text or "nothing"
