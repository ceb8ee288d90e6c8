"""A violation's log line as a block for people, which `run` prints on a terminal, and `demo` everywhere."""

import json
from collections.abc import Mapping
from typing import Any

Row = tuple[str, str]


def headline(line: Mapping[str, Any]) -> str:
    return f"violation  {line['kind']}, {line['action']}, blame: {line['blame']}"


def call_of(line: Mapping[str, Any]) -> str:
    """A deadline has none, so its contract and transition stand in."""
    if "method" not in line:
        return f"{line['contract']}: {line['operation']}"
    return f"{line['method']} {line['path']}" + (f"  -> {line['status']}" if line["status"] else "")


def rows_of(line: Mapping[str, Any]) -> list[Row]:
    rows = [("requirement", f"{name} {line['texts'].get(name, '')}".rstrip()) for name in line["requirements"]]
    rows += [
        ("what", line["summary"]),
        ("instance", _pairs(line["instance"])),
        ("state", ", ".join(line["state"])),
        ("failed", line["clause"]),
        ("values", _pairs(line["values"])),
        *_listed("timeline", line.get("timeline", [])),
        *_listed("accept", [json.dumps(entry, ensure_ascii=False) for entry in line.get("accept", [])]),
        ("hint", line.get("hint", "")),
        ("trace", line.get("trace_id", "")),
    ]
    return [(label, text) for label, text in rows if text]


def _pairs(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in values.items())


def _listed(label: str, texts: list[str]) -> list[Row]:
    return [("" if number else label, text) for number, text in enumerate(texts)]
