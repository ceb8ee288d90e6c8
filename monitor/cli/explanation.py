"""An outline laid out for a terminal. Contract text is always `Text`, so rich never reads it as markup."""

from collections.abc import Iterable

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


def _print_operation(console: Console, operation: OperationOutline, outline: Outline) -> None:
    route = f"{operation.method} {operation.path}"
    name = "" if operation.name == route else f"  {printable(operation.name)}"
    title = Text.assemble(
        (route, "bold"), (name, "green"), (f"  mode: {operation.mode}" if operation.mode else "", "yellow")
    )
    plans = {"before": operation.probes.before, "after": operation.probes.after}
    rows = [
        ("covers", [f"{name}  {outline.requirements.get(name, '')}" for name in operation.requirements]),
        ("caller", [" or ".join(operation.actors)] if operation.actors else []),
        ("schema", operation.schemas),
        ("requires", operation.preconditions),
        ("calls", operation.calls),
        (
            "status",
            [" or ".join(["2xx"] * operation.or_any_success + [*map(str, operation.statuses)])]
            if operation.statuses
            else [],
        ),
        ("ensures", operation.postconditions),
        ("within", [operation.within] if operation.within else []),
        ("latency", [operation.latency] if operation.latency else []),
        (
            "probes",
            [f"{len(names)} {when}: {', '.join(names)}" for when, names in plans.items() if names] or ["none"],
        ),
    ]
    _print_section(console, title, rows)


def _print_machine(console: Console, machine: MachineOutline) -> None:
    def depth(state: str) -> int:
        return 1 + depth(machine.parents[state]) if state in machine.parents else 0

    key = f"  one for each {', '.join(f'{{{name}}}' for name in machine.key)}" if machine.key else ""
    rows = [("  " * depth(state) + state, [machine.invariants[state]]) for state in machine.states]
    rows.append(("always", machine.always))
    rows.append(("by itself", [_move(t) for t in machine.transitions if not t.trigger]))
    rows.append(("deadlines", [_move(t) for t in machine.transitions if t.trigger and t.deadline]))
    _print_section(console, Text.assemble((f"machine {printable(machine.name)}", "bold"), key), rows)


def _move(move: TransitionOutline) -> str:
    source, target = (" or ".join(" and ".join(group) for group in side) for side in (move.sources, move.targets))
    details = [
        move.after and f"not before {move.after}",
        move.deadline and f"at the latest after {move.deadline}",
    ]
    covers = f" (covers {', '.join(move.requirements)})" if move.requirements else ""
    return ", ".join([f"{move.name}: {source} -> {target}", *filter(None, details)]) + covers
