"""Drawings to a contract document. Pseudostates dissolve into the transitions that pass through them."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from monitor.formats.documents import Document, Item, Todo, one_or_many, plain
from monitor.formats.drawings.drawing import HTTP_TRIGGER, Arrow, Drawing, Shape, Vertex, delay_of
from monitor.formats.drawings.paths import Graph, Path
from monitor.formats.native.machines import ANY
from monitor.formats.source import Snippet
from monitor.model.diagnostics import Diagnostics

_ABOUT_THE_CALL = re.compile(r"\b(request|claims)\.|\bactor\b")
_ABOUT_THE_OUTCOME = re.compile(r"\bresponse\.|\b(GET|exists|OK|NOT_FOUND)\s*\(")
_CONDITION = re.compile(r"^\[|==|!=|[<>]|(exists|OK|NOT_FOUND)\(")
_ENDS = ("from", "to")


def translate(drawings: list[Drawing], top: Document, name: str, diagnostics: Diagnostics) -> Document:
    machines: Document = {}
    for number, drawing in enumerate(drawings, 1):
        default = name if len(drawings) == 1 else f"machine{number}"
        label = str(plain(drawing.details.pop("name", None)) or drawing.name or default)
        if label in machines:
            label += f"_{number}"
        if machine := _Translation(drawing, label, diagnostics).machine():
            machines[label] = machine
    return {"format": 1, "name": name, **top, "machines": machines}


class _Translation:
    def __init__(self, drawing: Drawing, name: str, diagnostics: Diagnostics) -> None:
        self.drawing = drawing
        self.name = name
        self.diagnostics = diagnostics
        self.graph = Graph(drawing, diagnostics)
        self.speaks_http = any(arrow.event and HTTP_TRIGGER.search(arrow.event.text) for arrow in drawing.arrows)
        self.substates: dict[Vertex | None, list[Vertex]] = {}
        self.name_counts: Counter[str] = Counter()

    def machine(self) -> Document:
        paths = self.graph.resolve()
        states = [vertex for vertex in self.drawing.vertices if vertex.shape is Shape.STATE]
        if not states:
            return {}
        for state in self._with_one_top_region(states):
            self._add_state(state)
        return {
            **self.drawing.details,
            "states": self._states(self.substates[None]),
            "transitions": self._transitions(paths),
        }

    # States

    def _with_one_top_region(self, states: list[Vertex]) -> list[Vertex]:
        """A machine has one top region, so several are wrapped in a state named after the machine."""
        outermost = [state for state in states if state.parent is None]
        if len({state.region for state in outermost}) <= 1:
            return states
        wrapper = Vertex(replace(states[0].name, text=self.name))
        for state in outermost:
            state.parent = wrapper
        return [*states, wrapper]

    def _add_state(self, state: Vertex) -> None:
        siblings = self.substates.setdefault(state.parent, [])
        taken = {sibling.name.text for sibling in siblings if sibling.region == state.region}
        name = str(plain(state.details.pop("name", state.name)))
        while name in taken:
            name += "_"
        state.name = replace(state.name, text=name)
        region_names = plain(state.details.pop("regions", None))
        if isinstance(region_names, Sequence):
            state.region_names = region_names
        siblings.append(state)
        self.name_counts[name] += 1

    def _regions(self, vertex: Vertex) -> dict[str, list[Vertex]]:
        by_number: dict[int, list[Vertex]] = {}
        for child in self.substates.get(vertex, ()):
            by_number.setdefault(child.region, []).append(child)
        if not by_number:
            return {}
        names = _region_names(vertex, len(by_number))
        return {name: by_number[number] for name, number in zip(names, sorted(by_number), strict=True)}

    def _states(self, members: list[Vertex]) -> dict[Snippet, Item]:
        return {vertex.name: self._state(vertex) for vertex in members}

    def _state(self, vertex: Vertex) -> Item:
        regions = self._regions(vertex)
        invariant = self._invariant(vertex, has_substates=bool(regions))
        details: Document = {"invariant": invariant} if invariant else {}
        details |= vertex.details
        if "" in regions:
            details["states"] = self._states(regions[""])
        elif regions:
            details["regions"] = {name: self._states(members) for name, members in regions.items()}
        if list(details) == ["invariant"]:
            return details["invariant"]
        return details or None

    def _invariant(self, vertex: Vertex, has_substates: bool) -> Item:
        written = " and ".join(snippet.text for snippet in vertex.invariants)
        missing = f"how GETs show `{vertex.name.text}`"
        if not written:
            needs_none = has_substates or "memory" in self.drawing.details
            return None if needs_none else Todo(missing, vertex.name.place)
        if self.speaks_http or "GET(" in written:
            return one_or_many(vertex.invariants)
        return Todo(f"{missing}; the drawing says: {written}", vertex.name.place)

    def _reference(self, vertex: Vertex) -> str:
        """The state's name if that is unique, or else its dotted path."""
        if self.name_counts[vertex.name.text] == 1:
            return vertex.name.text
        steps = []
        for member in vertex.lineage:
            regions = self._regions(member.parent) if member.parent else {}
            steps += [name for name, members in regions.items() if name and member in members]
            steps.append(member.name.text)
        return ".".join(steps)

    # Transitions

    def _side(self, vertices: tuple[Vertex, ...], at: Snippet) -> Item:
        names = [self._reference(vertex) for vertex in dict.fromkeys(vertices)]
        if not _are_orthogonal(vertices):
            return Todo(f"put {', '.join(names)} into regions of one state, and write {{all: [...]}}", at.place)
        return names[0] if len(names) == 1 else {"all": names}

    def _transitions(self, paths: list[Path]) -> list[Document]:
        by_label: dict[tuple[str, bool], list[Document]] = {}
        for path in paths:
            transition = self._transition(path)
            label = {key: value for key, value in transition.items() if key not in _ENDS}
            by_label.setdefault((repr(plain(label)), "from" in transition), []).append(transition)
        return [transition for group in by_label.values() for transition in _merged(group)]

    def _transition(self, path: Path) -> Document:
        at = path.arrows[0].at
        leaves_a_state = path.sources[0].shape is Shape.STATE
        events = [arrow.event for arrow in path.arrows if arrow.event]
        transition = _event(events, at, may_be_timed=leaves_a_state)
        if leaves_a_state:
            transition["from"] = self._side(path.sources, at)
        transition["to"] = self._side(path.targets, at)
        transition |= self._clauses(path, transition.get("trigger"))
        details: Document = {}
        for arrow in path.arrows:
            details |= arrow.details
        name_first: Document = {"name": details["name"]} if "name" in details else {}
        return name_first | transition | details

    def _clauses(self, path: Path, trigger: Item) -> Document:
        clauses: dict[str, list[Item]] = {"guard": [], "ensures": []}
        for arrow in path.arrows:
            if guard := self._guard(arrow):
                key, clause = self._guard_clause(arrow, guard, trigger)
                clauses[key].append(clause)
            if arrow.effect and (postcondition := self._postcondition(arrow.effect, trigger)):
                clauses["ensures"].append(postcondition)
        return {key: one_or_many(found) for key, found in clauses.items() if found}

    def _guard(self, arrow: Arrow) -> Snippet | None:
        """With `else` spelled out."""
        if arrow.guard is None or arrow.guard.text.lower() != "else":
            return arrow.guard
        guards = [other.guard.text for other in self.graph.leaving[arrow.source] if other.guard]
        any_other = " or ".join(f"({text})" for text in guards if text.lower() != "else")
        return replace(arrow.guard, text=f"not ({any_other})") if any_other else None

    def _guard_clause(self, arrow: Arrow, guard: Snippet, trigger: Item) -> tuple[str, Item]:
        """The key and the clause. A choice is made after the call, so its guards are postconditions."""
        if not self.speaks_http or isinstance(trigger, Todo):
            return "guard", Todo(f"the guard: {guard.text}", guard.place)
        only_about_the_call = _ABOUT_THE_CALL.search(guard.text) and not _ABOUT_THE_OUTCOME.search(guard.text)
        if arrow.source.shape is Shape.CHOICE and trigger and not only_about_the_call:
            return "ensures", guard
        return "guard", guard

    def _postcondition(self, effect: Snippet, trigger: Item) -> Snippet | None:
        if isinstance(trigger, Snippet) and _CONDITION.search(effect.text):
            return effect.part(1, -1) if re.fullmatch(r"\[.*\]", effect.text, re.S) else effect
        hint = "write what it brings about as `/ [postcondition]`"
        self.diagnostics.warn("not-carried", f"the action `{effect.text}` is left out", effect.place, hint)
        return None


