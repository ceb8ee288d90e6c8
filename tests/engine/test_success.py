"""Services that refuse inside a 200, and refusals that a contract allows."""

import pytest
from aiohttp import web

from monitor.model.diagnostics import ContractError
from tests.support.programs import cli
from tests.support.transcript import judge

CANCEL = """
    resources: {order: "/orders/{id}"}
    operations:
      - name: cancel
        request: POST /orders/{id}/cancel
        requires: order.state == "open"
        ensures: order.state == "canceled"
"""
ON_RULE = CANCEL + "        succeeds: response.body.ok\n"
ON_TOP = CANCEL + "    succeeds: response.body.ok\n"
SALES = """
    resources: {order: "/orders/{id}"}
    machines:
      order:
        states:
          open: order.state == "open"
          paid: {invariant: order.state == "paid", final: true}
          declined: {invariant: order.state == "declined", final: true}
        transitions:
          - {name: pay, trigger: "POST /orders/{id}/pay", from: open, to: paid, succeeds: response.body.result == "paid"}
          - {name: decline, trigger: "POST /orders/{id}/pay", from: open, to: declined, succeeds: response.body.result == "no"}
"""


@pytest.fixture
def call(load):
    def run(contract, before, after, action="cancel", **reply):
        worlds = ({"/orders/1": {"state": state}} for state in (before, after))
        return judge(load(contract), f"POST /orders/1/{action}", *worlds, **reply)

    return run


@pytest.mark.parametrize("contract", [ON_RULE, ON_TOP], ids=["on the rule", "on the contract"])
@pytest.mark.parametrize(
    ("before", "ok", "after", "kinds"),
    [
        ("open", True, "canceled", []),
        ("open", True, "open", ["postcondition"]),
        ("open", False, "open", ["refusal"]),
        ("paid", False, "paid", ["precondition"]),
        ("paid", True, "canceled", ["precondition", "unguarded"]),
    ],
)
def test_succeeds_tells_a_refusal_from_a_success(call, contract, before, ok, after, kinds):
    result = call(contract, before, after, reply={"ok": ok})
    assert (sorted(result.kinds), result.reasons) == (kinds, set())


def test_a_rules_own_condition_replaces_the_contracts(call):
    contract = CANCEL + "        succeeds: response.status == 201\n    succeeds: response.body.ok\n"
    assert call(contract, "open", "canceled", status=201).kinds == []
    assert call(contract, "paid", "paid", reply={"ok": True}).kinds == ["precondition"]


@pytest.mark.parametrize(("location", "kinds"), [("/login", []), ("/orders/1", ["unguarded"])])
def test_a_redirect_can_be_told_by_its_location(call, location, kinds):
    contract = CANCEL + '        status: 303\n        succeeds: response.headers.location != "/login"\n'
    result = call(contract, "paid", "paid", status=303, reply_headers={"Location": location})
    assert sorted(result.kinds) == ["precondition", *kinds]


@pytest.mark.parametrize(("before", "kinds"), [("open", []), ("paid", ["precondition"])])
def test_a_reply_that_cannot_be_read_blames_no_service(call, before, kinds):
    result = call(ON_RULE, before, before, reply={"ok": True}, reply_headers={"Content-Encoding": "gzip"})
    assert (result.kinds, result.reasons) == (kinds, {"body_unreadable"})


@pytest.mark.parametrize(
    ("result", "after", "fired", "kinds"),
    [
        ("paid", "paid", ["pay"], []),
        ("no", "declined", ["decline"], []),
        ("paid", "declined", [], ["postcondition"]),
        ("later", "open", [], ["refusal"]),
        ("later", "paid", [], ["side_effect"]),
    ],
)
def test_succeeds_picks_among_transitions(call, result, after, fired, kinds):
    judged = call(SALES, "open", after, "pay", reply={"result": result})
    assert (list(judged.fired), judged.kinds) == (fired, kinds)


@pytest.mark.parametrize("status", [402, 423])
def test_some_refusals_need_no_listing(call, status):
    assert call(CANCEL, "open", "open", status=status).kinds == []


@pytest.mark.parametrize(("listed", "kinds"), [(200, []), (409, []), (503, ["refusal"])])
def test_a_refusal_in_a_200_can_be_allowed(call, listed, kinds):
    assert call(ON_RULE + f"        may_refuse: {listed}", "open", "open", reply={"ok": False}).kinds == kinds


def test_an_allowed_refusal_must_still_change_nothing(call):
    contract = SALES + "    may_refuse: [409, 500]\n"
    assert call(contract, "open", "open", "pay", status=500).kinds == []
    assert call(contract, "open", "paid", "pay", status=500).kinds == ["side_effect"]


