"""`convert`: a contract in another format."""

import click

from monitor.cli.loading import load_and_warn
from monitor.model.diagnostics import printable


@click.command()
@click.argument("file")
@click.option("--to", "target", type=click.Choice(["yaml", "wadl"], case_sensitive=False), required=True)
def convert(file: str, target: str) -> None:
    """Write a contract in another format.

    The result goes to standard output, and what the format cannot carry to standard error.
    """
    from monitor.formats.native.writer import write_native
    from monitor.formats.wadl.writer import write_wadl

    conversion = {"yaml": write_native, "wadl": write_wadl}[target](load_and_warn(file))
    click.echo(conversion.text.encode(), nl=False)
    if conversion.losses:
        click.echo(f"warning: {target.upper()} cannot carry", err=True)
        for loss in conversion.losses:
            click.echo(f"  - {printable(loss)}", err=True)
