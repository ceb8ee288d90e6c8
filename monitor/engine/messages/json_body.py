"""JSON to values and back. Fractions are decimals, so that 0.1 + 0.2 is 0.3."""

import json
from decimal import Decimal
from typing import NoReturn

from monitor.engine.messages.errors import MAX_DEPTH, InvalidJson, TooDeep, UnreadableBody
from monitor.language.functions import to_string
from monitor.language.unknown import Unknown
from monitor.language.values import Evaluated, Json, Value


def _without_repeats(pairs: list[tuple[str, Value]]) -> dict[str, Value]:
    members = dict(pairs)
    if len(members) != len(pairs):
        raise UnreadableBody("repeats a JSON key")
    return members


def _reject_constant(word: str) -> NoReturn:
    """Python's parser would accept NaN and Infinity."""
    raise ValueError(word)


_DECODER = json.JSONDecoder(parse_float=Decimal, parse_constant=_reject_constant, object_pairs_hook=_without_repeats)


def parse_json(text: str) -> Value:
    """Raises UnreadableBody."""
    try:
        value: Value = _DECODER.decode(text)
    except RecursionError:
        raise TooDeep from None
    except (ValueError, ArithmeticError):
        raise InvalidJson from None
    may_be_deep = text.count("[") + text.count("{") > MAX_DEPTH
    if may_be_deep and _is_too_deep(value):
        raise TooDeep
    return value


def _is_too_deep(value: Value) -> bool:
    level = [value]
    for _ in range(MAX_DEPTH):
        below: list[Value] = []
        for holder in level:
            if isinstance(holder, dict):
                below += holder.values()
            elif isinstance(holder, list):
                below += holder
        level = [item for item in below if type(item) in (dict, list)]
    return bool(level)


def json_text(value: Evaluated) -> str:
    """A time or a duration is written as text."""
    return json.dumps(value, default=_as_json)


def _as_json(value: Evaluated) -> Json:
    if isinstance(value, Decimal) and abs(value.adjusted()) < 100:  # spelling out 1e999999 would take seconds
        return int(value) if value == value.to_integral_value() else float(value)
    return None if isinstance(value, Unknown) else to_string(value)
