"""A call that the service does not accept must change nothing, however the contract is written."""

import pytest

from tests.support import CONTRACTS

CANCEL = """
    resources: {order: "/orders/{id}"}
    operations:
      - {name: cancel, request: "POST /orders/{id}/cancel", requires: order.status == "open", ensures: order.status == "canceled"}
"""
AS_MACHINE = """
    resources: {order: "/orders/{id}"}
    machines:
      order:
        states: {open: order.status == "open", canceled: order.status == "canceled", shipped: order.status == "shipped"}
        transitions:
          - {name: cancel, trigger: "POST /orders/{id}/cancel", from: open, to: canceled}
          - {name: note, trigger: "PUT /orders/{id}/note", from: open, to: open, ensures: order.note == request.body.note}
"""
PRICE = """
    resources: {item: "/items/{id}"}
    operations:
      - {name: price, request: "PUT /items/{id}", requires: request.body.price > 0, ensures: item.price == request.body.price}
"""
each_form = pytest.mark.parametrize("contract", [CANCEL, AS_MACHINE], ids=["operation", "machine"])
each_twin = pytest.mark.parametrize("takes_effect", [False, True], ids=["correct", "faulty"])


def serve_order(service, status, reply, takes_effect):
    service.data = {"/orders/1": (order := {"status": status})}

    def cancel(request, body):
        order["status"] = "canceled" if takes_effect else status
        return reply

    service.on("POST /orders/1/cancel", cancel)


def serve_item(service, reply, takes_effect):
    service.data = {"/items/1": (item := {"price": 5})}

    def put(request, body):
        item.update(body if takes_effect else {})
        return reply

    service.on("PUT /items/1", put)


async def kinds(running):
    return [kind for kind, *_ in await running.found()]


async def side_effect_verdicts(running):
    counts = {
        verdict: await running.metric("contract_checks_total", kind="side_effect", verdict=verdict)
        for verdict in ("pass", "violation", "inconclusive")
    }
    return {verdict: count for verdict, count in counts.items() if count}


@each_form
@each_twin
@pytest.mark.parametrize("reply", [402, 409, 422, 500, (200, {"ok": False})])
async def test_a_legal_call_that_is_refused(monitor, service, contract, takes_effect, reply):
    serve_order(service, "open", reply, takes_effect)
    running = await monitor(contract + "    succeeds: response.body.ok", service)
    await running.call("POST /orders/1/cancel")
    assert await side_effect_verdicts(running) == {"violation" if takes_effect else "pass": 1}


@each_form
@each_twin
@pytest.mark.parametrize("reply", [303, 409])
async def test_an_illegal_call(monitor, service, contract, takes_effect, reply):
    serve_order(service, "shipped", reply, takes_effect)
    running = await monitor(contract, service)
    await running.call("POST /orders/1/cancel", allow_redirects=False)
    assert await kinds(running) == ["precondition"] + ["side_effect"] * takes_effect
    assert await running.reasons() == ({"unclear_reply"} if reply == 303 else set())


@each_twin
async def test_a_transition_that_stays_in_its_state(monitor, service, takes_effect):
    service.data = {"/orders/1": (order := {"status": "open", "note": "a"})}
    service.on("PUT /orders/1/note", lambda request, body: order.update(body if takes_effect else {}) or 422)
    running = await monitor(AS_MACHINE, service)
    await running.call("PUT /orders/1/note", {"note": "b"})
    assert await running.found() == [("side_effect", "note")] * takes_effect


@each_twin
async def test_a_call_that_is_illegal_by_its_request_is_probed_beforehand(monitor, service, takes_effect):
    serve_item(service, 422, takes_effect)
    running = await monitor(PRICE, service)
    await running.call("PUT /items/1", {"price": -1})
    assert await kinds(running) == ["precondition"] + ["side_effect"] * takes_effect
    for line in (await running.violations())[1:]:
        assert line["values"] == {"item.price": -1, "old(item.price)": 5}


async def test_a_call_that_is_blocked_by_its_request_costs_no_probe(monitor, service):
    running = await monitor(PRICE, service, "--mode", "block")
    assert (await running.call("PUT /items/1", {"price": -1})).status == 409
    assert service.requests == []


async def test_an_operation_is_probed_beforehand_once_a_refusal_has_looked_like_a_success(monitor, service):
    serve_item(service, 422, takes_effect=True)
    running = await monitor(PRICE, service)
    await running.call("PUT /items/1", {"price": 6})
    assert (await running.found(), await running.reasons()) == ([], {"no_baseline"})
    assert service.requests == ["PUT /items/1", "GET /items/1"]
    await running.call("PUT /items/1", {"price": 6})
    assert await running.found() == []
    await running.call("PUT /items/1", {"price": 7})
    assert await running.found() == [("side_effect", "price")]


@pytest.mark.parametrize(("reply", "verdicts"), [(422, {"pass": 2}), (401, {}), (404, {}), (429, {})])
async def test_a_correct_refusal_is_never_probed_beforehand(monitor, service, reply, verdicts):
    serve_item(service, reply, takes_effect=False)
    running = await monitor(PRICE, service)
    for price in 6, 7:
        await running.call("PUT /items/1", {"price": price})
    assert await side_effect_verdicts(running) == verdicts
    assert service.count("GET /items/1") == sum(verdicts.values())


async def test_another_write_can_explain_the_effect(watch, service):
    serve_order(service, "open", 409, takes_effect=False)
    service.on("POST /bulk-cancel", lambda request, body: service.data["/orders/1"].update(status="canceled"))
    running, gate = await watch(CANCEL), service.gate("POST /orders/1/cancel")
    cancel = running.start("POST /orders/1/cancel")
    await gate.reached_by()
    await running.call("POST /bulk-cancel", {"ids": [1]})
    gate.open()
    await cancel
    assert await running.outcome() == ([], {"concurrent_write"})


@each_twin
async def test_a_wadl_contract(monitor, hotel, takes_effect):
    running = await monitor(CONTRACTS / "hotel.wadl", hotel)
    await running.call("POST /bookings", {"guest": "Mary"})
    hotel.faults = {"keep_refused_payment"} if takes_effect else set()
    await running.call("PUT /bookings/1/payment", {"amount": 1}, "guest")
    assert ("side_effect" in await kinds(running)) is takes_effect


@each_form
@pytest.mark.parametrize(
    ("reply", "extra", "is_blamed"), [(500, "", True), (500, "    may_refuse: 500", False), (503, "", False)]
)
async def test_a_crash_on_an_illegal_call_is_a_refusal_too(monitor, service, contract, reply, extra, is_blamed):
    serve_order(service, "shipped", reply, takes_effect=False)
    running = await monitor(contract + extra, service)
    await running.call("POST /orders/1/cancel")
    assert await kinds(running) == ["precondition"] + ["refusal"] * is_blamed
