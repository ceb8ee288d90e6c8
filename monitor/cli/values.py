"""The kinds of value that flags take."""

import re
from collections.abc import Callable
from ipaddress import ip_network
from pathlib import Path
from typing import TYPE_CHECKING

import click

# Older versions of click cannot subscript it at run time.
if TYPE_CHECKING:
    ParamType = click.ParamType[object]
else:
    ParamType = click.ParamType

_UNIT_POWERS = {None: 0, "k": 1, "m": 2, "g": 3}


class Parsed(ParamType):
    """A value whose parser raises ValueError."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> object:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _seconds(text: str) -> float:
    from monitor.language.errors import TextError
    from monitor.language.times import parse_duration

    if re.fullmatch(r"[0-9.]+", text):
        text += "s"
    try:
        return parse_duration(text).total_seconds()
    except TextError as error:
        raise ValueError(f"{error.message}; {error.hint}") from None


def _positive_seconds(text: str) -> float:
    seconds = _seconds(text)
    if not seconds:
        raise ValueError("it must be more than zero")
    return seconds


def _size(text: str) -> int:
    match = re.fullmatch(r"([0-9]{1,12}) ?(?:([kmg])(i)?)?b?", text.lower())
    if match is None or not int(match[1]):
        raise ValueError("write a size as 65536, 64KiB or 1MiB")
    count, unit, binary = match.groups()
    base = 1024 if binary else 1000
    return int(int(count) * base ** _UNIT_POWERS[unit])


def _address(text: str) -> object:
    from monitor.sidecar.options import Address

    return Address.parse(text)


def _upstream(text: str) -> object:
    from monitor.upstream.address import Upstream

    return Upstream.parse(text)


def _url(text: str) -> str:
    if not re.fullmatch(r"https?://[^\s/]\S*", text):
        raise ValueError("it must start with http:// or https://")
    return text


def _token(text: str) -> str:
    if not text.strip():
        raise ValueError("it cannot be empty")
    return text.strip()


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.replace(",", " ").split())


DURATION = Parsed("duration", _seconds)
TIMEOUT = Parsed("duration", _positive_seconds)
SIZE = Parsed("size", _size)
ADDRESS = Parsed("address", _address)
UPSTREAM = Parsed("url", _upstream)
URL = Parsed("url", _url)
TOKEN = Parsed("token", _token)
NAMES = Parsed("names", _words)
NETWORKS = Parsed("networks", lambda text: tuple(ip_network(word, strict=False) for word in _words(text)))
MODE = click.Choice(["off", "flag", "block", "strict"], case_sensitive=False)
FILE = click.Path(exists=True, dir_okay=False)
MAX_SIZE_HELP = "The largest contract file, or file that one links to."
max_contract_size = click.option(
    "--max-contract-size",
    type=SIZE,
    default="100MB",
    show_default=True,
    envvar="CONTRACT_MONITOR_MAX_CONTRACT_SIZE",
    help=MAX_SIZE_HELP,
)
TRAFFIC = click.Path(exists=True, dir_okay=False, path_type=Path)
host = click.option(
    "--host", "hosts", multiple=True, metavar="HOST", help="Read only the requests that went to this host."
)
