"""Effects that take time, and reads that lag."""

import pytest

from tests.support.running import eventually

EXPORTS = """
    name: exports
    resources:
      job: /exports/{id}
    operations:
      - name: start
        request: POST /exports/{id}/start
        requires: job.state == "new"
        ensures: job.state == "done"
        status: 202
        within: 50s
      - name: finish
        request: PUT /exports/{id}/result
        requires: job.state == "running"
        ensures: job.state == "done"
      - {name: label, request: "PUT /exports/{id}/label", ensures: exists(job)}
"""
each_mode = pytest.mark.parametrize("mode", ["flag", "block"])


@pytest.fixture
def exports(service):
    def start(request, body):
        service.data["/exports/1"]["state"] = "running"
        return 202

    service.data = {"/exports/1": {"state": "new"}}
    service.on("POST /exports/1/start", start)
    service.on("PUT /exports/1/result", lambda request, body: service.data["/exports/1"].update(state="done"))
    service.on("PUT /exports/1/label")
    service.on("POST /exports/1/progress")
    return service


@each_mode
@pytest.mark.parametrize("requires", ['requires: job.state == "new"', ""], ids=["guarded", "unguarded"])
async def test_a_running_jobs_worker_gets_through(watch, exports, mode, requires):
    running = await watch(EXPORTS.replace('requires: job.state == "new"', requires), "--mode", mode)
    await running.call("POST /exports/1/start")
    for line in "POST /exports/1/progress", "PUT /exports/1/label", "PUT /exports/1/result":
        assert (await running.call(line)).status == 200
    assert await running.outcome() == ([], set())


async def test_a_workers_write_that_is_lost_is_still_caught(watch, exports):
    running = await watch(EXPORTS)
    exports.on("PUT /exports/1/result")
    await running.call("POST /exports/1/start")
    await running.call("PUT /exports/1/result")
    await running.pending(1)
    exports.data["/exports/1"]["state"] = "done"
    assert await running.found() == [("postcondition", "finish")]


@each_mode
async def test_until_the_state_moves_only_a_write_with_a_precondition_waits(watch, exports, mode):
    running = await watch(EXPORTS, "--mode", mode)
    exports.lag()
    await running.call("POST /exports/1/start")
    again = running.start("POST /exports/1/start")
    await running.pending(2)
    for _ in running.monitors:
        assert (await running.call("PUT /exports/1/label")).status == 200
    assert exports.count("POST /exports/1/start") == 1
    exports.on("POST /exports/1/start", lambda request, body: 409)
    exports.data["/exports/1"]["state"] = "done"
    exports.catch_up()
    assert (await again).status == 409
    assert exports.count("POST /exports/1/start") == (1 if mode == "block" else 2)
    assert all(line["blame"] == "client" for line in await running.violations())


ORDERS = """
    name: orders
    resources:
      order: /orders/{id}
"""
AS_OPERATION = """    operations:
      - name: cancel
        request: POST /orders/{id}/cancel
        requires: order.status == "open"
        ensures: order.status == "canceled"
        within: WITHIN
"""
AS_MACHINE = """    machines:
      order:
        states: {open: order.status == "open", canceled: order.status == "canceled"}
        transitions:
          - {name: cancel, trigger: "POST /orders/{id}/cancel", from: open, to: canceled, within: WITHIN}
"""
each_form = pytest.mark.parametrize("rule", [AS_OPERATION, AS_MACHINE], ids=["operation", "machine"])


@pytest.fixture
def orders(service):
    service.data = {"/orders/1": {"status": "held"}, "/orders/2": {"status": "held"}}
    for line in "POST /orders/1/release", "POST /release":
        service.on(line, lambda request, body: service.data["/orders/1"].update(status="open"))
    service.on("POST /orders/1/cancel", lambda request, body: service.data["/orders/1"].update(status="canceled"))
    service.on("POST /orders/2/cancel")
    return service


@each_mode
@each_form
@pytest.mark.parametrize("release", ["POST /orders/1/release", "POST /release?order=1"])
async def test_a_call_is_not_judged_by_reads_that_lag_behind_an_unlisted_write(watch, orders, mode, rule, release):
    running = await watch(ORDERS + rule.replace("WITHIN", "50s"), "--mode", mode)
    orders.lag()
    await running.call(release)
    cancel = running.start("POST /orders/1/cancel")
    await eventually(lambda: cancel.done() or orders.count("GET /orders/1") > 3)
    orders.catch_up()
    assert ((await cancel).status, await running.found()) == (200, [])
    # It hides nothing of another order.
    assert (await running.call("POST /orders/2/cancel")).status == (409 if mode == "block" else 200)
    assert ("precondition", "cancel") in await running.found()


