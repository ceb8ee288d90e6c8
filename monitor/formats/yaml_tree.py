"""YAML to a tree with positions. It works from PyYAML's events, so that scalars follow YAML 1.2 and stay as typed."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from decimal import Decimal

import yaml

from monitor.formats.source import MAX_DEPTH, Snippet, Source
from monitor.language.values import Value
from monitor.model.diagnostics import ContractError, Diagnostic, Diagnostics, Place, Severity

# Aliases may make a document this much larger than its text, and no more.
MAX_ALIASED = 1_000_000
MAX_FAULTS = 1000
_NUMBER = re.compile(r"[-+]?(\.[0-9]{1,50}|[0-9]{1,50}(\.[0-9]{0,50})?)([eE][-+]?[0-9]{1,3})?")
_WORDS = {
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
}
_CONTROL = re.compile(r"[^\t\n -~\x85\xa0-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_CORE_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "map", "seq")}


@dataclass(eq=False, slots=True)
class Tree:
    """A YAML node and where it starts. `weight` and `height` measure it with its aliases expanded."""

    source: Source
    start: int
    weight: int = field(default=1, kw_only=True)
    height: int = field(default=0, kw_only=True)

    @property
    def place(self) -> Place:
        return self.source.place(self.start)

    @property
    def is_null(self) -> bool:
        return False

    def data(self) -> Value:
        raise NotImplementedError


@dataclass(eq=False, slots=True)
class Scalar(Tree):
    """A scalar as written. Only a `plain` one, without quotes, can be null, a boolean or a number."""

    text: str
    end: int
    plain: bool

    @property
    def snippet(self) -> Snippet:
        return Snippet(self.text, self.source, self.start, self.end)

    @property
    def is_null(self) -> bool:
        return self.plain and _WORDS.get(self.text, ...) is None

    def data(self) -> Value:
        if self.plain and self.text in _WORDS:
            return _WORDS[self.text]
        if self.plain and _NUMBER.fullmatch(self.text):
            return int(self.text) if self.text.lstrip("+-").isdigit() else Decimal(self.text)
        if self.plain and re.fullmatch(r"0x[0-9a-fA-F]{1,50}|0o[0-7]{1,50}", self.text):
            return int(self.text, 0)
        return self.text


@dataclass(eq=False, slots=True)
class Sequence(Tree):
    """A YAML list."""

    items: list[Tree] = field(default_factory=list)

    def data(self) -> Value:
        return [item.data() for item in self.items]


@dataclass(eq=False, slots=True)
class Mapping(Tree):
    """A YAML map. Each entry keeps its key's node, for its place."""

    entries: dict[str, tuple[Scalar, Tree]] = field(default_factory=dict)

    def data(self) -> Value:
        return {name: value.data() for name, (_, value) in self.entries.items()}


def parse_yaml(
    source: Source, diagnostics: Diagnostics, is_foreign: Callable[[Tree], bool] = lambda tree: False
) -> Tree:
    """In a file that `is_foreign`, a tag, a repeated key or a control character is no error, outside `x-contract`."""
    builder = _Builder(source, diagnostics)
    text, controls = _CONTROL.subn("\ufffd", _without_surrogates(source.text))
    try:
        builder.read(text)
    except yaml.MarkedYAMLError as error:
        raise _control_error(source, diagnostics) or _syntax_error(error, source, diagnostics) from None
    except (yaml.YAMLError, ValueError):
        raise diagnostics.fatal("yaml", "an escape is not valid", source.place(0), "check each \\u and %") from None
    if not builder.documents or builder.documents[0].is_null:
        raise diagnostics.fatal("empty", "the file is empty", source.place(0), "start with `format: 1` and `name:`")
    if is_foreign(builder.documents[0]):
        repeats = (each for each in builder.pardonable.found if each.code == "repeated-key")
        diagnostics.found += [replace(each, severity=Severity.WARNING) for each in repeats]
    elif controls and (fault := _control_error(source, diagnostics)):
        raise fault
    else:
        diagnostics.found += builder.pardonable.found
    return builder.documents[0]


def _control_error(source: Source, diagnostics: Diagnostics) -> ContractError | None:
    if control := _CONTROL.search(source.text):
        return diagnostics.fatal(
            "yaml", "a control character cannot stand in YAML", source.place(control.start()), "remove it"
        )
    return None


def _without_surrogates(text: str) -> str:
    """JSON spells an emoji as two escapes, which YAML does not take."""

    def joined(match: re.Match[str]) -> str:
        return f"\\U{0x10000 + ((int(match[1], 16) & 0x3FF) << 10) + (int(match[2], 16) & 0x3FF):08X}"

    if not text.lstrip().startswith("{"):
        return text
    return re.sub(r"(?i)\\u(d[89ab][0-9a-f]{2})\\u(d[c-f][0-9a-f]{2})", joined, text)


def _syntax_error(error: yaml.MarkedYAMLError, source: Source, diagnostics: Diagnostics) -> ContractError:
    # An unclosed bracket or quote is noticed far from where it opens.
    unclosed = error.context_mark and re.search("flow|quoted|simple key", error.context or "")
    mark = error.context_mark if unclosed else error.problem_mark
    place = source.place(min(mark.index, len(source.text)) if mark else 0)
    if "nesting" in f"{error.problem}":
        return diagnostics.fatal("too-deep", f"nested more than {MAX_DEPTH} deep", place, "flatten it")
    if "\t" in place.text:
        hint = "indent with spaces, not tabs"
    elif "\xa0" in place.text:
        hint = "replace the no-break spaces with plain ones"
    elif unclosed:
        hint = "close it; inside [...] or {...}, put quotes around a value with brackets, such as a path with {id}"
    else:
        hint = (
            "check the indentation, and put quotes around a value that holds `: ` or starts with ! & * [ { or a quote"
        )
    problem = " ".join(filter(None, [error.problem, error.context if unclosed else ""]))
    return diagnostics.fatal("yaml", f"not valid YAML: {problem}", place, hint)


