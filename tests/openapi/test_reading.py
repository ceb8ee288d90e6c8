"""Files as others write them. What cannot be used gets a warning at its line, and costs only itself."""

import json

import pytest

from monitor.formats import load_contract
from monitor.formats.openapi import keywords
from monitor.model.diagnostics import ContractError
from tests.openapi.conftest import INPUTS, api, case, outcome, taking
from tests.support.descriptions import many_resources
from tests.support.programs import cli
from tests.support.transcript import judge

IS_NUMBER = {"required": True, "in": "path", "schema": {"type": "integer"}}


@pytest.mark.parametrize(
    ("name", "line", "body", "expected"),
    [
        ("operation-ref.yaml", "POST /lamps", {}, "required /watts"),
        ("operation-ref.yaml", "PUT /shades", {}, "required /colour"),
        ("operation-ref.yaml", "GET /shades", None, "pass"),
        ("operation-ref.yaml", "GET /bulbs", None, "pass"),
        ("one-bad-pattern.yaml", "POST /lamps", {}, "required /watts"),
        ("one-bad-pattern.yaml", "POST /lamps", {"watts": 1, "maker": {"code": "a-b.c"}}, "pass"),
        ("one-bad-pattern.yaml", "POST /lamps", {"watts": 1, "maker": {"code": "a b"}}, "pattern /maker/code"),
        ("read-only.yaml", "POST /lamps", {"name": "a"}, "pass"),
        ("read-only.yaml", "POST /lamps", {"id": 1}, "readOnly /id, required /name"),
        ("read-only.yaml", "POST /shades", {}, "pass"),
        ("servers.yaml", "POST /v1/lamps", {}, "required /watts"),
        ("servers.yaml", "POST /v2/lamps", {}, "required /watts"),
        ("servers.yaml", "POST /lamps", {}, "required /watts"),
        ("servers.yaml", "GET /v1/bulbs/;id=x", None, "type /id"),
        ("servers.yaml", "GET /v1/bulbs/;id=5", None, "pass"),
        ("path-names.yaml", "GET /files/a/b", None, "pass"),
        ("path-names.yaml", "GET /sizes/5", None, "pass"),
        ("path-names.yaml", "GET /sizes/large", None, "type /größe"),
        ("rare-character.json", "GET /lamps", None, "pass"),
        ("discriminator.yaml", "POST /lamps", {"kind": "Led", "watts": "many"}, "type /watts"),
        ("discriminator.yaml", "POST /lamps", {"kind": "Gas"}, "enum /kind"),
        ("discriminator.yaml", "POST /lamps", {"kind": "Led", "watts": 5}, "pass"),
        ("discriminator.yaml", "POST /lamps", {"kind": "Oil"}, "pass"),
    ],
)
def test_a_case(name, line, body, expected):
    contract = case(name)
    assert contract.warnings == [] and outcome(judge(contract, line, body=body)) == expected


@pytest.mark.parametrize(
    ("template", "name", "path"),
    [
        ("/a/{*}", "*", "/a/VALUE"),
        ("/a/{+name}", "name", "/a/VALUE"),
        ("/a/{$id}", "$id", "/a/VALUE"),
        ("/a b/{id}", "id", "/a%20b/VALUE"),
        ("/{name=projects/*}/b/{id}:undo", "id", "/projects/p/b/VALUE:undo"),
        ("/a/{id}{?verbose}", "id", "/a/VALUE"),
        ("/a/{id}", "id", "/a/VALUE.json"),
    ],
)
def test_a_path_may_be_written_in_many_ways(load, template, name, path):
    contract = load(api({"parameters": [IS_NUMBER | {"name": name}]}, template))
    assert [judge(contract, f"PUT {path.replace('VALUE', value)}").passed for value in ("5", "x")] == [True, False]


def test_a_variable_named_path_may_span_segments(load):
    in_path = [{"name": "path", "in": "path", "required": True, "schema": {"type": "string"}}]
    paths = {
        f"/contents/{{path}}{rest}": {"get": {"operationId": name, "parameters": in_path}}
        for rest, name in [("", "file"), ("/checkpoints", "list")]
    }
    contract = load(json.dumps({"openapi": "3.0.0", "paths": paths}))
    lines = "GET /contents/a", "GET /contents/a/b/c", "GET /contents/a/b/checkpoints"
    assert [judge(contract, line).report.operation for line in lines] == ["file", "file", "list"]


