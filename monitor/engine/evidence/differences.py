"""Tell when two values differ only as they would if the service had tidied up what it was sent."""

from decimal import Decimal
from typing import NamedTuple

from monitor.engine.messages.json_body import json_text
from monitor.language.values import Evaluated, Value, is_number, parse_number


class Difference(NamedTuple):
    """In words: how the values differ, and how a contract can compare them so that they do not."""

    what: str
    cure: str


def slight_difference(left: Evaluated, right: Evaluated) -> Difference | None:
    if isinstance(left, list) and isinstance(right, list):
        return Difference("order", "with `sort()`") if _in_order(left) == _in_order(right) else None
    if isinstance(left, str) and isinstance(right, str) and (difference := _of_texts(left, right)):
        return difference
    first, second = _as_decimal(left), _as_decimal(right)
    if first is None or second is None:
        return None
    if first == second:
        return Difference("number format", "with `number()`")
    places = _places_rounded_to(first, second)
    return None if places is None else Difference("rounding", f"with `round(x, {places})`")


def _of_texts(left: str, right: str) -> Difference | None:
    if left.strip() == right.strip():
        return Difference("spaces", "with `trim()`")
    if left.lower() == right.lower():
        return Difference("case", "with `lower()`")
    if left.strip().lower() == right.strip().lower():
        return Difference("case and spaces", "with `lower(trim())`")
    return None


def _in_order(items: list[Value]) -> list[str]:
    return sorted(map(json_text, items))


def _as_decimal(value: Evaluated) -> Decimal | None:
    if is_number(value):
        return Decimal(value)
    return parse_number(value) if isinstance(value, str) else None


def _places_rounded_to(first: Decimal, second: Decimal) -> int | None:
    """The places of the coarser number, if it is the finer one rounded. Whole numbers that differ are just wrong."""
    first_places, second_places = (-int(number.as_tuple().exponent) for number in (first, second))
    places = min(first_places, second_places)
    if first_places == second_places or not 0 < places <= 10:
        return None
    return places if abs(first - second) <= Decimal(5).scaleb(-places - 1) else None
