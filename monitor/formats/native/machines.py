"""The `machines` section: states first, so that any invariant or guard may name any state."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from monitor.formats.builder import BEFORE_CALL, EFFECT, INTERNAL_TRANSITION, OF_STATE, Builder
from monitor.formats.native.fields import Fields, entries, scalar
from monitor.formats.native.memory import read_effects, read_key, read_memory, settle_key
from monitor.formats.native.rules import SHARED_KEYS, RuleReader, read_clauses
from monitor.formats.source import MAX_DEPTH, Snippet
from monitor.formats.yaml_tree import Mapping, Scalar, Sequence, Tree
from monitor.language.errors import TextError, suggest
from monitor.language.expression import Expression
from monitor.language.nodes import InState, Memory, Node, all_of, any_of
from monitor.language.resolver import Vocabulary
from monitor.language.resource import Resource
from monitor.model.machine import Machine, Scenarios
from monitor.model.rules import Clause, Route
from monitor.model.states import Region, State, compatible, with_parents
from monitor.model.steps import Alternatives, Transition

if TYPE_CHECKING:
    from monitor.formats.ssl.reader import Cases

ANY = "any"
MACHINE_KEYS = ("key", "states", "transitions", "always", "memory", "ssl", "links")
STATE_KEYS = ("invariant", "states", "regions", "initial", "final", "since")
TRANSITION_KEYS = (
    *("name", "trigger", "from", "to", "guard", "ensures", "after", "deadline", "idempotent"),
    *("effect", "illegal_in", "tentative"),
    *SHARED_KEYS,
)
_NEED_A_CALL = (
    *("when", "actor", "status", "succeeds", "may_refuse", "bind", "touches"),
    *("idempotent", "idempotency_key", "reentrant", "latency", "example", "calls", "illegal_in", "tentative"),
)


class StateIndex:
    """Finds a state by its name, or by as many of its parents' names as make it unique."""

    def __init__(self) -> None:
        self._by_name: dict[str, list[tuple[State, MachineReader]]] = {}
        self._by_machine: dict[tuple[str, MachineReader | None], list[tuple[State, MachineReader]]] = {}

    def add(self, state: State, reader: "MachineReader", path: list[str]) -> None:
        for start in range(len(path)):
            name = ".".join(path[start:])
            local = self._by_machine.setdefault((name, reader), [])
            if (state, reader) not in local:
                local.append((state, reader))
                self._by_name.setdefault(name, []).append((state, reader))

    def find(self, name: str, within: "MachineReader | None", only: bool = False) -> tuple[State, "MachineReader"]:
        """Raises TextError. With `only`, the states of other machines do not count."""
        found = self._best_matches(name, within, only)
        if len(found) == 1:
            return found[0]
        if found:
            choices = " or ".join(f"`{reader.machine.name}.{state.name}`" for state, reader in found[:5])
            raise TextError(f"several states are named `{name}`", hint=f"write {choices}")
        names = [state.name for state in within.states] if within else list(self._by_name)
        raise TextError(f"unknown state `{name}`", hint=suggest(name, names, "" if names else "there are no states"))

    def _best_matches(
        self, name: str, within: "MachineReader | None", only: bool
    ) -> list[tuple[State, "MachineReader"]]:
        """A state of the same machine comes first, and then one whose whole name this is."""
        local = self._by_machine.get((name, within), [])
        found = local if local or only else self._by_name.get(name, [])
        exact = [(state, reader) for state, reader in found if state.name == name]
        return exact or found

    def lookup(self, name: str, within: "MachineReader | None" = None) -> Node:
        state, reader = self.find(name, within)
        reader.compile(state)
        node = state.node
        if isinstance(node, InState) and self._best_matches(state.name, within, only=False) != [(state, reader)]:
            return replace(node, name=f"{reader.machine.name}.{state.name}")  # so that it is written back unambiguously
        return node


