"""The values of the language, and how they compare and combine.

A value is null, a boolean, a number (int or Decimal), text, a list, a map, a duration or a time.
Operations on values that do not fit raise `Mismatch`, which the evaluator turns into an unknown.
"""

import decimal
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any, TypeAlias, TypeGuard

from monitor.language.times import Elapsed, parse_time
from monitor.language.unknown import Reason, Truth, Unknown

Number: TypeAlias = int | Decimal
Scalar: TypeAlias = bool | Number | str | datetime | timedelta | Elapsed | None
# At run time a list is a `list` and a map is a `dict`, whose keys are text or numbers.
# The abstract types are covariant, so that a `list[str]` counts as a value.
Value: TypeAlias = Scalar | Sequence["Value"] | Mapping[Any, "Value"]
Evaluated: TypeAlias = Value | Unknown
"""A value, or the reason why it is not known."""
Json: TypeAlias = bool | int | float | str | Sequence["Json"] | Mapping[str, "Json"] | None
"""What a log line or a reply of the monitor's own can hold."""

_EXACT = decimal.Context(prec=100, Emax=999, Emin=-999)
_NUMERAL = re.compile(r"[+-]?([0-9]{1,100}(\.[0-9]{0,100})?|\.[0-9]{1,100})([eE][+-]?[0-9]{1,3})?")
_BOOLEANS = {"true": True, "false": False}


class Mismatch(Exception):
    """An operand has the wrong type. The message names types, never values, which may be secret."""


class Text(str):
    """Text from a format without types (path, query, header, form, XML). Beside a number it is a number."""


class Prose(Text):
    """A body that is plain text. It has no fields, so reading one is unknown rather than null."""


class Markup(Prose):
    """A body that is XML, and does not say so. It is still text, but it has the fields of its root element."""

    read_root: Callable[[], Value]
    """Raises Mismatch."""


class Element(dict[str, Value]):
    """An XML element. XML cannot tell one item from a list of one, so it also serves as such a list."""


class Repeated(list[Value]):
    """The values of a repeated parameter. Which one a service takes for *the* value is anyone's guess."""


class Form(dict[str, Value]):
    """The fields of a form or query that has bracketed names. `labels[tier]` can also be read as `labels.tier`."""

    nested: dict[str, Value]


class Indexed(list[Value]):
    """The fields `x[0]`, `x[1]` and so on of a form. A service may take them for a list or for a map."""


class Roles(list[str]):
    """The roles of a caller who has several. It equals each of them."""


class Headers(dict[str, str]):
    """Header values by lower-case name."""


def type_name(value: Value) -> str:
    kinds: list[tuple[type | tuple[type, ...], str]] = [
        (bool, "a boolean"),
        ((int, Decimal), "a number"),
        (str, "text"),
        (list, "a list"),
        (dict, "a map"),
        ((timedelta, Elapsed), "a duration"),
        (datetime, "a time"),
    ]
    return next((name for kind, name in kinds if isinstance(value, kind)), "null")


def is_number(value: object) -> TypeGuard[Number]:
    return type(value) is int or type(value) is Decimal


def parse_number(text: str) -> Decimal | None:
    return Decimal(text) if _NUMERAL.fullmatch(text := text.strip()) else None


def as_number(value: Value) -> Number:
    if is_number(value):
        return value
    number = parse_number(value) if isinstance(value, Text) else None
    if number is None:
        raise Mismatch(f"expected a number, found {type_name(value)}")
    return number


def as_text(value: Value) -> str:
    if not isinstance(value, str):
        raise Mismatch(f"expected text, found {type_name(value)}")
    return value


def as_list(value: Value) -> list[Value]:
    if isinstance(value, list):
        return value
    if isinstance(value, Text | Element) and not isinstance(value, Prose):
        return [value]
    if isinstance(value, dict):
        return list(value)
    raise Mismatch(f"expected a list, found {type_name(value)}")


def as_time(value: Value) -> datetime:
    try:
        return parse_time(value)
    except (ValueError, OverflowError):
        raise Mismatch(f"expected a time, found {type_name(value)}") from None


def as_truth(value: Value) -> bool:
    if value is None or isinstance(value, bool):
        return bool(value)
    if isinstance(value, Text) and value.lower() in _BOOLEANS:
        return _BOOLEANS[value.lower()]
    raise Mismatch(f"expected true or false, found {type_name(value)}")


def member(holder: Value, key: Value) -> Value:
    """`holder.key` or `holder[key]`; null when there is none."""
    if isinstance(holder, Form) and isinstance(key, str) and key not in holder:
        return holder.nested.get(key)
    if isinstance(holder, dict):
        if isinstance(key, str):
            return holder.get(key.lower() if type(holder) is Headers else key)
        if is_number(key) and type(holder) is not Element:
            return holder.get(key, holder.get(str(key)))
    if isinstance(holder, Markup):
        return member(holder.read_root(), key)
    if isinstance(holder, Prose):
        raise Mismatch("the body is plain text, which has no fields")
    if is_number(key) and isinstance(holder, list | Text | Element):
        items = as_list(holder)
        return items[int(key)] if -len(items) <= key < len(items) and key == int(key) else None
    return None


