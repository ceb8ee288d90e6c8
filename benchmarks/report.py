"""Tables and targets, as Markdown."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from benchmarks.rig import Load, Server, load


@dataclass
class Bench:
    directory: Path
    service: Server
    rounds: int
    seconds: int
    targets: list[tuple[str, str, str, bool]] = field(default_factory=list)

    def target(self, work: str, wanted: str, measured: str, met: bool) -> None:
        self.targets.append((work, wanted, measured, met))

    def alternate(self, runs: Sequence[tuple[Server, str, int, int]]) -> list["Series"]:
        """Each run is a server, its work, connections and operations. After a warm-up, they take turns."""
        results = [Series([], load(server, work, 2 * self.seconds, *more).requests) for server, work, *more in runs]
        for _ in range(self.rounds):
            for series, (server, work, *more) in zip(results, runs, strict=True):
                series.loads.append(load(server, work, self.seconds, *more))
        return results


@dataclass
class Series:
    loads: list[Load]
    warm_up: int

    @property
    def requests(self) -> int:
        return self.warm_up + sum(each.requests for each in self.loads)

    @property
    def per_second(self) -> float:
        return median(each.per_second for each in self.loads)

    @property
    def p50(self) -> float:
        return median(each.p50 for each in self.loads)

    @property
    def p99(self) -> float:
        return median(each.p99 for each in self.loads)


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    cells = [[f"{cell:,.0f}" if isinstance(cell, float) else str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in cells)
    print("\n".join(f"| {line} |" for line in lines), end="\n\n", flush=True)
