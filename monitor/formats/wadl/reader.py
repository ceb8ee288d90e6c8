"""WADL to model: a `<precondition>` belongs to the `<method>` after it, a `<postcondition>` to the one before."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from monitor.formats.builder import AFTER_CALL, BEFORE_CALL, Builder, Context, no_states
from monitor.formats.source import Source
from monitor.formats.wadl.interfaces import InterfaceReader
from monitor.formats.wadl.references import CONDITIONS, Library
from monitor.formats.xml_tree import Element, all_elements, children, name_of
from monitor.language.errors import closest, suggest
from monitor.language.paths import Parts, PathTemplate, parse_template
from monitor.language.resolver import RESERVED
from monitor.language.resource import Resource
from monitor.model.checks import MODES, Mode
from monitor.model.contract import Contract
from monitor.model.derivation import slot_names
from monitor.model.diagnostics import Diagnostics, Place
from monitor.model.interface import Parameter, SchemaSettings
from monitor.model.rules import Clause, Route, Rule

_CONDITION_ATTRIBUTES = ("id", "requirement", "mode")
MAX_RESOURCES = 50_000
_IN_RESOURCE = ("resource", "method", "param", "doc", "clock", *CONDITIONS)


@dataclass
class _Method:
    element: Element
    template: PathTemplate
    parameters: list[Parameter]
    before: list[Element] = field(default_factory=list)
    after: list[Element] = field(default_factory=list)


def read_wadl(source: Source, diagnostics: Diagnostics) -> Contract:
    return _Reader(source, diagnostics).read()


class _Reader:
    def __init__(self, source: Source, diagnostics: Diagnostics) -> None:
        self.diagnostics = diagnostics
        self.library = Library(diagnostics)
        self.interfaces = InterfaceReader(self.library)
        self.document = self.library.open(source)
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
            hint = "a WADL file starts with <application>"
            raise self.diagnostics.fatal("not-a-contract", message, contract.place, hint)
        contract.name = root.get("name") or contract.name
        contract.mode = self._mode(root)
        self._read_requirements()
        self._read_resources()
        self._name_resources()
        for method in self.methods:
            self._add_method(method)
        self.interfaces.schemas.compile()
        contract.schemas = SchemaSettings(exact_statuses=True)  # WADL has no `default`, nor a place for that setting
        contract.files += [document.source.path for document in self.library.documents.values()]
        self._report_unused()
        if not contract.interfaces:
            hint = "a <method> counts where a <resource> holds it, or names its <resource_type>"
            self.diagnostics.warn("empty", "no resource of the file has a method", contract.place, hint)
        return contract

    def _read_requirements(self) -> None:
        for element in children(self.root, "requirement"):
            name = element.get("id", "")
            self.contract.requirements[name] = " ".join(self.document.text(element).text.split())
            self.contract.declarations["requirement", name] = self.document.place(element)

    def _read_resources(self) -> None:
        groups = [self.root] if name_of(self.root) == "resources" else children(self.root, "resources")
        for group in groups:
            base = self._base(group)
            self.bases.append(base)
            parent = f"{base}/" if group.get("base", "").endswith("/") else base
            for element in children(group, "resource"):
                self._read_resource(element, parent, [], ())
        self.contract.base_path = self.bases[0] if len(set(self.bases)) == 1 else ""

    def _report_unused(self) -> None:
        unplaced = [element for element in all_elements(self.root) if element not in self.placed]
        left_out: dict[str, list[Place]] = {}
        for element in unplaced:
            if reason := _why_left_out(element):
                left_out.setdefault(reason, []).append(self.document.place(element))
        for reason, (first, *others) in sorted(left_out.items()):
            self.diagnostics.warn("not-carried", reason, first, _also_on(others))
        for element in unplaced:
            if name_of(element) in CONDITIONS:
                hint = "a <precondition> goes just before its <method>, and a <postcondition> just after"
                self._error("misplaced", f"this <{name_of(element)}> belongs to no method", element, hint)

    def _error(self, code: str, message: str, element: Element, hint: str) -> None:
        self.diagnostics.error(code, message, self.library.document(element).place(element), hint)

    def _mode(self, element: Element) -> Mode | None:
        snippet = self.library.document(element).attribute(element, "mode")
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
        if re.search(r"%(?![0-9A-Fa-f]{2})|\$\{|\s", path):
            message = f"the base `{snippet.text}` is an unfilled placeholder, so paths start at /"
            self.diagnostics.warn("not-carried", message, snippet.place, "write the service's address here")
            return ""
        template = self.builder.attempt(replace(snippet, text=path), "path", parse_template)
        return str(template).rstrip("/") if template else ""

    def _read_resource(
        self, element: Element, parent: str, inherited: list[Parameter], within: tuple[Element, ...]
    ) -> None:
        """`within` holds the resource types that led here, since one may contain a resource of its own type."""
        path = self._path(element, parent)
        template = parse_template(path)
        self.resources.append((element, template))
        if len(self.resources) > MAX_RESOURCES:
            message = f"resource types expand to more than {MAX_RESOURCES} resources"
            raise self.diagnostics.fatal("too-large", message, self.contract.place, "nest fewer of them")
        self.declared.setdefault(template.shape, template)
        parameters = inherited + self.interfaces.parameters(element)
        for reference in element.get("type", "").split():
            kind = self.library.target(element, reference, "resource_type")
            if kind is not None and (kind in within or len(within) > 20):
                message = f"`{reference}` contains itself, and is followed no deeper"
                self.diagnostics.warn("not-carried", message, self.library.document(element).place(element))
            elif kind is not None:
                self.placed.add(kind)
                self._read_members(kind, path, parameters + self.interfaces.parameters(kind), (*within, kind))
        self._read_members(element, path, parameters, within)

    def _path(self, resource: Element, parent: str) -> str:
        snippet = self.library.document(resource).attribute(resource, "path")
        if snippet is None:
            return parent
        own = self.builder.attempt(snippet, "path", lambda text: parse_template(text.strip()))
        if own is None or not snippet.text.strip():
            return parent
        return parent.rstrip("/") + "/" + str(own).lstrip("/")

    def _read_members(
        self, element: Element, path: str, parameters: list[Parameter], within: tuple[Element, ...]
    ) -> None:
        template = parse_template(path)
        # Query and header parameters are a resource's own; those in the path go down with it.
        passed_on = [parameter for parameter in parameters if parameter.location in ("path", "matrix")]
        waiting: list[Element] = []
        current: _Method | None = None
        for child in children(element):
            match name_of(child):
                case "resource":
                    self._read_resource(child, path, passed_on, within)
                case "precondition":
                    waiting.append(child)
                    current = None
                case "postcondition" if current:
                    current.after.append(child)
                case "method":
                    before = [*waiting, *children(child, "precondition")]
                    current = _Method(child, template, parameters, before, list(children(child, "postcondition")))
                    self.methods.append(current)
                    waiting = []
                case name if name not in _IN_RESOURCE and closest(name, _IN_RESOURCE) in CONDITIONS:
                    self._error("unknown-key", f"unknown element <{name}>", child, suggest(name, _IN_RESOURCE))

    def _name_resources(self) -> None:
        """`OK(room)` means the resource with that id, or else the only one whose path ends in that word."""
        by_id = {name: template for element, template in self.resources if (name := element.get("id"))}
        names = by_id | self._guessed_names(by_id)
        variables = {name for _, template in self.resources for name in template.variables}
        for name, template in names.items():
            if name.isidentifier() and name not in RESERVED and name not in variables:
                self.builder.declare(Resource(name, template))

    def _guessed_names(self, by_id: dict[str, PathTemplate]) -> dict[str, PathTemplate]:
        by_word: dict[str, set[PathTemplate]] = {}
        for _, template in self.resources:
            by_word.setdefault(_last_word(template), set()).add(template)
        have_ids = set(by_id.values())
        names = {}
        for word, (template, *rivals) in by_word.items():
            if word and not rivals and word not in by_id and template not in have_ids:
                names[word] = template
        return names

    def _add_method(self, method: _Method) -> None:
        self.placed.update(method.before, method.after)
        element = self.library.follow(method.element)
        if element is None:
            if method.before or method.after:
                self._error("dangling", "these conditions belong to no method", method.element, "mend its `href`")
            return
        named = method.element if method.element.get("name") else element  # some files name the verb on the reference
        verb = self._verb(named)
        requires = self._clauses(method.before, method.template, BEFORE_CALL)
        ensures = self._clauses(method.after, method.template, AFTER_CALL)
        if verb is None:
            return
        route = Route(verb, PathTemplate(method.template.path))
        rule = Rule(name=element.get("id") or str(route), place=self.library.document(named).place(named), route=route)
        interface = self.interfaces.interface(element, list(_applicable(method.parameters, route)))
        self.contract.interfaces.append(replace(rule, interface=interface))
        if requires or ensures:
            self.contract.operations.append(_with_clauses(rule, requires, ensures))

    def _verb(self, method: Element) -> str | None:
        snippet = self.library.document(method).attribute(method, "name")
        if snippet is None:
            self._error("missing-key", "a <method> needs a name", method, 'add name="GET"')
            return None
        return self.builder.method(snippet)

    def _clauses(self, conditions: list[Element], own: PathTemplate, context: Context) -> list[Clause]:
        return [self._clause(condition, own, context) for condition in conditions]

    def _clause(self, element: Element, own: PathTemplate, context: Context) -> Clause:
        snippet = self.library.document(element).text(element)
        for name in element.attrib:
            if name not in _CONDITION_ATTRIBUTES and not name.startswith("{"):
                self._error("unknown-key", f"unknown attribute `{name}`", element, suggest(name, _CONDITION_ATTRIBUTES))
        vocabulary = replace(
            self.builder.vocabulary(context, own.variables, no_states),
            locate=lambda template: self._locate(template, own, snippet.place),
            own=self.builder.own_resource(own.variables),
        )
        requirements = tuple(dict.fromkeys(filter(None, re.split(r"[\s,]+", element.get("requirement", "")))))
        return Clause(self.builder.condition(snippet, vocabulary), snippet.place, requirements, self._mode(element))

    def _locate(self, template: PathTemplate, own: PathTemplate, place: Place) -> Resource:
        """A path may leave out the base, and may call its variables by other names than the resources do."""
        found = self._with_base(template, own, place)
        return self.builder.resource_at(found.renamed(self._declared_names(found, own)))

    def _with_base(self, template: PathTemplate, own: PathTemplate, place: Place) -> PathTemplate:
        candidates = [template, *(template.under(base) for base in self.bases)]
        for candidate in candidates:
            if candidate.shape in self.declared:
                return candidate
        guess = next((candidate for candidate in candidates if candidate.shape[:1] == own.shape[:1]), template)
        hint = suggest(str(guess), [str(known) for known in self.declared.values()], "declare it, or mend the path")
        self.diagnostics.warn("undeclared-path", f"GET({guess}) is not a resource of this file", place, hint)
        return guess

    def _declared_names(self, template: PathTemplate, own: PathTemplate) -> dict[str, str]:
        """For each variable that `own` lacks, the name that a resource with the same prefix has in that position."""
        names: dict[str, str] = {}
        for length in range(1, len(template.shape) + 1):
            prefix = template.shape[:length]
            resource = own if own.shape[:length] == prefix else self.declared.get(prefix)
            if resource is None:
                continue
            slot_count = sum(not isinstance(part, str) for segment in prefix for part in segment)
            for written, declared in zip(slot_names(template)[:slot_count], slot_names(resource), strict=False):
                if written not in own.variables:
                    names.setdefault(written, declared)
        return names


def _last_word(template: PathTemplate) -> str:
    """`room` for /bookings/{id}/room, and `booking` for /bookings/{id}."""
    earlier, last = ((), (), *template.segments)[-2:]
    if len(last) == 1 and isinstance(last[0], str):
        return last[0]
    if len(earlier) == 1 and isinstance(earlier[0], str) and earlier[0].endswith("s"):
        return earlier[0][:-1]
    return ""


def _applicable(parameters: list[Parameter], route: Route) -> Iterator[Parameter]:
    for parameter in parameters:
        if parameter.location != "path" or parameter.name in route.template.variables:
            yield parameter


def _with_clauses(rule: Rule, requires: list[Clause], ensures: list[Clause]) -> Rule:
    """The rule has a mode only if every clause has one. A clause without a requirement counts under the rule's name."""

    def labelled(clause: Clause) -> Clause:
        return replace(clause, requirements=clause.requirements or (rule.name,))

    clauses = requires + ensures
    modes = [clause.mode for clause in clauses if clause.mode is not None]
    return replace(
        rule,
        requires=tuple(map(labelled, requires)),
        ensures=tuple(map(labelled, ensures)),
        mode=max(modes) if len(modes) == len(clauses) else None,
        requirements=tuple(dict.fromkeys(name for clause in clauses for name in clause.requirements)),
    )


def _why_left_out(element: Element) -> str | None:
    match name_of(element):
        case "grammars" if len(element):
            return "<grammars> is left out: bodies are not checked against XML schemas"
        case "param" if element.get("style") == "plain":
            return "`plain` parameters are left out: fields of bodies are not checked"
        case "resource_type":
            return "a <resource_type> that no <resource> names has no path, so its methods are not matched"
    return None


def _also_on(places: list[Place]) -> str:
    if not places:
        return ""
    lines = [str(place.line) for place in places[:19]]
    if len(places) > len(lines):
        lines.append("...")
    return f"also on line {', '.join(lines)}"
