"""The scenario file."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from monitor.analysis.samples import Template
from monitor.formats.builder import Builder, Context, no_states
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
class Exchange:
    place: Place
    sender: str
    receiver: str
    line: str
    method: str
    target: Template
    headers: Template
    body: Template
    is_one_way: bool
    captures: dict[str, Expression]
    during: list["Step"] = field(default_factory=list)
    """What the receiver does before it replies."""
    status: int | None = None
    reply: Template | None = None

    def __str__(self) -> str:
        return f"{self.sender} -> {self.receiver}: {self.line}"


@dataclass
class Parallel:
    branches: list[list["Step"]]


@dataclass
class Signal:
    place: Place
    name: str
    is_awaited: bool


Step = Exchange | Parallel | Signal


@dataclass
class Script:
    name: str
    roles: dict[str, Path | None] = field(default_factory=dict)
    """Each with its contract, if it has one."""
    steps: list[Step] = field(default_factory=list)
    exchanges: list[Exchange] = field(default_factory=list)


def read_script(path: Path) -> Script:
    """Raises ContractError."""
    reader = _Reader(path)
    reader.script.steps = reader.read(Source.read(path, reader.diagnostics), ())
    given = {signal.name for signal in reader.signals if not signal.is_awaited}
    for signal in (signal for signal in reader.signals if signal.name not in given):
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

    def read(self, source: Source, within: tuple[Path, ...]) -> list[Step]:
        top = Fields(self.builder, parse_yaml(source, self.diagnostics), "the scenario", SCRIPT_KEYS)
        top.choice("format", {"1": 1})
        top.require("steps", "[...]")
        self.script.name = self.script.name if within else top.text("name", self.script.name)
        for key, tree in top.named("roles"):
            named = None if tree.is_null else scalar(self.builder, tree, f"the contract of `{key.text}`")
            contract = self.builder.linked_file(named) if named else None
            self.script.roles[key.text] = contract.path if contract else self.script.roles.get(key.text)
        return self._steps(top.items("steps"), (*within, source.path.resolve()))

    def _steps(self, items: list[Tree], within: tuple[Path, ...]) -> list[Step]:
        steps: list[Step] = []
        for item in items:
            fields = Fields(self.builder, item, "a step", CALL_KEYS + OTHER_KEYS)
            kind = next((key for key in OTHER_KEYS if key in fields), None)
            fields.forbid(
                [key for key in CALL_KEYS + OTHER_KEYS if kind and key != kind], f"cannot stand beside `{kind}`"
            )
            if kind == "parallel":
                branches = (each.items if isinstance(each, Sequence) else [each] for each in fields.items(kind))
                steps.append(Parallel([self._steps(branch, within) for branch in branches]))
            elif kind == "include":
                source = self.builder.linked_file(named) if (named := fields.snippet(kind)) else None
                if source and source.path.resolve() in within:
                    self.diagnostics.error(
                        "scenario", "this scenario includes itself", fields.place, "break the circle"
                    )
                elif source:
                    steps += self.read(source, within)
            elif kind:
                self.signals.append(signal := Signal(fields.place, fields.text(kind), kind == "wait"))
                steps.append(signal)
            else:
                steps.append(self._exchange(fields, within))
        return steps

    def _vocabulary(self, context: Context) -> Vocabulary:
        return replace(self.builder.vocabulary(context, (), no_states), memory=dict(self._captured))

    def _template(self, fields: Fields, key: str) -> Template:
        tree = fields.get(key)
        return Template(tree and tree.data(), self._vocabulary(_IN_A_STEP), tree.place if tree else fields.place)

    def _role(self, fields: Fields, key: str) -> str:
        fields.require(key, next(iter(self.script.roles), "buyer"))
        if (named := fields.snippet(key)) and named.text not in self.script.roles:
            hint = suggest(named.text, self.script.roles, "list it under `roles`")
            self.diagnostics.error("scenario", f"unknown role `{named.text}`", named.place, hint)
        return fields.text(key)

    def _exchange(self, fields: Fields, within: tuple[Path, ...]) -> Exchange:
        key = "notify" if "notify" in fields else "request"
        fields.require(key, "POST /orders")
        fields.forbid(("request", "during", "reply") if key == "notify" else (), "cannot stand beside `notify`")
        method, _, target = (line := fields.text(key)).partition(" ")
        if (named := fields.snippet(key)) and self.builder.method(named.part(0, len(method))) and target[:1] != "/":
            self.diagnostics.error("route", "expected a method and a path", named.place, "write it as POST /orders")
        path = Template(target, self._vocabulary(_IN_A_STEP), fields.place)
        roles, sent = (
            (self._role(fields, "from"), self._role(fields, "to")),
            (self._template(fields, k) for k in ("headers", "body")),
        )
        exchange = Exchange(
            fields.place, *roles, line, method.upper(), path, next(sent), next(sent), key == "notify", {}
        )
        self.script.exchanges.append(exchange)
        for name, tree in fields.named("capture"):
            if not name.text.isidentifier() or name.text in RESERVED:
                self.diagnostics.error("name", f"a value cannot be named `{name.text}`", name.place, "choose another")
            if snippet := scalar(self.builder, tree, f"`{name.text}`"):
                exchange.captures[name.text] = self.builder.expression(snippet, self._vocabulary(_IN_A_CAPTURE))
        early = [name for name, source in exchange.captures.items() if not source.reads("response")]
        self._captured |= {name: Memory(name, name) for name in early}
        exchange.during = self._steps(fields.items("during"), within)
        exchange.status, exchange.reply = min(fields.statuses("status"), default=None), self._template(fields, "reply")
        self._captured |= {name: Memory(name, name) for name in exchange.captures}
        return exchange
