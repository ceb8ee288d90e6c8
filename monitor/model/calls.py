"""What a service must, may and must not ask of its partners while it serves a call."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

from monitor.language.expression import Expression
from monitor.language.paths import PathTemplate
from monitor.language.values import Value
from monitor.model.diagnostics import Place
from monitor.model.routing import Router, spellings


@dataclass(frozen=True, eq=False)
class Expected:
    partner: str
    method: str
    template: PathTemplate
    where: Expression | None = None
    reply: Expression | None = None
    example: Value = None
    """What a stub answers."""

    def __str__(self) -> str:
        return f"{self.partner} {self.method} {self.template}"

    @cached_property
    def _router(self) -> Router[None]:
        router: Router[None] = Router()
        router.add(self.template, None)
        return router

    def match(self, partner: str, method: str, path: str) -> dict[str, str] | None:
        """The values of the path's variables."""
        found = self._router.match(spellings(path)[0]) if (partner, method) == (self.partner, self.method) else []
        return dict(zip(self.template.variables, found[0][1], strict=False)) if found else None


class Order(Enum):
    SEQUENCE = "sequence"
    ANY_ORDER = "any_order"
    ONE_OF = "one_of"


@dataclass(frozen=True, eq=False)
class Expectation:
    """One call, or a group of members, with how often and under which condition."""

    place: Place
    call: Expected | None = None
    members: tuple["Expectation", ...] = ()
    order: Order = Order.SEQUENCE
    least: int = 1
    most: int = 1
    each: tuple[str, Expression] | None = None
    """Once for each item of a list, in any order, under this name."""
    condition: Expression | None = None
    never: bool = False
    written: Value = None
    """Of the outermost, the file's own data."""

    def walk(self) -> Iterator["Expectation"]:
        yield self
        for member in self.members:
            yield from member.walk()

    @cached_property
    def calls(self) -> list[Expected]:
        return [each.call for each in self.walk() if each.call]

    @cached_property
    def expressions(self) -> list[Expression]:
        own = (e for each in self.walk() for e in (each.condition, each.each and each.each[1]))
        return [e for e in (*own, *(e for call in self.calls for e in (call.where, call.reply))) if e]
