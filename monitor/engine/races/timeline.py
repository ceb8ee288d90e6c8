"""The calls of a group as the log shows them, numbered in the order in which they were sent."""

import json
from collections.abc import Sequence

from monitor.engine.messages.json_body import json_text
from monitor.engine.races.records import CallRecord
from monitor.language.values import Json

WIDTH = 24


def calls_as_json(records: Sequence[CallRecord]) -> list[Json]:
    calls: list[Json] = []
    for record in records:
        method, _, path = record.request.partition(" ")
        call: dict[str, Json] = {"operation": record.operation, "method": method, "path": path, "status": record.status}
        call |= {"began": round(record.sent, 6), "ended": round(record.replied, 6), "values": _givens(record)}
        calls.append(call | ({"trace_id": record.trace_id} if record.trace_id else {}))
    return calls


def _givens(record: CallRecord) -> dict[str, Json]:
    return {text: json.loads(json_text(value)) for text, value in record.givens.items()}


def drawn(records: Sequence[CallRecord]) -> list[str]:
    """One line for each, such as `2 |   ======   | 4-31ms POST /bills/1/pay -> 200`."""
    start = records[0].sent
    span = max(record.replied for record in records) - start or 1.0
    lines = []
    for number, record in enumerate(records, 1):
        began, ended = record.sent - start, record.replied - start
        left = min(round(WIDTH * began / span), WIDTH - 1)
        bar = (" " * left + "=" * max(round(WIDTH * ended / span) - left, 1)).ljust(WIDTH)
        times = f"{began * 1000:.0f}-{ended * 1000:.0f}ms"
        lines.append(f"{number} |{bar}| {times} {record.request} -> {record.status or 'no reply'}")
    return lines
