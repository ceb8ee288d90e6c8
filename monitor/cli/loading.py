"""Loading for the commands that end by themselves."""

from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from monitor.model.contract import Contract


def load_and_warn(path: str, max_bytes: int) -> "Contract":
    from monitor.formats import load_contract

    contract = load_contract(path, max_bytes)
    for warning in contract.warnings:
        click.echo(f"{warning}\n", err=True)
    return contract
