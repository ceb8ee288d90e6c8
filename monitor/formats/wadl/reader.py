"""WADL to model: a `<precondition>` belongs to the `<method>` after it, a `<postcondition>` to the one before."""

import re
from dataclasses import dataclass, field, replace

from monitor.formats.builder import AFTER_CALL, BEFORE_CALL, Builder, Context, no_states
from monitor.formats.source import Source
from monitor.formats.xml_tree import Element, children, name_of, parse_xml
from monitor.language.errors import suggest
from monitor.language.paths import Parts, PathTemplate, parse_template
from monitor.language.resolver import RESERVED
from monitor.language.resource import Resource
from monitor.model.checks import MODES, Mode
from monitor.model.contract import Contract
from monitor.model.derivation import slot_names
from monitor.model.diagnostics import Diagnostics, Place
from monitor.model.rules import Clause, Route, Rule

CONDITIONS = ("precondition", "postcondition")
_CONDITION_ATTRIBUTES = ("id", "requirement", "mode")
_IN_RESOURCE = ("resource", "method", "param", "doc", "clock", *CONDITIONS)


@dataclass
class _Method:
    element: Element
    template: PathTemplate
    before: list[Element] = field(default_factory=list)
    after: list[Element] = field(default_factory=list)


def read_wadl(source: Source, diagnostics: Diagnostics) -> Contract:
    return _Reader(source, diagnostics).read()


