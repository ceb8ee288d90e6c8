"""Calls that are sent again with the same key."""

import itertools

import pytest

from monitor.engine.questions.repeat import EarlierCall
from tests.store.conftest import CARTS
from tests.support.transcript import judge

KEY = '    idempotency_key: request.headers["Idempotency-Key"]\n'
BANK = """
    name: bank
    resources:
      account: /accounts/{id}
    operations:
      - name: withdraw
        request: POST /accounts/{id}/withdrawals
        requires: [request.body.amount > 0, account.balance >= request.body.amount]
        ensures: account.balance == old(account.balance) - request.body.amount
        status: 201
    machines:
      account:
        always: account.balance >= 0
        states: {open: exists(account)}
        transitions:
          - {name: open, trigger: POST /accounts, to: open, bind: {id: response.body.id}}
"""


@pytest.fixture
def bank(service):
    ids, replies = itertools.count(2), {}
    service.data = {"/accounts/1": {"balance": 100}}
    service.honours_keys = True

    def replaying(handler):
        def handle(request, body):
            key = request.headers.get("Idempotency-Key")
            if key in replies and key and service.honours_keys:
                return 200, replies[key][1]
            replies[key] = handler(body)
            return replies[key]

        return handle

    def withdraw(body):
        service.data["/accounts/1"]["balance"] -= body["amount"]
        return 201, {}

    def open_account(body):
        service.data[f"/accounts/{(number := next(ids))}"] = {"balance": 0}
        return 201, {"id": number}

    service.withdraw = replaying(withdraw)
    service.on("POST /accounts/1/withdrawals", service.withdraw)
    service.on("POST /accounts", replaying(open_account))
    return service


async def withdraw(running, amount, key):
    reply = await running.call("POST /accounts/1/withdrawals", {"amount": amount}, headers={"Idempotency-Key": key})
    return reply.status


@pytest.mark.parametrize("mode", ["flag", "block", "strict"])
@pytest.mark.parametrize("amount", [10, 80])
async def test_a_replay_passes_whatever_the_balance(watch, bank, mode, amount):
    running = await watch(BANK + KEY, "--mode", mode)
    assert [await withdraw(running, amount, "k") for _ in range(3)] == [201, 200, 200]
    assert await running.outcome() == ([], set())


async def test_a_key_lets_no_other_illegal_call_through(watch, bank):
    running = await watch(BANK + KEY, "--mode", "block")
    await withdraw(running, 80, "k")
    assert [await withdraw(running, 80, "new"), await withdraw(running, 80, "new")] == [409, 409]
    assert await withdraw(running, -5, "k") == 409


async def test_a_repeat_that_is_applied_again_is_a_side_effect(watch, bank):
    running, bank.honours_keys = await watch(BANK + KEY), False
    for _ in range(2):
        await withdraw(running, 10, "k")
    (violation,) = await running.violations()
    assert (violation["kind"], violation["values"]) == (
        "side_effect",
        {"account.balance": 80, "old(account.balance)": 90},
    )


@pytest.mark.parametrize(("honours_keys", "found"), [(True, []), (False, [("side_effect", "open")])])
async def test_a_repeated_creation_must_name_the_same_instance(watch, bank, honours_keys, found):
    running, bank.honours_keys = await watch(BANK + KEY), honours_keys
    for _ in range(2):
        await running.call("POST /accounts", headers={"Idempotency-Key": "k"})
    assert await running.outcome() == (found, set())


@pytest.mark.parametrize("amount", [10, 80])
async def test_a_replay_of_a_call_from_before_the_monitor_is_inconclusive(watch, bank, http, amount):
    await http.post(f"{bank.url}/accounts/1/withdrawals", json={"amount": amount}, headers={"Idempotency-Key": "k"})
    running = await watch(BANK + KEY)
    await withdraw(running, amount, "k")
    assert await running.outcome() == ([], {"possible_repeat"})


async def test_a_retry_after_an_unclear_reply_is_not_rejected(watch, bank):
    running = await watch(BANK + KEY, "--mode", "block")
    bank.on("POST /accounts/1/withdrawals", lambda request, body: bank.withdraw(request, body) and 500)
    await withdraw(running, 80, "k")
    blamed_for_the_500 = await running.found()
    bank.on("POST /accounts/1/withdrawals", bank.withdraw)
    assert (await withdraw(running, 80, "k"), await running.found()) == (200, blamed_for_the_500)


async def test_another_callers_key_is_no_repeat(watch, bank):
    running, bank.honours_keys = await watch(BANK + KEY), False
    for user in "ab":
        await running.call("POST /accounts", headers={"Idempotency-Key": "1", "Authorization": f"Bearer {user}"})
    assert await running.outcome() == ([], set())


