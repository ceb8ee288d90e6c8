"""Give every name its meaning, and rewrite the WADL and OCL dialects into the core language."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial

from monitor.language.computed import EnclosingLoop, computed_resource
from monitor.language.errors import TextError, TextErrors, suggest
from monitor.language.functions import FUNCTIONS
from monitor.language.nodes import (
    FALSE,
    TRUE,
    Aspect,
    FunctionCall,
    Get,
    Given,
    ListOf,
    Literal,
    Local,
    Loop,
    Member,
    Method,
    Name,
    Node,
    Old,
    Operator,
    Probe,
    Variable,
    field_name,
    is_operator,
    negation,
)
from monitor.language.parser import MAX_NESTING, parse
from monitor.language.paths import PathTemplate, parse_template
from monitor.language.patterns import compile_pattern
from monitor.language.resource import Resource
from monitor.language.values import is_number

_CONSTANTS = {"true": TRUE, "false": FALSE, "null": Literal(None)}
_PARTS = {"request": ("body", "query", "headers"), "response": ("status", "body", "headers")}
_GET_PARTS = {"body": Aspect.VALUE, "status": Aspect.STATUS, "headers": Aspect.HEADERS}
_LOOPS = ("all", "exists", "map", "filter")
_ARROWS = ("size", "isEmpty", "notEmpty")
_FORMS = {
    "exists": "exists(resource)",
    "status": "status(resource)",
    "header": 'header(resource, "Name")',
    "in_state": "in_state(state)",
    "old": "old(expression)",
    "has": "has(request.query.limit)",
    **{name: f"{name}(resource)" for name in ("OK", "NOT_FOUND", "pre_OK", "pre_NOT_FOUND")},
}
_MAX_SIZE = 50_000

GIVENS = frozenset({"request", "response", "actor", "claims", "now", "clock"})
RESERVED = GIVENS | {*_CONSTANTS, "self", "and", "or", "not", "in", "implies"}


@dataclass(frozen=True)
class Vocabulary:
    """The names that one place in a contract may use."""

    resources: Mapping[str, Resource]
    locate: Callable[[PathTemplate], Resource]
    """The resource behind `GET(path)`. May raise TextError."""
    state: Callable[[str], Node]
    """The node for `in_state(name)`. May raise TextError."""
    variables: Collection[str] = ()
    own_variables: Collection[str] = ()
    """Those of them that the rule or machine gives a value itself."""
    givens: frozenset[str] = GIVENS
    memory: Mapping[str, Node] = field(default_factory=dict)
    has_past: bool = True
    own: Resource | None = None
    """OCL's `self`."""
    place: str = "here"


def resolve(text: str, vocabulary: Vocabulary) -> Node:
    """Parse and resolve. Raises TextErrors with every fault found."""
    resolver = _Resolver(vocabulary)
    try:
        node = resolver.resolve(parse(text))
    except TextError as error:
        raise TextErrors([error]) from None
    if node.size > _MAX_SIZE or node.depth > 2 * MAX_NESTING:
        resolver.errors.append(TextError("the expression is too large with its states written out", 0, "simplify it"))
    if resolver.errors:
        raise TextErrors(resolver.errors)
    return node


