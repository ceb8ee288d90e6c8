"""Diagnostics for people, programs, code scanning and GitHub's annotations."""

import json
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from urllib.parse import quote

from monitor import __version__
from monitor.model.diagnostics import Diagnostic, Severity


def _whole_message(each: Diagnostic) -> str:
    return "\n".join([each.message, *each.trace, *([f"hint: {each.hint}"] if each.hint else [])])


def as_text(found: list[Diagnostic]) -> str:
    counts = Counter(each.severity for each in found)
    totals = [f"{counts[kind]} {kind}{'s' * (counts[kind] != 1)}" for kind in (Severity.ERROR, Severity.WARNING)]
    undecided = sum(each.code == "undecided" for each in found)
    return "\n\n".join([*map(str, found), ", ".join(totals) + f" ({undecided} undecided)" * bool(undecided)])


def as_json(found: list[Diagnostic]) -> str:
    findings = [
        {"severity": each.severity, "code": each.code, "message": each.message, "hint": each.hint, "trace": each.trace}
        | {"file": each.place.file, "line": each.place.line, "column": each.place.column}
        for each in found
    ]
    return json.dumps({"findings": findings}, indent=2)


def as_sarif(found: list[Diagnostic]) -> str:
    results = []
    for each in found:
        path, region = Path(each.place.file), {"startLine": each.place.line, "startColumn": each.place.column}
        uri = path.as_uri() if path.is_absolute() else quote(path.as_posix(), errors="surrogateescape")
        location = {"physicalLocation": {"artifactLocation": {"uri": uri}, "region": region}}
        message = {"text": _whole_message(each)}
        results.append({"ruleId": each.code, "level": each.severity, "message": message, "locations": [location]})
    rules = [{"id": code} for code in dict.fromkeys(each.code for each in found)]
    driver = {"name": "contract-monitor", "version": __version__, "rules": rules}
    run = {"tool": {"driver": driver}, "columnKind": "unicodeCodePoints", "results": results}
    return json.dumps({"version": "2.1.0", "runs": [run]}, indent=2)


def as_github(found: list[Diagnostic]) -> str:
    def escaped(text: str, special: str = "") -> str:
        return "".join(f"%{ord(char):02X}" if char in f"%\r\n{special}" else char for char in text)

    return "\n".join(
        f"::{'notice' if each.severity is Severity.NOTE else each.severity} file={escaped(each.place.file, ':,')},"
        f"line={each.place.line},col={each.place.column},title={each.code}::{escaped(_whole_message(each))}"
        for each in found
    )


REPORTS: dict[str, Callable[[list[Diagnostic]], str]] = {
    "text": as_text,
    "json": as_json,
    "sarif": as_sarif,
    "github": as_github,
}
