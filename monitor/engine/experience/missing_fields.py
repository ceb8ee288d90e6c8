"""Fields that a contract reads, and that traffic never has.

A missing field is null, and `null == null` holds. So a misspelt `item.prize == request.body.prize` passes every call.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from difflib import SequenceMatcher
from itertools import islice

from monitor.engine.evidence.masking import Masker
from monitor.language.nodes import Given
from monitor.language.scope import Scope
from monitor.language.values import Evaluated, Form, Json
from monitor.model.endpoint import Endpoint
from monitor.model.field_paths import EACH, FieldPath, field_paths

CALLS_BEFORE_REPORT = 20
MAX_ELEMENTS, MAX_NAMES = 20, 200
LOOKS_MISSPELT = 0.75
"""How alike two names must be. An optional field is reported only if there is one so like it."""


@dataclass(slots=True)
class MissingField:
    """One that has been missing on every call that could have shown it."""

    field: str
    operation: str
    calls: int = 0
    nearest: str | None = None
    """The most similar name in its place."""
    likeness: float = 0.0
    is_reported: bool = False

    def shown(self) -> dict[str, Json]:
        return {"operation": self.operation, "field": self.field, "calls": self.calls, "nearest": self.nearest}


_Key = tuple[str, str]
"""A field, and for one of a request or reply, the operation."""


class MissingFields:
    """Watches each field until it is first seen. From then on it costs nothing."""

    def __init__(self) -> None:
        self._unseen: dict[Endpoint, dict[_Key, FieldPath]] = {}
        self._seen: set[_Key] = set()
        self._missing: dict[_Key, MissingField] = {}

    @property
    def reported(self) -> list[MissingField]:
        return [each for each in self._missing.values() if each.is_reported]

    def observe(self, endpoint: Endpoint, snapshots: list[Scope], masker: Masker) -> list[MissingField]:
        """Counts one call. Returns the fields that are now due to be reported."""
        if endpoint not in self._unseen:
            self._unseen[endpoint] = _fields_of(endpoint)
        unseen, due = self._unseen[endpoint], []
        for key, path in list(unseen.items()):
            ends = [end for snapshot in snapshots for end in _follow(path.evaluate_root(snapshot), path.steps)]
            if key in self._seen or None in ends:
                self._seen.add(key)
                self._missing.pop(key, None)
                del unseen[key]
            elif ends:
                missing = self._missing.setdefault(key, MissingField(key[0], endpoint.name))
                if _count_miss(missing, path, list(filter(None, ends)), masker):
                    due.append(missing)
        return due


def _fields_of(endpoint: Endpoint) -> dict[_Key, FieldPath]:
    clauses = [clause for rule in endpoint.rules for clause in endpoint.clauses.live(rule, rule.clauses)]
    expressions = [clause.expression for clause in clauses] + list(endpoint.success_conditions.values())
    for machine in endpoint.machines:
        expressions += [state.invariant for state in machine.states] + [each.expression for each in machine.always]
    fields: dict[_Key, FieldPath] = {}
    for path in (path for expression in expressions for path in field_paths(expression.node)):
        key = str(path), endpoint.name if isinstance(path.root, Given) else ""
        if path.is_optional or key not in fields:
            fields[key] = path
    return fields


_DeadEnd = tuple[str, list[str]]
"""The name that is missing, and those that are there instead."""


def _follow(value: Evaluated, steps: tuple[str | None, ...]) -> Iterator[_DeadEnd | None]:
    """None where the field is there, even as null. Nothing where there is no object that could have it."""
    if not steps:
        yield None
        return
    step, rest = steps[0], steps[1:]
    if step is EACH:
        for element in value[:MAX_ELEMENTS] if isinstance(value, list) else ():
            yield from _follow(element, rest)
    elif isinstance(value, dict):
        fields = {**value.nested, **value} if isinstance(value, Form) else value
        if step in fields:
            yield from _follow(fields[step], rest)
        else:
            yield step, [name for name in islice(fields, MAX_NAMES) if isinstance(name, str)]


def _count_miss(missing: MissingField, path: FieldPath, ends: list[_DeadEnd], masker: Masker) -> bool:
    """Returns whether it is time to report the field."""
    missing.calls += 1
    if missing.calls > CALLS_BEFORE_REPORT:
        return False
    wanted, names = ends[0]
    for name in filter(_could_be_a_field, names):
        likeness = SequenceMatcher(None, wanted.lower(), name.lower()).ratio()
        if missing.nearest is None or likeness > missing.likeness:
            missing.nearest, missing.likeness = masker.text(name), likeness
    is_suspect = not path.is_optional or missing.likeness >= LOOKS_MISSPELT
    missing.is_reported = is_suspect and missing.calls == CALLS_BEFORE_REPORT
    return missing.is_reported


def _could_be_a_field(name: str) -> bool:
    """A map may have data for its keys, such as addresses."""
    return len(name) <= 64 and name.replace("-", "_").isidentifier()
