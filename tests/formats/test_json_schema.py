"""The schema for editors says what the loader does."""

import json

import jsonschema_rs
import pytest

from monitor.formats.native import actors, calls, machines, memory, properties, reader, refusal, rules, schemas, scope
from monitor.formats.source import Source
from monitor.formats.ssl import mapping
from monitor.formats.yaml_tree import parse_yaml
from monitor.model.diagnostics import Diagnostics
from tests.support import CONTRACTS, ROOT
from tests.test_docs import PAGES, blocks

SCHEMA = json.loads((ROOT / "schema/contract.schema.json").read_text())
KEYS = {
    "contract": reader.TOP_KEYS, "probes": reader.PROBE_KEYS, "resource": reader.RESOURCE_KEYS,
    "actors": actors.ACTOR_KEYS, "jwt": actors.JWT_KEYS, "machine": machines.MACHINE_KEYS, "state": machines.STATE_KEYS,
    "transition": machines.TRANSITION_KEYS, "operation": rules.OPERATION_KEYS, "clause": rules.CLAUSE_KEYS,
    "example": rules.EXAMPLE_KEYS, "carrier": memory.KEY_SOURCE_KEYS, "property": properties.PROPERTY_KEYS,
    "call": calls.CALL_KEYS, "ssl": mapping.SSL_KEYS, "mapping": mapping.MAPPING_KEYS, "scope": scope.SCOPE_KEYS,
    "refusal": refusal.REFUSAL_KEYS, "schemas": schemas.SCHEMA_KEYS, "deviation": schemas.DEVIATION_KEYS,
}  # fmt: skip
EXAMPLES = [path.read_text() for path in [*sorted(CONTRACTS.glob("*.yaml")), *sorted(ROOT.glob("tests/engine/*.yaml"))]]
EXAMPLES += [block for page in PAGES for block in blocks(page, "yaml") if "x-contract" not in block]


def faults(text):
    data = parse_yaml(Source(ROOT, text), Diagnostics()).data()
    return [error.message for error in jsonschema_rs.validator_for(SCHEMA).iter_errors(data)]


@pytest.mark.parametrize("part", KEYS)
def test_it_has_the_loaders_keys(part):
    assert set(SCHEMA["definitions"][part]["properties"]) == set(KEYS[part])


@pytest.mark.parametrize("text", EXAMPLES, ids=range(len(EXAMPLES)))
def test_it_accepts_each_example(text):
    assert faults(text) == []


@pytest.mark.parametrize(
    "text",
    ["nmae: a", "mode: loud", "operations: {request: GET /a, within: 5}", "machines: {m: {states: {a: {finl: true}}}}"],
)
def test_it_rejects_a_mistake(text):
    assert faults(text)
