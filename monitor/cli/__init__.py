"""Read flags, wire the parts, print. Commands import what they need when they run, so that `--help` is instant."""

import gc
import os
import sys

import click

from monitor import __version__
from monitor.cli.check import check
from monitor.cli.convert import convert
from monitor.cli.demo import demo
from monitor.cli.explain import explain
from monitor.cli.init import init
from monitor.cli.learn import learn
from monitor.cli.mock import mock
from monitor.cli.replay import replay
from monitor.cli.run import run
from monitor.cli.test import test
from monitor.model.diagnostics import ContractError

UNUSABLE_INPUT = 2


@click.group(
    commands=[demo, learn, run, replay, explain, check, test, mock, init, convert],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="contract-monitor")
def cli() -> None:
    """A sidecar proxy that checks what each call to a REST service did against a contract.

    Exit codes: 0 fine, 1 findings, 2 unusable input.
    """


def main() -> None:
    gc.set_threshold(50_000, 20, 20)  # loading makes many objects and little garbage
    try:
        sys.exit(cli.main(prog_name="contract-monitor", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
    except click.ClickException as error:
        click.echo(f"error: {' '.join(error.format_message().split())}", err=True)
    except ContractError as error:
        click.echo(error, err=True)
    except click.Abort:
        sys.exit(130)
    except BrokenPipeError:
        os._exit(0)
    sys.exit(UNUSABLE_INPUT)
