"""`check`: find a contract's errors of design."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from monitor.cli.reports import REPORTS
from monitor.cli.values import TIMEOUT, max_contract_size
from monitor.model.diagnostics import ContractError, Diagnostic, Severity, printable

if TYPE_CHECKING:
    from monitor.model.contract import Contract


@click.command()
@click.argument("contracts", metavar="CONTRACT...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--strict", is_flag=True, help="Exit with 1 for warnings too.")
@click.option("--format", "report", type=click.Choice(list(REPORTS)), default="text", show_default=True)
@click.option(
    "--depth", type=click.IntRange(1, 50), default=8, show_default=True, help="Calls to try on a machine with memory."
)
@click.option("--timeout", type=TIMEOUT, default="60s", show_default=True, help="For each file; the rest is undecided.")
@max_contract_size
def check(
    contracts: tuple[Path, ...], strict: bool, report: str, depth: int, timeout: float, max_contract_size: int
) -> None:
    """Prove a contract sound, or show where it is not."""
    from monitor.formats import load_design

    found: list[Diagnostic] = []
    unusable = False
    for path in contracts:
        try:
            contract = load_design(path, max_contract_size)
            found += _check_contract(contract, depth, timeout)
            if contract.coverage and report == "text":
                click.echo(printable(f"{contract.openapi}: {contract.coverage}\n"))
        except ContractError as error:
            found += error.diagnostics
            unusable = True
    found = list(dict.fromkeys(found))
    click.echo(REPORTS[report](found).encode(errors="backslashreplace"))
    if unusable:
        sys.exit(2)
    failing = (Severity.ERROR, Severity.WARNING) if strict else (Severity.ERROR,)
    has_failed = any(each.severity in failing for each in found)
    sys.exit(1 if has_failed else 0)


def _check_contract(contract: "Contract", depth: int, timeout: float) -> list[Diagnostic]:
    from monitor.analysis import check_contract

    end = time.monotonic() + timeout
    return check_contract(contract, depth, lambda: end - time.monotonic())
