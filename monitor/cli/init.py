"""`init`: a first contract from an API description."""

import os
from pathlib import Path

import click

from monitor.cli.loading import load_and_warn
from monitor.cli.values import max_contract_size


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "-o", "--output", type=click.Path(dir_okay=False, path_type=Path), help="Write it here, and not to standard output."
)
@max_contract_size
def init(file: Path, output: Path | None, max_contract_size: int) -> None:
    """Draft a contract from OpenAPI or WADL."""
    from monitor.formats.drafting import draft

    contract = load_and_warn(str(file), max_contract_size)
    if not contract.interfaces:
        raise click.ClickException(f"{file} describes no API; `init` takes OpenAPI or WADL, and `convert` the rest")
    link = _link(contract.openapi, output) if contract.openapi else None
    text = draft(contract, link)
    if output is None:
        click.echo(text, nl=False)
        return
    try:
        with output.open("x", encoding="utf-8") as target:
            target.write(text)
    except OSError as error:
        raise click.ClickException(f"cannot write {output}: {error.strerror}") from None


def _link(openapi: Path, output: Path | None) -> str:
    """The path by which the draft names its OpenAPI file."""
    if output is None:
        # Where standard output ends up is not known, so only an absolute path is sure to work from there.
        return str(openapi.resolve())
    return os.path.relpath(openapi, output.absolute().parent)