class _Reader:
    def __init__(self, source: Source, diagnostics: Diagnostics) -> None:
        self.diagnostics = diagnostics
        self.document = parse_xml(source, diagnostics, raw_text_in=CONDITIONS)
        self.root = self.document.root
        self.contract = Contract(source.path.stem, self.document.place(self.root))
        self.builder = Builder(self.contract, diagnostics)
        self.methods: list[_Method] = []
        self.resources: list[tuple[Element, PathTemplate]] = []
        self.declared: dict[tuple[Parts, ...], PathTemplate] = {}
        self.bases: list[str] = []
        self.placed: set[Element] = set()

    def read(self) -> Contract:
        root, contract = self.root, self.contract
        if name_of(root) not in ("application", "resources"):
            message = f"<{name_of(root)}> is not the start of a WADL file"
            raise self.diagnostics.fatal(
                "not-a-contract", message, contract.place, "a WADL file starts with <application>"
            )
        contract.name = root.get("name") or contract.name
        contract.mode = self._mode(root)
        for element in children(root, "requirement"):
            contract.requirements[element.get("id", "")] = " ".join(self.document.text(element).text.split())
        for group in [root] if name_of(root) == "resources" else children(root, "resources"):
            base = self._base(group)
            self.bases.append(base)
            for element in children(group, "resource"):
                self._read_resource(element, base)
        contract.base_path = self.bases[0] if len(set(self.bases)) == 1 else ""
        self._name_resources()
        contract.operations += filter(None, map(self._operation, self.methods))
        for element in root.iter():
            if isinstance(element.tag, str) and name_of(element) in CONDITIONS and element not in self.placed:
                hint = "a <precondition> goes just before its <method>, and a <postcondition> just after"
                self._error("misplaced", f"this <{name_of(element)}> belongs to no method", element, hint)
        if not self.placed:
            hint = "put a <precondition> before a <method>, or a <postcondition> after it"
            self.diagnostics.warn("empty", "the file has no conditions: calls are only counted", contract.place, hint)
        return contract

    def _error(self, code: str, message: str, element: Element, hint: str) -> None:
        self.diagnostics.error(code, message, self.document.place(element), hint)

    def _mode(self, element: Element) -> Mode | None:
        snippet = self.document.attribute(element, "mode")
        if snippet and snippet.text not in MODES:
            self.diagnostics.error(
                "bad-value", f"unknown mode `{snippet.text}`", snippet.place, suggest(snippet.text, MODES)
            )
        return MODES.get(snippet.text) if snippet else None

    def _base(self, group: Element) -> str:
        snippet = self.document.attribute(group, "base")
        if snippet is None:
            return ""
        path = re.sub(r"^(\w+:)?//[^/]*", "", snippet.text.strip()).partition("?")[0]
        template = self.builder.attempt(replace(snippet, text=path), "path", parse_template)
        return str(template).rstrip("/") if template else ""

    def _read_resource(self, element: Element, parent: str) -> None:
        snippet = self.document.attribute(element, "path")
        own = self.builder.attempt(snippet, "path", lambda text: parse_template(text.strip())) if snippet else None
        path = parent.rstrip("/") + str(own) if own and snippet and snippet.text.strip() else parent
        template = parse_template(path)
        self.resources.append((element, template))
        self.declared.setdefault(template.shape, template)
        if element.get("type"):
            message = "resource types are not supported yet: the methods of this type are not matched"
            self.diagnostics.warn("unsupported", message, self.document.place(element), "write the methods out")
        waiting: list[Element] = []
        current: _Method | None = None
        for child in children(element):
            match name_of(child):
                case "resource":
                    self._read_resource(child, path)
                case "precondition":
                    waiting.append(child)
                    current = None
                case "postcondition" if current:
                    current.after.append(child)
                case "method":
                    inside = [list(children(child, kind)) for kind in CONDITIONS]
                    self.methods.append(current := _Method(child, template, waiting + inside[0], inside[1]))
                    waiting = []
                case name if name not in _IN_RESOURCE and "condition" in suggest(name, _IN_RESOURCE, "-"):
                    self._error("unknown-key", f"unknown element <{name}>", child, suggest(name, _IN_RESOURCE))

    def _name_resources(self) -> None:
        """`OK(room)` means the resource with that id, or else the only one whose path ends in that word."""
        guessed: dict[str, set[PathTemplate]] = {}
        for _, template in self.resources:
            earlier, last = ((), (), *template.segments)[-2:]
            if len(last) == 1 and isinstance(last[0], str):
                guessed.setdefault(last[0], set()).add(template)
            elif len(earlier) == 1 and isinstance(word := earlier[0], str) and word.endswith("s"):
                guessed.setdefault(word[:-1], set()).add(template)  # /bookings/{id} is a booking
        names = {name: template for element, template in self.resources if (name := element.get("id"))}
        taken = set(names.values())
        names |= {n: next(iter(t)) for n, t in guessed.items() if len(t) == 1 and n not in names and not t & taken}
        variables = {name for _, template in self.resources for name in template.variables}
        for name, template in names.items():
            if name.isidentifier() and name not in RESERVED and name not in variables:
                self.builder.declare(Resource(name, template))

    def _operation(self, method: _Method) -> Rule | None:
        self.placed.update(method.before, method.after)
        element = method.element
        if (href := element.get("href")) is not None:
            target = next((e for e in children(self.root, "method") if f"#{e.get('id')}" == href), None)
            if target is None:
                report = self.diagnostics.error if method.before or method.after else self.diagnostics.warn
                hint = "point it at a <method id=...> at the top of this file"
                report("dangling", f"`{href}` names no method here", self.document.place(element), hint)
                return None
            element = target
        snippet = self.document.attribute(element, "name")
        if snippet is None:
            self._error("missing-key", "a <method> needs a name", element, 'add name="GET"')
        verb = self.builder.method(snippet) if snippet else None
        requires = tuple(self._clause(condition, method.template, BEFORE_CALL) for condition in method.before)
        ensures = tuple(self._clause(condition, method.template, AFTER_CALL) for condition in method.after)
        if verb is None:
            return None
        route = Route(verb, PathTemplate(method.template.path))
        name = element.get("id") or str(route)
        named = dict.fromkeys(requirement for clause in requires + ensures for requirement in clause.requirements)
        requires, ensures = (
            tuple(replace(clause, requirements=clause.requirements or (name,)) for clause in group)
            for group in (requires, ensures)
        )
        clauses = requires + ensures
        modes = [clause.mode for clause in clauses if clause.mode is not None]
        return Rule(
            name=name,
            place=self.document.place(method.element),
            route=route,
            requires=requires,
            ensures=ensures,
            requirements=tuple(named or (name,)),
            # A method without conditions promises nothing, not even that it succeeds.
            mode=Mode.OFF if not clauses else max(modes) if len(modes) == len(clauses) else None,
        )

    def _clause(self, element: Element, own: PathTemplate, context: Context) -> Clause:
        snippet = self.document.text(element)
        for name in element.attrib:
            if name not in _CONDITION_ATTRIBUTES and not name.startswith("{"):
                self._error(
                    "unknown-key",
                    f"unknown attribute `{name}`",
                    element,
                    suggest(name, _CONDITION_ATTRIBUTES),
                )
        vocabulary = replace(
            self.builder.vocabulary(context, own.variables, no_states),
            locate=lambda template: self._locate(template, own, snippet.place),
            own=self.builder.own_resource(own.variables),
        )
        requirements = tuple(dict.fromkeys(filter(None, re.split(r"[\s,]+", element.get("requirement", "")))))
        return Clause(self.builder.condition(snippet, vocabulary), snippet.place, requirements, self._mode(element))

    def _locate(self, template: PathTemplate, own: PathTemplate, place: Place) -> Resource:
        """A path may leave out the base, and may call its variables by other names than the resources do."""
        candidates = [template, *(template.under(base) for base in self.bases)]
        found = next((candidate for candidate in candidates if candidate.shape in self.declared), None)
        if found is None:
            found = next((c for c in candidates if c.shape[:1] == own.shape[:1]), template)
            message = f"GET({found}) is not a resource of this file"
            hint = suggest(str(found), [str(known) for known in self.declared.values()], "declare it, or mend the path")
            self.diagnostics.warn("undeclared-path", message, place, hint)
        names: dict[str, str] = {}
        for length in range(1, len(found.shape) + 1):
            leading = found.shape[:length]
            model = own if own.shape[:length] == leading else self.declared.get(leading)
            count = sum(not isinstance(part, str) for segment in leading for part in segment)
            for ours, theirs in zip(slot_names(found)[:count], slot_names(model) if model else [], strict=False):
                if ours not in own.variables:
                    names.setdefault(ours, theirs)
        return self.builder.resource_at(found.renamed(names))
