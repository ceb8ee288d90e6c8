"""The solver's meaning of an expression is the evaluator's."""

from decimal import Decimal

from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.analysis.encoding import Encoding
from monitor.analysis.solver import Solver, world_of
from monitor.analysis.world import Leaf, World, status_of
from monitor.formats.builder import AFTER_CALL, Builder, no_states
from monitor.language.evaluator import compile_test
from monitor.language.nodes import Aspect, Given, Probe
from monitor.language.paths import parse_template
from monitor.language.resolver import resolve
from monitor.language.resource import Resource
from monitor.model.contract import Contract
from monitor.model.diagnostics import Diagnostics, Place

BUILDER = Builder(Contract("c", Place("c")), Diagnostics())
BUILDER.declare(R := Resource("r", parse_template("/r")))
VOCABULARY = BUILDER.vocabulary(AFTER_CALL, (), no_states)
SOLVER = Solver()
PLAIN = [
    "r.a",
    "r.b",
    "r.a.c",
    "old(r.a)",
    "request.body.x",
    "status(r)",
    "exists(r)",
    "null",
    "true",
    "0",
    "1",
    "2.5",
    '"s"',
    '""',
]


def conditions(atoms, forms, tests):
    def combined(templates, parts):
        return st.builds(str.format, st.sampled_from(templates), parts, parts, parts)

    values = st.recursive(st.sampled_from(atoms), lambda inner: combined(forms, inner), max_leaves=4)
    logic = ["({} and {})", "({} or {})", "(not {})", "({} implies {})", "(({}) == ({}))"]
    return st.recursive(combined(tests, values), lambda inner: combined(logic, inner), max_leaves=6)


FORMS = ["({} + {})", "({} - {})", "(2 * {})", "({} == 1 ? {} : {})"]
TESTS = ["{} == {}", "{} != {}", "{} < {}", "{} >= {}", "has({})", '{} in [1, "s", null]', "r.b"]
EVERYTHING = conditions(
    [*PLAIN, "request.query.q", "clock", "1h", "r.a[0]", "[1]", "r->size()", "now"],
    [*FORMS, "size({})", "int({})", "({} / {})", "({} * {})", "(-{})", "string({})"],
    [*TESTS, "{} in {}", "r.b.all(i, i == {})"],
)
JSON = st.sampled_from([None, True, False, 0, 1, -1, Decimal("2.5"), "", "s", "1", [], [1], {}, {"c": 1}, {"c": "s"}])
STATUSES = st.sampled_from([200, 200, 200, 204, 404, 500])
WORLDS = st.fixed_dictionaries({
    **{status_of(R, old): STATUSES for old in (False, True)},
    **{Leaf(Probe(R, Aspect.VALUE), (name,), old): JSON for name in "ab" for old in (False, True)},
    Leaf(Given("request.body"), ("x",)): JSON,
    Leaf(Given("request.query"), ("q",)): st.sampled_from([None, "1", "s", "true"]),
    Leaf(Given("clock")): st.sampled_from([0, 3600, 7200]),
}).map(World)  # fmt: skip


def solved(node, truth):
    encoding = Encoding({})
    encoding.require(encoding.condition(node)[not truth])
    return encoding, SOLVER.solve(encoding, 10)


@settings(max_examples=max(settings().max_examples, 400))
@given(EVERYTHING, st.lists(WORLDS, min_size=5, max_size=5))
def test_the_solver_never_rules_out_what_the_evaluator_finds(text, worlds):
    node = resolve(text, VOCABULARY)
    for truth in {compile_test(node)(world.scope()) for world in worlds} & {True, False}:
        assert solved(node, truth)[1] is not False


@settings(max_examples=max(settings().max_examples, 400))
@given(conditions(PLAIN, FORMS, TESTS), st.booleans())
def test_what_it_spells_out_the_evaluator_confirms(text, truth):
    node = resolve(text, VOCABULARY)
    encoding, model = solved(node, truth)
    if model is not False:
        world = world_of(encoding, model)
        # The content and order of texts, lists and maps are left free.
        is_exact = not any(isinstance(value, str | list | dict) for leaf, value in world.values.items() if leaf.path)
        if is_exact and '"' not in text.replace('[1, "s", null]', ""):
            assert compile_test(node)(world.scope()) is truth
