"""`demo`: the monitor at work on a small hotel service."""

from typing import TYPE_CHECKING

import click

from monitor.cli.values import ADDRESS

if TYPE_CHECKING:
    from monitor.sidecar.options import Address


@click.command()
@click.option("--once", is_flag=True, help="End after the story.")
@click.option("--listen", type=ADDRESS, help="Where clients connect. [default: 127.0.0.1:8080, or any free port]")
@click.option(
    "--admin", type=ADDRESS, help="Where the status page is served. [default: 127.0.0.1:9464, or any free port]"
)
def demo(once: bool, listen: "Address | None", admin: "Address | None") -> None:
    """Watch the monitor catch a faulty hotel service."""
    from monitor.demo.stage import run_demo
    from monitor.sidecar.options import StartupError
    from monitor.sidecar.process import run_loop

    try:
        run_loop(run_demo(once, listen, admin))
    except StartupError as error:
        raise click.ClickException(str(error)) from None
