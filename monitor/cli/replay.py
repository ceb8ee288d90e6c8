"""`replay`: try contracts on traffic that has been recorded."""

import json
from itertools import chain
from pathlib import Path

import click

from monitor.cli.values import NAMES, TRAFFIC, host, max_contract_size


@click.command()
@click.argument("contracts", nargs=-1, required=True, metavar="CONTRACT...")
@click.option(
    "--traffic",
    type=TRAFFIC,
    required=True,
    multiple=True,
    help="A recording from --record, or a HAR file. Either may be gzipped.",
)
@host
@click.option("--format", "style", type=click.Choice(["text", "json"]), default="text", show_default=True)
@click.option("--mask", type=NAMES, multiple=True, help="Further field names whose values are secret.")
@max_contract_size
def replay(
    contracts: tuple[str, ...],
    traffic: tuple[Path, ...],
    hosts: tuple[str, ...],
    style: str,
    mask: tuple[tuple[str, ...], ...],
    max_contract_size: int,
) -> int:
    """Judge recorded traffic. It sends nothing, and exits with 1 for a violation."""
    from monitor.engine.evidence.masking import Masker
    from monitor.formats import load_contracts
    from monitor.recording.files import TrafficError
    from monitor.recording.reading import Traffic
    from monitor.replay import player, summary
    from monitor.sidecar.recording import short
    from monitor.sidecar.reloading import fingerprint

    loaded = load_contracts(contracts, max_contract_size)
    entries = Traffic(traffic, hosts, lambda text: click.echo(f"warning: {text}", err=True))
    masker = Masker(tuple(chain.from_iterable(mask)))
    try:
        results = player.replay(loaded, short(fingerprint(list(contracts))), entries, masker)
    except TrafficError as error:
        raise click.ClickException(str(error)) from None
    click.echo(json.dumps(results.as_json(), indent=2) if style == "json" else summary.as_text(results))
    return int(bool(results.violations))
