"""Something that a probe can read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from monitor.language.paths import PathTemplate

if TYPE_CHECKING:
    from monitor.language.expression import Expression

ABSENT = frozenset({404, 410})


@dataclass(frozen=True, eq=False)
class Resource:
    name: str
    """As declared; for an undeclared `GET(/path)`, the path."""
    template: PathTemplate
    method: str = "GET"
    headers: tuple[tuple[str, str], ...] = ()
    absent: frozenset[int] = ABSENT
    select: tuple[str, ...] = ()
    is_computed: ClassVar[bool] = False

    @property
    def declared(self) -> bool:
        return not self.name.startswith("/")

    @property
    def origin(self) -> "Resource":
        """The one that the contract lists, under which probes are sent and counted."""
        return self

    def values_in(self, variables: Mapping[str, str]) -> Mapping[str, str]:
        """What fills its template."""
        return variables


@dataclass(frozen=True, eq=False, kw_only=True)
class ComputedResource(Resource):
    """A path that an expression fills in, such as `/rows/{row.id}` in a loop. It stands for one `Item` or many."""

    listed: Resource
    slots: tuple[str, ...]
    rows: "Expression"
    """Gives the values of the slots as a list, which is nested in one more list for each enclosing loop."""
    loops: int
    is_computed: ClassVar[bool] = True

    @property
    def origin(self) -> Resource:
        return self.listed

    @property
    def needs_reply(self) -> bool:
        return self.rows.reads("response")

    def item(self, values: tuple[str, ...]) -> "Item":
        settings = self.name, self.template, self.method, self.headers, self.absent, self.select
        return Item(*settings, listed=self.listed, filled=tuple(zip(self.slots, values, strict=True)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Item(Resource):
    """A computed resource with its slots filled. Two are equal if they are the same probe."""

    listed: Resource
    filled: tuple[tuple[str, str], ...]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Item) and (self.listed, self.filled) == (other.listed, other.filled)

    def __hash__(self) -> int:
        return hash((self.listed, self.filled))

    @property
    def origin(self) -> Resource:
        return self.listed

    def values_in(self, variables: Mapping[str, str]) -> Mapping[str, str]:
        return {**variables, **dict(self.filled)}
