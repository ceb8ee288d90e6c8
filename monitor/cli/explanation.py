"""An outline laid out for a terminal. Contract text is always `Text`, so rich never reads it as markup."""

from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from monitor.model.diagnostics import printable
from monitor.model.outline import MachineOutline, OperationOutline, Outline, TransitionOutline


def print_explanation(outline: Outline) -> None:
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = 160
    with console.capture() as captured:
        _print_settings(console, outline)
        for operation in outline.operations:
            _print_operation(console, operation, outline)
        for machine in outline.machines:
            _print_machine(console, machine)
    print("\n".join(line.rstrip() for line in captured.get().rstrip().splitlines()))


def _print_section(console: Console, title: Text, rows: Iterable[tuple[str, list[str]]]) -> None:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="cyan", min_width=8, no_wrap=True)
    table.add_column(overflow="fold")
    for label, lines in rows:
        for index, line in enumerate(lines):
            table.add_row(Text("" if index else printable(label)), Text(printable(line)))
    console.print(title, Padding(table, (0, 0, 1, 2), expand=False))


def _print_settings(console: Console, outline: Outline) -> None:
    rows = [
        ("paths", ["exact"] if outline.paths == "exact" else []),
        ("openapi", [str(outline.coverage)] if outline.coverage else []),
        ("schemas", outline.schemas),
        ("scope", outline.scope),
        ("refusal", [f"{part}: {value}" for part, value in (outline.refusal or {}).items() if value]),
    ]
    if any(lines for _, lines in rows):
        _print_section(console, Text("every call", "bold"), rows)


def _print_operation(console: Console, operation: OperationOutline, outline: Outline) -> None:
    rows = [
        ("when", [operation.when] if operation.when else []),
        ("covers", [f"{name}  {outline.requirements.get(name, '')}" for name in operation.requirements]),
        ("caller", _alternatives(operation.actors)),
        ("schema", operation.schemas),
        ("requires", operation.preconditions),
        ("unknown", _what_is_unknown(operation)),
        ("calls", operation.calls),
        ("status", _alternatives(_statuses(operation))),
        ("succeeds", operation.succeeds),
        ("refusals", _alternatives([str(status) for status in operation.may_refuse])),
        ("ensures", operation.postconditions),
        ("repeats", [f"by {operation.idempotency_key}"] if operation.idempotency_key else []),
        ("touches", [", ".join(operation.touches)] if operation.touches else []),
        ("within", [operation.within] if operation.within else []),
        ("latency", [operation.latency] if operation.latency else []),
        ("probes", _probes(operation)),
    ]
    _print_section(console, _operation_title(operation), rows)


def _operation_title(operation: OperationOutline) -> Text:
    route = f"{operation.method} {operation.path}"
    name = "" if operation.name == route else f"  {printable(operation.name)}"
    mode = f"  mode: {operation.mode}" if operation.mode else ""
    return Text.assemble((route, "bold"), (name, "green"), (mode, "yellow"))


def _alternatives(names: Sequence[str]) -> list[str]:
    """One line, or none."""
    return [" or ".join(names)] if names else []


def _what_is_unknown(operation: OperationOutline) -> list[str]:
    lines = ["whether the service may also refuse it, or go elsewhere"] if operation.is_tentative else []
    if operation.illegal_in is not None:
        but = f", but for {', '.join(operation.illegal_in)}, where it is illegal" if operation.illegal_in else ""
        lines.append(f"what it does in any other state{but}")
    return lines


def _statuses(operation: OperationOutline) -> list[str]:
    statuses = [str(status) for status in operation.statuses]
    if statuses and operation.or_any_success:
        return ["2xx", *statuses]
    return statuses


def _probes(operation: OperationOutline) -> list[str]:
    plans = {"before": operation.probes.before, "after": operation.probes.after}
    lines = [f"{len(names)} {when}: {', '.join(names)}" for when, names in plans.items() if names]
    least, most = operation.probes.least, operation.probes.most
    total = f"{least} in all" if least == most else f"at least {least} in all, and at most {most}"
    return [*lines, total] if lines else ["none"]


def _print_machine(console: Console, machine: MachineOutline) -> None:
    def depth(state: str) -> int:
        return 1 + depth(machine.parents[state]) if state in machine.parents else 0

    variables = ", ".join(f"{{{name}}}" for name in machine.key)
    key = f"  one for each {variables}" if variables else ""
    rows = [("  " * depth(state) + state, [machine.invariants[state]]) for state in machine.states]
    rows.append(("always", machine.always))
    rows.append(("by itself", [_transition(t) for t in machine.transitions if not t.trigger]))
    rows.append(("deadlines", [_transition(t) for t in machine.transitions if t.trigger and t.deadline]))
    _print_section(console, Text.assemble((f"machine {printable(machine.name)}", "bold"), key), rows)


def _transition(transition: TransitionOutline) -> str:
    line = f"{transition.name}: {_states(transition.sources)} -> {_states(transition.targets)}"
    if transition.after:
        line += f", not before {transition.after}"
    if transition.deadline:
        line += f", at the latest after {transition.deadline}"
    if transition.requirements:
        line += f" (covers {', '.join(transition.requirements)})"
    return line


def _states(alternatives: Iterable[Iterable[str]]) -> str:
    return " or ".join(" and ".join(group) for group in alternatives)
