"""`test`: drive a service through its contract, or through a scenario."""

import random
import re
import sys
from collections.abc import Iterable
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING

import click

from monitor.cli.loading import load_and_warn
from monitor.cli.values import ADDRESS, FILE, TIMEOUT, UPSTREAM, Parsed
from monitor.model.diagnostics import printable

if TYPE_CHECKING:
    from monitor.sidecar.options import Address
    from monitor.testing.outcome import Result
    from monitor.upstream.address import Upstream


def _credential(text: str) -> tuple[str, str, str]:
    if match := re.fullmatch(r"([^=]+)=([\w-]+): *([ -~]+)", text, re.ASCII):
        return match[1], match[2], match[3]
    raise ValueError("write it as ACTOR=HEADER:VALUE")


def _for_role(kind: click.ParamType) -> Parsed:  # type: ignore[type-arg]
    def parse(text: str) -> tuple[str, object]:
        if "=" not in text:
            raise ValueError(f"write it as ROLE={kind.name.upper()}")
        return text.partition("=")[0], kind.convert(text.partition("=")[2], None, None)

    return Parsed(f"role={kind.name}", parse)


@click.command()
@click.argument("contract", required=False)
@click.option("--upstream", type=UPSTREAM, help="The service to test.")
@click.option(
    "--credential",
    "credentials",
    type=Parsed("actor=header:value", _credential),
    multiple=True,
    help="How to call as an actor.",
)
@click.option(
    "--partner", "stubs", type=(str, ADDRESS), multiple=True, metavar="NAME LISTEN", help="Stub a partner there."
)
@click.option("--seed", type=int, help="Repeat the choices of an earlier run.")
@click.option("--max-wait", type=TIMEOUT, default="5s", show_default=True, help="For a timer, or for a role to call.")
@click.option("--junit", type=click.Path(dir_okay=False, path_type=Path), help="Also write the results here.")
@click.option("--strict", is_flag=True, help="Also fail if a legal call gets a 400, 403, 422 or the like.")
@click.option("--allow-remote", is_flag=True, help="Confirm that it may write to a host other than this one.")
@click.option("--upstream-ca", type=FILE, help="Certificates to trust for an https service.")
@click.option("--scenario", type=click.Path(path_type=Path), help="Play this scenario, in place of a contract.")
@click.option("--real", type=_for_role(UPSTREAM), multiple=True, help="A role that a real service plays.")
@click.option("--listen", type=_for_role(ADDRESS), multiple=True, help="Where the real services reach a role.")
def test(
    contract: str | None,
    upstream: "Upstream | None",
    credentials: tuple[tuple[str, str, str], ...],
    stubs: tuple[tuple[str, "Address"], ...],
    seed: int | None,
    max_wait: float,
    junit: Path | None,
    strict: bool,
    allow_remote: bool,
    upstream_ca: str | None,
    scenario: Path | None,
    real: tuple[tuple[str, "Upstream"], ...],
    listen: tuple[tuple[str, "Address"], ...],
) -> None:
    """Test a service against its contract. This writes to the service."""
    from monitor.sidecar.options import StartupError, TlsOptions
    from monitor.sidecar.process import run_loop
    from monitor.testing.client import options_for

    tls, tested = TlsOptions(upstream_ca=upstream_ca), True
    try:
        if scenario and not (contract or upstream):
            from monitor.testing.scenarios.play import play
            from monitor.testing.scenarios.script import read_script

            script = read_script(scenario)
            _announce(dict(real).values(), allow_remote)
            name, results = script.name, run_loop(play(script, dict(real), dict(listen), tls, max_wait))
        elif contract and upstream and not (scenario or real or listen):
            from monitor.testing.run import run_tests

            name, seed = load_and_warn(contract).name, random.randrange(10**6) if seed is None else seed
            _announce([upstream], allow_remote)
            _say(f"It touches only what it creates, and leaves that behind. To repeat this run, add --seed {seed}")
            identities = {actor: {h: v for a, h, v in credentials if a == actor} for actor, _, _ in credentials}
            outcome = run_loop(
                run_tests(options_for([contract], upstream, tls), identities, seed, max_wait, _say, stubs=stubs)
            )
            results, tested = outcome.results(strict), outcome.tested_anything
        else:
            raise click.UsageError("give a contract with --upstream, or else --scenario with --real and --listen")
    except StartupError as error:
        raise click.ClickException(str(error)) from None
    failures = _report(name, results, junit)
    if not tested:
        raise click.ClickException("nothing could be tested, for the reasons above")
    _say(f"\n{failures} failure{'s' * (failures != 1)}")
    sys.exit(int(failures > 0))


def _say(text: str) -> None:
    click.echo("\n".join(map(printable, text.split("\n"))))


def _announce(upstreams: Iterable["Upstream"], allow_remote: bool) -> None:
    for upstream in upstreams:
        try:
            is_local = ip_address(upstream.host).is_loopback
        except ValueError:
            is_local = upstream.host == "localhost"
        if not (is_local or upstream.socket_path or allow_remote):
            raise click.ClickException(
                f"this would write to {upstream}, which is another host; confirm with --allow-remote"
            )
        _say(f"This test writes to {upstream}.")


def _report(name: str, results: list["Result"], path: Path | None) -> int:
    from monitor.testing.outcome import junit, summary

    _say("\n".join(summary(results)))
    try:
        if path:
            path.write_bytes(junit(name, results))
    except OSError as error:
        raise click.ClickException(f"cannot write {path}: {error.strerror}") from None
    return sum(bool(result.failure) for result in results)
