"""A draft as YAML for a person to read and own: each rule with its count, and at the end what is not known."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime

from monitor.formats.drafting import quoted
from monitor.formats.native.reader import FORMAT
from monitor.formats.native.writer import one_line
from monitor.learning.examples import example_of
from monitor.learning.fields import spelled
from monitor.learning.requirements import requirement_of
from monitor.learning.rules.draft import Clause, Doubt, Draft, Machine, Rule, State
from monitor.learning.rules.support import calls_in
from monitor.learning.survey.api import LOCATION, Api, Read
from monitor.learning.words import counted
from monitor.model.diagnostics import printable

MAX_EXCEPTIONS = 3
MAX_GAPS = 40
Lines = Iterator[str]


@dataclass(frozen=True)
class Heading:
    name: str
    calls: int
    openapi: str | None = None
    """The path by which the contract names that file."""
    deviations: list[dict[str, str]] = field(default_factory=list)


def write_draft(draft: Draft, heading: Heading) -> str:
    rules = _RuleWriter(draft)
    machines = [line for machine in draft.machines for line in ("", *_machine(machine, rules))][1:]
    operations = [line for rule in draft.operations for line in ("", *rules.lines(rule))][1:]
    sections = [
        _head(heading, draft.api),
        _section("requirements", (f"{quoted(name)}: {_prose(text)}" for name, text in rules.requirements.items())),
        _for_all_calls(draft),
        _section("resources", _resources(draft.api, machines + operations)),
        _section("machines", machines),
        _section("operations", operations),
        _doubts(draft.notes.doubts),
        _gaps(draft.notes.gaps),
    ]
    return "\n\n".join(text for lines in sections if (text := "\n".join(lines))) + "\n"


def _section(name: str, lines: Iterable[str]) -> list[str]:
    inner = _indented(lines)
    return [f"{name}:", *inner] if inner else []


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}".rstrip() for line in lines]


def _prose(text: str) -> str:
    return text if re.fullmatch(r"[A-Za-z][\w ,;.\"-]*", text, re.ASCII) else json.dumps(text)


def _expression(text: str) -> str:
    if re.fullmatch(r'[a-z][\w .,()\[\]"=!<>+-]*', text, re.ASCII):
        return text
    return f"'{text}'" if text.isprintable() and "'" not in text else json.dumps(text)


def _names(names: Iterable[object]) -> str:
    """One, or a list."""
    items = [
        quoted(each.name if isinstance(each, State) else str(each)).strip('"' if isinstance(each, int) else "")
        for each in names
    ]
    return items[0] if len(items) == 1 else f"[{', '.join(items)}]"


def _head(heading: Heading, api: Api) -> Lines:
    yield f"# Learned from {counted(heading.calls, 'call')}. It says what the service did; check that it should."
    yield f"format: {FORMAT}"
    yield f"name: {quoted(heading.name)}"
    if api.exact_paths:
        yield "paths: exact"
    if heading.openapi:
        yield f"openapi: {json.dumps(heading.openapi)}"
        yield from ("schemas:", "  read_only: allow")
    if heading.deviations:
        yield "  accept:  # the traffic differed from the file in these"
        yield from (f"    - {json.dumps(entry)}" for entry in heading.deviations)


def _for_all_calls(draft: Draft) -> Lines:
    headers = draft.api.headers
    if any(rule.actors for rule in draft.rules):
        yield from ("actors:", f"  header: {quoted(headers.role or '')}")
    if draft.rules:
        yield from header_settings(draft.api)


def header_settings(api: Api) -> Lines:
    if api.headers.tenants:
        yield from _section("scope", (f"- header: {quoted(name)}" for name in api.headers.tenants))
    if api.headers.for_probes:
        yield from ("probes:", f"  forward_headers: {_names(api.headers.for_probes)}")


def _resources(api: Api, uses: list[str]) -> Lines:
    """Only those that something reads."""
    text = "\n".join(line.partition("  # ")[0] for line in uses)
    for read in (read for entity in api.entities.values() for read in entity.reads):
        name = re.escape(read.name)
        if re.search(rf"(?<![\w./]){name}[.\[]|(exists|header|size)\({name}\b|touches: .*\b{name}\b", text):
            yield from resource_lines(read)


def resource_lines(read: Read) -> Lines:
    path = _path(str(read.template))
    if read.method == "GET" and not read.select:
        yield f"{read.name}: {path}"
        return
    yield from (f"{read.name}:", f"  path: {path}")
    yield f"  select: {quoted(read.select)}" if read.select else f"  method: {read.method}"


def _path(text: str) -> str:
    return text if re.fullmatch(r"[\w /{}.?=&%+-]+(:\S[\w/{}.?=&%+-]*)*", text, re.ASCII) else json.dumps(text)


def _machine(machine: Machine, rules: "_RuleWriter") -> Lines:
    yield f"{machine.entity.name}:"
    if machine.memory is not None:
        yield f"  key: {_names(machine.entity.key)}"
        yield f"  memory: {{{', '.join(f'{name}: {value}' for name, value in machine.memory.items())}}}"
    yield from _indented(_section("states", (line for state in machine.states for line in _state(state))))
    transitions = [line for rule in machine.transitions for line in ("", *rules.lines(rule))][1:]
    yield from ("", *_indented(_section("transitions", transitions)))


def _state(state: State) -> Lines:
    count = f"  # {counted(state.count, 'instance')}" if state.count else ""
    invariant = [f"invariant: {_expression(state.invariant)}"] if state.invariant else []
    if not state.is_final and not state.regions:
        yield f"{quoted(state.name)}:{' ' + _expression(state.invariant) if state.invariant else ''}{count}"
        return
    regions = [
        _section(name, (line for each in states for line in _state(each))) for name, states in state.regions.items()
    ]
    details = ["final: true"] if state.is_final else _section("regions", (line for lines in regions for line in lines))
    yield from (f"{quoted(state.name)}:{count}", *_indented([*invariant, *details]))


class _RuleWriter:
    def __init__(self, draft: Draft) -> None:
        self._role_header = draft.api.headers.role
        self._key_header = draft.api.headers.idempotency_key
        by_name: dict[str, list[Rule]] = {}
        for rule in draft.rules:
            if rule.binding or rule.ensures:
                by_name.setdefault(rule.name, []).append(rule)
        self.requirements = {name: requirement_of(rules) or name for name, rules in by_name.items()}

    def lines(self, rule: Rule) -> list[str]:
        count = (
            f"seen {counted(rule.count, 'time')}, with no call" if rule.route is None else counted(rule.count, "call")
        )
        lines = [*self._selection(rule), *self._conditions(rule), *self._settings(rule)]
        return [f"- name: {quoted(rule.name)}  # {count}", *_indented(lines)]

    def _selection(self, rule: Rule) -> Lines:
        if rule.route:
            yield f"{'trigger' if rule.targets else 'request'}: {_path(str(rule.route))}"
        if rule.when:
            yield f"when: {_expression(' and '.join(each.text for each in rule.when))}"
        binding = rule.binding
        if binding and binding.variable and binding.source != LOCATION:
            yield from ("bind:", f"  {binding.variable}: {_expression(spelled(binding.source))}")
        if rule.sources:
            yield f"from: {_names(rule.sources)}"
        if rule.targets:
            yield f"to: {_names(rule.targets)}"

    def _conditions(self, rule: Rule) -> Lines:
        if rule.illegal_in is not None:
            refusals = (
                f"  # refused {counted(rule.refusals, 'time')}"
                if rule.illegal_in
                else "  # in other states it is not judged"
            )
            yield f"illegal_in: {_names(rule.illegal_in)}{refusals}"
        if rule.actors:
            yield f"actor: {_names(rule.actors)}"
        yield from _clauses("guard" if rule.targets else "requires", rule.guards, "refused")
        yield from _section("effect", (f"{name}: {_expression(each.text)}" for name, each in rule.effects.items()))
        yield from _clauses("ensures", rule.ensures, "held")

    def _settings(self, rule: Rule) -> Lines:
        key = f"request.headers[{json.dumps(self._key_header)}]"
        settings = {
            "tentative": "true" if rule.is_tentative else None,
            "idempotent": "true" if rule.is_idempotent else None,
            "after": "0s  # it can undo a call at once" if rule.may_come_at_once else None,
            "status": rule.status,
            "succeeds": _expression(rule.succeeds) if rule.succeeds else None,
            "may_refuse": _names(sorted(rule.may_refuse)) if rule.may_refuse else None,
            "idempotency_key": key if rule.takes_key else None,
            "within": f"{rule.within:g}s" if rule.within else None,
            "touches": _names(rule.touches) if rule.touches else None,
            "requirement": quoted(rule.name) if rule.binding or rule.ensures else None,
        }
        yield from (f"{name}: {value}" for name, value in settings.items() if value)
        if rule.steps and (rule.status or 0) < 400:
            yield from _section(
                "example", (f"{part}: {one_line(value)}" for part, value in example_of(rule, self._role_header).items())
            )


def _clauses(key: str, clauses: list[Clause], verb: str) -> list[str]:
    lines = [f"{_expression(each.text)}  # {verb} {counted(each.count, 'time')}" for each in clauses]
    return [f"{key}: {lines[0]}"] if len(lines) == 1 else _section(key, (f"- {line}" for line in lines))


def _doubts(doubts: list[Doubt]) -> Lines:
    if doubts:
        yield "# These held in all but a few calls, which may be bugs of the service. They are not checked."
    for doubt in doubts:
        yield printable(
            f"# - {doubt.claim}: in all but {calls_in(doubt.exceptions):,} of {doubt.count:,} calls, such as"
        )
        for step in doubt.exceptions[:MAX_EXCEPTIONS]:
            time = datetime.fromtimestamp(step.time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
            yield printable(f"#     {step.call[:200]} -> {step.status} at {time}")


def _gaps(gaps: list[str]) -> Lines:
    gaps = list(dict.fromkeys(gaps))
    yield (
        "# Not seen enough of, and so not judged:"
        if gaps
        else "# Not seen enough of: nothing that the traffic touched."
    )
    yield from (printable(f"# - {gap}") for gap in gaps[:MAX_GAPS])
    if len(gaps) > MAX_GAPS:
        yield f"# - {len(gaps) - MAX_GAPS} more."