def equal(left: Value, right: Value) -> bool:
    if type(left) is type(right) and type(left) in (str, int, bool, Decimal):
        return left == right
    if isinstance(left, Text) and isinstance(right, Text):
        return left == right or _same_decimal(left, right)
    if left is None or right is None:
        return left is right
    if isinstance(left, list) and isinstance(right, list):
        return len(left) == len(right) and all(map(equal, left, right))
    if isinstance(left, dict) and isinstance(right, dict):
        return left.keys() == right.keys() and all(equal(item, right[key]) for key, item in left.items())
    return _equal_across_types(left, right)


def _same_decimal(left: Text, right: Text) -> bool:
    """9.50 is 9.5, but an id such as 007 is not 7."""
    if "." not in left and "." not in right:
        return False
    number = parse_number(left)
    return number is not None and number == parse_number(right)


def _equal_across_types(left: Value, right: Value) -> bool:
    for one, other in (left, right), (right, left):
        if isinstance(one, Repeated):
            raise Mismatch("a parameter is repeated where one value is expected")
        if isinstance(one, Elapsed):
            raise Mismatch("`clock` is never exact: compare it with < or >")
        if isinstance(one, Roles):
            return other in one
        if isinstance(one, Indexed) and isinstance(other, dict):
            return equal({str(index): item for index, item in enumerate(one)}, other)
        if isinstance(one, Text) and is_number(other):
            return parse_number(one) == other
        if isinstance(one, Text) and isinstance(other, bool):
            return _BOOLEANS.get(one.lower()) is other
        if isinstance(one, datetime):
            return one == as_time(other)
    # To Python, True is 1.
    return isinstance(left, bool) == isinstance(right, bool) and left == right


def contained(item: Value, holder: Value) -> bool:
    if holder is None:
        return False
    if isinstance(holder, Form) and isinstance(item, str) and item in holder.nested:
        return True
    if isinstance(holder, dict) and isinstance(item, str):
        return (item.lower() if type(holder) is Headers else item) in holder
    return any(equal(item, candidate) for candidate in as_list(holder))


def ordered(holds: Callable[[Any, Any], bool], left: Value, right: Value) -> Truth:
    if is_number(left) and is_number(right):
        return holds(left, right)
    if left is None or right is None:
        return False
    if isinstance(left, Elapsed) or isinstance(right, Elapsed):
        return _ordered_within_bounds(holds, _bounds(left), _bounds(right))
    if isinstance(left, datetime) or isinstance(right, datetime):
        return holds(as_time(left), as_time(right))
    if isinstance(left, timedelta) and isinstance(right, timedelta):
        return holds(left, right)
    try:
        return holds(as_number(left), as_number(right))
    except Mismatch:
        if isinstance(left, str) and isinstance(right, str):
            return holds(left, right)
        raise Mismatch(f"cannot order {type_name(left)} and {type_name(right)}") from None


def _bounds(value: Value) -> Elapsed:
    if isinstance(value, timedelta):
        return Elapsed(value.total_seconds(), value.total_seconds())
    if isinstance(value, Elapsed):
        return value
    hours = float(as_number(value))
    return Elapsed(hours * 3600, hours * 3600)


def _ordered_within_bounds(holds: Callable[[Any, Any], bool], left: Elapsed, right: Elapsed) -> Truth:
    answer = holds(left.least, right.most)
    if answer == holds(left.most, right.least):
        return answer
    if math.inf in (left.most, right.most):
        return Unknown(Reason.CLOCK_UNKNOWN, "the state was entered before the monitor first saw it")
    return Unknown(Reason.CLOCK_SKEW, "too close to the time limit to tell")


_DECIMAL = {
    "+": _EXACT.add,
    "-": _EXACT.subtract,
    "*": _EXACT.multiply,
    "/": _EXACT.divide,
    "%": _EXACT.remainder,
}
_PLAIN: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": operator.mod,
}


def calculate(symbol: str, left: Value, right: Value) -> Value:
    if left is None or right is None:
        return None
    try:
        if isinstance(left, timedelta | datetime | Elapsed) or isinstance(right, timedelta | datetime):
            return _calculate_time(symbol, left, right)
        if symbol == "+" and isinstance(left, list) and isinstance(right, list):
            return [*left, *right]
        if symbol == "+" and isinstance(left, str) and isinstance(right, str):
            numerals = all(isinstance(side, Text) and parse_number(side) is not None for side in (left, right))
            if not numerals:
                return left + right
        return _DECIMAL[symbol](as_number(left), as_number(right))
    except ArithmeticError:
        raise Mismatch(f"`{symbol}` has no result here (division by zero, or out of range)") from None


def _calculate_time(symbol: str, left: Value, right: Value) -> Value:
    apply = _PLAIN[symbol]
    if isinstance(left, Elapsed) and isinstance(right, timedelta) and symbol in "+-":
        return Elapsed(apply(left.least, right.total_seconds()), apply(left.most, right.total_seconds()))

    def operand(value: Value) -> timedelta | Elapsed | datetime | float:
        if isinstance(value, timedelta | Elapsed):
            return value
        return as_time(value) if symbol in "+-" else float(as_number(value))

    try:
        result: Value | float = apply(operand(left), operand(right))
    except (TypeError, ValueError):
        raise Mismatch(f"cannot apply `{symbol}` to {type_name(left)} and {type_name(right)}") from None
    return Decimal(repr(result)) if isinstance(result, float) else result
