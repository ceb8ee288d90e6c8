"""`test`: drive a service through its contract, or through a scenario."""

import random
import re
import sys
from collections.abc import Iterable
from dataclasses import replace
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from monitor.cli.loading import load_and_warn
from monitor.cli.values import ADDRESS, FILE, TIMEOUT, UPSTREAM, ParamType, Parsed, max_contract_size
from monitor.language.errors import suggest
from monitor.model.contract import Contract
from monitor.model.diagnostics import printable

if TYPE_CHECKING:
    from monitor.sidecar.options import Address, Options, TlsOptions
    from monitor.testing.results import Suite
    from monitor.testing.settings import Settings
    from monitor.upstream.address import Upstream


def _credential(text: str) -> tuple[str, str, str]:
    if match := re.fullmatch(r"([^=]+)=([\w-]+): *([ -~]+)", text, re.ASCII):
        return match[1], match[2], match[3]
    raise ValueError("write it as ACTOR=HEADER:VALUE")


def _header(text: str) -> tuple[str, str]:
    if match := re.fullmatch(r"([\w-]+): *([ -~]+)", text, re.ASCII):
        return match[1], match[2]
    raise ValueError("write it as HEADER:VALUE")


def _fixture(text: str) -> tuple[str, str]:
    if match := re.fullmatch(r"([A-Za-z_][\w.-]*)=(.+)", text, re.ASCII):
        return match[1], match[2]
    raise ValueError("write it as NAME=VALUE")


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
    "--header", "headers", type=Parsed("header:value", _header), multiple=True, help="Send it with every call."
)
@click.option(
    "--set",
    "fixtures",
    type=Parsed("name=value", _fixture),
    multiple=True,
    help="A variable that names what is already there, such as a tenant.",
)
@click.option(
    "--allow-write",
    "allowed_writes",
    multiple=True,
    metavar="RULE",
    help="Send this call even though it may change what the test did not create.",
)
@click.option("--clean-up", "cleans_up", is_flag=True, help="Remove what the test created, where the contract can.")
@click.option("--max-time", type=TIMEOUT, default="10m", show_default=True, help="Stop then, and report.")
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
    junit: Path | None,
    strict: bool,
    allow_remote: bool,
    upstream_ca: str | None,
    scenario: Path | None,
    real: tuple[tuple[str, "Upstream"], ...],
    listen: tuple[tuple[str, "Address"], ...],
    max_contract_size: int,
    **flags: Any,
) -> None:
    """Test a service against its contract. This writes to the service."""
    from monitor.sidecar.options import StartupError, TlsOptions
    from monitor.testing.client import options_for

    tls = TlsOptions(upstream_ca=upstream_ca)
    has_contract_flags = bool(contract or upstream)
    has_scenario_flags = bool(scenario or real or listen)
    try:
        if scenario and not has_contract_flags:
            suite = _play_scenario(scenario, dict(real), dict(listen), tls, flags["max_wait"], allow_remote)
        elif contract and upstream and not has_scenario_flags:
            settings = _settings(load_and_warn(contract, max_contract_size), **flags)
            _announce([upstream], allow_remote)
            options = replace(options_for([contract], upstream, tls), max_contract_size=max_contract_size)
            suite = _test_contract(options, settings, strict)
        else:
            raise click.UsageError("give a contract with --upstream, or else --scenario with --real and --listen")
    except StartupError as error:
        raise click.ClickException(str(error)) from None
    _report(suite, junit)
    sys.exit(suite.exit_code)


def _play_scenario(
    path: Path,
    real: dict[str, "Upstream"],
    listen: dict[str, "Address"],
    tls: "TlsOptions",
    max_wait: float,
    allow_remote: bool,
) -> "Suite":
    from monitor.sidecar.process import run_loop
    from monitor.testing.results import Suite
    from monitor.testing.scenarios.play import play
    from monitor.testing.scenarios.script import read_script

    script = read_script(path)
    _announce(real.values(), allow_remote)
    return Suite(script.name, run_loop(play(script, real, listen, tls, max_wait)))


def _settings(
    contract: Contract,
    credentials: tuple[tuple[str, str, str], ...],
    headers: tuple[tuple[str, str], ...],
    fixtures: tuple[tuple[str, str], ...],
    seed: int | None,
    **others: Any,
) -> "Settings":
    from monitor.testing.settings import Settings

    rules = [rule.name for rule in contract.rules()]
    for name in set(others["allowed_writes"]).difference(rules):
        raise click.BadParameter(f"no rule is named `{name}`; {suggest(name, rules)}", param_hint="--allow-write")
    by_actor: dict[str, dict[str, str]] = {}
    for actor, header, value in credentials:
        by_actor.setdefault(actor, {})[header] = value
    seed = random.randrange(10**6) if seed is None else seed
    return Settings(seed, by_actor, dict(headers), dict(fixtures), **others)


def _test_contract(options: "Options", settings: "Settings", strict: bool) -> "Suite":
    from monitor.sidecar.process import run_loop
    from monitor.testing.coverage import suite_of
    from monitor.testing.run import run_tests

    exception = ", but for --allow-write" if settings.allowed_writes else ""
    _say(f"It writes only to what it creates{exception}. To repeat this run, add --seed {settings.seed}")
    return suite_of(run_loop(run_tests(options, settings, _say)), strict)


def _say(text: str) -> None:
    """Standard output is kept for the report."""
    click.echo(printable(text), err=True)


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


def _report(suite: "Suite", path: Path | None) -> None:
    from monitor.testing.results import junit, summary

    click.echo("\n".join(summary(suite)))
    try:
        if path:
            path.write_bytes(junit(suite))
    except OSError as error:
        raise click.ClickException(f"cannot write {path}: {error.strerror}") from None
