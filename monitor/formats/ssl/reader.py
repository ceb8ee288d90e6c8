"""An SSL specification to a machine with memory: one transition for each of its transitions, from its scenario."""

import re
from dataclasses import dataclass, field

from monitor.formats.documents import Document, Todo
from monitor.formats.source import Snippet, Source
from monitor.formats.ssl.terms import JSON_TYPES, PARAMETERS, Term, TermError, Translator, equality, literal, nudged
from monitor.formats.xml_tree import Element, children, name_of, parse_xml
from monitor.language.errors import suggest
from monitor.language.resolver import RESERVED
from monitor.language.values import Value
from monitor.model.diagnostics import Diagnostics

_ASSIGNMENTS = ("equals", "moreThan", "lessThan")
_ANY_FAILURE = [400, 401, 403, 404, 409, 410, 422, 500]


@dataclass
class Mapped:
    """How one operation of the specification looks in HTTP."""

    request: Snippet | Todo
    inputs: dict[str, Snippet] = field(default_factory=dict)
    outputs: dict[str, Snippet] = field(default_factory=dict)
    statuses: dict[str, list[int]] = field(default_factory=dict)
    """By scenario, or `failure`, or `ignored`."""
    creates: bool = False
    details: Document = field(default_factory=dict)


@dataclass(frozen=True)
class Cases:
    """The condition of each scenario of an operation, and the types of what they read."""

    name: Snippet
    conditions: dict[str, Snippet]
    types: list[tuple[Snippet, str]]


def _variable_name(name: str) -> str:
    word = re.sub(r"\W|^(?=\d)", "_", name)
    return word + "_" * (word in RESERVED)


