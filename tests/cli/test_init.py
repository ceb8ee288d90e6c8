import json

import pytest

from monitor.formats import load_contract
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
    assert judge(load_contract(drafted), "PUT /orders/1", body={"note": "new"}, status=404).passed


def test_an_enum_becomes_states(drafted):
    assert [state.name for state in load_contract(drafted).machines[0].states] == ["open", "on"]


def test_it_overwrites_nothing(drafted):
    again = cli("init", drafted.with_name("api.json"), "-o", drafted)
    assert again.returncode == 2 and "File exists" in again.stderr
