"""Undeclared statuses, and deviations that the contract accepts. Neither is a violation, and both are counted."""

import json

import pytest
from aiohttp import web

from monitor.formats.converting import convert_file
from monitor.model.diagnostics import ContractError
from tests.openapi.conftest import INPUTS, api, case, outcome, taking, typed
from tests.support.transcript import judge

FEES = INPUTS / "undeclared-errors.openapi.yaml"
FEE = {"id": 1, "price": "1.00"}


def fees(**schemas):
    return json.dumps({"openapi": str(FEES), "schemas": schemas})


@pytest.mark.parametrize("status", [301, 400, 401, 403, 404, 500])
def test_an_undeclared_status_is_a_violation_only_if_statuses_are_exact(load, status):
    results = [judge(load(fees(**settings)), "GET /fees/9/", status=status) for settings in ({}, {"statuses": "exact"})]
    assert list(map(outcome, results)) == ["pass", "status "]


@pytest.mark.parametrize(("reply", "expected"), [(FEE, "pass"), ({"id": 1}, "required /price")])
def test_an_undeclared_success_is_held_to_the_declared_one(reply, expected):
    assert outcome(judge(case(FEES.name), "POST /fees/", body={"price": "1.00"}, status=200, reply=reply)) == expected


def test_a_success_need_not_fit_the_default_that_describes_errors(load):
    replies = {
        status: {"content": {"application/json": {"schema": {"required": [name]}}}}
        for status, name in [("200", "id"), ("default", "error")]
    }
    assert judge(load(api({"responses": replies})), "PUT /a", status=201, reply={"id": 1}).passed


@pytest.mark.parametrize(("accept", "kinds"), [("text/html,*/*;q=0.8", []), ("*/*", ["schema"])])
def test_a_page_for_a_browser_is_no_violation(accept, kinds):
    exchange = {"headers": {"Accept": accept}, "reply": b"<html>", "reply_headers": typed("text/html")}
    assert judge(case(FEES.name), "GET /fees/1/", **exchange).kinds == kinds


def test_read_only_fields_can_be_allowed(load):
    results = [
        judge(load(fees(**settings)), "POST /fees/", body=FEE, status=201, reply=FEE)
        for settings in ({}, {"read_only": "allow"})
    ]
    assert list(map(outcome, results)) == ["readOnly /id", "pass"]


def test_schemas_can_stay_in_flag_mode_while_behaviour_blocks(load):
    rule = {"request": "POST /fees/", "requires": 'request.body.price != "0.00"'}
    contract = load(json.dumps({"openapi": str(FEES), "schemas": {"mode": "flag"}, "operations": rule}))
    results = [
        judge(contract, "POST /fees/", body={"price": price}, status=400, mode="block") for price in ("free", "0.00")
    ]
    assert [(each.kinds, each.rejection is not None) for each in results] == [
        (["schema"], False),
        (["precondition"], True),
    ]


def test_a_null_shows_among_the_values():
    assert judge(case("null-field.openapi.yaml"), "POST /jobs", body={"name": None}).violation.values == {
        "request.body/name": None
    }


ROWS = {
    "type": "array",
    "items": {"additionalProperties": False, "properties": {f"f{n}": {"type": "integer"} for n in range(8)}},
}
WRONG_ROWS = [{f"f{n}": "a" for n in range(8)} | {"extra": 1}] * 100


def test_all_faults_come_together_with_the_entries_that_silence_them(load):
    (violation,) = judge(load(taking(ROWS)), "PUT /a", body=WRONG_ROWS).report.violations
    entries = violation.context["accept"]
    assert len(entries) == 9 and all(f"/0/f{n} breaks `type`" in violation.clause for n in range(8))
    assert entries[0] == {"operation": "PUT /a", "in": "request", "pointer": "/*/f0", "keyword": "type"}
    for accepted, left in (entries, "pass"), (entries[1:], "type /*/f0"):
        contract = load(taking(ROWS, **{"x-contract": {"schemas": {"accept": accepted}}}))
        assert outcome(judge(contract, "PUT /a", body=WRONG_ROWS)) == left


@pytest.mark.parametrize(
    "other",
    [{"operation": "POST /fees/"}, {"in": "request"}, {"pointer": "/id"}, {"pointer": ""}, {"keyword": "pattern"}],
)
def test_each_key_narrows_an_entry(load, other):
    entry = {"operation": "GET /fees/{id}/", "in": "response", "pointer": "/price", "keyword": "type"}
    results = [judge(load(fees(accept=[each])), "GET /fees/1/", reply={"price": 1}) for each in (entry, entry | other)]
    assert list(map(outcome, results)) == ["pass", "type /price"]


@pytest.mark.parametrize(
    ("contract", "said"),
    [
        (fees(accept=[{}]), "every deviation"),
        (fees(accept={"pointer": "price"}), "/price"),
        (fees(statuses="all"), "exact"),
        ("schemas: {mode: flag}", "needs an OpenAPI"),
    ],
)
def test_faulty_settings_are_errors(load, contract, said):
    with pytest.raises(ContractError, match=said):
        load(contract)


def test_an_entry_for_an_unknown_operation_is_a_warning(load):
    assert ["POST /fees/" in each.hint for each in load(fees(accept={"operation": "POST /fee/"})).warnings] == [True]


def test_convert_keeps_the_settings(load, write):
    text = fees(statuses="exact", read_only="allow", mode="off", accept=[{"in": "response", "pointer": ""}])
    assert load(convert_file(write(text), "yaml").text).schemas == load(text).schemas


async def test_drift_is_counted_and_shown(monitor, serve):
    async def service(request):
        return web.json_response({"price": 1}, status=200 if request.path == "/fees/1/" else 404)

    running = await monitor(fees(accept={"pointer": "/price"}), await serve(service))
    for number in 1, 2, 3:
        await running.call(f"GET /fees/{number}/")
    assert await running.found() == []
    assert await running.metric("contract_undeclared_statuses_total", status="404") == 2
    assert await running.metric("contract_accepted_deviations_total", direction="response", keyword="type") == 1
    async with running.http.get(f"{running.admin}/status.json") as reply:
        (contract,) = (await reply.json())["contracts"]
    assert contract["undeclared_statuses"] == [{"operation": "GET /fees/{id}/", "status": 404, "count": 2}]
