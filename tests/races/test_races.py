"""Writes that overlap in `flag` mode, on a service that races and on its twin that does not."""

import asyncio

import pytest
import redis

from monitor.engine.races.verdict import MAX_CALLS
from tests.support.running import eventually

BILLS = """
    name: bills
    resources: {bill: "/bills/{id}"}
"""
AS_OPERATIONS = """    operations:
      - {name: pay, request: "POST /bills/{id}/pay", requires: bill.state == "open", ensures: bill.state == "paid"}
      - {name: void, request: "POST /bills/{id}/void", requires: bill.state == "open", ensures: bill.state == "void"}
"""
AS_MACHINE = """    machines:
      bill:
        states: {open: bill.state == "open", paid: bill.state == "paid", void: bill.state == "void"}
        transitions:
          - {name: pay, trigger: "POST /bills/{id}/pay", from: open, to: paid}
          - {name: void, trigger: "POST /bills/{id}/void", from: open, to: void}
"""
BANK = """
    name: bank
    resources: {account: "/accounts/{id}"}
    operations:
      - name: deposit
        request: POST /accounts/{id}/deposits
        ensures: account.balance == old(account.balance) + request.body.amount
      - name: withdraw
        request: POST /accounts/{id}/withdrawals
        requires: account.balance >= request.body.amount
        ensures: account.balance == old(account.balance) - request.body.amount
      - {name: rename, request: "PUT /accounts/{id}/name", ensures: account.name == request.body.name}
"""
NEVER_NEGATIVE = """    machines:
      account:
        always: {check: account.balance >= 0, requirement: covered}
        states: {open: exists(account)}
        transitions: {name: open, trigger: "PUT /accounts/{id}", to: open}
"""
each_form = pytest.mark.parametrize("rules", [AS_OPERATIONS, AS_MACHINE], ids=["operations", "machine"])
each_twin = pytest.mark.parametrize("races", [False, True], ids=["correct", "racing"])


async def at_once(running, service, *calls, **options):
    """Each call is a line, or a line and a body. None is answered before all have reached the service."""
    calls = [call if isinstance(call, tuple) else (call,) for call in calls]
    gates = {line: service.gate(line) for line, *_ in calls}
    replies = [running.start(*call, **options) for call in calls]
    await eventually(lambda: sum(gate.waiting for gate in gates.values()) == len(calls))
    for gate in gates.values():
        gate.open()
    return sorted(reply.status for reply in await asyncio.gather(*replies))


def serve_bills(service, races):
    def move_to(state):
        return lambda request, body: bill.update(state=state) if races or bill["state"] == "open" else 409

    service.data = {"/bills/1": (bill := {"state": "open"})}
    service.on("POST /bills/1/pay", move_to("paid"))
    service.on("POST /bills/1/void", move_to("void"))


def serve_bank(service, checks_stale=False, adds_to_stale=False):
    def add(amount):
        if (100 if checks_stale else account["balance"]) + amount < 0:
            return 409
        return account.update(balance=(100 if adds_to_stale else account["balance"]) + amount)

    service.data = {"/accounts/1": (account := {"balance": 100, "name": "a"})}
    service.on("POST /accounts/1/deposits", lambda request, body: add(body["amount"]))
    service.on("POST /accounts/1/withdrawals", lambda request, body: add(-body["amount"]))
    service.on("PUT /accounts/1/name", lambda request, body: account.update(body))
    return account


async def race_verdicts(running):
    await running.settled()
    samples = [sample for each in running.monitors for sample in await each.samples()]
    counted = (each for each in samples if each.name == "contract_checks_total" and each.value)
    return {each.labels["verdict"] for each in counted if each.labels["kind"] == "race"}


@each_form
@each_twin
@pytest.mark.parametrize("second", ["pay", "void"])
async def test_one_transition_twice_or_two_exclusive_ones(watch, service, rules, races, second):
    serve_bills(service, races)
    running = await watch(BILLS + rules)
    statuses = await at_once(running, service, "POST /bills/1/pay", f"POST /bills/1/{second}")
    assert statuses == [200, 200 if races else 409]
    assert [kind for kind, _ in await running.found()] == ["race"] * races
    assert await race_verdicts(running) == {"violation" if races else "pass"}


