"""Public files of each format. They are not ours to ship, so these run only where they lie beside the checkout."""

import csv

import pytest

from monitor.formats import load_contract
from monitor.formats.converting import convert_file
from monitor.formats.drafting import draft
from monitor.model.diagnostics import ContractError
from monitor.model.outline import outline
from tests.support import SHARED

SAMPLES = SHARED / "samples"


def samples(*folders):
    found = [path for folder in folders for path in sorted(SAMPLES.glob(f"{folder}/**/*.*"))]
    return pytest.mark.parametrize("path", [p for p in found if p.suffix not in (".tsv", ".ent", ".xsd")], ids=str)


@samples("openapi", "wadl")
def test_a_description_loads_and_so_does_its_draft(load, path):
    contract = load_contract(path)
    assert contract.interfaces or "empty" in [warning.code for warning in contract.warnings]
    drafted = load(draft(contract, contract.openapi and str(path)))
    assert len(drafted.interfaces) == len(contract.interfaces) or not contract.openapi


@samples("wadl")
def test_wadl_has_the_expected_operations(path):
    rows = csv.reader((SAMPLES / "wadl/EXPECTED.tsv").read_text().splitlines(), delimiter="\t")
    expected = {(row[1], row[2].replace(": ", ":")) for row in rows if row[0] == path.name}
    if not expected:
        pytest.skip("it is not listed")
    assert {(op.method, op.path) for op in outline(load_contract(path)).operations} == expected


@samples("plantuml", "mermaid", "xmi", "ssl")
def test_a_skeleton_lacks_nothing_but_its_gaps(load, path):
    skeleton = convert_file(path, "yaml")
    assert skeleton.gaps and all(gap.place.line for gap in skeleton.gaps)
    with pytest.raises(ContractError) as raised:
        load(skeleton.text)
    assert {fault.code for fault in raised.value.diagnostics if fault.severity == "error"} == {"skeleton"}
