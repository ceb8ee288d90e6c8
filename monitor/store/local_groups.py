"""The writes that overlap on each instance, within one process."""

import itertools
from dataclasses import dataclass, field

from monitor.engine.questions.conflicts import AccessSet
from monitor.store.interface import Departure


@dataclass(slots=True)
class _Group:
    id: str
    open: set[AccessSet] = field(default_factory=set)
    size: int = 0
    """How many have joined."""
    records: list[str] = field(default_factory=list)
    is_whole: bool = True


class LocalGroups:
    """A group lasts while one of its writes is open. However long that is, it keeps only so many records."""

    def __init__(self) -> None:
        self._groups: dict[str, _Group] = {}
        self._ids = map(str, itertools.count())

    def join(self, access: AccessSet, token: str) -> None:
        group = self._groups.get(token)
        if group is None:
            group = self._groups[token] = _Group(next(self._ids))
        group.open.add(access)
        group.size += 1
        access.group_id = group.id

    def depart_if_alone(self, access: AccessSet) -> bool:
        group = self._group_of(access)
        if group and group.size > 1:
            return False
        self.abandon(access)
        return True

    def depart(self, access: AccessSet, record: str, max_size: int) -> Departure:
        group = self._group_of(access)
        assert group
        is_too_large = group.size > max_size
        group.records = [] if is_too_large else [*group.records, record]
        self._remove(access, group)
        return Departure(not group.open, is_too_large, group.is_whole, () if group.open else group.records)

    def abandon(self, access: AccessSet) -> None:
        """It leaves no record. That does no harm if it never reached the service."""
        if group := self._group_of(access):
            group.is_whole &= not access.writes
            self._remove(access, group)

    def _group_of(self, access: AccessSet) -> _Group | None:
        group = self._groups.get(access.group or "")
        return group if group and access in group.open else None

    def _remove(self, access: AccessSet, group: _Group) -> None:
        group.open.remove(access)
        if not group.open:
            del self._groups[access.group or ""]