async def test_the_violation_shows_the_calls_and_why_no_order_fits(watch, service):
    serve_bills(service, races=True)
    running = await watch(BILLS + AS_MACHINE)
    await at_once(running, service, "POST /bills/1/pay", "POST /bills/1/pay")
    (line,) = await running.violations()
    assert (line["blame"], line["instance"], line["action"]) == ("provider", {"id": "1"}, "flagged")
    assert (line["state_before"], line["state"]) == (["open"], ["paid"])
    assert line["clause"] == "call 2 succeeded, but after call 1 it is not allowed in that state"
    first, second = line["calls"]
    assert first["began"] <= second["began"] <= first["ended"] and first["status"] == second["status"] == 200
    assert [each[0] for each in line["timeline"]] == ["1", "2"]
    assert all(each.endswith("ms POST /bills/1/pay -> 200") for each in line["timeline"])


@each_twin
async def test_a_lost_update(watch, service, races):
    serve_bank(service, adds_to_stale=races)
    running = await watch(BANK)
    await at_once(running, service, *(("POST /accounts/1/deposits", {"amount": n}) for n in (1, 2, 4)))
    assert await running.found() == [("race", "deposit")] * races
    for line in await running.violations():
        assert "would end with `account.balance` at 107, and not 10" in line["clause"]
        assert line["values"]["old(account.balance)"] == 100


@each_twin
async def test_two_withdrawals_that_break_an_always(watch, service, races):
    serve_bank(service, checks_stale=races)
    running = await watch(BANK + NEVER_NEGATIVE)
    await at_once(running, service, *[("POST /accounts/1/withdrawals", {"amount": 80})] * 2)
    assert await running.found() == [("invariant", "covered"), ("race", "withdraw")] * races


async def test_a_call_that_says_nothing_of_a_counter_may_have_added_to_it(watch, service):
    serve_bank(service, checks_stale=True)
    running, slow = await watch(BANK), service.gate("PUT /accounts/1/name")
    rename = running.start("PUT /accounts/1/name", {"name": "b"})
    await slow.reached_by()
    await at_once(running, service, *[("POST /accounts/1/withdrawals", {"amount": 80})] * 2)
    slow.open()
    await rename
    assert (await running.found(), await race_verdicts(running)) == ([], {"inconclusive"})


@each_form
async def test_an_unlisted_write_in_between_blames_nobody(watch, service, rules):
    serve_bills(service, races=True)
    service.on("POST /bills/1/reopen")
    running, slow = await watch(BILLS + rules), service.gate("POST /bills/1/reopen")
    reopen = running.start("POST /bills/1/reopen")
    await slow.reached_by()
    await at_once(running, service, "POST /bills/1/pay", "POST /bills/1/pay")
    slow.open()
    await reopen
    assert (await running.found(), await race_verdicts(running)) == ([], {"inconclusive"})


@pytest.mark.parametrize(("keys", "found"), [("aa", []), ("ab", [("race", "pay")])])
async def test_a_retry_with_the_same_key_is_no_second_payment(watch, service, keys, found):
    serve_bills(service, races=True)
    running = await watch(BILLS + AS_MACHINE + "    idempotency_key: request.query.key")
    await at_once(running, service, *(f"POST /bills/1/pay?key={key}" for key in keys))
    assert await running.found() == found


@pytest.mark.parametrize("is_applied", [False, True])
async def test_a_call_that_got_a_500_may_or_may_not_have_been_carried_out(watch, service, is_applied):
    account = serve_bank(service)

    def deposit(request, body):
        account["balance"] += body["amount"] * (is_applied or body["amount"] == 1)
        return 200 if body["amount"] == 1 else 500

    service.on("POST /accounts/1/deposits", deposit)
    running = await watch(BANK)
    await at_once(running, service, *(("POST /accounts/1/deposits", {"amount": n}) for n in (1, 2)))
    assert await race_verdicts(running) == {"pass"}