def _region_names(vertex: Vertex, count: int) -> list[str]:
    """A single region has no name. Several keep the drawn names, if each has a name of its own."""
    if count == 1:
        return [""]
    if len(set(filter(None, vertex.region_names))) == count:
        return [str(name) for name in vertex.region_names[:count]]
    return [f"region_{number}" for number in range(1, count + 1)]


def _are_orthogonal(vertices: tuple[Vertex, ...]) -> bool:
    """Whether they can be active together: no region would have two active states."""
    active: dict[tuple[Vertex | None, int], Vertex] = {}
    for vertex in vertices:
        for member in vertex.lineage:
            if active.setdefault((member.parent, member.region), member) is not member:
                return False
    return True


def _merged(group: list[Document]) -> list[Document]:
    """Transitions with one label become one, if they lead from each of their sources to each of their targets."""
    first = group[0]
    if plain(first.get("from")) == ANY:  # each state has an arrow that says so
        first = first | {"from": ANY}
        group = list({repr(each["to"]): each | {"from": ANY} for each in group}.values())
    ends: dict[str, list[Item]] = {}
    for key in _ENDS:
        if key in first:
            distinct = {repr(transition[key]): transition[key] for transition in group}
            ends[key] = list(distinct.values())
    has_label = first.keys() != ends.keys()
    if has_label and math.prod(map(len, ends.values())) == len(group):
        return [first | {key: one_or_many(states) for key, states in ends.items()}]
    return group


def _event(events: list[Snippet], at: Snippet, may_be_timed: bool) -> Document:
    """The keys that say when a transition fires."""
    by_text = {event.text: event for event in events}
    if not by_text:
        return {}
    if len(by_text) == 1:
        event = events[-1]
        if call := HTTP_TRIGGER.search(event.text):
            name = event.text[: call.start()].strip(" :=")
            trigger = event.part(*call.span())
            return {"name": name, "trigger": trigger} if name else {"trigger": trigger}
        delay = delay_of(event.text)
        if delay is not None and may_be_timed:
            return {"after": _duration(event, delay)}
    written = ", ".join(by_text)
    return {"name": written, "trigger": Todo(f"the method and path of `{written}`", at.place)}


def _duration(event: Snippet, delay: str) -> Snippet | Todo:
    if re.fullmatch(r"([\d.]+(ms|[dhms]))+", delay):
        return replace(event, text=delay)
    return Todo(f"the duration `{delay}`, with a unit", event.place)
