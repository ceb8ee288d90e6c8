"""`explain`: what a contract comes down to."""

import json

import click

from monitor.cli.loading import load_and_warn
from monitor.cli.values import max_contract_size


@click.command()
@click.argument("contract")
@click.option("--json", "as_json", is_flag=True, help="For programs.")
@max_contract_size
def explain(contract: str, as_json: bool, max_contract_size: int) -> None:
    """Show each operation's conditions, probes and requirements."""
    from monitor.cli.explanation import print_explanation
    from monitor.model.outline import outline

    described = outline(load_and_warn(contract, max_contract_size))
    if as_json:
        click.echo(json.dumps(described.as_json(), indent=2))
    else:
        print_explanation(described)
