"""`run`: the monitor itself."""

import dataclasses
import re
import signal
import sys
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar

import click

from monitor.cli.values import (
    ADDRESS,
    DURATION,
    FILE,
    MAX_SIZE_HELP,
    MODE,
    NAMES,
    NETWORKS,
    SIZE,
    TIMEOUT,
    TOKEN,
    UPSTREAM,
    URL,
)

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

    from monitor.sidecar.options import Options

T = TypeVar("T", bound="DataclassInstance")
COUNT = click.IntRange(min=1)


def flag(name: str, kind: object, default: object, text: str, **more: Any) -> click.Option:
    """Every flag is also an environment variable."""
    variable = "CONTRACT_MONITOR_" + name.removeprefix("--").replace("-", "_").upper()
    if default is not None:
        more |= {"default": default, "show_default": True}
    return click.Option([name], type=kind, help=text, envvar=variable, **more)


SECTIONS = {
    "Options": [
        flag(
            "--upstream",
            UPSTREAM,
            None,
            "The service: http://HOST:PORT, https://... or unix:PATH.",
            required=True,
        ),
        flag("--listen", ADDRESS, "127.0.0.1:8080", "Where clients connect."),
        flag("--admin", ADDRESS, "127.0.0.1:9464", "Where the status page, /metrics and health are served."),
        flag("--mode", MODE, "flag", "The mode of checks that set none.", metavar="MODE"),
        flag(
            "--max-mode",
            MODE,
            None,
            "No check goes beyond this mode: off, flag, block or strict.",
            metavar="MODE",
        ),
        flag(
            "--fail-closed",
            bool,
            None,
            "When blocking, answer 503 to a call that cannot be checked.",
            is_flag=True,
        ),
        flag("--mask", NAMES, None, "Further field names whose values are secret.", multiple=True),
        flag("--unmask", NAMES, None, "Names that look secret, and are not.", multiple=True),
        flag(
            "--partner",
            (str, ADDRESS, UPSTREAM),
            None,
            "A listener through which the service reaches a partner.",
            multiple=True,
            metavar="NAME LISTEN URL",
        ),
    ],
    "Operating": [
        flag("--admin-token", TOKEN, None, "Require this token, or password, for the status page."),
        flag("--otlp-endpoint", URL, None, "Send a span for each checked call to this OTLP/HTTP collector."),
        flag(
            "--record", click.Path(dir_okay=False), None, "Append the traffic to this file, for `replay` and `learn`."
        ),
        flag("--record-limit", SIZE, "1GB", "The size at which the recording stops."),
        flag("--max-contract-size", SIZE, "100MB", MAX_SIZE_HELP),
        flag("--drain-delay", DURATION, "0s", "How long to go on taking connections after /readyz has turned false."),
        flag("--drain-timeout", DURATION, "20s", "How long requests and checks then have to finish."),
    ],
    "Time and state": [
        flag("--store", str, None, "A SQLite file, or redis://... to share among replicas.", metavar="PATH|URL"),
        flag(
            "--max-instances",
            COUNT,
            None,
            "Instances whose clocks are kept. [default: 100000, or 5000000 with --store]",
            metavar="N",
        ),
        flag("--clock-skew", DURATION, "250ms", "How far clocks may differ."),
        flag("--queue-timeout", TIMEOUT, "5s", "How long a write waits for its lock before a 503."),
        flag("--settle-timeout", DURATION, "1s", "How long a write waits for a pending check of what it changes."),
    ],
    "Probes": [
        flag(
            "--probe-share",
            click.FloatRange(min=0),
            None,
            "In flag mode, keep probes under this share of the requests. Busy operations are sampled first.",
            metavar="SHARE",
        ),
        flag(
            "--sample",
            click.FloatRange(0, 1),
            1.0,
            "The share of calls that are probed, in flag mode.",
            metavar="SHARE",
        ),
        flag("--probe-upstream", UPSTREAM, None, "Send probes here, past a cache, a gateway or a rate limiter."),
        flag("--max-probes", COUNT, 256, "Probes in flight.", metavar="N"),
        flag("--probe-rate", click.FloatRange(min=0), 0, "Probes per second; 0 for no limit.", metavar="N"),
        flag(
            "--breaker-failures",
            click.IntRange(min=0),
            20,
            "Failures in a row that stop a resource's probes; 0 for never.",
            metavar="N",
        ),
        flag("--breaker-cooldown", TIMEOUT, "5s", "How long they then stop for."),
    ],
    "Connections": [
        flag("--rewrite-host", bool, None, "Send the upstream's Host in place of the client's.", is_flag=True),
        flag(
            "--trusted-proxies",
            NETWORKS,
            None,
            "Addresses whose X-Forwarded-* and actor headers count.",
            multiple=True,
        ),
        flag("--max-connections", COUNT, 10000, "Client connections at once.", metavar="N"),
        flag("--max-header-size", SIZE, "64KiB", "The headers of one message."),
        flag("--inspect-limit", SIZE, "1MiB", "The largest body that checks read."),
        flag("--max-buffered", SIZE, "32MiB", "All the bodies that are held at one time."),
        flag("--max-connection-age", TIMEOUT, "1m", "How long a connection to the service is used again."),
        flag("--no-reuse", bool, None, "Open a new connection to the service for every request.", is_flag=True),
        flag("--header-timeout", TIMEOUT, "30s", "For a request's headers to arrive."),
        flag("--client-timeout", TIMEOUT, "60s", "For a client to send or take more of a body."),
        flag("--keepalive-timeout", TIMEOUT, "15m", "For the next request on a connection."),
        flag("--connect-timeout", TIMEOUT, "5s", "For the service to accept a connection."),
        flag("--first-byte-timeout", TIMEOUT, "5m", "For the service to begin its reply."),
        flag(
            "--idle-timeout",
            TIMEOUT,
            "15m",
            "For the service to send or take more, and for a silent WebSocket.",
        ),
    ],
    "TLS": [
        flag("--tls-cert", FILE, None, "Serve HTTPS with this certificate chain."),
        flag("--tls-key", FILE, None, "Its key, unless that is in the same file."),
        flag("--tls-client-ca", FILE, None, "Verify client certificates against these authorities."),
        flag("--upstream-ca", FILE, None, "Verify the service against these in place of the system's."),
        flag("--upstream-cert", FILE, None, "A client certificate to show the service."),
        flag("--upstream-key", FILE, None, "Its key, unless that is in the same file."),
        flag(
            "--upstream-server-name",
            str,
            None,
            "The name in the service's certificate, if not its host.",
            metavar="NAME",
        ),
    ],
}