def test_one_odd_path_costs_only_itself(load):
    operation = {"put": {"parameters": [IS_NUMBER | {"name": "id"}]}}
    contract = load(json.dumps({"openapi": "3.0.0", "paths": {"/odd/{id": operation, "/a/{id}": operation}}, indent=1))
    assert [(each.code, each.place.text.strip()) for each in contract.warnings] == [("path", '"/odd/{id": {')]
    assert str(contract.coverage) == "1 of 2 operations are checked in full, 1 not at all"
    assert outcome(judge(contract, "PUT /a/x")) == "type /id"


@pytest.mark.parametrize(
    "unusable",
    [
        {"type": "int"},
        {"minimum": "1"},
        {"pattern": "(a"},
        {"$ref": "#/nowhere"},
        {"enum": "a"},
        {"allOf": {}},
        {"$dynamicRef": "#a"},
        {"required": True},
    ],
    ids=lambda keyword: next(iter(keyword)),
)
@pytest.mark.parametrize("suffix", ["json", "yaml"])
def test_an_unusable_keyword_is_named_at_its_line_and_is_no_pass(write, unusable, suffix):
    text = taking({"required": ["name"], "properties": {"size": unusable}})
    contract = load_contract(write(text if suffix == "json" else f"# YAML\n{text}", f"api.{suffix}"))
    (warning,) = contract.warnings
    assert json.dumps(next(iter(unusable))) in warning.place.text
    assert str(contract.coverage) == "0 of 1 operations are checked in full, 1 in part"
    bodies = {"size": 1}, {"name": "a", "size": 1}, {"name": "a"}
    assert [outcome(judge(contract, "PUT /a", body=each)) for each in bodies] == [
        "required /name",
        "schema_unusable",
        "pass",
    ]
    assert judge(contract, "PUT /a", body=bodies[1], mode="block", fail_closed=True).rejection is None


def test_a_gap_does_not_make_a_value_fit_two_branches(load):
    contract = load(taking({"oneOf": [{"type": "int"}, {"type": "string"}]}))
    assert outcome(judge(contract, "PUT /a", body="a")) == "schema_unusable"


def test_a_fault_that_the_reader_did_not_foresee_costs_only_its_own_schema(load, monkeypatch):
    monkeypatch.setitem(keywords.READERS, "minimum", lambda node: node.value)
    parameters = [
        {"name": name, "in": "query", "schema": {"type": "integer", "minimum": least}}
        for name, least in [("a", "1"), ("b", 1)]
    ]
    contract = load(api({"parameters": parameters}))
    assert [each.code for each in contract.warnings] == ["schema"]
    assert [outcome(judge(contract, f"PUT /a?{name}=0")) for name in "ab"] == ["schema_unusable", "minimum /b"]


@pytest.mark.parametrize(
    ("schema", "fits", "does_not"),
    [
        ({"pattern": r"^a\Z"}, "a", "ab"),
        ({"pattern": "^a[^]$"}, "a\n", "a"),
        ({"pattern": r"^{[\d-z]}$"}, "{-}", "{e}"),
        ({"type": "string", "format": "int-or-string"}, 80, True),
        ({"properties": {"$ref": "#/x-fields"}}, {"size": 1}, {"size": "a"}),
        ({"properties": {"$ref": {"type": "integer"}}}, {"$ref": 1}, {"$ref": "a"}),
        ({"items": [{"type": "integer"}], "additionalItems": False}, [1], [1, 2]),
        ({"dependencies": {"a": ["b"]}}, {"a": 1, "b": 1}, {"a": 1}),
    ],
)
def test_what_is_not_quite_json_schema_is_still_checked(load, schema, fits, does_not):
    contract = load(taking(schema, **{"x-fields": {"size": {"type": "integer"}}}))
    assert contract.warnings == []
    assert [judge(contract, "PUT /a", body=body).kinds for body in (fits, does_not)] == [[], ["schema"]]


