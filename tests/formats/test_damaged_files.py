"""Whatever a file holds, it loads or gives diagnostics. `make fuzz` runs this at length."""

from hypothesis import given
from hypothesis import strategies as st

from monitor.formats import load_contract
from monitor.formats.native.writer import write_native
from monitor.formats.wadl.writer import write_wadl
from monitor.model.diagnostics import ContractError
from monitor.model.outline import outline
from tests.support import CONTRACTS, ROOT

SEEDS = [path.read_text() for path in [*sorted(CONTRACTS.glob("*.*")), ROOT / "tests/engine/student.yaml"]]
JUNK = [
    *"{}[]()<>&*!|:,\"'#%?-\t\n\0é\u2028",
    "",
    "  ",
    "null",
    "[]",
    "{}",
    "&a ",
    "*a",
    "<<: ",
    "{id:(}",
    "{x:.+}",
    "]]>",
    "9" * 30,
]
EDITS = st.tuples(
    st.sampled_from(["junk", "drop", "copy", "swap", "value"]), st.integers(0, 10**6), st.integers(0, 10**6)
)


def damaged(text, edits):
    for kind, first, second in edits:
        lines, words = text.split("\n"), text.split(" ")
        here, there = first % len(lines), second % len(lines)
        if kind == "junk":
            at = first % (len(text) + 1)
            lines = [text[:at] + JUNK[second % len(JUNK)] + text[at + second % 3 :]]
        elif kind == "drop":
            del lines[here : here + 1 + second % 3]
        elif kind == "copy":
            lines.insert(here, lines[there])
        elif kind == "value":
            value = lines[there].partition(":")[2] if second % 2 else " " + JUNK[second % len(JUNK)]
            lines[here] = lines[here].partition(":")[0] + ":" + value
        else:
            filled = [index for index, word in enumerate(words) if word] or [0]
            words[filled[first % len(filled)]] = words[filled[second % len(filled)]]
            lines = [" ".join(words)]
        text = "\n".join(lines)
    return text


@given(st.sampled_from(SEEDS), st.lists(EDITS, min_size=1, max_size=3))
def test_a_damaged_contract_never_gives_a_traceback(tmp_path, seed, edits):
    path = tmp_path / "damaged"
    path.write_text(damaged(seed, edits))
    try:
        contract = load_contract(path)
    except ContractError as error:
        assert all(fault.place.line >= 1 and fault.place.column >= 1 and fault.message for fault in error.diagnostics)
        return
    write_wadl(contract)
    path.write_text(write_native(contract).text)
    assert len(outline(load_contract(path)).operations) == len(outline(contract).operations)
