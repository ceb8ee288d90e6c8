"""What an OpenAPI file adds to the traffic: templates, the names of operations and variables, and enums."""

from collections.abc import Iterator

from monitor.formats.drafting.items import success_schema
from monitor.language.paths import Parts, PathTemplate, Slot
from monitor.learning.fields import Path
from monitor.learning.survey.api import Read
from monitor.learning.survey.templates import VALUE, Pattern
from monitor.model.contract import Contract
from monitor.model.interface import Schema
from monitor.model.routing import Router
from monitor.model.rules import Rule

MAX_DEPTH = 3


class Description:
    """Without a file it knows nothing."""

    def __init__(self, contract: Contract | None = None) -> None:
        self.contract = contract
        self.variables: dict[Pattern, str] = {}
        """By the pattern that ends in it."""
        self._router: Router[Pattern] = Router()
        self._rules: dict[tuple[str, Pattern], Rule] = {}
        for rule in contract.interfaces if contract else ():
            if rule.route and (pattern := _pattern_of(rule.route.template)) is not None:
                self._add(rule, rule.route.method, rule.route.template, pattern)

    def _add(self, rule: Rule, method: str, template: PathTemplate, pattern: Pattern) -> None:
        self._router.add(PathTemplate(template.path), pattern)
        self._rules.setdefault((method, pattern), rule)
        for index, segment in enumerate(template.segments):
            if isinstance(segment[0], Slot):
                self.variables.setdefault(pattern[: index + 1], segment[0].name)

    def pattern_of(self, segments: list[str]) -> Pattern | None:
        return next((pattern for pattern, _ in self._router.match(segments)), None)

    def name_of(self, method: str, pattern: Pattern) -> str | None:
        rule = self._rules.get((method, pattern))
        return rule.name if rule and " " not in rule.name else None

    def enums_of(self, read: Read) -> dict[Path, list[str]]:
        rule = self._rules.get(("GET", _pattern_of(read.template) or ()))
        schema = success_schema(rule.interface) if rule and rule.interface else None
        if schema and read.select:
            schema = schema.properties.get(read.select)
        return dict(_enums_in(schema, (read.name,))) if schema else {}


def _pattern_of(template: PathTemplate) -> Pattern | None:
    """None if a segment has a variable elsewhere than at its start."""
    if any(isinstance(part, Slot) for segment in template.segments for part in segment[1:]) or template.has_pattern:
        return None
    return tuple(map(_part_of, template.segments))


def _part_of(segment: Parts) -> str:
    return "".join(VALUE if isinstance(part, Slot) else part for part in segment)


def _enums_in(schema: Schema, path: Path) -> Iterator[tuple[Path, list[str]]]:
    if choices := [each for each in schema.keyword("enum") or () if isinstance(each, str)]:
        yield path, choices
    for name, inner in schema.properties.items() if len(path) <= MAX_DEPTH else ():
        yield from _enums_in(inner, (*path, name))
