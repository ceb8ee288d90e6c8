"""The results of a replay as text."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from monitor.engine.cures import CURES
from monitor.language.unknown import Reason
from monitor.model.diagnostics import printable
from monitor.replay.results import Line, Results, Sort
from monitor.telemetry import readable

MAX_SORTS = MAX_ROWS = 10
_COLUMNS = {"pass": "kept", "violation": "broken", "inconclusive": "unsure", "client": "client"}


def as_text(results: Results) -> str:
    found, sorts = results.as_json(), results.commonest
    sections = {
        "": [_headline(found, sorts)],
        "Verdicts by requirement": list(_requirements(found["requirements"])),
        "The commonest violations": list(_violations(sorts)),
        "Why checks were inconclusive": list(_reasons(found["inconclusive"])),
        "Warnings": list(map(_warning, found["warnings"][:MAX_ROWS])),
        f"Calls that match no operation: {found['unmatched_calls']:,}": [
            f"{each['count']:>9,}  {each['call']}" for each in found["unmatched"][:MAX_ROWS]
        ],
    }
    blocks = (filter(None, [title, *lines]) for title, lines in sections.items() if lines)
    return "\n\n".join("\n".join(printable(line).rstrip() for line in block) for block in blocks)


def _headline(found: dict[str, Any], sorts: list[Sort]) -> str:
    provider, client = (sum(s.count for s in sorts if s.first["blame"] == blame) for blame in ("provider", "client"))
    if sorts:
        verdict = f"FAIL: {provider:,} by the provider and {client:,} by clients"
    else:
        verdict = "PASS: no violation" if found["checks"]["pass"] else "NOTHING CHECKED: no check could reach a verdict"
    checks = ", ".join(f"{count:,} {name}" for name, count in found["checks"].items())
    return f"{verdict}, in {found['calls']:,} calls. Checks: {checks}."


def _requirements(rows: list[Line]) -> Iterator[str]:
    has_several = len({row["contract"] for row in rows}) > 1
    used = list(filter(_was_exercised, rows))
    if used:
        yield "".join(f"{title:>9}" for title in _COLUMNS.values())
    for row in sorted(used, key=lambda row: -row["violation"]):
        name = f"{row['contract']} {row['id']}" if has_several else row["id"]
        text = row["text"] if row["text"] != row["id"] else ""
        yield "".join(f"{row[column]:>9,}" for column in _COLUMNS) + f"  {name}  {text}"
    if unused := [row["id"] for row in rows if not _was_exercised(row)]:
        more = f" and {len(unused) - MAX_ROWS:,} more" if len(unused) > MAX_ROWS else ""
        yield f"  Never exercised: {', '.join(unused[:MAX_ROWS])}{more}"


def _was_exercised(row: Line) -> bool:
    return any(row[column] for column in _COLUMNS)


def _violations(sorts: list[Sort]) -> Iterator[str]:
    for sort in sorts[:MAX_SORTS]:
        line = sort.first
        yield f"  {sort.count:,} x {line['kind']} of {line['operation']}, blame: {line['blame']}"
        rows = [("first", f"{readable.call_of(line)}  at {line['timestamp']}"), *readable.rows_of(line)]
        yield from (f"      {label:13}{text}" for label, text in rows)
    if len(sorts) > MAX_SORTS:
        yield f"  {len(sorts) - MAX_SORTS} more sorts are in --format json."


def _reasons(rows: list[Line]) -> Iterator[str]:
    counts: Counter[str] = Counter()
    for row in rows:
        counts[row["reason"]] += row["count"]
    for reason, count in counts.most_common():
        yield f"{count:>9,}  {reason}  {CURES[Reason(reason)]}"


def _warning(line: Line) -> str:
    return f"  {line['event']}  " + ", ".join(f"{name}: {value}" for name, value in line.items() if name != "event")
