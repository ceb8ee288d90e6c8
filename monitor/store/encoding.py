"""A record as JSON, for SQLite and Redis. `due` and `unsettled` are kept beside it, where a query can reach them."""

import json
import math

from monitor.engine.clocks import Entry, Record
from monitor.language.paths import Segments
from monitor.language.values import Text

FORMAT = 1
"""The version of everything stored. Raising it takes a migration from every earlier one."""


def encode(record: Record) -> str:
    def time(value: float) -> float | None:
        return None if value == -math.inf else value

    return json.dumps(
        {
            "variables": {name: v.parts if isinstance(v, Segments) else v for name, v in record.variables.items()},
            "seen": time(record.seen),
            "entries": {name: (time(entry.earliest), entry.latest) for name, entry in record.entries.items()},
            "reported": record.reported,
            "failed_looks": record.failed_looks,
        },
        separators=(",", ":"),
    )


def decode(text: str, due: float | None, unsettled: bool) -> Record:
    """Raises ValueError for text that `encode` did not write."""

    def time(value: float | None) -> float:
        return -math.inf if value is None else float(value)

    try:
        data = json.loads(text)
        return Record(
            {name: Segments.of(v) if isinstance(v, list) else Text(v) for name, v in data["variables"].items()},
            time(data["seen"]),
            {name: Entry(time(earliest), float(latest)) for name, (earliest, latest) in data["entries"].items()},
            tuple(data["reported"]),
            due,
            unsettled,
            data["failed_looks"],
        )
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError("not a record") from error
