"""`learn`: a contract from traffic, live or recorded."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from monitor.cli.run import SECTIONS, Sectioned, flag, options_from
from monitor.cli.values import TRAFFIC, UPSTREAM

if TYPE_CHECKING:
    from monitor.learning.output import Output
    from monitor.learning.survey.description import Description

_FROM_RUN = {option.opts[0]: option for options in SECTIONS.values() for option in options}
_OUTPUT = click.Path(dir_okay=False, path_type=Path)
_SECTIONS = {
    "Options": [
        click.Option(["-o", "--output"], type=_OUTPUT, required=True, help="The contract to write."),
        click.Option(["--openapi"], type=TRAFFIC, help="Take templates, names and enums from this file, and link it."),
        click.Option(
            ["--host", "hosts"], multiple=True, metavar="HOST", help="Of TRAFFIC, read only what went to this host."
        ),
        *map(_FROM_RUN.__getitem__, ["--mask", "--unmask", "--max-contract-size"]),
    ],
    "Live traffic": [
        flag("--upstream", UPSTREAM, None, "Stand in front of this service, and learn until Ctrl-C."),
        *map(_FROM_RUN.__getitem__, ["--listen", "--admin", "--admin-token", "--record", "--record-limit"]),
        *map(_FROM_RUN.__getitem__, ["--drain-delay", "--drain-timeout", "--settle-timeout"]),
    ],
    **{title: SECTIONS[title] for title in ("Probes", "Connections", "TLS")},
}


@click.command(cls=Sectioned, sections=_SECTIONS)
@click.argument("traffic", nargs=-1, type=TRAFFIC)
def learn(traffic: tuple[Path, ...], output: Path, openapi: Path | None, **flags: Any) -> None:
    """Learn a contract from traffic.

    With --upstream it is a proxy, which probes around each write. Otherwise it reads TRAFFIC: recordings from
    --record, or HAR files.
    """
    from monitor.learning.output import Output, OutputError
    from monitor.recording.files import TrafficError
    from monitor.sidecar.options import StartupError

    if _was_typed("upstream") if traffic else not flags["upstream"]:
        raise click.UsageError("give either --upstream URL, or the files of recorded traffic")
    if traffic and _was_typed("record"):
        raise click.UsageError("--record needs --upstream")
    description = _description(openapi, flags["max_contract_size"])
    try:
        if traffic:
            _from_files(traffic, description, Output(output), flags)
        else:
            _from_live_traffic(description, Output(output), flags)
    except (OutputError, TrafficError, StartupError) as error:
        raise click.ClickException(str(error)) from None


def _was_typed(name: str) -> bool:
    """A variable that is set for `run` must not get in the way of learning from files."""
    return click.get_current_context().get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE


def _description(openapi: Path | None, max_bytes: int) -> "Description":
    from monitor.cli.loading import load_and_warn
    from monitor.learning.survey.description import Description

    contract = load_and_warn(str(openapi), max_bytes) if openapi else None
    if contract and not contract.openapi:
        raise click.ClickException(f"{openapi} is not an OpenAPI file")
    return Description(contract)


def _from_files(paths: tuple[Path, ...], description: "Description", output: "Output", flags: dict[str, Any]) -> None:
    from itertools import chain

    from monitor.engine.evidence.masking import Masker
    from monitor.learning.learner import Learner
    from monitor.learning.publishing import result_of
    from monitor.learning.words import counted
    from monitor.recording.reading import Traffic
    from monitor.recording.redaction import redacted

    learner = Learner(description)
    traffic = Traffic(paths, flags["hosts"], lambda text: click.echo(f"warning: {text}", err=True))
    for item in redacted(traffic, Masker(tuple(chain(*flags["mask"])), tuple(chain(*flags["unmask"])))):
        learner.add(item)
    result = result_of(learner, description, output.path)
    output.write(result.text)
    calls, *found = (counted(number, name.removesuffix("s")) for name, number in result.counts.items())
    click.echo(f"Wrote {output.path} from {calls}: {', '.join(found)}.")
    if not result.draft.rules:
        click.echo(
            "It has no rule yet. That takes writes on several instances, with GETs of them; its last lines say more."
        )


def _from_live_traffic(description: "Description", output: "Output", flags: dict[str, Any]) -> None:
    from monitor.learning.live import LiveLearning
    from monitor.sidecar.process import run_loop, settle_memory, stop_signal
    from monitor.telemetry.logs import LineWriter, make_log

    writer = LineWriter(sys.stdout)
    log = make_log(writer, colour=sys.stdout.isatty())

    async def serve() -> None:
        stop = stop_signal()
        async with LiveLearning(options_from({**flags, "contracts": ()}), log, description, output):
            settle_memory()
            await stop.wait()
            log.info("stopping")

    try:
        run_loop(serve())
    finally:
        writer.close()
