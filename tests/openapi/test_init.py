import json

import pytest

from monitor.formats import load_contract
from monitor.formats.drafting import draft
from tests.openapi.conftest import FORM, case, form
from tests.support.programs import cli
from tests.support.transcript import judge

ORDER = {"type": "object", "properties": {
    "id": {"type": "integer"}, "note": {"type": "string"}, "status": {"type": "string", "enum": ["open", "on", None]},
}}  # fmt: skip
BODY = {"description": "an order", "content": {"application/json": {"schema": ORDER}}}
WRITE = {"requestBody": BODY, "responses": {"200": BODY, "404": {"description": "no such order"}}}
API = {"openapi": "3.0.0", "paths": {
    "/orders": {"post": WRITE},
    "/orders/{id}": {"get": {"responses": {"200": BODY}}, "put": WRITE, "delete": {"responses": {"200": BODY}}},
}}  # fmt: skip


@pytest.fixture(scope="module")
def drafted(tmp_path_factory):
    directory = tmp_path_factory.mktemp("init")
    (directory / "api.json").write_text(json.dumps(API))
    assert cli("init", "api.json", "-o", "draft.yaml", cwd=directory).returncode == 0
    return directory / "draft.yaml"


@pytest.mark.parametrize("line", ["POST /orders", "PUT /orders/1", "DELETE /orders/1"])
def test_the_draft_tells_a_write_that_shows_from_one_that_does_not(drafted, line):
    old, new = ({"/orders/1": {"id": 1, "note": note, "status": "open"}} for note in ("old", "new"))
    before, after = {"POST": ({}, new), "PUT": (old, new), "DELETE": (old, {})}[line.split()[0]]
    exchange = {"body": {"note": "new"}, "reply": {"id": 1}}
    assert judge(load_contract(drafted), line, before, after, **exchange).passed
    assert set(judge(load_contract(drafted), line, before, before, **exchange).kinds) == {"postcondition"}


def test_a_documented_refusal_promises_nothing(drafted):
    for status in 404, 409:
        assert judge(load_contract(drafted), "PUT /orders/1", body={"note": "new"}, status=status).passed


def test_an_enum_becomes_states(drafted):
    assert [state.name for state in load_contract(drafted).machines[0].states] == ["open", "on"]


def test_it_overwrites_nothing(drafted):
    again = cli("init", drafted.with_name("api.json"), "-o", drafted)
    assert again.returncode == 2 and "File exists" in again.stderr


def draft_of(load, described):
    contract = load(json.dumps({"openapi": "3.0.0", **described})) if isinstance(described, dict) else case(described)
    return load(draft(contract, str(contract.openapi)))


def test_an_item_may_have_a_suffix(load):
    contract = draft_of(load, "suffix-paths.yaml")
    kept = {"/lamps/1.json": {}}
    assert [judge(contract, "DELETE /lamps/1.json", after=after, status=204).kinds for after in ({}, kept)] == [
        [],
        ["postcondition"],
    ]
    assert contract.name == "lamps"


@pytest.mark.parametrize(("name", "kinds"), [("b", []), ("a", ["postcondition"])])
def test_a_rename_is_left_out(load, name, kinds):
    assert (
        judge(draft_of(load, "rename.openapi.yaml"), "PATCH /queues/a", body={"name": name}, status=204).kinds == kinds
    )


def test_an_action_leads_to_the_state_that_its_name_suggests(load):
    order = {"properties": {"status": {"type": "string", "enum": ["open", "paid"]}}}
    paths = {
        "/orders/{id}": {"get": {"responses": {"200": {"content": {"application/json": {"schema": order}}}}}},
        "/orders/{order_id}/pay": {"post": {"parameters": [{"name": "Idempotency-Key", "in": "header"}]}},
        "/orders/{order_id}:remind": {"post": {}},
    }
    contract = draft_of(load, {"paths": paths})
    worlds = [{"/orders/1": {"status": status}} for status in ("paid", "open")]
    assert [judge(contract, "POST /orders/1/pay", after=world).kinds for world in worlds] == [[], ["postcondition"]]
    assert [(rule.route.template.variables, bool(rule.idempotency_key)) for rule in contract.operations] == [
        (("id",), True),
        (("id",), False),
    ]


def test_forms_posted_to_an_item_with_other_spellings_of_its_fields(load):
    def holding(media_type, name):
        return {
            "content": {media_type: {"schema": {"properties": {name: {"type": "string"}, "sid": {"type": "string"}}}}}
        }

    write = {
        "requestBody": holding(FORM["Content-Type"], "FriendlyName"),
        "responses": {"200": holding("application/json", "friendly_name")},
    }
    paths = {
        "/Keys.json": {"post": write},
        "/Keys/{Sid}.json": {"get": {"responses": write["responses"]}, "post": write},
    }
    contract, exchange = draft_of(load, {"paths": paths}), form("FriendlyName=+new") | {"reply": {"sid": "K"}}
    for line in "POST /Keys.json", "POST /Keys/K.json":
        results = [
            judge(contract, line, after={"/Keys/K.json": {"friendly_name": name}}, **exchange)
            for name in ("new", "old")
        ]
        assert [each.kinds for each in results] == [[], ["postcondition"]]


def test_items_of_one_name_are_told_apart_by_their_parents(load):
    item = {"get": {}, "delete": {}}
    paths = {
        "/hooks/{id}": item,
        "/repos/{repo}": item,
        "/repos/{repo}/hooks/{id}": item,
        "/orgs/{org}/hooks/{id}": item,
    }
    assert list(draft_of(load, {"paths": paths}).resources) == ["hook", "the_repo", "repo_hook", "org_hook"]


def test_probes_get_the_headers_that_a_get_needs(load):
    read = {
        "parameters": [
            {"name": name, "in": "header", "required": True} for name in ("X-Tenant", "Api-Version", "If-Match")
        ]
    }
    schemes = {"key": {"type": "apiKey", "in": "header", "name": "X-Api-Key"}}
    contract = draft_of(
        load, {"paths": {"/a/{id}": {"get": read, "delete": {}}}, "components": {"securitySchemes": schemes}}
    )
    assert ([each.name for each in contract.scope], contract.probes.forward_headers) == (
        ["X-Tenant"],
        ("X-Api-Key", "Api-Version"),
    )