async def test_an_instance_that_is_never_quiet_is_inconclusive_and_keeps_no_records(watch, service):
    serve_bank(service)
    running, slow = await watch(BANK), service.gate("PUT /accounts/1/name")
    rename = running.start("PUT /accounts/1/name", {"name": "b"})
    await slow.reached_by()
    for _ in range(3 * MAX_CALLS):
        await running.call("POST /accounts/1/deposits", {"amount": 1})
    await running.pending(1)
    if groups := getattr(running.monitors[0].monitor.services.store.traffic, "groups", None):
        assert [group.records for group in groups._groups.values()] == [[]]
    assert "too_many_writes" in {
        line["reason"] for each in running.monitors for line in each.log.events("inconclusive")
    }
    slow.open()
    await rename
    assert await running.found() == []


async def test_replicas_share_no_secret_and_leave_no_group_behind(monitor, service, redis_url, redis_port):
    contract = """
    resources: {user: "/users/{id}"}
    operations:
      - {request: "PUT /users/{id}/password", ensures: user.password == request.body.value}
      - {request: "PUT /users/{id}/name", ensures: user.name == request.body.name}
    """
    service.data = {"/users/1": (user := {"password": "old-hunter2"})}
    service.on("PUT /users/1/password", lambda request, body: user.update(password=body["value"]))
    service.on("PUT /users/1/name", lambda request, body: user.update(body))
    running, slow = await monitor(contract, service, "--store", redis_url), service.gate("PUT /users/1/name")
    rename = asyncio.ensure_future(running.call("PUT /users/1/name", {"name": "b"}))
    await slow.reached_by()
    await running.call("PUT /users/1/password", {"value": "new-hunter2"}, headers={"Authorization": "hunter2-token"})
    with redis.Redis(port=redis_port) as client:

        def stored():
            return str([client.hgetall(key) for key in client.scan_iter("*group:*")])

        await eventually(lambda: "/users/1/password" in stored())
        assert "hunter2" not in stored()
        slow.open()
        await rename
        await running.settled()
        assert "/users/1/password" not in stored()


@pytest.mark.parametrize("is_lost", [False, True])
@pytest.mark.parametrize("follower", ["harmless", "refused"])
async def test_a_write_that_cannot_have_undone_a_lost_one_does_not_hide_it(watch, service, is_lost, follower):
    contract = """
    resources: {item: "/items/{id}"}
    operations:
      - {name: price, request: "PUT /items/{id}/price", ensures: item.price == request.body.price, within: 1s}
      - {name: label, request: "PUT /items/{id}/label", ensures: item.label == request.body.label}
    """
    service.data = {"/items/1": (item := {"price": 1, "label": "a"})}
    service.on("PUT /items/1/price")
    service.on("PUT /items/1/label", lambda request, body: item.update(body) if follower == "harmless" else 422)
    running = await watch(contract)
    await running.call("PUT /items/1/price", {"price": 2})
    await running.call("PUT /items/1/label", {"label": "b"})
    item["price"] = 1 if is_lost else 2
    assert await running.found() == [("postcondition", "price")] * is_lost


@pytest.mark.parametrize("order", ["ab", "ba"])
async def test_appending_is_not_taken_for_adding(watch, service, order):
    contract = """
    resources: {note: "/notes/{id}"}
    operations: {request: "POST /notes/{id}/lines", ensures: note.text == old(note.text) + request.body.line}
    """
    service.data = {"/notes/1": (note := {"text": "."})}
    service.on("POST /notes/1/lines", lambda request, body: note.update(text="." + order))
    running = await watch(contract)
    await at_once(running, service, *(("POST /notes/1/lines", {"line": line}) for line in "ab"))
    assert (await running.found(), await race_verdicts(running)) == ([], {"pass"})