@each_form
async def test_a_call_that_stays_illegal_is_rejected_once_the_lag_is_over(watch, orders, rule):
    running = await watch(ORDERS + rule.replace("WITHIN", "200ms"), "--mode", "block")
    orders.on("POST /orders/1/release")
    await running.call("POST /orders/1/release")
    assert (await running.call("POST /orders/1/cancel")).status == 409


@each_form
async def test_a_lost_write_after_an_unlisted_one_is_still_caught(watch, orders, rule):
    running = await watch(ORDERS + rule.replace("WITHIN", "500ms"))
    orders.on("POST /orders/1/cancel")
    await running.monitors[0].call("POST /orders/1/release")
    await running.monitors[0].call("POST /orders/1/cancel")
    assert await running.found() == [("postcondition", "cancel")]


async def test_a_reentrant_delete_cancels_an_upload_that_holds_the_lock(watch, service):
    running = await watch("""
    mode: block
    resources: {upload: "/uploads/{id}"}
    operations:
      - {name: put, request: "PUT /uploads/{id}", requires: exists(upload), ensures: upload.done}
      - {name: cancel, request: "DELETE /uploads/{id}", requires: exists(upload), ensures: not exists(upload), reentrant: true}
    """)
    service.data = {"/uploads/1": {"done": False}}
    service.on("PUT /uploads/1", lambda request, body: 410)
    service.on("DELETE /uploads/1", lambda request, body: service.data.clear())
    uploading = service.gate("PUT /uploads/1")
    upload = running.start("PUT /uploads/1", {})
    await uploading.reached_by()
    assert (await running.call("DELETE /uploads/1")).status == 200
    uploading.open()
    assert ((await upload).status, await running.found()) == (410, [])


DEPOSITS = """
    name: bank
    resources: {account: "/accounts/{id}"}
    operations:
      - name: deposit
        request: POST /accounts/{id}/deposits
        ensures: account.balance == old(account.balance) + request.body.amount
        within: 50s
      - name: withdraw
        request: POST /accounts/{id}/withdrawals
        requires: account.balance >= request.body.amount
        within: 50s
"""


@each_mode
async def test_the_effect_of_one_lagging_write_is_not_taken_for_that_of_the_next(watch, service, mode):
    running = await watch(DEPOSITS, "--mode", mode)
    service.data = {"/accounts/1": (account := {"balance": 0})}
    service.on("POST /accounts/1/deposits")
    service.on("POST /accounts/1/withdrawals")
    for _ in range(2):
        await running.call("POST /accounts/1/deposits", {"amount": 50})
    account["balance"] = 50
    withdrawal = running.start("POST /accounts/1/withdrawals", {"amount": 100})
    probes = service.count("GET /accounts/1")
    await eventually(lambda: withdrawal.done() or service.count("GET /accounts/1") > probes + 12)
    account["balance"] = 100
    assert ((await withdrawal).status, await running.found()) == (200, [])


@each_mode
@each_form
async def test_an_instance_that_an_unlisted_write_has_just_created_gets_time_to_show(watch, orders, mode, rule):
    running = await watch(ORDERS + rule.replace("WITHIN", "50s"), "--mode", mode)
    orders.on("POST /orders", lambda request, body: orders.data.update({"/orders/3": {"status": "open"}}))
    orders.on("POST /orders/3/cancel", lambda request, body: orders.data["/orders/3"].update(status="canceled"))
    orders.lag()
    await running.call("POST /orders")
    cancel = running.start("POST /orders/3/cancel")
    await eventually(lambda: cancel.done() or orders.count("GET /orders/3") > 3)
    orders.catch_up()
    assert ((await cancel).status, await running.found()) == (200, [])
    assert (await running.call("POST /orders/2/cancel")).status == (409 if mode == "block" else 200)
    assert ("precondition", "cancel") in await running.found()


async def test_a_call_that_names_nothing_to_probe_does_not_wait_for_ever(watch, service):
    running = await watch("""
    mode: block
    resources: {order: "/orders/{id}", seat: "/seats/{n}"}
    operations:
      - name: redeem
        request: POST /orders/{id}/redeem
        bind: {n: request.body.seat}
        requires: ["exists(GET(/coupons/{request.body.coupon}))", exists(seat)]
        ensures: seat != null
        within: 300ms
      - {request: POST /reprice, touches: order}
    """)
    service.on("POST /reprice")
    await running.call("POST /reprice")
    assert (await running.call("POST /orders/1/redeem", {})).status == 409
