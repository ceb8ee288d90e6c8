"""Which fields of the instance the search must follow, and the states that it supposes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

from monitor.engine.races.records import SEPARATOR, CallRecord
from monitor.language.unknown import Reason, Unknown
from monitor.language.values import Evaluated, Mismatch, Value, as_truth, equal

NOT_FOLLOWED = Unknown(Reason.CONCURRENT_WRITE, "the contract does not say what the overlapping writes did to a value")

Supposed: TypeAlias = tuple[Evaluated, ...]
"""A value for each field of the layout. A list is held as a `_Frozen`, so that the whole can be hashed."""


class _Frozen(list[Value]):
    def __hash__(self) -> int:  # type: ignore[override]
        return hash(repr(self))


def frozen(value: Evaluated) -> Evaluated:
    if isinstance(value, Unknown | dict):
        return NOT_FOLLOWED
    return _Frozen(value) if isinstance(value, list) else value


def is_state(key: str) -> bool:
    return key.startswith("@")


def is_remembered(key: str) -> bool:
    return key.startswith("memory" + SEPARATOR)


def overlap(first: str, second: str) -> bool:
    """Whether two keys can be the same data: `order.lines` and `order.lines[0]`, or a field and `exists(order)`."""
    ours, theirs = first.split(SEPARATOR), second.split(SEPARATOR)
    is_about_resource = any(step.startswith("<") for step in (*ours[1:2], *theirs[1:2]))
    return ours[0] == theirs[0] and (is_about_resource or all(map(str.__eq__, ours, theirs)))


def same(supposed: Value, seen: Value) -> bool:
    """`not bill.paid` holds of a missing field too."""
    try:
        return as_truth(seen) is supposed if isinstance(supposed, bool) else equal(supposed, seen)
    except Mismatch:
        return False


class Layout:
    """The fields that some call of the group changes, each with its place in a supposed state."""

    def __init__(self, changed: Iterable[str], records: Sequence[CallRecord], last_look: Mapping[str, Value]) -> None:
        self.keys = list(dict.fromkeys(changed))
        self.places = {key: place for place, key in enumerate(self.keys)}
        self._seen = [record.before for record in records] + [last_look]

    def state_in(self, values: Mapping[str, Value]) -> Supposed:
        return tuple(frozen(values.get(key, NOT_FOLLOWED)) for key in self.keys)

    def constant(self, key: str | None, must_be_seen_last: bool) -> Evaluated:
        """The value of a field that no call promises to change, if every probe agrees on it."""
        if key is None or (must_be_seen_last and key not in self._seen[-1]):
            return NOT_FOLLOWED
        values = [seen[key] for seen in self._seen if key in seen]
        return values[0] if values and all(value == values[0] for value in values) else NOT_FOLLOWED