class MachineReader:
    """Reads one machine in two passes: its states when it is made, and the expressions and transitions in `finish`."""

    def __init__(self, builder: Builder, index: StateIndex, key: Scalar, tree: Tree) -> None:
        self.builder = builder
        self.diagnostics = builder.diagnostics
        self.index = index
        self.fields = Fields(builder, tree, f"machine `{key.text}`", MACHINE_KEYS)
        self._cases: list[Cases] = []
        if "ssl" in self.fields:
            from monitor.formats.ssl.mapping import expand_ssl

            expanded, self._cases = expand_ssl(self.fields)
            self.fields = Fields(builder, expanded, self.fields.what, MACHINE_KEYS)
        self.fields.require("states", "{open: exists(order)}")
        self.machine = Machine(key.text, key.place, ())
        read_key(self.fields, self.machine)
        self.memory = read_memory(self.fields, self.machine)
        self.own: Resource | None = builder.own_resource(self.machine.key)
        self.states: dict[State, list[str]] = {}
        self._texts: dict[State, list[Snippet]] = {}
        self._since: dict[State, Snippet] = {}
        self._compiling: list[State] = []
        self._read_region(self.machine.top, self.fields.named("states"), [])
        repeats = Counter(state.name for state in self.states)
        for state, path in self.states.items():
            parents_only = [member.label for member in state.lineage]
            state.name = ".".join(path) if repeats[state.name] > 1 else state.name
            index.add(state, self, [key.text, *path])
            index.add(state, self, [key.text, *parents_only])
            index.add(state, self, [key.text, state.name])
        self._check_remembered()

    # States

    def _read_region(self, region: Region, members: Iterator[tuple[Scalar, Tree]], path: list[str]) -> None:
        for key, tree in members:
            state = State(key.text, key.place, region)
            region.states.append(state)
            self.states[state] = here = [*path, key.text]
            if isinstance(tree, Mapping) and not any(" " in name for name in tree.entries):
                self._read_state(state, Fields(self.builder, tree, f"state `{key.text}`", STATE_KEYS), here)
            elif tree.is_null:
                state.has_invariant, self._texts[state] = False, []
            else:
                items = tree.items if isinstance(tree, Sequence) else [tree]
                self._texts[state] = [s for item in items if (s := scalar(self.builder, item, f"state `{key.text}`"))]

    def _check_remembered(self) -> None:
        """Among states that have one, a missing invariant is more likely a slip, unless `memory` says otherwise."""
        remembered = [state for state in self.states if state.remembered]
        if "memory" not in self.fields and any(state.has_invariant for state in self.states):
            for state in remembered:
                hint = "say how GETs show it, as in `exists(payment)`, or add `memory: {}` to have it remembered"
                self.diagnostics.error("no-invariant", f"state `{state.name}` has no invariant", state.place, hint)

    def _read_state(self, state: State, fields: Fields, path: list[str]) -> None:
        state.has_invariant = "invariant" in fields or fields.misspelt("invariant")
        self._texts[state] = fields.snippets("invariant")
        state.final = fields.flag("final")
        if since := fields.snippet("since"):
            self._since[state] = since
        if "states" in fields:
            fields.forbid(["regions"], "cannot stand beside `states`", "make these states one more region")
            state.regions.append(Region(state))
            self._read_region(state.regions[0], fields.named("states"), path)
        for key, tree in fields.named("regions"):
            state.regions.append(Region(state, key.text))
            if isinstance(tree, Mapping) and list(tree.entries) == ["states"]:
                tree = tree.entries["states"][1]
            members = entries(self.builder, tree, f"region `{key.text}`", "write `state: invariant` on each line")
            self._read_region(state.regions[-1], members, [*path, key.text])
        for snippet in fields.snippets("initial"):
            self._mark_initial(state, snippet)

    def _mark_initial(self, state: State, snippet: Snippet) -> None:
        """`initial: true` marks this state; `initial: name` marks one of its substates."""
        children = {child.name: child for child in state.children}
        marked = {"true": state, **children}.get(snippet.text if snippet.text in children else snippet.text.lower())
        if marked is None and snippet.text.lower() != "false":
            hint = suggest(snippet.text, ["true", "false", *children])
            self.diagnostics.error("bad-value", f"`initial` cannot be `{snippet.text}`", snippet.place, hint)
        elif marked and marked.region.initial not in (None, marked):
            message = f"`{marked.region.initial}` is initial already"
            self.diagnostics.error("two-initial", message, snippet.place, "keep one initial state among siblings")
        elif marked:
            marked.region.initial = marked

    def compile(self, state: State) -> None:
        """Compile the invariants of a state and its parents, unless that is done."""
        for member in state.lineage:
            self._compile_own(member)

    def _compile_own(self, state: State) -> Node:
        if state in self._compiling:
            raise TextError(f"the invariant of `{state.name}` depends on itself", hint="write it without in_state")
        if state in self._texts:
            if sum(member.has_invariant for member in self._compiling) >= MAX_DEPTH // 10:
                raise TextError("too many states are defined by one another", hint="write it without in_state")
            self._compiling.append(state)
            parts = [self.builder.condition(text, self.state_vocabulary()).node for text in self._texts.pop(state)]
            if state.remembered:
                parts = [Memory(self.machine.slot(state), f"in_state({state.name})", is_state=True)]
            elif not state.has_invariant:
                parts = [any_of(map(self._compile_own, region.states)) for region in state.regions]
            state.invariant = Expression(all_of(parts))
            self._compiling.pop()
        return state.invariant.node

    def _lookup(self, name: str) -> Node:
        return self.index.lookup(name, self)

    def state_vocabulary(self) -> Vocabulary:
        return replace(
            self.builder.vocabulary(OF_STATE, self.machine.key, self._lookup), own=self.own, memory=self.memory
        )

    # Transitions

    def finish(self) -> Machine:
        machine = self.machine
        for state in self.states:
            self.compile(state)
        for state, snippet in self._since.items():
            state.since = self.builder.expression(snippet, self.state_vocabulary())
        machine.always = read_clauses(self.fields, "always", self.state_vocabulary())
        for item in self.fields.items("transitions"):
            if transition := self._read_transition(Fields(self.builder, item, "a transition", TRANSITION_KEYS)):
                machine.transitions.append(transition)
        settle_key(self.fields, machine)
        machine.links = self.fields.flag("links")
        machine.scenarios += map(self._scenarios, self._cases)
        return machine

    def _scenarios(self, cases: "Cases") -> Scenarios:
        routes = (transition.route for transition in self.machine.transitions if transition.route)
        variables = {name for route in routes for name in route.template.variables}.union(self.machine.key)
        vocabulary = replace(self.builder.vocabulary(BEFORE_CALL, variables, self._lookup), memory=self.memory)
        conditions = {n: Clause(self.builder.expression(s, vocabulary), s.place) for n, s in cases.conditions.items()}
        types = [(self.builder.expression(snippet, vocabulary).node, name) for snippet, name in cases.types]
        return Scenarios(cases.name.text, cases.name.place, conditions, types)

    def _read_transition(self, fields: Fields) -> Transition | None:
        fields.require("to", "paid")
        reader = RuleReader(fields, self._lookup, self.own, self.memory)
        reader.variables.update(self.machine.key)
        route = reader.route("trigger")
        is_internal = "trigger" not in fields and not fields.misspelt("trigger")
        targets, from_any = self._alternatives(fields, "to"), self._is_from_any(fields)
        sources = self._any_state(targets, is_internal) if from_any else self._alternatives(fields, "from")
        self._check_keys(fields, is_internal)
        transition = Transition(
            name=fields.text("name") or _default_name(reader, route, sources, targets),
            route=route,
            sources=sources,
            targets=targets,
            from_any=from_any,
            requires=read_clauses(
                fields, "guard", reader.vocabulary(INTERNAL_TRANSITION if is_internal else BEFORE_CALL)
            ),
            after=fields.seconds("after"),
            deadline=fields.seconds("deadline"),
            effects=read_effects(fields, self.machine, reader.vocabulary(EFFECT)),
            idempotent=fields.flag("idempotent"),
            illegal_in=self._illegal_states(fields, sources),
            tentative=fields.flag("tentative"),
            **reader.shared(route),
        )
        # A faulty transition is still read to the end, so that all its faults are reported.
        lacks_route = route is None and not is_internal
        lacks_sources = not sources and (is_internal or "from" in fields)
        return None if lacks_route or lacks_sources or not targets else transition

    def _check_keys(self, fields: Fields, is_internal: bool) -> None:
        """Report the keys that this kind of transition lacks, or cannot have."""
        if is_internal:
            fields.require("from", "unpaid` for a move of the service's own, or `trigger: POST /orders")
            fields.forbid(_NEED_A_CALL, "needs a call", "add a `trigger`, or remove it")
            if "ensures" in fields:
                message = "`ensures` is not checked on a move without a trigger"
                fields.diagnostics.warn("unsupported", message, fields.key_place("ensures"), "move it to `always`")
        elif "from" not in fields and not fields.misspelt("from"):
            fields.forbid(("after", "deadline"), "needs a state to count the time in", "add `from`, or remove it")
            fields.forbid(["illegal_in"], "needs an instance that exists", "add `from`, or remove it")
        if self.machine.remembers:
            hint = "give its states invariants"
            fields.forbid(["deadline"], "cannot be checked in a machine that is remembered", hint)

    def _illegal_states(self, fields: Fields, sources: Alternatives) -> tuple[State, ...] | None:
        if "illegal_in" not in fields:
            return None
        states: list[State] = []
        for item in fields.items("illegal_in"):
            group = self._group("illegal_in", item)
            if len(group) > 1:
                self.diagnostics.error("bad-value", "`illegal_in` takes no join", item.place, "use a `guard`")
            elif group in sources:
                message = f"`{group[0].name}` is in both `from` and `illegal_in`"
                self.diagnostics.error("bad-value", message, item.place, "remove it from one of them")
            states += group
        return tuple(states)

    def _is_from_any(self, fields: Fields) -> bool:
        """A state that is called `any` keeps its name."""
        tree = fields.peek("from")
        items = tree.items if isinstance(tree, Sequence) else [tree]
        is_written = len(items) == 1 and isinstance(items[0], Scalar) and items[0].text == ANY
        return is_written and not any(state.label == ANY for state in self.states)

    def _any_state(self, targets: Alternatives, is_internal: bool) -> Alternatives:
        """The service does not move an instance that has ended, or that is in the target already."""
        states = self.machine.top.states
        if is_internal:
            states = [state for state in states if not state.final and (state,) not in targets]
        return tuple((state,) for state in states)

    def _alternatives(self, fields: Fields, key: str) -> Alternatives:
        items = fields.items(key)
        if not items and (tree := fields.get(key)):
            self.diagnostics.error("no-value", f"`{key}` names no state", tree.place, "name at least one")
        groups = [self._group(key, item) for item in items]
        return tuple(dict.fromkeys(groups)) if all(groups) else ()

    def _group(self, key: str, tree: Tree) -> tuple[State, ...]:
        """States that are active together. Empty if a name is faulty."""
        names = self._state_names(key, tree)
        states: list[State] = []
        for snippet in names:
            found = self.builder.attempt(snippet, "unknown-state", lambda name: self.index.find(name, self, only=True))
            if found is None:
                continue
            state, _ = found
            if not compatible(state, with_parents(states)):
                message = f"`{snippet.text}` cannot be active together with `{states[-1].name}`"
                hint = "`all` joins states of different regions; a plain list means any one of them"
                self.diagnostics.error("not-orthogonal", message, snippet.place, hint)
            states.append(state)
        return tuple(dict.fromkeys(states)) if len(states) == len(names) else ()

    def _state_names(self, key: str, tree: Tree) -> list[Snippet]:
        if not isinstance(tree, Mapping):
            name = scalar(self.builder, tree, f"`{key}`")
            return [name] if name else []
        fields = Fields(self.builder, tree, "a join or a fork", ("all",))
        fields.require("all", "[packed, paid]")
        names = fields.snippets("all")
        if "all" in fields and not names:
            self.diagnostics.error("no-value", "`all` names no state", tree.place, "name at least two")
        return names


def _default_name(reader: RuleReader, route: Route | None, sources: Alternatives, targets: Alternatives) -> str:
    if route:
        return reader.default_name("trigger", route)
    return f"{_in_words(sources)} to {_in_words(targets)}"


def _in_words(alternatives: Alternatives) -> str:
    return " or ".join(" and ".join(map(repr, group)) for group in alternatives)