class _Resolver:
    def __init__(self, vocabulary: Vocabulary) -> None:
        self.words = vocabulary
        self.errors: list[TextError] = []
        self.loops: list[EnclosingLoop] = []
        self.in_past = False
        self._filling: list[Resource] = []

    @property
    def locals(self) -> list[str]:
        return [loop.variable for loop in self.loops]

    def resolve(self, node: Node) -> Node:
        try:
            match node:
                case Name():
                    return self._name(node)
                case Get():
                    return self._probe(node, Aspect.STATUS)
                case Member():
                    return self._member(node)
                case FunctionCall():
                    return self._call(node)
                case Method():
                    return self._arrow(node) if node.arrow else self._method(node)
                case Operator(symbol="==" | "!=" | "in" | "<" | "<=" | ">" | ">="):
                    return _comparison(node.mapped(self.resolve))
            return node.mapped(self.resolve)
        except TextError as error:
            self.errors.append(error)
            return FALSE

    def _name(self, node: Name) -> Node:
        name = node.name
        if name in self.locals:
            return Local(name)
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        if name in self.words.memory:
            return self.words.memory[name]
        if name in self.words.resources:
            return self._probe_of(self.words.resources[name], Aspect.VALUE, node.at)
        if name in self.words.variables and name not in _PARTS:
            return Variable(name, at=node.at)
        if name in _PARTS:
            raise TextError(f"`{name}` needs a part", node.at, f"write {name}.body or {name}.headers")
        if name in GIVENS:
            return self._given(name, name, node.at)
        if name == "self" and self.words.own:
            return Probe(self.words.own, Aspect.VALUE, at=node.at)
        if name.startswith("pre_") and name[4:] in self.words.resources:
            return self._past(node.at, lambda: self._name(replace(node, name=name[4:])))
        if name in ("None", "nil", "undefined"):
            raise TextError(f"unknown name `{name}`", node.at, "write `null`")
        known = [
            *self.locals,
            *self.words.memory,
            *self.words.variables,
            *sorted(self.words.givens),
            *_CONSTANTS,
            *self.words.resources,
        ]
        hint = suggest(name, known, f'declare it as a resource, or write "{name}" in quotes if it is text')
        raise TextError(f"unknown name `{name}`", node.at, hint)

    def _given(self, root: str, name: str, at: int) -> Node:
        if root not in self.words.givens:
            hint = "move this check to `ensures`" if root == "response" else "move this check to a `guard`"
            raise TextError(f"`{root}` cannot be read {self.words.place}", at, hint)
        if root == "response" and self.in_past:
            raise TextError("there is no response before the call", at, "take it out of old()")
        return Given(name, at=at)

    def _past(self, at: int, inner: Callable[[], Node]) -> Node:
        if not self.words.has_past:
            raise TextError(f"there is no earlier state {self.words.place}", at, "old() belongs in `ensures`")
        if self.in_past:
            return inner()
        self.in_past = True
        try:
            return Old(args=(inner(),), at=at)
        finally:
            self.in_past = False

    def _member(self, node: Node) -> Node:
        holder, key = node.args
        name = field_name(node)
        if name is not None and isinstance(holder, Name) and holder.name in _PARTS.keys() - self.locals:
            if name not in _PARTS[holder.name]:
                raise TextError(f"`{holder.name}` has no `{name}`", key.at, suggest(name, _PARTS[holder.name]))
            return self._given(holder.name, f"{holder.name}.{name}", node.at)
        if isinstance(holder, Get):
            if name not in _GET_PARTS:
                hint = suggest(name or "", _GET_PARTS, "write GET(...).body.field, .status or .headers")
                raise TextError("GET(...) has only a body, a status and headers", key.at, hint)
            return self._probe(holder, _GET_PARTS[name])
        if _starts_at_self(node) and (resource := self._navigate(node)):
            return self._probe_of(resource, Aspect.VALUE, node.at)
        return node.mapped(self.resolve)

    def _navigate(self, node: Node) -> Resource | None:
        """The resource at the end of an OCL path such as `self.payment.confirmation`, if it is one."""
        if isinstance(node, Name):
            return None if node.name in self.locals else self.words.resources.get(node.name)
        target = self.words.resources.get(field_name(node) or "")
        if target is None:
            return None
        if node.args[0] == Name("self"):
            return target
        parent = self._navigate(node.args[0])
        below = parent and target.template.shape[: len(parent.template.shape)] == parent.template.shape
        return target if below and target is not parent else None

    def _is_resource(self, node: Node) -> bool:
        return isinstance(node, Get) or self._navigate(node) is not None

    def _probe(self, node: Node, aspect: Aspect) -> Node:
        if isinstance(node, Get):
            try:
                resource = self.words.locate(parse_template(node.path))
            except TextError as error:
                raise TextError(error.message, node.at + error.at, error.hint) from None
            probe = partial(self._probe_of, resource, aspect, node.at, self.locals)
            return self._past(node.at, probe) if node.before else probe()
        if named := self._navigate(node) or (self.words.own if node == Name("self") else None):
            return self._probe_of(named, aspect, node.at)
        if isinstance(node, Name):
            hint = suggest(node.name, self.words.resources, "declare it under `resources`")
            raise TextError(f"unknown resource `{node.name}`", node.at, hint)
        raise TextError("expected a resource", node.at, "to test for a field, write has(resource.field)")

    def _probe_of(self, resource: Resource, aspect: Aspect, at: int, locals_: Collection[str] = ()) -> Node:
        """Loop variables fill only a path that is written inside the loop, not that of a declared resource."""
        computed = [name for name in resource.template.variables if self._is_computed(name, locals_)]
        if not computed:
            return Probe(resource, aspect, at=at)
        if resource in self._filling:
            raise TextError(f"the path of `{resource.name}` depends on itself", at, "use a variable in it")
        self._filling.append(resource)
        slots = {name: self.resolve(_fields_in(name, at)) for name in computed}
        self._filling.pop()
        family = computed_resource(resource, slots, self.loops)
        if self.in_past and family.needs_reply:
            raise TextError("this path is not known before the call", at, "loop over the request, not the response")
        return Probe(family, aspect, args=tuple(slots.values()), at=at)

    def _is_computed(self, name: str, locals_: Collection[str]) -> bool:
        """A variable may have dots in its name too, as `{book.name}` does in the path of `book`."""
        root, dot, _ = name.partition(".")
        if root in locals_:
            return True
        if not dot or name in self.words.own_variables:
            return False
        holder = self.words.resources.get(root)
        return name not in holder.template.variables if holder else root in (*_PARTS, "claims")

    def _call(self, node: FunctionCall) -> Node:
        name, args = node.name, node.args
        if name in FUNCTIONS:
            return self._function(node)
        if name == "let":
            return self._let(node)
        if name not in _FORMS:
            raise TextError(f"unknown function `{name}`", node.at, suggest(name, [*_FORMS, *FUNCTIONS]))
        _check_arity(node, name, 2 if name == "header" else 1, _FORMS[name])
        argument = args[0]
        match name:
            case "old":
                return self._past(node.at, lambda: self.resolve(argument))
            case "has" if not isinstance(argument, Name | Get) or not self._is_resource(argument):
                return FunctionCall("has", args=(self.resolve(argument),), at=node.at)
            case "has" | "exists":
                return self._probe(argument, Aspect.EXISTS)
            case "status":
                return self._status(argument)
            case "header":
                return Member(args=(self._probe(argument, Aspect.HEADERS), self.resolve(args[1])), at=node.at)
            case "in_state":
                return self._in_state(argument)
        return self._wadl_form(name, argument, node.at)

    def _status(self, argument: Node) -> Node:
        if isinstance(argument, Literal) and type(argument.value) is int:
            return argument  # WADL writes a status code as `status(200)`
        return self._probe(argument, Aspect.STATUS)

    def _in_state(self, argument: Node) -> Node:
        try:
            return self.words.state(_dotted(argument))
        except TextError as error:
            raise TextError(error.message, argument.at, error.hint) from None

    def _wadl_form(self, name: str, argument: Node, at: int) -> Node:
        """`OK`, `NOT_FOUND`, and the same with `pre_` for the state before the call."""
        if name.startswith("pre_"):
            return self._past(at, lambda: self._wadl_form(name.removeprefix("pre_"), argument, at))
        if name == "NOT_FOUND":
            return negation(self._wadl_form("OK", argument, at))
        if isinstance(argument, Member) and not self._is_resource(argument):
            return Operator("==", args=(self.resolve(argument), TRUE), at=at)
        return self._probe(argument, Aspect.EXISTS)

    def _let(self, node: FunctionCall) -> Node:
        """It is a loop over a list of one."""
        if len(node.args) != 3 or not isinstance(node.args[0], Name):
            raise TextError(
                "`let` takes a name, a value and an expression", node.at, "write let(n, size(items), n > 0)"
            )
        name, value, body = node.args
        loop = self._method(Method("map", False, args=(ListOf(args=(value,)), name, body), at=node.at))
        return Member(args=(loop, Literal(0)), at=node.at)

    def _function(self, node: FunctionCall) -> Node:
        function = FUNCTIONS[node.name]
        _check_arity(node, node.name, function.arity, function.usage, function.optional)
        if node.name == "env" and not isinstance(node.args[0], Literal):  # or a caller could choose the variable
            raise TextError("`env` takes a name in quotes", node.at, 'write env("NAME")')
        if node.name == "matches" and isinstance(pattern := node.args[1], Literal):
            try:
                compile_pattern(str(pattern.value))
            except ValueError as error:
                hint = "use RE2 syntax, which has no look-around and no back-references"
                raise TextError(f"bad pattern: {error}", pattern.at, hint) from None
        return node.mapped(self.resolve)

    def _method(self, node: Method) -> Node:
        if node.name in FUNCTIONS:
            return self._function(FunctionCall(node.name, args=node.args, at=node.at))
        if node.name not in _LOOPS:
            raise TextError(f"unknown method `{node.name}`", node.at, suggest(node.name, [*_LOOPS, *FUNCTIONS]))
        if len(node.args) != 3 or not isinstance(variable := node.args[1], Name):
            hint = f"write list.{node.name}(item, expression)"
            raise TextError(f"`{node.name}` takes a name and an expression", node.at, hint)
        source = self.resolve(node.args[0])
        self.loops.append(EnclosingLoop(variable.name, source))
        body = self.resolve(node.args[2])
        self.loops.pop()
        return Loop(node.name, variable.name, args=(source, body), at=node.at)

    def _arrow(self, node: Method) -> Node:
        if node.name not in _ARROWS:
            raise TextError(f"unknown operation `->{node.name}`", node.at, suggest(node.name, _ARROWS))
        if len(node.args) != 1:
            raise TextError(f"`->{node.name}` takes no arguments", node.at, f"write ->{node.name}()")
        (subject,) = node.args
        if self._is_resource(subject) or subject == Name("self"):
            size = self._probe(subject, Aspect.COUNT)
        else:
            size = FunctionCall("count", args=(self.resolve(subject),), at=node.at)
        if node.name == "size":
            return size
        return Operator("==" if node.name == "isEmpty" else ">", args=(size, Literal(0)), at=node.at)


