"""A contract document as Mermaid or PlantUML. What the notation cannot show goes into comments, so it reads back."""

import itertools
import re
from collections.abc import Iterator

from monitor.formats.conversion import Conversion
from monitor.formats.documents import TODO, Document, plain
from monitor.formats.native.writer import one_line
from monitor.language.values import Value

_KEYWORDS = re.compile(
    r"(?i)state|note|end|class|classDef|style|direction|default|click|hide|show|title|scale|as|skin\w*"
)


def write_mermaid(document: Document) -> Conversion:
    diagrams = [f"stateDiagram-v2\n{body}" for body in _Writer(is_mermaid=True).diagrams(plain(document))]
    return Conversion(diagrams[0] if len(diagrams) == 1 else "\n".join(f"```mermaid\n{each}```\n" for each in diagrams))


def write_plantuml(document: Document) -> Conversion:
    bodies = _Writer(is_mermaid=False).diagrams(plain(document))
    return Conversion("\n".join(f"@startuml\n  hide empty description\n{body}@enduml\n" for body in bodies))


def _listed(value: Value) -> list[Value]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _is_drawable(value: Value) -> bool:
    return isinstance(value, str) and not value.startswith(TODO)


class _Writer:
    def __init__(self, is_mermaid: bool) -> None:
        self.is_mermaid = is_mermaid
        self.ids: dict[str, str] = {}
        self.taken: set[str] = set()

    def diagrams(self, document: Document) -> Iterator[str]:
        rest = {key: value for key, value in document.items() if key not in ("format", "machines")}
        for name, machine in (document.get("machines") or {"": {}}).items():
            self.ids, self.taken = {}, set()
            details = {key: value for key, value in machine.items() if key not in ("states", "transitions")}
            lines = [*self._states(machine.get("states", {}), []), *self._transitions(machine.get("transitions", []))]
            lines += self._comment("machine", {"name": name, **details})
            for key, value in rest.items():
                pieces = [dict([pair]) for pair in value.items()] if key in ("requirements", "resources") else [value]
                lines += [line for piece in pieces for line in self._comment("contract", {key: piece})]
            rest = {}
            yield "".join(f"  {line}\n" for line in lines)

    def _comment(self, subject: str, details: Document) -> list[str]:
        return [f"{'%%' if self.is_mermaid else chr(39)} {subject}: {one_line(details)}"] if details else []

    def _escaped(self, text: str) -> str:
        if self.is_mermaid:
            return re.sub(r"[#:;<>%\n]", lambda match: f"#{ord(match[0])};", text)
        return re.sub(r"[\\\n]|&(?=#)|(?<=/)'|<(?=\w)", lambda match: f"&#{ord(match[0])};", text)

    def _new_id(self, label: str) -> str:
        word = re.sub(r"\W", "_", label, flags=re.ASCII) + "_" * bool(_KEYWORDS.fullmatch(label))
        name = next(name for n in itertools.count(1) if (name := word + f"_{n}" * (n > 1)) not in self.taken)
        self.taken.add(name)
        return name

    def _states(self, states: Document, path: list[str]) -> Iterator[str]:
        for label, written in states.items():
            details = dict(written) if isinstance(written, dict) else {"invariant": written}
            name, here = self._new_id(label), [*path, label]
            self.ids[".".join(here)] = name
            self.ids.setdefault(label, name)
            regions = details.pop("regions", None) or ({"": details.pop("states")} if "states" in details else {})
            alias = name if name == label else f'"{self._escaped(label).replace(chr(34), chr(39))}" as {name}'
            # Mermaid shows a description in place of the name, unless that is given as well.
            yield (
                f"state {alias}" + " {"
                if regions
                else f'state "{label}" as {name}'
                if name == label
                else f"state {alias}"
            )
            for number, (region, members) in enumerate(regions.items()):
                yield from ["  --"] * bool(number)
                yield from (f"  {line}" for line in self._states(members, here + [region] * bool(region)))
            yield from ["}"] * bool(regions)
            for invariant in filter(_is_drawable, _listed(details.pop("invariant", None))):
                lead = f"note left of {name}" if regions and self.is_mermaid else name
                yield f"{lead} : [{self._escaped(invariant)}]"
            if details.pop("initial", False):
                yield f"[*] --> {name}"
            details |= {"name": label} if name != label else {}
            yield from self._comment(
                f"state {name}", details | ({"regions": list(regions)} if len(regions) > 1 else {})
            )

    def _transitions(self, transitions: list[Document]) -> Iterator[str]:
        for transition in transitions:
            details = dict(transition)
            sources, targets = _listed(details.pop("from", None)) or [None], _listed(details.pop("to"))
            label = self._label(details)
            for source, target in itertools.product(sources, targets):
                if str(source).startswith(TODO) or str(target).startswith(TODO):
                    continue
                tail, head = (self._end(side) for side in (source, target))
                if isinstance(source, dict):
                    yield from [f"state {tail} <<join>>", *(f"{self.ids[state]} --> {tail}" for state in source["all"])]
                if isinstance(target, dict):
                    yield from [f"state {head} <<fork>>", *(f"{head} --> {self.ids[state]}" for state in target["all"])]
                yield from self._comment("transition", details)
                yield f"{tail} --> {head}" + f" : {self._escaped(label)}" * bool(label)

    def _end(self, side: Value) -> str:
        return "[*]" if side is None else self._new_id("bar") if isinstance(side, dict) else self.ids[side]

    def _label(self, details: Document) -> str:
        """Takes out of `details` what it shows."""
        shown = {key: details.pop(key) for key in ("trigger", "guard", "ensures") if _is_drawable(details.get(key))}
        if str(details.get("trigger")).startswith(TODO):
            del details["trigger"]
            shown["trigger"] = details.pop("name", "event")
        if "trigger" not in shown and _is_drawable(details.get("after")):
            shown["trigger"] = f"after({details.pop('after')})"
        forms = {"trigger": "{}", "guard": "[{}]", "ensures": "/ [{}]"}
        return " ".join(form.format(shown[key]) for key, form in forms.items() if key in shown)