class _Builder:
    def __init__(self, source: Source, diagnostics: Diagnostics) -> None:
        self.source = source
        self.diagnostics = diagnostics
        self.documents: list[Tree] = []
        self.anchors: dict[str, Tree] = {}
        self.open: list[tuple[Tree, str | None, list[Tree]]] = []
        self.aliased = 0
        self.pardonable = Diagnostics()

    def read(self, text: str) -> None:
        for event in yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
            self._take(event)

    def _fault(self, code: str, message: str, place: Place, hint: str) -> None:
        keys = (children[-1] for tree, _, children in self.open if isinstance(tree, Mapping) and len(children) % 2)
        is_ours = any(isinstance(key, Scalar) and key.text == "x-contract" for key in keys)
        found = self.diagnostics.found if is_ours else self.pardonable.found
        if len(found) < MAX_FAULTS:
            found.append(Diagnostic(Severity.ERROR, code, message, place, hint))

    def _take(self, event: yaml.Event) -> None:
        start = event.start_mark.index if event.start_mark else 0
        tag = getattr(event, "tag", None)
        if tag is not None and tag not in _CORE_TAGS:
            hint = "write `not` in place of a leading `!`, or put the value in quotes"
            self._fault("yaml-tag", "YAML reads a leading `!` as a tag", self.source.place(start), hint)
        if isinstance(event, yaml.ScalarEvent):
            self._finish(self._scalar(event, start), event.anchor)
        elif isinstance(event, yaml.CollectionStartEvent):
            self._open_collection(event, start)
        elif isinstance(event, yaml.CollectionEndEvent):
            self._close_collection()
        elif isinstance(event, yaml.AliasEvent):
            self._finish(self._alias(event.anchor or "", start), None)

    def _scalar(self, event: yaml.ScalarEvent, start: int) -> Scalar:
        end = event.end_mark.index if event.end_mark else start
        plain = not event.style and event.tag != "tag:yaml.org,2002:str"
        return Scalar(self.source, start, event.value, end, plain, weight=1 + len(event.value) // 8)

    def _open_collection(self, event: yaml.CollectionStartEvent, start: int) -> None:
        self._limit_depth(1, start)
        kind = Mapping if isinstance(event, yaml.MappingStartEvent) else Sequence
        self.open.append((kind(self.source, start), event.anchor, []))

    def _close_collection(self) -> None:
        tree, anchor, children = self.open.pop()
        tree.weight += sum(child.weight for child in children)
        tree.height = 1 + max((child.height for child in children), default=0)
        if isinstance(tree, Sequence):
            tree.items = children
        elif isinstance(tree, Mapping):
            self._fill(tree, children)
        self._finish(tree, anchor)

    def _limit_depth(self, more: int, at: int) -> None:
        if len(self.open) + more > MAX_DEPTH:
            message = f"nested more than {MAX_DEPTH} deep"
            raise self.diagnostics.fatal("too-deep", message, self.source.place(at), "flatten it")

    def _alias(self, name: str, at: int) -> Tree:
        if name not in self.anchors:
            message = f"the alias `*{name}` has no anchor before it, or stands inside its own anchor"
            raise self.diagnostics.fatal("yaml", message, self.source.place(at), f"define `&{name}` first")
        tree = self.anchors[name]
        self._limit_depth(tree.height, at)
        self.aliased += tree.weight
        if self.aliased > min(MAX_ALIASED, 20_000 + 10 * len(self.source.text)):
            message = "aliases expand to far more than the file holds"
            raise self.diagnostics.fatal("alias-bomb", message, self.source.place(at), "write the values out")
        return tree

    def _finish(self, tree: Tree, anchor: str | None) -> None:
        if anchor:
            self.anchors[anchor] = tree
        if self.open:
            self.open[-1][2].append(tree)
        elif self.documents and not tree.is_null:
            hint = "put each contract in a file of its own"
            raise self.diagnostics.fatal("yaml", "a second document starts here", tree.place, hint)
        else:
            self.documents.append(tree)

    def _fill(self, mapping: Mapping, children: list[Tree]) -> None:
        merged: list[Tree] = []
        for key, value in zip(children[::2], children[1::2], strict=True):
            if not isinstance(key, Scalar):
                self._fault("yaml", "a key must be plain text", key.place, "put quotes around it")
            elif key.text == "<<" and key.plain:
                merged += value.items if isinstance(value, Sequence) else [value]
            elif key.text in mapping.entries:
                hint = f"it is first given on line {mapping.entries[key.text][0].place.line}; keep one"
                self._fault("repeated-key", f"`{key.text}` is given twice", key.place, hint)
            else:
                mapping.entries[key.text] = key, value
        for other in merged:
            if not isinstance(other, Mapping):
                self.diagnostics.error("yaml", "`<<` merges maps only", other.place, "point it at a map")
                continue
            for name, entry in other.entries.items():
                mapping.entries.setdefault(name, entry)
