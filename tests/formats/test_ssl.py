import pytest

from monitor.model.diagnostics import ContractError
from tests.support.transcript import judge

CONSTANTS = {
    "one": ("Integer", "1"), "two": ("Integer", "2"), "seven": ("Integer", "7"), "half": ("Double", "0.5"),
    "yes": ("Boolean", "true"), "no": ("Boolean", "false"), "a": ("String", "a"), "z": ("String", "z"),
    "list": ("List[Integer]", "[7, 2, 7]"), "short": ("List[Integer]", "[2]"), "set": ("Set[Integer]", "[2, 7]"),
    "map": ("Map[String, Integer]", "{a=1, b=2}"), "part": ("Map[String, Integer]", "{a=1}"),
    "pair": ("Pair[String, Integer]", "z=7"),
}  # fmt: skip
CASES = {
    "Arithmetic": {
        "plus seven half": 7.5, "minus one two": -1, "times two seven": 14, "divide seven two": 3,
        "divide seven half": 14, "modulo seven two": 1, "negate two": -2,
    },
    "Comparison": {
        "equals one one": True, "notEquals a a": False, "lessThan a z": True, "moreThan one two": False,
        "notLessThan two two": True, "notMoreThan seven two": False, "lessThan no yes": True,
    },
    "Proposition": {
        "not yes": False, "and yes yes no": False, "or no yes": True, "implies no no": True, "equals yes no": False,
    },
    "Projection": {"pair a one": ["a", 1], "first pair": "z", "second pair": 7},
    "Manipulation": {
        "size list": 3, "insert list one": [7, 2, 7, 1], "insert set two": [2, 7], "insertAll list short": [7, 2, 7, 2],
        "remove list two": [7, 7], "removeAll set short": [7], "searchAt list two": 2, "searchAt map a": 1, "searchAt map z": 0,
        "replaceAt list one two": [2, 2, 7], "insertAt list two one": [7, 1, 2, 7], "removeAt list one": [2, 7],
        "insert part pair": {"a": 1, "z": 7}, "removeAt map a": {"b": 2}, "replaceAt part a two": {"a": 2},
        "removeAll map part": {"b": 2},
    },
    "Membership": {
        "isEmpty list": False, "notEmpty map": True, "includes set two": True, "excludes list one": True,
        "includesAll list short": True, "excludesAll list short": False, "includesKey map a": True,
        "excludesKey map z": True, "includesKey short two": False, "includesAll map part": True,
    },
}  # fmt: skip


@pytest.fixture
def specified(write, load):
    def specified(term):
        constants = "".join(f'<Constant name="{n}" type="{t}">{v}</Constant>' for n, (t, v) in CONSTANTS.items())
        write(
            f"""<Service><Protocol><Memory>{constants}</Memory><Operation name="ask"><Output name="result"/>
            <Scenario name="ask/ok"><Effect><Assignment name="equals"><Output name="result"/>
            {term}
            </Assignment></Effect></Scenario></Operation></Protocol>
            <Machine><State name="Ready" initial="true"><Transition name="ask/ok" target="Done"/></State>
            <State name="Done"/></Machine></Service>""",
            "spec.xml",
        )
        return load("machines: {m: {ssl: {file: spec.xml, operations: {ask: {request: 'PUT /{id}', creates: true}}}}}")

    return specified


@pytest.mark.parametrize(("node", "call"), [(node, call) for node in CASES for call in CASES[node]])
def test_each_operator(specified, node, call):
    name, *operands = call.split()
    operands = "".join(f'<Constant name="{operand}"/>' for operand in operands)
    contract = specified(f'<{node} name="{name}">{operands}</{node}>')
    assert judge(contract, "PUT /1", reply={"result": CASES[node][call]}).passed
    assert judge(contract, "PUT /1", reply={"result": [99]}).kinds == ["postcondition"]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ('<Constant name="sevn"/>', "the constant `sevn` is not declared"),
        ('<Arithmetic name="plsu"><Constant name="one"/></Arithmetic>', "<Arithmetic> has no operator `plsu` here"),
        ('<Arithmetic name="plus"><Constant name="one"/></Arithmetic>', "`plus` takes 2 operands, not 1"),
    ],
)
def test_a_fault_is_named_with_its_line(specified, term, message):
    with pytest.raises(ContractError) as raised:
        specified(term)
    assert [(fault.message, fault.place.line) for fault in raised.value.diagnostics] == [(message, 3)]
