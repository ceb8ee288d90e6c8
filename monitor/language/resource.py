"""Something that a probe can read."""

from dataclasses import dataclass

from monitor.language.paths import PathTemplate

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

    @property
    def declared(self) -> bool:
        return not self.name.startswith("/")