_RANGE_NOTE = re.compile(r";? ?(x>=\d|0<=x<=1)|\s+\[x>=\d\]")


class Sectioned(click.Command):
    """Lists its flags under headings, without click's notes on numeric ranges."""

    def __init__(self, *args: Any, sections: dict[str, list[click.Option]], **more: Any) -> None:
        super().__init__(*args, **more)
        self.params = [*(option for flags in sections.values() for option in flags), *self.params]
        self._sections = sections

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, flags in self._sections.items():
            with formatter.section(title):
                records = filter(None, (option.get_help_record(ctx) for option in flags))
                formatter.write_dl([(name, _RANGE_NOTE.sub("", text)) for name, text in records])


@click.command(cls=Sectioned, sections=SECTIONS)
@click.argument("contracts", nargs=-1, required=True, metavar="CONTRACT...", envvar="CONTRACT_MONITOR_CONTRACTS")
def run(**flags: Any) -> None:
    """Monitor a service.

    Every flag is also an environment variable: --max-mode is CONTRACT_MONITOR_MAX_MODE.
    The contracts are reloaded when they change, and on SIGHUP.
    """
    import asyncio

    from monitor.sidecar.monitor import Monitor
    from monitor.sidecar.options import StartupError
    from monitor.sidecar.process import run_loop, settle_memory, stop_signal
    from monitor.telemetry import Telemetry
    from monitor.telemetry.logs import LineWriter, make_log

    writer = LineWriter(sys.stdout)
    telemetry = Telemetry(make_log(writer, colour=sys.stdout.isatty()))
    lost = "Log lines lost because standard output was not read", lambda: writer.dropped
    telemetry.metrics.callbacks["contract_log_lines_dropped_total"] = lost

    async def serve() -> None:
        stop = stop_signal()
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        async with Monitor(options_from(flags), telemetry) as monitor:
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, monitor.reloader.ask)
            settle_memory()
            await stop.wait()
            telemetry.log.info("stopping")

    try:
        run_loop(serve())
    except StartupError as error:
        raise click.ClickException(str(error)) from None
    finally:
        writer.close()


def options_from(flags: dict[str, Any]) -> "Options":
    """Each flag fills the field of its name."""
    from monitor.model.checks import MODES, Policy
    from monitor.sidecar.options import Options, Partner, TlsOptions
    from monitor.store.interface import StoreLimits
    from monitor.upstream.rate_limit import ProbeLimits
    from monitor.wire.limits import Limits

    flags = dict(flags)
    for name in ("mask", "unmask", "trusted_proxies"):  # each can be repeated, and takes a list
        flags[name] = tuple(chain.from_iterable(flags[name]))

    flags["partners"] = tuple(Partner(*each) for each in flags.get("partner", ()))
    if len({partner.name for partner in flags["partners"]}) < len(flags["partners"]):
        raise click.UsageError("two --partner flags have one name")

    def fill(kind: type[T], **others: object) -> T:
        names = (field.name for field in dataclasses.fields(kind))
        return kind(**{name: flags[name] for name in names if name in flags}, **others)

    return fill(
        Options,
        policy=Policy(MODES[flags.get("mode", "flag")], MODES[flags.get("max_mode") or "strict"]),
        limits=fill(Limits),
        probe_limits=fill(ProbeLimits),
        store_limits=fill(StoreLimits),
        tls=fill(TlsOptions),
    )
