"""The built-in functions on values. Each but `default` gives null when an argument is null."""

import base64
import hashlib
import hmac
import math
import operator
import os
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import ROUND_HALF_UP, Context, Decimal, InvalidOperation
from functools import cmp_to_key

from monitor.language.patterns import compile_pattern
from monitor.language.times import format_duration
from monitor.language.unknown import Unknown
from monitor.language.values import (
    Element,
    Form,
    Mismatch,
    Prose,
    Text,
    Value,
    as_list,
    as_number,
    as_text,
    as_time,
    calculate,
    contained,
    is_number,
    ordered,
    type_name,
)

MAX_PLACES = 100
# Room for the largest number that `number` gives, with all its places.
_ROUNDING = Context(prec=1001 + MAX_PLACES, rounding=ROUND_HALF_UP)


@dataclass(frozen=True, slots=True)
class Function:
    usage: str
    arity: int
    apply: Callable[..., Value]
    is_method: bool = False
    """Whether it is written after its first argument, as in `text.contains(part)`."""
    optional: int = 0
    """How many more arguments it may have."""
    takes_null: bool = False


def count(value: Value) -> int:
    """OCL's size: nothing is 0, a list is its length, and anything else is 1."""
    if value is None:
        return 0
    return len(value) if isinstance(value, list) else 1


def _size(value: Value) -> int:
    if isinstance(value, Element):
        return 1
    if isinstance(value, str | list | dict):
        return len(value)
    raise Mismatch(f"{type_name(value)} has no size")


def _identity(value: Value) -> Hashable:
    if isinstance(value, list):
        return tuple(map(_identity, value))
    if isinstance(value, dict):
        return frozenset((key, _identity(item)) for key, item in value.items())
    return isinstance(value, bool), value


def _unique(value: Value) -> bool:
    items = as_list(value)
    return len(set(map(_identity, items))) == len(items)


def _sum(value: Value) -> Value:
    total: Value = 0
    for item in as_list(value):
        total = calculate("+", total, item)
    return total


def _number(value: Value) -> int | Decimal:
    number = as_number(Text(value) if isinstance(value, str) else value)
    if isinstance(number, Decimal) and number.adjusted() > 999:
        raise Mismatch("the number is out of range")
    return number


def _int(value: Value) -> int:
    return int(value.timestamp() if isinstance(value, datetime) else _number(value))


def _abs(value: Value) -> Value:
    if isinstance(value, timedelta):
        return abs(value)
    number = as_number(value)
    return number.copy_abs() if isinstance(number, Decimal) else abs(number)


def to_string(value: Value) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, datetime):
        return value.isoformat().replace("+00:00", "Z")
    if isinstance(value, timedelta):
        return format_duration(value)
    if isinstance(value, Decimal) and abs(value.adjusted()) < 100:
        return f"{value:f}"
    return str(value) if is_number(value) else str(as_text(value))


def _contains(holder: Value, item: Value) -> bool:
    return as_text(item) in holder if isinstance(holder, str) else contained(item, holder)


def _matches(text: Value, pattern: Value) -> bool:
    try:
        return compile_pattern(as_text(pattern)).search(as_text(text)) is not None
    except ValueError:
        raise Mismatch("the pattern or the text is not valid") from None


def _slice(whole: Value, start: Value, stop: Value) -> Value:
    """A query parameter is a list of one, since it could have been repeated."""
    part = slice(max(_int(start), 0), max(_int(stop), 0))
    is_text = isinstance(whole, str) and (isinstance(whole, Prose) or not isinstance(whole, Text))
    return as_text(whole)[part] if is_text else as_list(whole)[part]


def _split(text: Value, separator: Value) -> Value:
    if not as_text(separator):
        raise Mismatch("the separator is empty")
    return list[Value](as_text(text).split(as_text(separator)))


def _round(value: Value, places: Value = 0) -> Decimal:
    """A half goes away from zero, as on an invoice and in SQL."""
    if abs(_int(places)) > MAX_PLACES:
        raise Mismatch(f"at most {MAX_PLACES} places can be rounded to")
    try:
        return Decimal(_number(value)).quantize(Decimal(1).scaleb(-_int(places)), context=_ROUNDING)
    except InvalidOperation:
        raise Mismatch("the number is out of range") from None