def _check_arity(node: Node, name: str, arity: int, usage: str, optional: int = 0) -> None:
    if not arity <= len(node.args) <= arity + optional:
        wanted = f"{arity} or {arity + optional}" if optional else str(arity)
        plural = "" if wanted == "1" else "s"
        raise TextError(f"`{name}` takes {wanted} argument{plural}, not {len(node.args)}", node.at, f"write {usage}")


def _fields_in(name: str, at: int) -> Node:
    root, *fields = name.split(".")
    node: Node = Name(root, at=at)
    for each in fields:
        node = Member(args=(node, Literal(each, at=at)), at=at)
    return node


def _starts_at_self(node: Node) -> bool:
    while isinstance(node, Member):
        node = node.args[0]
    return node == Name("self")


def _dotted(node: Node) -> str:
    if isinstance(node, Name):
        return node.name
    if isinstance(node, Literal) and isinstance(node.value, str):
        return node.value
    if (name := field_name(node)) is not None:
        return f"{_dotted(node.args[0])}.{name}"
    raise TextError("expected the name of a state", node.at, "write in_state(paid)")


def _comparison(node: Node) -> Node:
    left, right = node.args
    if is_operator(node, "==", "!=", "in"):
        return replace(node, args=(_asking(left, right), _asking(right, left)))
    return replace(node, args=(_hours(left, right), _hours(right, left)))


def _asking(node: Node, other: Node) -> Node:
    """Let a status that the comparison names count as an answer."""
    if isinstance(node, Old):
        return node.mapped(lambda inner: _asking(inner, other))
    if isinstance(node, Probe) and node.aspect is Aspect.STATUS:
        named = other.args if isinstance(other, ListOf) else (other,)
        literals = (each.value for each in named if isinstance(each, Literal))
        return replace(node, asked=frozenset(value for value in literals if type(value) is int))
    return node


def _hours(node: Node, other: Node) -> Node:
    """A bare number beside `clock` is hours."""
    if other == Given("clock") and isinstance(node, Literal) and is_number(node.value) and node.value < 10**6:
        return Literal(timedelta(hours=float(node.value)), at=node.at)
    return node
