"""`test`: drive a service through its contract, or through a scenario."""

import random
import re
import sys
from collections.abc import Iterable
from dataclasses import replace
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from monitor.cli.loading import load_and_warn
from monitor.cli.reports import counted
from monitor.cli.values import ADDRESS, FILE, TIMEOUT, UPSTREAM, ParamType, Parsed, max_contract_size
from monitor.model.diagnostics import printable

if TYPE_CHECKING:
    from monitor.sidecar.options import Address, Options, TlsOptions
    from monitor.testing.results import Result
    from monitor.upstream.address import Upstream


class _Suite(NamedTuple):
    """The results of a contract's tests, or of a scenario."""

    name: str
    results: list["Result"]
    tested_anything: bool = True


def _credential(text: str) -> tuple[str, str, str]:
    if match := re.fullmatch(r"([^=]+)=([\w-]+): *([ -~]+)", text, re.ASCII):
        return match[1], match[2], match[3]
    raise ValueError("write it as ACTOR=HEADER:VALUE")


def _for_role(kind: ParamType) -> Parsed:
    def parse(text: str) -> tuple[str, object]:
        role, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"write it as ROLE={kind.name.upper()}")
        return role, kind.convert(value, None, None)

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
@max_contract_size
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
    max_contract_size: int,
) -> None:
    """Test a service against its contract. This writes to the service."""
    from monitor.sidecar.options import StartupError, TlsOptions
    from monitor.testing.client import options_for

    tls = TlsOptions(upstream_ca=upstream_ca)
    has_contract_flags = bool(contract or upstream)
    has_scenario_flags = bool(scenario or real or listen)
    try:
        if scenario and not has_contract_flags:
            suite = _play_scenario(scenario, dict(real), dict(listen), tls, max_wait, allow_remote)
        elif contract and upstream and not has_scenario_flags:
            name = load_and_warn(contract, max_contract_size).name
            _announce([upstream], allow_remote)
            options = replace(options_for([contract], upstream, tls), max_contract_size=max_contract_size)
            suite = _test_contract(name, options, credentials, stubs, seed, max_wait, strict)
        else:
            raise click.UsageError("give a contract with --upstream, or else --scenario with --real and --listen")
    except StartupError as error:
        raise click.ClickException(str(error)) from None
    sys.exit(_conclude(suite, junit))


def _play_scenario(
    path: Path,
    real: dict[str, "Upstream"],
    listen: dict[str, "Address"],
    tls: "TlsOptions",
    max_wait: float,
    allow_remote: bool,
) -> _Suite:
    from monitor.sidecar.process import run_loop
    from monitor.testing.scenarios.play import play
    from monitor.testing.scenarios.script import read_script

    script = read_script(path)
    _announce(real.values(), allow_remote)
    return _Suite(script.name, run_loop(play(script, real, listen, tls, max_wait)))


def _test_contract(
    name: str,
    options: "Options",
    credentials: tuple[tuple[str, str, str], ...],
    stubs: tuple[tuple[str, "Address"], ...],
    seed: int | None,
    max_wait: float,
    strict: bool,
) -> _Suite:
    from monitor.sidecar.process import run_loop
    from monitor.testing.run import run_tests

    if seed is None:
        seed = random.randrange(10**6)
    _say(f"It touches only what it creates, and leaves that behind. To repeat this run, add --seed {seed}")
    headers_by_actor: dict[str, dict[str, str]] = {}
    for actor, header, value in credentials:
        headers_by_actor.setdefault(actor, {})[header] = value
    outcome = run_loop(run_tests(options, headers_by_actor, seed, max_wait, _say, stubs=stubs))
    return _Suite(name, outcome.results(strict), outcome.tested_anything)


def _conclude(suite: _Suite, junit: Path | None) -> int:
    """Print the results, and return the exit code."""
    failures = _report(suite.name, suite.results, junit)
    if not suite.tested_anything:
        raise click.ClickException("nothing could be tested, for the reasons above")
    _say(f"\n{counted(failures, 'failure')}")
    return 1 if failures else 0


def _say(text: str) -> None:
    click.echo("\n".join(map(printable, text.split("\n"))))


def _announce(upstreams: Iterable["Upstream"], allow_remote: bool) -> None:
    for upstream in upstreams:
        if not (allow_remote or _is_local(upstream)):
            message = f"this would write to {upstream}, which is another host; confirm with --allow-remote"
            raise click.ClickException(message)
        _say(f"This test writes to {upstream}.")


def _is_local(upstream: "Upstream") -> bool:
    if upstream.socket_path:
        return True
    try:
        return ip_address(upstream.host).is_loopback
    except ValueError:
        return upstream.host == "localhost"


def _report(name: str, results: list["Result"], path: Path | None) -> int:
    from monitor.testing.results import junit, summary

    _say("\n".join(summary(results)))
    try:
        if path:
            path.write_bytes(junit(name, results))
    except OSError as error:
        raise click.ClickException(f"cannot write {path}: {error.strerror}") from None
    return sum(bool(result.failure) for result in results)
