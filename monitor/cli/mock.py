"""`mock`: stand in for a service."""

import time
from dataclasses import replace
from typing import TYPE_CHECKING

import click

from monitor.cli.loading import load_and_warn
from monitor.cli.values import ADDRESS, UPSTREAM, max_contract_size
from monitor.language.errors import suggest
from monitor.model.diagnostics import printable

if TYPE_CHECKING:
    from monitor.sidecar.options import Address
    from monitor.upstream.address import Upstream


@click.command()
@click.argument("contract")
@click.option("--listen", type=ADDRESS, default="127.0.0.1:8000", show_default=True, help="Where clients connect.")
@click.option(
    "--time-scale", type=click.FloatRange(0, 1e6, min_open=True), default=1.0, help="How much faster its clock runs."
)
@click.option("--seed", type=int, default=0, help="For its choices among outcomes.")
@click.option(
    "--partner", "partners", type=(str, UPSTREAM), multiple=True, metavar="NAME URL", help="Make its `calls` there."
)
@max_contract_size
def mock(
    contract: str,
    listen: "Address",
    time_scale: float,
    seed: int,
    partners: tuple[tuple[str, "Upstream"], ...],
    max_contract_size: int,
) -> None:
    """Serve a stateful stand-in that keeps the contract."""
    from aiohttp import web

    from monitor.mock.server import application
    from monitor.mock.service import Mock
    from monitor.sidecar.listening import start_site
    from monitor.sidecar.process import run_loop, stop_signal

    def say(text: str) -> None:
        click.echo(printable(text), err=True)

    began = time.time()
    service = Mock(
        load_and_warn(contract, max_contract_size), lambda: began + (time.time() - began) * time_scale, seed, say
    )

    urls = {name: str(upstream) for name, upstream in partners}
    listed = {call.partner for rule in service.contract.rules() if rule.calls for call in rule.calls.calls}
    for name in urls.keys() - listed:
        raise click.BadParameter(f"no rule calls `{name}`; {suggest(name, sorted(listed))}", param_hint="--partner")

    async def serve() -> None:
        stop = stop_signal()
        runner = web.AppRunner(application(service, urls), access_log=None, shutdown_timeout=1)
        await runner.setup()
        try:
            await start_site(runner, listen)
            bound = replace(listen, port=runner.addresses[0][1])
            click.echo(f"{printable(service.contract.name)} is mocked at http://{bound}")
            await stop.wait()
        except OSError as error:
            raise click.ClickException(f"cannot listen on {listen} (--listen): {error.strerror}") from None
        finally:
            await runner.cleanup()

    run_loop(serve())