async def test_a_repeat_leaves_the_memory_as_it_is(watch, service):
    counts = iter([1, 1, 2, 4])
    service.on("PUT /carts/a")
    service.on("POST /carts/a/items", lambda request, body: (200, {"count": next(counts)}))
    running = await watch(CARTS + KEY)
    await running.call("PUT /carts/a")
    for key in "112":
        await running.call("POST /carts/a/items", headers={"Idempotency-Key": key})
    assert await running.outcome() == ([], set())
    await running.call("POST /carts/a/items")
    assert await running.found() == [("postcondition", "add")]


async def test_without_the_key_in_the_contract_a_replay_gets_a_hint(monitor, bank):
    running = await monitor(BANK, bank)
    for _ in range(2):
        await withdraw(running, 10, "k")
    (violation,) = await running.violations()
    assert 'add `idempotency_key: request.headers["Idempotency-Key"]`' in violation["hint"]


ORDERS = """
    idempotency_key: request.body.key
    resources: {order: "/orders/{id}"}
    machines:
      order:
        states: {open: order.state == "open", held: order.state == "held", paid: order.state == "paid"}
        transitions:
          - {name: create, trigger: POST /orders, to: open, bind: {id: response.body.id}}
          - {name: hold, trigger: "POST /orders/{id}/hold", from: open, to: held}
          - {name: pay, trigger: "POST /orders/{id}/pay", from: held, to: paid}
"""
REOPEN = '          - {name: reopen, trigger: "POST /orders/{id}/reopen", from: held, to: open}'
OPEN, PAID = {"/orders/1": {"state": "open"}}, {"/orders/1": {"state": "paid"}}


def test_a_lost_write_is_caught_where_the_state_shows_that_there_was_no_first_call(load):
    assert judge(load(ORDERS), "POST /orders/1/hold", OPEN, body={"key": 1}).found == [("postcondition", "hold")]
    assert judge(load(ORDERS + REOPEN), "POST /orders/1/hold", OPEN, body={"key": 1}).reasons == {"possible_repeat"}
    assert judge(load(ORDERS + REOPEN), "POST /orders/1/hold", OPEN).found == [("postcondition", "hold")]


def test_a_lost_creation_is_caught_but_one_that_has_moved_on_may_be_a_replay(load):
    call = {"body": {"key": 1}, "reply": {"id": 1}}
    assert judge(load(ORDERS), "POST /orders", **call).found == [("postcondition", "create")]
    assert judge(load(ORDERS), "POST /orders", PAID, **call).reasons == {"possible_repeat"}


def test_a_wrong_change_is_caught_under_an_unknown_key(load):
    assert judge(load(ORDERS + REOPEN), "POST /orders/1/hold", OPEN, PAID, body={"key": 1}).kinds == ["postcondition"]


def test_a_repeat_must_not_set_a_value_again(load):
    contract = load("""
        resources: {note: "/notes/{id}"}
        operations:
          - {request: "PUT /notes/{id}", idempotency_key: request.body.key, ensures: note.text == request.body.text}
    """)
    call = {"body": {"key": 1, "text": "first"}, "earlier_call": EarlierCall(surely_succeeded=True)}
    edited = {"/notes/1": {"text": "edited"}}
    assert judge(contract, "PUT /notes/1", edited, **call).passed
    assert judge(contract, "PUT /notes/1", edited, {"/notes/1": {"text": "first"}}, **call).kinds == ["side_effect"]


@pytest.mark.parametrize(("second_user", "found"), [("bob", []), ("ann", [("side_effect", "open")])])
@pytest.mark.parametrize("header", ["X-Auth-Token", "X-User"])
async def test_two_users_may_have_the_same_key(watch, bank, header, second_user, found):
    bank.honours_keys = False
    running = await watch(BANK + KEY + "    probes: {timeout: 60s, forward_headers: X-User}")
    for number, user in enumerate(["ann", second_user]):
        await running.call(
            "POST /accounts", {}, headers={"Idempotency-Key": "1", header: user, "X-CSRF-Token": str(number)}
        )
    assert await running.found() == found


async def test_a_key_that_is_a_huge_number_lets_no_illegal_call_through(watch, bank):
    running = await watch(BANK + "    idempotency_key: request.body.id", "--mode", "block")
    body, headers = '{"id": 1e5000, "amount": 500}', {"Content-Type": "application/json"}
    assert (await running.call("POST /accounts/1/withdrawals", data=body, headers=headers)).status == 409
