"""A record as JSON, for SQLite and Redis. `due` and `unsettled` are kept beside it, where a query can reach them."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from monitor.engine.tracking.records import Entry, Record
from monitor.language.paths import Segments
from monitor.language.values import Json, Text, Value

FORMAT = 1
"""The version of everything stored. Raising it takes a migration from every earlier one."""
_READERS: dict[str, Callable[[str], Value]] = {"number": Decimal, "text": Text, "time": datetime.fromisoformat}


def tagged(value: Value) -> Json:
    """What JSON would blur stands as a map with one key, which names its type."""
    match value:
        case Decimal():
            return {"number": str(value)}
        case Text():
            return {"text": str(value)}
        case datetime():
            return {"time": str(value)}
        case timedelta():
            return {"duration": value.total_seconds()}
        case None | int() | str():
            return value
        case Mapping():
            return {"map": [[tagged(key), tagged(item)] for key, item in value.items()]}
        case Sequence():
            return list(map(tagged, value))
    raise TypeError("`clock` cannot be remembered")


def untagged(data: Any) -> Value:
    """`data` is straight from the JSON parser."""
    if isinstance(data, list):
        return list(map(untagged, data))
    if not isinstance(data, dict):
        plain: Value = data
        return plain
    ((tag, inner),) = data.items()
    if tag == "map":
        return {untagged(key): untagged(item) for key, item in inner}
    return timedelta(seconds=inner) if tag == "duration" else _READERS[tag](inner)


def encode(record: Record) -> str:
    def time(value: float) -> float | None:
        return None if value == -math.inf else value

    return json.dumps(
        {
            "variables": {name: v.parts if isinstance(v, Segments) else v for name, v in record.variables.items()},
            "seen": time(record.seen),
            "entries": {name: (time(entry.earliest), entry.latest) for name, entry in record.entries.items()},
            "reported": record.reported,
            "failed_looks": record.failed_rounds,
            **({"memory": {key: tagged(value) for key, value in record.memory.items()}} if record.memory else {}),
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
            {key: untagged(value) for key, value in data.get("memory", {}).items()},
        )
    except (KeyError, TypeError, AttributeError, ArithmeticError) as error:
        raise ValueError("not a record") from error
