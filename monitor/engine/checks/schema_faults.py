"""The ways in which a message does not fit its description, in our own words."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from monitor.engine.messages.parameters import MISSING, Missing
from monitor.language.unknown import Reason, Unknown
from monitor.language.values import Value
from monitor.model.interface import MARK, Schema

MAX_ERRORS = 5000
"""How many of one value's errors are looked at. Any beyond them could only be more of the same."""
_BOUNDS = ("limit", "types", "options", "expected_value", "pattern", "format", "multiple_of")
_FIT_TOO_WELL = ("OneOfMultipleValid", "Not")


@dataclass(frozen=True, slots=True)
class Location:
    """A part of a message, such as the request's query, and a path into it."""

    direction: str
    """`request` or `response`."""
    part: str
    path: tuple[str | int, ...] = ()

    def below(self, *steps: str | int) -> "Location":
        return Location(self.direction, self.part, self.path + steps)

    @property
    def pointer(self) -> str:
        return "".join(f"/{_escaped(step)}" for step in self.path)

    @property
    def pointer_to_any_item(self) -> str:
        return "".join("/*" if isinstance(step, int) else f"/{_escaped(step)}" for step in self.path)

    def __str__(self) -> str:
        return f"{self.direction}.{self.part}{self.pointer}"


def _escaped(step: str | int) -> str:
    return str(step).replace("~", "~0").replace("/", "~1")


@dataclass(frozen=True, slots=True)
class Fault:
    """One thing that is wrong. `keyword` is what `accept` calls it."""

    location: Location
    keyword: str
    problem: str
    value: Value | Missing = MISSING


def missing(location: Location) -> Fault:
    return Fault(location, "required", "is missing")


def not_checked(what: str) -> Unknown:
    return Unknown(Reason.SCHEMA_UNUSABLE, f"{what} is not checked")


def schema_faults(schema: Schema, value: Value, location: Location) -> Iterator[Fault | Unknown]:
    validator = schema.validator
    assert validator
    try:
        is_valid = validator.is_valid(schema.key, value)
        errors = [] if is_valid else list(islice(validator.errors(schema.key, value), MAX_ERRORS))
    except ValueError:
        yield Unknown(Reason.BODY_UNREADABLE, "a text is not valid Unicode", by_client=location.direction == "request")
        return
    if validator.gaps_met:
        yield not_checked(f"what the description says on {validator.gaps_met[0]}")
        # With a part left out, a value may fit what it must not.
        errors = [error for error in errors if _kind(error) not in _FIT_TOO_WELL or _mark_of(error)]
    for error in errors:
        yield from _described(error, location)


def _kind(error: Any) -> str:
    return type(error.kind).__name__


def _mark_of(error: Any) -> str | None:
    barred = error.kind.schema if _kind(error) == "Not" else None
    return barred.get(MARK) if isinstance(barred, dict) else None


def _described(error: Any, root: Location) -> list[Fault]:
    """The library's own message quotes the value, which may be a secret."""
    location, keyword = root.below(*error.instance_path[1:]), str(error.schema_path[-1])
    if mark := _mark_of(error):
        return [Fault(location, mark, f"is not allowed, since it is {mark}", error.instance)]
    match _kind(error):
        case "Required":
            return [missing(location.below(error.kind.property))]
        case "AdditionalProperties" | "UnevaluatedProperties":
            return [Fault(location.below(name), keyword, "is not allowed") for name in error.kind.unexpected]
        case "FalseSchema":
            return [Fault(location, "not", "is not allowed", error.instance)]
        case "AnyOf" | "OneOfNotValid" if branch := _only_branch_of_its_type(error):
            return [fault for each in branch for fault in _described(each, root)]
    return [Fault(location, keyword, f"breaks `{keyword}`{_bound_of(error)}", error.instance)]


def _only_branch_of_its_type(error: Any) -> list[Any]:
    """Of "an order, or null", an object can only have been meant as the order. That branch's errors say more."""

    def has_another_type(branch: list[Any]) -> bool:
        return any(_kind(each) == "Type" and each.instance_path == error.instance_path for each in branch)

    meant = [branch for branch in error.kind.context if not has_another_type(branch)]
    return meant[0] if len(meant) == 1 else []


def _bound_of(error: Any) -> str:
    bounds = (getattr(error.kind, name, None) for name in _BOUNDS)
    return next((f" {json.dumps(bound, default=float)[:200]}" for bound in bounds if bound is not None), "")