class Specification:
    def __init__(self, source: Source, diagnostics: Diagnostics) -> None:
        self.diagnostics = diagnostics
        self.document = parse_xml(source, diagnostics)
        root = self.document.root
        self.name = root.get("name") or source.path.stem
        protocol, machine = (next(children(root, tag), None) for tag in ("Protocol", "Machine"))
        if protocol is None or machine is None:
            hint = "an SSL file is a <Service> with a <Protocol> and a <Machine>"
            raise diagnostics.fatal("not-a-contract", "this is not SSL", self.document.place(root), hint)
        self.memory = [element for memory in children(protocol, "Memory") for element in children(memory)]
        self.operations = {element.get("name", ""): element for element in children(protocol, "Operation")}
        self.states = list(children(machine, "State"))

    def declared(self, operation: str, *tags: str) -> list[str]:
        return [element.get("name", "") for element in children(self.operations[operation]) if name_of(element) in tags]

    def unmapped(self, name: str) -> Mapped:
        return Mapped(Todo(f"the method and path of `{name}`", self.document.place(self.operations[name])))

    def machine(self, mapping: dict[str, Mapped]) -> Document:
        states = {
            self._text(state, state.get("name", "")): {"initial": True} if state.get("initial") == "true" else None
            for state in self.states
        }
        written = [(state, transition) for state in self.states for transition in children(state, "Transition")]
        scenarios = {
            s.get("name", ""): (name, s) for name, op in self.operations.items() for s in children(op, "Scenario")
        }
        transitions: list[Document] = []
        for state, transition in written:
            name = transition.get("name", "")
            if name not in scenarios:
                self._mismatch(
                    transition, f"the transition `{name}` has no scenario, and is left out", suggest(name, scenarios)
                )
            elif mapped := mapping.get(scenarios[name][0]):
                creates = (
                    mapped.creates and state.get("initial") == "true" and transition.get("target") != state.get("name")
                )
                source = {} if creates else {"from": transition.get("source") or state.get("name", "")}
                own = {
                    "name": self._text(transition, name),
                    "trigger": mapped.request,
                    **source,
                    "to": transition.get("target", ""),
                }
                transitions.append(own | self._scenario(*scenarios[name], mapped) | mapped.details)
        used = {transition.get("name") for _, transition in written}
        for name, (_, scenario) in scenarios.items():
            if name not in used:
                self._mismatch(
                    scenario, f"the scenario `{name}` has no transition, and is left out", "add it to a <State>"
                )
        for name, mapped in mapping.items():
            handled = {state for state, transition in written if transition.get("name", "").partition("/")[0] == name}
            for state in (
                (state for state in self.states if state not in handled) if "ignored" in mapped.statuses else ()
            ):
                loop = {
                    "name": f"{name}/ignore",
                    "trigger": mapped.request,
                    "from": state.get("name"),
                    "to": state.get("name"),
                }
                transitions.append(loop | {"status": mapped.statuses["ignored"]} | mapped.details)
        return {"memory": self._initial_memory(), "states": states, "transitions": transitions}

    def cases(self, mapping: dict[str, Mapped]) -> list[Cases]:
        found = []
        for name, mapped in mapping.items():
            operation, conditions = self.operations[name], {}
            for scenario in children(operation, "Scenario"):
                guards = [guard.text for guard in self._scenario(name, scenario, mapped).get("guard", ())]
                conditions[scenario.get("name", "")] = self._text(scenario, " and ".join(guards) or "true")
            read = (each for each in (*self.memory, *children(operation)) if name_of(each) in ("Variable", "Input"))
            terms = ((each, self._parameter(each, name, mapped)) for each in read)
            types = [
                (self._text(each, term.text), JSON_TYPES[term.kind]) for each, term in terms if term.kind in JSON_TYPES
            ]
            found.append(Cases(self._text(operation, name), conditions, types))
        return found

    def _mismatch(self, element: Element, message: str, hint: str) -> None:
        self.diagnostics.warn("scenario-mismatch", message, self.document.place(element), hint)

    def _text(self, element: Element, text: str) -> Snippet:
        start = self.document.span(element)[0]
        return Snippet(text, self.document.source, start, start)

    def _declaration(self, element: Element, operation: str | None) -> Element:
        """The name decides and the tag only breaks a tie, for files write <Variable> for a constant or an input."""
        tag, name = name_of(element), element.get("name", "")
        own = children(self.operations[operation]) if operation else ()
        known = [each for each in (*own, *self.memory) if name_of(each) in PARAMETERS]
        named = [each for each in known if each.get("name") == name]
        if not named:
            hint = suggest(name, [each.get("name", "") for each in known], "declare it")
            raise TermError(element, f"the {tag.lower()} `{name}` is not declared", hint)
        return min(named, key=lambda each: name_of(each) != tag)

    def _tag(self, element: Element, operation: str | None) -> str:
        return name_of(self._declaration(element, operation))

    def _parameter(self, element: Element, operation: str | None, mapped: Mapped | None) -> Term:
        declaration = self._declaration(element, operation)
        tag, name, type_name = name_of(declaration), declaration.get("name", ""), declaration.get("type", "")
        if tag == "Constant":
            return Term(self._literal(declaration, declaration.text or ""), type_name)
        if tag == "Variable" or mapped is None:
            return Term(_variable_name(name), type_name)
        given, holder = (mapped.inputs, "request") if tag == "Input" else (mapped.outputs, "response")
        default = f"{holder}.body.{name}" if name.isidentifier() else f'{holder}.body["{name}"]'
        text = given[name].text if name in given else default
        return Term(text if re.fullmatch(r"[\w.]+", text) else f"({text})", type_name)

    def _literal(self, declaration: Element, written: str) -> str:
        try:
            return literal(written, declaration.get("type", ""))
        except ValueError:
            raise TermError(
                declaration, f"`{written.strip()}` is not a {declaration.get('type')}", "mend the value"
            ) from None

    def _assigned(self, assignment: Element, translator: Translator) -> tuple[Element, Term]:
        target, *rest = list(children(assignment)) or [assignment]
        operator = assignment.get("name")
        if operator not in _ASSIGNMENTS or target is assignment or (operator == "equals" and not rest):
            raise TermError(assignment, "this is not an assignment", "use equals, moreThan or lessThan on a parameter")
        value = translator.term(rest[0] if rest else target)
        return target, value if operator == "equals" else Term(nudged(value, operator == "moreThan"), value.type)

    def _initial_memory(self) -> Document:
        memory: dict[str, Snippet] = {}

        def parameter(element: Element) -> Term:
            term = self._parameter(element, None, None)
            return Term(memory[term.text].text, term.type) if self._tag(element, None) == "Variable" else term

        try:
            for variable in (element for element in self.memory if name_of(element) == "Variable"):
                memory[_variable_name(variable.get("name", ""))] = self._text(variable, self._literal(variable, ""))
            for assignment in (
                a for element in self.memory if name_of(element) == "Binding" for a in children(element)
            ):
                target, value = self._assigned(assignment, Translator(parameter))
                memory[self._parameter(target, None, None).text] = self._text(assignment, value.text)
        except TermError as error:
            self.diagnostics.error("ssl", error.message, self.document.place(error.element), error.hint)
        return dict(memory)

    def _scenario(self, operation: str, scenario: Element, mapped: Mapped) -> Document:
        try:
            parts = self._translated(operation, scenario, mapped)
        except TermError as error:
            self.diagnostics.error("ssl", error.message, self.document.place(error.element), error.hint)
            return {}
        return {key: value for key, value in parts.items() if value}

    def _translated(self, operation: str, scenario: Element, mapped: Mapped) -> Document:
        def within(tag: str) -> list[Element]:
            return [element for holder in children(scenario, tag) for element in children(holder)]

        plain = Translator(lambda element: self._parameter(element, operation, mapped))
        targets = (next(children(each), each) for each in within("Effect"))
        changing = {plain.term(each).text for each in targets if self._tag(each, operation) == "Variable"}
        effect: dict[str, Snippet] = {}
        promised: list[tuple[Element, str]] = []

        def as_of_now(element: Element) -> Term:
            """Assignments run in order, so a variable that has yet to change still has its old value."""
            term = self._parameter(element, operation, mapped)
            is_old = term.text in changing and term.text not in effect
            return Term(f"old({term.text})", term.type) if is_old else term

        fails = False
        for assignment in within("Effect"):
            target, value = self._assigned(assignment, Translator(as_of_now))
            if (tag := self._tag(target, operation)) == "Variable":
                effect[plain.term(target).text] = self._text(assignment, self._assigned(assignment, plain)[1].text)
            elif tag == "Output":
                promised.append((assignment, equality(plain.term(target), value)))
            fails |= tag == "Failure"
        short = scenario.get("name", "").rpartition("/")[2]
        status = mapped.statuses.get(short) or (mapped.statuses.get("failure", _ANY_FAILURE) if fails else [])
        body: dict[str, Value] = {}
        # A binding only suggests an input, so one that names no value is passed over.
        suggestions = (each for each in within("Binding") if each.get("name") in _ASSIGNMENTS)
        for target, value in (self._assigned(assignment, plain) for assignment in suggestions):
            if found := re.fullmatch(r"request\.body\.(\w+)", plain.term(target).text):
                body[found[1]] = f"${{{value.text}}}"
        return {
            "guard": [self._text(condition, plain.term(condition).text) for condition in within("Condition")],
            "effect": effect,
            # An error status stands in for the outputs.
            "ensures": [self._text(*promise) for promise in promised if not status or min(status) < 400],
            "status": status,
            "example": body and {"body": body},
        }
