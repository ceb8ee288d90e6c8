"""`null == null` holds, so the monitor says when a condition may rest on that."""

import json

import pytest

from monitor.analysis import check_contract
from monitor.engine.experience.missing_fields import CALLS_BEFORE_REPORT
from monitor.formats import load_contract

OWNER = 'request.headers["X-User"] == doc.owner'


def contract_with(**rule):
    return json.dumps({"resources": {"doc": "/docs/{id}"}, "operations": [{"request": "PUT /docs/{id}", **rule}]})


@pytest.mark.parametrize(
    ("rule", "warns"),
    [
        ({"requires": OWNER}, True),
        ({"requires": f"exists(doc) and (doc.public or {OWNER})"}, True),
        ({"requires": 'request.headers["X-Sum"] == sha256(request.headers["X-Key"] + "salt")'}, True),
        ({"requires": "lower(request.body.mail) == lower(doc.mail)"}, True),
        ({"requires": OWNER, "ensures": "doc.owner == request.body.owner"}, True),
        ({"requires": f"has(doc.owner) and {OWNER}"}, False),
        ({"requires": [OWNER, 'request.headers["X-User"] != null']}, False),
        ({"requires": f"has(doc.owner) implies {OWNER}"}, False),
        ({"requires": "request.body.amount == doc.price", "ensures": "doc.price > 0"}, False),
        ({"requires": 'request.headers["X-User"] == default(doc.owner, "nobody")'}, False),
        ({"requires": 'doc.state == "open"'}, False),
        ({"requires": "request.body.id == id"}, False),
        ({"requires": f"not ({OWNER})"}, False),
    ],
)
def test_check_warns_of_a_precondition_that_two_missing_values_satisfy(write, rule, warns):
    findings = check_contract(load_contract(write(contract_with(**rule))), 3, lambda: 60)
    assert [each.code for each in findings].count("both-missing") == warns


async def reported(running, service, doc, body, calls):
    service.data = {"/docs/1": doc}
    service.on("PUT /docs/1")
    for _ in range(calls):
        await running.call("PUT /docs/1", body)
    await running.settled()
    return sorted((line["field"], line["nearest"]) for line in running.log.events("field_missing"))


async def on_status_page(running):
    async with running.http.get(f"{running.admin}/status.json") as reply:
        return sorted(each["field"] for each in (await reply.json())["missing_fields"])


async def test_a_misspelt_field_is_reported_once_and_shown_until_it_is_seen(monitor, service):
    running = await monitor(contract_with(ensures="doc.prize == request.body.prize"), service)
    doc, body = {"id": 1, "price": 5, "ann@example.com": 1}, {"price": 6}
    assert await reported(running, service, doc, body, CALLS_BEFORE_REPORT - 1) == []
    both = [("doc.prize", "price"), ("request.body.prize", "price")]
    assert await reported(running, service, doc, body, CALLS_BEFORE_REPORT) == both
    assert await on_status_page(running) == ["doc.prize", "request.body.prize"]
    await reported(running, service, {"prize": None}, body, 1)
    assert await on_status_page(running) == ["request.body.prize"]


@pytest.mark.parametrize(
    ("ensures", "doc", "found"),
    [
        ("doc.lines.all(x, x.cost == x.cots)", {"lines": [{"cost": 1}]}, [("doc.lines[*].cots", "cost")]),
        ("not doc.meta.hiden", {"meta": {"hidden": True}}, [("doc.meta.hiden", "hidden")]),
        ("not has(doc.erorr)", {"error": 1}, [("doc.erorr", "error")]),
        ("not has(doc.error)", {"title": "a"}, []),
        ("not doc.hidden", {"hidden": None}, []),
        ("not doc.hidden", None, []),
    ],
)
async def test_which_fields_are_reported(monitor, service, ensures, doc, found):
    running = await monitor(contract_with(ensures=ensures), service)
    assert await reported(running, service, doc, {}, CALLS_BEFORE_REPORT) == found