def _compare(left: Value, right: Value) -> int:
    if left is None or right is None:
        raise Mismatch("cannot order null")
    is_less, is_greater = ordered(operator.lt, left, right), ordered(operator.gt, left, right)
    if isinstance(is_less, Unknown) or isinstance(is_greater, Unknown):
        raise Mismatch("the clock is not known well enough to be ordered")
    return is_greater - is_less


_IN_ORDER = cmp_to_key(_compare)


def _candidates(arguments: tuple[Value, ...]) -> list[Value]:
    """Of `min` and `max`: one list, or two values."""
    return as_list(arguments[0]) if len(arguments) == 1 else list(arguments)


def _keys(value: Value) -> Value:
    if not isinstance(value, dict):
        raise Mismatch(f"expected a map, found {type_name(value)}")
    return list[Value](value)


def _merge(first: Value, second: Value) -> Value:
    if not (isinstance(first, dict) and isinstance(second, dict)):
        raise Mismatch(f"cannot merge {type_name(first)} and {type_name(second)}")
    return {**first, **second}


def _without(holder: Value, unwanted: Value) -> Value:
    """From a list, each unwanted item goes as often as it is named."""
    to_remove = Counter(map(_identity, as_list(unwanted)))
    kept = []
    for item in as_list(holder):
        if to_remove[_identity(item)] > 0:
            to_remove[_identity(item)] -= 1
        else:
            kept.append(item)
    if isinstance(holder, dict) and type(holder) in (dict, Form):
        return {key: holder[key] for key in kept}
    return kept


def _environment(name: Value) -> str:
    if (value := os.environ.get(as_text(name))) is None:
        raise Mismatch("an environment variable is not set")
    return value


def _utf8(text: Value) -> bytes:
    return as_text(text).encode(errors="surrogatepass")


FUNCTIONS = {
    "size": Function("size(list)", 1, _size),
    "unique": Function("unique(list)", 1, _unique),
    "sum": Function("sum(list)", 1, _sum),
    "slice": Function("slice(list, from, to)", 3, _slice),
    "merge": Function("merge(map, map)", 2, _merge),
    "without": Function("without(list, items)", 2, _without),
    "sort": Function("sort(list)", 1, lambda items: sorted(as_list(items), key=_IN_ORDER)),
    "min": Function(
        "min(list) or min(a, b)", 1, lambda *args: min(_candidates(args), key=_IN_ORDER, default=None), optional=1
    ),
    "max": Function(
        "max(list) or max(a, b)", 1, lambda *args: max(_candidates(args), key=_IN_ORDER, default=None), optional=1
    ),
    "keys": Function("keys(map)", 1, _keys),
    "default": Function(
        "default(value, fallback)", 2, lambda value, fallback: fallback if value is None else value, takes_null=True
    ),
    "int": Function("int(value)", 1, _int),
    "number": Function("number(value)", 1, _number),
    "string": Function("string(value)", 1, to_string),
    "time": Function("time(value)", 1, as_time),
    "abs": Function("abs(number)", 1, _abs),
    "ceil": Function("ceil(number)", 1, lambda value: math.ceil(_number(value))),
    "floor": Function("floor(number)", 1, lambda value: math.floor(_number(value))),
    "round": Function("round(number, places)", 1, _round, optional=1),
    "sha256": Function("sha256(text)", 1, lambda text: hashlib.sha256(_utf8(text)).hexdigest()),
    "md5": Function("md5(text)", 1, lambda text: hashlib.md5(_utf8(text), usedforsecurity=False).hexdigest()),
    "hmac_sha256": Function(
        "hmac_sha256(key, text)", 2, lambda key, text: hmac.digest(_utf8(key), _utf8(text), "sha256").hex()
    ),
    "base64": Function("base64(text)", 1, lambda text: base64.b64encode(_utf8(text)).decode()),
    "lower": Function("lower(text)", 1, lambda text: as_text(text).lower()),
    "upper": Function("upper(text)", 1, lambda text: as_text(text).upper()),
    "trim": Function("trim(text)", 1, lambda text: as_text(text).strip()),
    "split": Function("split(text, separator)", 2, _split),
    "env": Function('env("NAME")', 1, _environment),
    "startsWith": Function(
        "text.startsWith(prefix)", 2, lambda a, b: as_text(a).startswith(as_text(b)), is_method=True
    ),
    "endsWith": Function("text.endsWith(suffix)", 2, lambda a, b: as_text(a).endswith(as_text(b)), is_method=True),
    "contains": Function("text.contains(part)", 2, _contains, is_method=True),
    "matches": Function("text.matches(pattern)", 2, _matches, is_method=True),
}
