"""The scenario file."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from monitor.formats.builder import Builder, Context, no_states
from monitor.formats.examples import Template
from monitor.formats.native.fields import Fields, scalar
from monitor.formats.source import Source
from monitor.formats.yaml_tree import Sequence, Tree, parse_yaml
from monitor.language.errors import suggest
from monitor.language.expression import Expression
from monitor.language.nodes import Memory
from monitor.language.resolver import RESERVED, Vocabulary
from monitor.model.contract import Contract
from monitor.model.diagnostics import Diagnostics, Place

SCRIPT_KEYS = ("format", "name", "roles", "steps")
CALL_KEYS = ("from", "to", "request", "notify", "headers", "body", "during", "status", "reply", "capture")
OTHER_KEYS = ("parallel", "wait", "signal", "include")
_IN_A_STEP = Context("in a scenario", frozenset({"now"}))
_IN_A_CAPTURE = Context("in `capture`", frozenset({"request", "response"}))


@dataclass(eq=False)
class CallStep:
    """One role calls another. The examples say what is sent, and what must come back."""

    place: Place
    sender: str
    receiver: str
    line: str
    method: str
    target: Template
    headers: Template
    body: Template
    is_one_way: bool
    captures: dict[str, Expression] = field(default_factory=dict)
    during: list["ScriptStep"] = field(default_factory=list)
    """What the receiver does before it replies."""
    status: int | None = None
    reply: Template | None = None

    def __str__(self) -> str:
        return f"{self.sender} -> {self.receiver}: {self.line}"


@dataclass
class Parallel:
    """Branches that run at the same time."""

    branches: list[list["ScriptStep"]]


@dataclass
class Signal:
    """A `signal` step, or a `wait` for it. They order steps across branches."""

    place: Place
    name: str
    is_awaited: bool


ScriptStep = CallStep | Parallel | Signal


@dataclass
class Script:
    """A scenario, with all that it includes."""

    name: str
    roles: dict[str, Path | None] = field(default_factory=dict)
    """Each with its contract, if it has one."""
    steps: list[ScriptStep] = field(default_factory=list)
    calls: list[CallStep] = field(default_factory=list)
    """Every call, however deep it is nested in `steps`."""


def read_script(path: Path) -> Script:
    """Raises ContractError."""
    reader = _Reader(path)
    reader.script.steps = reader.read(Source.read(path, reader.diagnostics), ())
    given = {signal.name for signal in reader.signals if not signal.is_awaited}
    for signal in reader.signals:
        if signal.name not in given:
            hint = suggest(signal.name, given, f"add `signal: {signal.name}` to another branch")
            reader.diagnostics.error("scenario", f"no step signals `{signal.name}`", signal.place, hint)
    reader.diagnostics.raise_errors()
    return reader.script


class _Reader:
    def __init__(self, path: Path) -> None:
        self.diagnostics = Diagnostics()
        self.builder = Builder(Contract(path.stem, Place(str(path))), self.diagnostics)
        self.script = Script(path.stem)
        self.signals: list[Signal] = []
        self._captured: dict[str, Memory] = {}

    def read(self, source: Source, within: tuple[Path, ...]) -> list[ScriptStep]:
        """`within` are the files that include this one."""
        top = Fields(self.builder, parse_yaml(source, self.diagnostics), "the scenario", SCRIPT_KEYS)
        top.choice("format", {"1": 1})
        top.require("steps", "[...]")
        if not within:
            self.script.name = top.text("name", self.script.name)
        for key, tree in top.named("roles"):
            named = None if tree.is_null else scalar(self.builder, tree, f"the contract of `{key.text}`")
            contract = self.builder.linked_file(named) if named else None
            self.script.roles[key.text] = contract.path if contract else self.script.roles.get(key.text)
        return self._steps(top.items("steps"), (*within, source.path.resolve()))

    def _steps(self, items: list[Tree], within: tuple[Path, ...]) -> list[ScriptStep]:
        steps: list[ScriptStep] = []
        for item in items:
            fields = Fields(self.builder, item, "a step", CALL_KEYS + OTHER_KEYS)
            match _kind_of_step(fields):
                case None:
                    steps.append(self._call(fields, within))
                case "parallel":
                    steps.append(self._parallel(fields, within))
                case "include":
                    steps += self._included(fields, within)
                case key:
                    signal = Signal(fields.place, fields.text(key), is_awaited=key == "wait")
                    self.signals.append(signal)
                    steps.append(signal)
        return steps

    def _parallel(self, fields: Fields, within: tuple[Path, ...]) -> Parallel:
        branches = []
        for branch in fields.items("parallel"):
            items = branch.items if isinstance(branch, Sequence) else [branch]
            branches.append(self._steps(items, within))
        return Parallel(branches)

    def _included(self, fields: Fields, within: tuple[Path, ...]) -> list[ScriptStep]:
        named = fields.snippet("include")
        source = self.builder.linked_file(named) if named else None
        if source is None:
            return []
        if source.path.resolve() in within:
            self.diagnostics.error("scenario", "this scenario includes itself", fields.place, "break the circle")
            return []
        return self.read(source, within)

    def _vocabulary(self, context: Context) -> Vocabulary:
        return replace(self.builder.vocabulary(context, (), no_states), memory=dict(self._captured))

    def _template(self, fields: Fields, key: str) -> Template:
        tree, vocabulary = fields.get(key), self._vocabulary(_IN_A_STEP)
        return Template(tree.data(), vocabulary, tree.place) if tree else Template(None, vocabulary, fields.place)

    def _role(self, fields: Fields, key: str) -> str:
        fields.require(key, next(iter(self.script.roles), "buyer"))
        if (named := fields.snippet(key)) and named.text not in self.script.roles:
            hint = suggest(named.text, self.script.roles, "list it under `roles`")
            self.diagnostics.error("scenario", f"unknown role `{named.text}`", named.place, hint)
        return fields.text(key)

    def _call(self, fields: Fields, within: tuple[Path, ...]) -> CallStep:
        """Each part is read with the names that have been captured by the time it is played."""
        call = self._request(fields)
        self.script.calls.append(call)
        call.captures = self._captures(fields)
        from_request = [name for name, source in call.captures.items() if not source.reads("response")]
        self._declare_captured(from_request)
        call.during = self._steps(fields.items("during"), within)
        call.status = min(fields.statuses("status"), default=None)
        call.reply = self._template(fields, "reply")
        self._declare_captured(call.captures)
        return call

    def _request(self, fields: Fields) -> CallStep:
        is_one_way = "notify" in fields
        key = "notify" if is_one_way else "request"
        fields.require(key, "POST /orders")
        if is_one_way:
            fields.forbid(("request", "during", "reply"), "cannot stand beside `notify`")
        line = fields.text(key)
        method, _, target = line.partition(" ")
        named = fields.snippet(key)
        if named and self.builder.method(named.part(0, len(method))) and not target.startswith("/"):
            self.diagnostics.error("route", "expected a method and a path", named.place, "write it as POST /orders")
        return CallStep(
            place=fields.place,
            line=line,
            method=method.upper(),
            target=Template(target, self._vocabulary(_IN_A_STEP), fields.place),
            sender=self._role(fields, "from"),
            receiver=self._role(fields, "to"),
            headers=self._template(fields, "headers"),
            body=self._template(fields, "body"),
            is_one_way=is_one_way,
        )

    def _captures(self, fields: Fields) -> dict[str, Expression]:
        captures = {}
        for name, tree in fields.named("capture"):
            if not name.text.isidentifier() or name.text in RESERVED:
                self.diagnostics.error("name", f"a value cannot be named `{name.text}`", name.place, "choose another")
            if snippet := scalar(self.builder, tree, f"`{name.text}`"):
                captures[name.text] = self.builder.expression(snippet, self._vocabulary(_IN_A_CAPTURE))
        return captures

    def _declare_captured(self, names: Iterable[str]) -> None:
        self._captured |= {name: Memory(name, name) for name in names}


def _kind_of_step(fields: Fields) -> str | None:
    """One of `OTHER_KEYS`, each of which must stand alone. None for a call."""
    for kind in OTHER_KEYS:
        if kind in fields:
            fields.forbid([key for key in CALL_KEYS + OTHER_KEYS if key != kind], f"cannot stand beside `{kind}`")
            return kind
    return None
