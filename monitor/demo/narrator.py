"""Print calls and verdicts for a person to follow."""

from dataclasses import asdict

from rich.console import Console
from rich.text import Text

from monitor.engine.reports import Report, Violation
from monitor.model.checks import Blame
from monitor.model.diagnostics import printable
from monitor.telemetry import readable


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
        line = {**asdict(violation), **violation.context, "texts": self.requirements}
        self.say(f"      {readable.headline(line)}", "bold red" if violation.blame is Blame.PROVIDER else "bold yellow")
        for label, text in readable.rows_of(line):
            self._console.print(Text.assemble((f"        {label:13}", "dim"), printable(text)))

    # The monitor's own log. Reports are told above, and the rest is noise here unless something is wrong.

    def info(self, event: str, **fields: object) -> None:
        pass

    warning = info

    def error(self, event: str, **fields: object) -> None:
        self.say(f"{event}: {fields}", "red")