@pytest.mark.parametrize("tells", [{"mapping": {"c": "#/components/schemas/Cat"}}, {}])
def test_a_discriminator_goes_by_its_mapping_or_by_what_a_branch_allows(load, tells):
    cat = {"required": ["lives"], "properties": {} if tells else {"kind": {"enum": ["c"]}}}
    pet = {
        "oneOf": [{"$ref": f"#/components/schemas/{name}"} for name in ("Cat", "Dog")],
        "discriminator": {"propertyName": "kind", **tells},
    }
    contract = load(taking(pet, components={"schemas": {"Cat": cat, "Dog": {}}}))
    bodies = {"kind": "c", "lives": 9}, {"kind": "c"}, {"kind": "Dog"}
    assert [outcome(judge(contract, "PUT /a", body=each)) for each in bodies] == ["pass", "required /lives", "pass"]


def test_paths_may_stand_in_another_file_and_a_broken_file_costs_only_its_own(load, write):
    write(
        json.dumps({**json.loads(taking({"required": ["name"]}))["paths"], "/b": {"$ref": "broken.yaml"}}), "paths.json"
    )
    write("get: [", "broken.yaml")
    contract = load('{"openapi": "3.0.0", "paths": {"$ref": "paths.json"}}')
    assert outcome(judge(contract, "PUT /a", body={})) == "required /name"
    assert {(each.code, each.place.file.rpartition("/")[2]) for each in contract.warnings} == {
        ("yaml", "broken.yaml"),
        ("dangling", "paths.json"),
    }


ODD_YAML = """
    openapi: 3.0.0
    info: {title: "a\x92b", x-logo: !!binary aGk=, x-built: !!timestamp 2020-01-01, x-arn: !Sub "${a}"}
    paths:
      /a:
        put:
          requestBody:
            content:
              application/json:
                example: {name: a, name: b}
                schema: {type: string, enum: [1.10, 007]}
"""


def test_odd_yaml_is_pardoned_but_not_within_x_contract(load):
    contract = load(ODD_YAML)
    assert [each.code for each in contract.warnings] == ["repeated-key"]
    assert [judge(contract, "PUT /a", body=text).passed for text in ("1.10", "007", "7")] == [True, True, False]
    with pytest.raises(ContractError, match="leading `!`"):
        load(ODD_YAML + "          x-contract:\n            requires: !has(request.body)\n")


def test_a_fault_in_x_contract_within_json_has_its_place(write):
    with pytest.raises(ContractError) as raised:
        load_contract(write(api({"x-contract": {"requires": "request.body.a == nobody"}}), "api.json"))
    (fault,) = raised.value.diagnostics
    assert fault.place.text[fault.place.column - 1 :].startswith("nobody")


def test_a_path_that_json_gives_twice_is_named(load):
    contract = load('{"openapi": "3.0.0", "paths": {"/a": {"get": {}},\n"/a": {"put": {}}}}')
    assert [(each.code, each.place.line) for each in contract.warnings] == [("repeated-key", 2)]


@pytest.mark.parametrize("command", ["explain", "check"])
def test_it_says_how_much_is_checked(command):
    assert "4 of 4 operations are checked in full" in cli(command, INPUTS / "operation-ref.yaml").stdout


def test_the_size_limit_has_a_flag_and_holds_for_linked_files(write):
    large = write(json.dumps(many_resources(20)), "api.json")
    for path in large, write("openapi: api.json"):
        refused = cli("explain", path, "--max-contract-size", "10kB")
        assert (
            refused.returncode == 2
            and "larger than 0.01 MB" in refused.stderr
            and "--max-contract-size" in refused.stderr
        )


def test_all_the_schemas_of_one_direction_share_one_validator(load):
    contract = load(json.dumps(many_resources(20)))
    schemas = [schema for rule in contract.interfaces for schema in rule.interface.content.values()]
    assert len(schemas) == 40 and len({id(schema.validator) for schema in schemas}) == 1


def test_a_file_past_the_limit_is_refused_by_its_size_alone(tmp_path):
    with (path := tmp_path / "huge.json").open("wb") as file:
        file.truncate(50_000_000_000)  # sparse, and too large to be read
    with pytest.raises(ContractError, match="larger than 100 MB"):
        load_contract(path)
