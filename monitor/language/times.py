"""Durations, timestamps, and time that is known only within bounds."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from email.utils import parsedate_to_datetime

from monitor.language.errors import TextError

_SECONDS = {
    "d": Decimal(86400),
    "h": Decimal(3600),
    "m": Decimal(60),
    "s": Decimal(1),
    "ms": Decimal("0.001"),
}
_PART = re.compile(r"([0-9]+(?:\.[0-9]+)?)(ms|[dhms])")
MAX_DURATION = 1000 * 365 * 86400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ZONE_NAME = re.compile(r" (UTC|GMT)$")
_EPOCH_NUMBER = re.compile(r"[0-9]{1,19}(\.[0-9]{1,9})?")
# As seconds, 10**11 is the year 5138; as milliseconds, 1973. So the size of a number tells its unit.
_UNITS_PER_SECOND = {10**17: 10**9, 10**14: 10**6, 10**11: 1000}


def parse_duration(text: str) -> timedelta:
    if not text or len(text) > 60 or _PART.sub("", text):
        raise TextError(f"`{text}` is not a duration", hint="give a unit, as in 300ms, 90s, 24h5m or 180d")
    seconds = sum(Decimal(number) * _SECONDS[unit] for number, unit in _PART.findall(text))
    if seconds > MAX_DURATION:
        raise TextError(f"`{text}` is too long", hint="a duration is at most 1000 years")
    return timedelta(microseconds=int(seconds * 1_000_000))


def format_duration(duration: timedelta) -> str:
    rest = abs(duration) // timedelta(microseconds=1)
    text = ""
    for unit in "dhms" if abs(duration) >= timedelta(days=2) else "hms":
        count, rest = divmod(rest, int(_SECONDS[unit]) * 1_000_000)
        text += f"{count}{unit}" if count else ""
    if rest:
        text += f"{Decimal(rest) / 1000:f}ms"
    return ("-" if duration < timedelta() else "") + (text or "0s")


def parse_time(value: object) -> datetime:
    """Read RFC 3339, an HTTP date, or the time since the epoch. A time without a zone is UTC."""
    if isinstance(value, str) and _EPOCH_NUMBER.fullmatch(value):
        value = Decimal(value)
    if isinstance(value, int | Decimal) and not isinstance(value, bool):
        if not -(10**15) < value < 10**19:
            raise ValueError("not a time")
        per_second = next((units for least, units in _UNITS_PER_SECOND.items() if value >= least), 1)
        return _EPOCH + timedelta(microseconds=int(value * 10**6 // per_second))
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(_ZONE_NAME.sub("", value.strip().upper()))
        except ValueError:
            value = parsedate_to_datetime(str(value))
    if not isinstance(value, datetime):
        raise ValueError("not a time")
    return value if value.tzinfo else value.replace(tzinfo=UTC)


def resolution(written: object, moment: datetime) -> float:
    """How many seconds the writer of a timestamp may have cut off."""
    if moment.microsecond:
        return 0.001
    return 86400.0 if isinstance(written, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", written) else 1.0


@dataclass(frozen=True, slots=True)
class Elapsed:
    """A length of time, in seconds, that lies somewhere between two bounds."""

    least: float
    most: float = math.inf

    def __str__(self) -> str:
        least = format_duration(timedelta(seconds=round(max(self.least, 0), 1)))
        if self.most == math.inf:
            return f"at least {least}"
        return f"{least} to {format_duration(timedelta(seconds=round(max(self.most, 0), 1)))}"
