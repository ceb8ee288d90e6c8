"""`convert`: a contract in another format."""

from collections.abc import Collection
from pathlib import Path

import click

from monitor.cli.values import max_contract_size
from monitor.model.diagnostics import printable

FORMATS = ["yaml", "wadl", "mermaid", "plantuml"]


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--to", "target", type=click.Choice(FORMATS, case_sensitive=False), required=True)
@max_contract_size
def convert(file: Path, target: str, max_contract_size: int) -> None:
    """Write a contract, or a drawing's skeleton, in another format.

    The result goes to standard output. What the format cannot carry, and what is left to fill in, go to standard error.
    """
    from monitor.formats.converting import convert_file

    conversion = convert_file(file, target, max_contract_size)
    click.echo(conversion.text.encode(errors="backslashreplace"), nl=False)
    for warning in conversion.warnings:
        click.echo(f"{warning}\n", err=True)
    _print_list(f"warning: {target.upper()} cannot carry", conversion.losses)
    gaps = [f"{gap.place}: {gap.what}" for gap in conversion.gaps]
    _print_list("This is a skeleton. Left to fill in, where it says TODO:", gaps)


def _print_list(title: str, lines: Collection[str]) -> None:
    if lines:
        click.echo("\n".join([title, *(f"  - {printable(line)}" for line in lines)]), err=True)
