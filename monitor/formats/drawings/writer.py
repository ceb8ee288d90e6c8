"""A contract document as Mermaid or PlantUML. What the notation cannot show goes into comments, so it reads back."""

import itertools
import re
from collections.abc import Iterator

from monitor.formats.conversion import Conversion
from monitor.formats.documents import TODO, Document, Item, plain
from monitor.formats.native.machines import ANY
from monitor.formats.native.writer import one_line

_KEYWORDS = re.compile(
    r"(?i)state|note|end|class|classDef|style|direction|default|click|hide|show|title|scale|as|skin\w*"
)


def write_mermaid(document: Document) -> Conversion:
    diagrams = [f"stateDiagram-v2\n{body}" for body in _Writer(is_mermaid=True).diagrams(document)]
    return Conversion(diagrams[0] if len(diagrams) == 1 else "\n".join(f"```mermaid\n{each}```\n" for each in diagrams))


def write_plantuml(document: Document) -> Conversion:
    bodies = _Writer(is_mermaid=False).diagrams(document)
    return Conversion("\n".join(f"@startuml\n  hide empty description\n{body}@enduml\n" for body in bodies))


def _listed(value: Item) -> list[Item]:
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def _map(value: Item) -> Document:
    assert isinstance(value, dict)
    return value


def _is_todo(value: Item) -> bool:
    return str(value).startswith(TODO)


def _is_drawable(value: Item) -> bool:
    return isinstance(value, str) and not _is_todo(value)


def _take_regions(details: Document) -> Document:
    """A state with plain `states` has one region, without a name."""
    if regions := details.pop("regions", None):
        return _map(regions)
    return {"": details.pop("states")} if "states" in details else {}


class _Writer:
    def __init__(self, is_mermaid: bool) -> None:
        self.is_mermaid = is_mermaid
        self.ids: dict[str, str] = {}
        self.taken: set[str] = set()

    def diagrams(self, document: Document) -> Iterator[str]:
        """One for each machine. The first also carries the rest of the contract."""
        document = _map(plain(document))
        rest = {key: value for key, value in document.items() if key not in ("format", "machines")}
        machines = _map(document.get("machines") or {"": {}})
        for number, (name, machine) in enumerate(machines.items()):
            lines = list(self._machine(name, _map(machine)))
            if number == 0:
                lines += self._contract_comments(rest)
            yield "".join(f"  {line}\n" for line in lines)

    def _machine(self, name: str, machine: Document) -> Iterator[str]:
        self.ids, self.taken = {}, set()
        details = dict(machine)
        states = _map(details.pop("states", {}))
        yield from self._states(states, [])
        for transition in _listed(details.pop("transitions", None)):
            yield from self._transition(_map(transition), list(states))
        yield from self._comment("machine", {"name": name, **details})

    def _contract_comments(self, sections: Document) -> Iterator[str]:
        for key, section in sections.items():
            if key in ("requirements", "resources"):  # these can be long, so each entry has its own line
                for name, entry in _map(section).items():
                    yield from self._comment("contract", {key: {name: entry}})
            else:
                yield from self._comment("contract", {key: section})

    def _comment(self, subject: str, details: Document) -> list[str]:
        marker = "%%" if self.is_mermaid else "'"
        return [f"{marker} {subject}: {one_line(details)}"] if details else []

    def _escaped(self, text: str) -> str:
        if self.is_mermaid:
            return re.sub(r"[#:;<>%\n]", lambda match: f"#{ord(match[0])};", text)
        return re.sub(r"[\\\n]|&(?=#)|(?<=/)'|<(?=\w)", lambda match: f"&#{ord(match[0])};", text)

    def _new_id(self, label: str) -> str:
        word = re.sub(r"\W", "_", label, flags=re.ASCII)
        if _KEYWORDS.fullmatch(label):
            word += "_"
        name, number = word, 1
        while name in self.taken:
            number += 1
            name = f"{word}_{number}"
        self.taken.add(name)
        return name

    def _states(self, states: Document, path: list[str]) -> Iterator[str]:
        for label, written in states.items():
            details: Document = dict(written) if isinstance(written, dict) else {"invariant": written}
            yield from self._state(label, details, [*path, label])

    def _state(self, label: str, details: Document, path: list[str]) -> Iterator[str]:
        name = self._new_id(label)
        self.ids[".".join(path)] = name
        self.ids.setdefault(label, name)
        regions = _take_regions(details)
        yield self._declaration(label, name, is_composite=bool(regions))
        if regions:
            yield from self._regions(regions, path)
            yield "}"
        lead = f"note left of {name}" if regions and self.is_mermaid else name
        for invariant in filter(_is_drawable, _listed(details.pop("invariant", None))):
            yield f"{lead} : [{self._escaped(str(invariant))}]"
        if details.pop("initial", False):
            yield f"[*] --> {name}"
        if name != label:
            details["name"] = label
        if len(regions) > 1:
            details["regions"] = list(regions)
        yield from self._comment(f"state {name}", details)

    def _declaration(self, label: str, name: str, is_composite: bool) -> str:
        if is_composite and name == label:
            return f"state {name} {{"
        # Mermaid shows a description in place of the name, unless that is given as well.
        shown = self._escaped(label).replace('"', "'")
        declaration = f'state "{shown}" as {name}'
        return declaration + " {" if is_composite else declaration

    def _regions(self, regions: Document, path: list[str]) -> Iterator[str]:
        for number, (region, members) in enumerate(regions.items()):
            if number > 0:
                yield "  --"
            for line in self._states(_map(members), [*path, region] if region else path):
                yield f"  {line}"

    def _transition(self, transition: Document, top_states: list[Item]) -> Iterator[str]:
        details = dict(transition)
        sources = _listed(details.pop("from", None)) or [None]
        if sources == [ANY] and ANY not in self.ids:  # a drawing has no such word, so a comment keeps it
            sources, details["from"] = top_states, ANY
        targets = _listed(details.pop("to"))
        label = self._label(details)
        for source, target in itertools.product(sources, targets):
            if not _is_todo(source) and not _is_todo(target):
                yield from self._arrow(source, target, label, details)

    def _arrow(self, source: Item, target: Item, label: str, details: Document) -> Iterator[str]:
        tail, head = self._end(source), self._end(target)
        if isinstance(source, dict):
            yield f"state {tail} <<join>>"
            for state in _listed(source["all"]):
                yield f"{self._end(state)} --> {tail}"
        if isinstance(target, dict):
            yield f"state {head} <<fork>>"
            for state in _listed(target["all"]):
                yield f"{head} --> {self._end(state)}"
        yield from self._comment("transition", details)
        yield f"{tail} --> {head} : {self._escaped(label)}" if label else f"{tail} --> {head}"

    def _end(self, side: Item) -> str:
        if side is None:
            return "[*]"
        if isinstance(side, dict):
            return self._new_id("bar")
        return self.ids[str(side)]

    def _label(self, details: Document) -> str:
        """Takes out of `details` what it shows."""
        shown = {key: details.pop(key) for key in ("trigger", "guard", "ensures") if _is_drawable(details.get(key))}
        if _is_todo(details.get("trigger")):
            del details["trigger"]
            shown["trigger"] = details.pop("name", "event")
        if "trigger" not in shown and _is_drawable(details.get("after")):
            shown["trigger"] = f"after({details.pop('after')})"
        forms = {"trigger": "{}", "guard": "[{}]", "ensures": "/ [{}]"}
        return " ".join(form.format(shown[key]) for key, form in forms.items() if key in shown)