@pytest.mark.parametrize(
    ("rule", "kinds"),
    [
        ("{request: 'PUT /items/{id}', requires: request.body.price > 0", []),
        ("{request: 'PUT /prices/9', bind: {id: request.body.item}", []),
        ("{request: 'PUT /items/{id}', requires: exists(item)", ["refusal"]),
    ],
)
def test_a_404_is_a_refusal_only_if_the_contract_asks_of_the_state(load, rule, kinds):
    contract = load(f"resources: {{item: '/items/{{id}}'}}\noperations: [{rule}, ensures: item.price == 3}}]")
    line = "PUT /prices/9" if "bind" in rule else "PUT /items/9"
    assert judge(contract, line, {"/items/9": {}}, body={"item": 9, "price": 3}, status=404).kinds == kinds


@pytest.mark.parametrize(
    ("body", "condition"),
    [
        ({"ok": False}, "response.body.ok != false"),
        ({"errors": ["too late"]}, "size(default(response.body.errors, [])) == 0"),
    ],
)
async def test_the_hint_names_a_key_that_ends_the_false_alarm(monitor, serve, body, condition):
    async def refusing(request):
        return web.json_response({"state": "paid"} if request.method == "GET" else body)

    url = await serve(refusing)
    first = await monitor(CANCEL, url)
    await first.call("POST /orders/1/cancel")
    hints = {line["kind"]: line.get("hint") for line in await first.violations()}
    assert hints["precondition"] is None and f"add `succeeds: {condition}`" in hints["unguarded"]

    mended = await monitor(CANCEL + f"    succeeds: {condition}\n", url)
    assert (await mended.call("POST /orders/1/cancel")).json == body
    assert await mended.found() == [("precondition", "cancel")]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("succeeds: exists(order)", "`succeeds` cannot read a resource"),
        ("succeeds: now > 0", "`now` cannot be read in `succeeds`"),
        ("succeeds: response.status", "this is never true or false"),
        ("may_refuse: conflict", "`conflict` is not a status"),
    ],
)
@pytest.mark.parametrize("indent", ["    ", "        "], ids=["on the contract", "on the rule"])
def test_a_bad_value_is_named(load, indent, line, message):
    with pytest.raises(ContractError) as raised:
        load(CANCEL + indent + line)
    assert [each.message for each in raised.value.diagnostics] == [message]


EVERY_KEY = SALES + (
    "    succeeds: response.body.ok\n    may_refuse: 409\n"
    '    operations: [{request: "PUT /orders/{id}/note", may_refuse: 500, reentrant: true}]\n'
)


@pytest.mark.parametrize(("target", "name"), [("yaml", "a.yaml"), ("mermaid", "a.mmd"), ("plantuml", "a.puml")])
def test_convert_keeps_the_keys(write, target, name):
    converted = write(cli("convert", write(EVERY_KEY), "--to", target).stdout, name)
    as_yaml = cli("convert", converted, "--to", "yaml").stdout
    assert [as_yaml.count(f"{key}:") for key in ("succeeds", "may_refuse", "reentrant")] == [3, 2, 1]


def test_explain_shows_the_keys(write):
    shown = cli("explain", write(EVERY_KEY)).stdout
    assert 'response.body.result == "paid"' in shown and "response.body.ok" in shown and "409 or 500" in shown


@pytest.mark.parametrize(
    ("contract", "is_ambiguous"),
    [
        (SALES, False),
        (SALES.replace('== "no"', '!= "no"'), True),
        (SALES.replace('succeeds: response.body.result == "no"', "status: 402"), False),
        (SALES.replace('succeeds: response.body.result == "no"', "status: 201"), True),
    ],
)
def test_check_knows_when_the_reply_tells_transitions_apart(write, contract, is_ambiguous):
    assert ("ambiguous-transitions" in cli("check", write(contract)).stdout) is is_ambiguous


@pytest.mark.parametrize(("key", "status"), [("reentrant: true", 200), ("", 503)])
async def test_a_reentrant_operation_does_not_wait_for_the_lock(monitor, serve, key, status):
    async def service(request):
        if request.path.endswith("/cancel"):  # its worker calls back through the monitor
            return web.json_response((await running.call("PUT /orders/1/result")).status)
        return web.json_response({"state": "open"})

    contract = CANCEL + f"      - request: PUT /orders/{{id}}/result\n        {key}\n"
    running = await monitor(contract, await serve(service), "--mode", "block", "--queue-timeout", "50ms")
    assert (await running.call("POST /orders/1/cancel")).json == status


def test_succeeds_says_nothing_of_a_redirect_that_status_does_not_list(load):
    contract = load("""
    operations: {request: POST /cancel, status: 303, succeeds: response.headers.location == "/done"}
    """)
    to_login = judge(contract, "POST /cancel", status=302, reply_headers={"Location": "/login"})
    assert (to_login.report.violations, to_login.reasons) == ([], {"unclear_reply"})
    assert (
        judge(contract, "POST /cancel", status=303, reply_headers={"Location": "/failed"}).violation.kind == "refusal"
    )
