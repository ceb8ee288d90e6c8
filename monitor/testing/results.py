"""The results of a test, for people and as JUnit."""

import json
from dataclasses import dataclass, field
from enum import StrEnum
from xml.etree import ElementTree

from monitor.engine.reports import Report, Violation
from monitor.model.diagnostics import printable


class Group(StrEnum):
    """A heading in the summary, and a class name in JUnit."""

    FAILURES = "failures"
    INCONCLUSIVE = "inconclusive"
    STATES = "states"
    TRANSITIONS = "transitions"
    OPERATIONS = "operations"
    REQUIREMENTS = "requirements"
    STEPS = "steps"


@dataclass(frozen=True)
class Result:
    """One line of a test report."""

    group: Group
    name: str
    failure: list[str] = field(default_factory=list)
    skipped: str = ""
    """Why it was not covered. Empty if it was."""
    details: list[str] = field(default_factory=list)
    """More on that, such as what to add to the contract."""


@dataclass(frozen=True)
class Suite:
    """The results of a contract's tests, or of a scenario."""

    name: str
    results: list[Result]
    shortfall: str = ""
    """Why the run does not count, though nothing failed."""
    left_out: str = ""
    """The calls that it could not try."""

    @property
    def failures(self) -> list[Result]:
        return [result for result in self.results if result.failure]

    @property
    def exit_code(self) -> int:
        return 1 if self.failures else 2 if self.shortfall else 0

    @property
    def verdict(self) -> str:
        if count := len(self.failures):
            return f"FAIL  {self.name}: {count} {'failure' if count == 1 else 'failures'}"
        if why := self.shortfall or self.left_out:
            return f"INCOMPLETE  {self.name}: {why}"
        return f"PASS  {self.name}: 0 failures"


def failure(headline: str, *details: str) -> Result:
    return Result(Group.FAILURES, headline, [headline, *(f"  {detail}" for detail in details)])


def failure_of(report: Report, violation: Violation, *commands: str) -> Result:
    what = str(violation.kind)
    if violation.requirements != (report.operation,):
        what += f" of {', '.join(violation.requirements)}"
    details = [f"failed  {violation.clause}"] if violation.clause else []
    details += [f"value   {name} = {json.dumps(value)}" for name, value in violation.values.items()]
    return failure(f"{what} in {report.operation}: {violation.summary}", *details, *commands)


def summary(suite: Suite) -> list[str]:
    lines = [suite.verdict]
    by_group: dict[Group, list[Result]] = {}
    for result in suite.results:
        if result.failure:
            lines += ["", *result.failure]
        if result.group is not Group.FAILURES:
            by_group.setdefault(result.group, []).append(result)
    for group, members in by_group.items():
        lines += ["", _heading(group, members)]
        for result in (each for each in members if each.skipped):
            lines += [f"  {result.name}: {result.skipped}", *(f"    {detail}" for detail in result.details)]
    return list(map(printable, lines))


def _heading(group: Group, members: list[Result]) -> str:
    if group is Group.INCONCLUSIVE:
        return f"{group}:"
    covered = [result for result in members if not result.skipped and not result.failure]
    return f"{group}: {len(covered)} of {len(members)}"


def junit(suite: Suite) -> bytes:
    """A shortfall is an error, so that a CI system that reads only this file does not show green."""
    has_error = suite.exit_code == 2
    counts = {
        "tests": len(suite.results) + has_error,
        "failures": len(suite.failures),
        "errors": int(has_error),
        "skipped": sum(bool(result.skipped) for result in suite.results),
    }
    root = ElementTree.Element("testsuite", {"name": printable(suite.name)} | {k: str(n) for k, n in counts.items()})
    for result in suite.results:
        case = ElementTree.SubElement(root, "testcase", classname=result.group.value, name=printable(result.name))
        if result.failure:
            lines = list(map(printable, result.failure))
            ElementTree.SubElement(case, "failure", message=lines[0]).text = "\n".join(lines)
        elif result.skipped:
            skipped = ElementTree.SubElement(case, "skipped", message=printable(result.skipped))
            skipped.text = "\n".join(map(printable, result.details))
    if has_error:
        case = ElementTree.SubElement(root, "testcase", classname="run", name="complete")
        ElementTree.SubElement(case, "error", message=printable(suite.shortfall))
    written: bytes = ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
    return written
