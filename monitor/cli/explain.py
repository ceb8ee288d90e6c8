"""`explain`: what a contract comes down to."""

import json

import click

from monitor.cli.loading import load_and_warn


@click.command()
@click.argument("contract")
@click.option("--json", "as_json", is_flag=True, help="For programs.")
def explain(contract: str, as_json: bool) -> None:
    """Show each operation's conditions, probes and requirements."""
    from monitor.cli.explanation import print_explanation
    from monitor.model.outline import outline

    described = outline(load_and_warn(contract))
    if as_json:
        click.echo(json.dumps(described.as_json(), indent=2))
    else:
        print_explanation(described)
