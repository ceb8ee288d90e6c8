"""Print calls and verdicts for a person to follow."""

import json

from rich.console import Console
from rich.text import Text

from monitor.engine.reports import Report, Violation
from monitor.model.checks import Blame
from monitor.model.diagnostics import printable


class Narrator:
    """Writes the demo's output. It also serves as the monitor's log."""

    def __init__(self, requirements: dict[str, str]) -> None:
        self.requirements = requirements
        self._console = Console(highlight=False, soft_wrap=True)

    def say(self, text: str = "", style: str = "") -> None:
        self._console.print(Text(printable(text), style))

    def heading(self, text: str) -> None:
        self.say()
        self.say(text, "bold")

    def call(self, line: str, outcome: str) -> None:
        self._console.print(Text.assemble("  ", printable(line), (f"  -> {outcome}", "cyan")))

    def report(self, report: Report) -> None:
        for violation in report.violations:
            self._violation(violation)
        for unknown in report.unknowns:
            self.say(f"      inconclusive  {report.operation}: {unknown.detail}", "yellow")
        if report.verdicts and not report.violations and not report.unknowns:
            names = ", ".join(dict.fromkeys(name for name, _ in report.verdicts))
            kinds = ", ".join(dict.fromkeys(kind for _, kind in report.verdicts))
            self.say(f"      pass  {names} {report.operation}: {kinds}", "green")

    def _violation(self, violation: Violation) -> None:
        style = "bold red" if violation.blame is Blame.PROVIDER else "bold yellow"
        self.say(f"      violation  {violation.kind}, {violation.action}, blame: {violation.blame}", style)
        rows = [("requirement", f"{name} {self.requirements.get(name, '')}") for name in violation.requirements]
        rows += [
            ("what", violation.summary),
            ("state", ", ".join(violation.state) or "none"),
            ("failed", violation.clause),
            ("values", ", ".join(f"{name} = {json.dumps(value)}" for name, value in violation.values.items())),
        ]
        timeline = violation.context.get("timeline")
        if isinstance(timeline, list):
            rows += [("" if number else "timeline", str(line)) for number, line in enumerate(timeline)]
        for label, text in rows:
            self._console.print(Text.assemble((f"        {label:13}", "dim"), printable(text)))

    # The monitor's own log. Reports are told above, and the rest is noise here unless something is wrong.

    def info(self, event: str, **fields: object) -> None:
        pass

    warning = info

    def error(self, event: str, **fields: object) -> None:
        self.say(f"{event}: {fields}", "red")
