"""--probe-share: the budget on its own, with a virtual clock, and then in front of a service."""

import random
from collections import Counter

import pytest
from aiohttp import web

from monitor.proxy.probe_budget import FAILING_FOR, OVERDRAFT, ProbeBudget

COST = 4


def play(budget, mix, requests, now=0.0):
    """`mix` gives each operation's share of the requests. The rest are reads. Returns the calls, and those checked."""
    rng, calls, checked = random.Random(1), Counter(), Counter()
    names = rng.choices([*mix, None], [*mix.values(), 1 - sum(mix.values())], k=requests)
    for name in names:
        if name:
            calls[name] += 1
            checked[name] += budget.admits(("shop", name), COST, now)
        budget.note_request()
    return calls, checked


@pytest.mark.parametrize("share", [0.01, 0.05, 0.3])
@pytest.mark.parametrize("operations", [1, 5, 300])
def test_probes_stay_within_the_share_and_use_most_of_it(share, operations):
    _, checked = play(ProbeBudget(share), {f"op{n}": 0.5 / operations for n in range(operations)}, 100_000)
    assert 0.75 * share * 100_000 <= checked.total() * COST <= share * 100_000 + OVERDRAFT + COST


@pytest.mark.parametrize("busy", [1, 10])
def test_a_rare_operation_is_always_checked_beside_busy_ones(busy):
    mix = {f"edit{n}": 0.5 / busy for n in range(busy)} | {"refund": 0.0003}
    calls, checked = play(ProbeBudget(0.05), mix, 200_000)
    assert checked["refund"] == calls["refund"] > 40
    assert checked["edit0"] < calls["edit0"] / 20


def test_every_call_is_checked_while_the_share_is_enough():
    budget = ProbeBudget(0.05)
    play(budget, {}, 2000)
    calls, checked = play(budget, {"edit": 0.004, "pay": 0.002}, 100_000)
    assert checked == calls


def test_busy_operations_get_about_equal_parts():
    _, checked = play(ProbeBudget(0.05), {"edit": 0.4, "pay": 0.05}, 100_000)
    assert 0.7 < checked["edit"] / checked["pay"] < 1.5


def test_an_operation_that_failed_gets_more_for_a_while():
    budget, mix = ProbeBudget(0.05), {"edit": 0.2, "pay": 0.2}
    play(budget, mix, 20_000)
    budget.note_failure(("shop", "pay"), 0.0)
    _, soon = play(budget, mix, 100_000, now=1.0)
    _, later = play(budget, mix, 100_000, now=FAILING_FOR + 1)
    assert soon["pay"] > 3 * soon["edit"] > 0
    assert later["pay"] < 1.3 * later["edit"]


def test_a_new_operation_gets_more_than_one_that_is_known():
    budget = ProbeBudget(0.05)
    play(budget, {"edit": 0.2}, 20_000)
    _, checked = play(budget, {"edit": 0.2, "new": 0.2}, 2000)
    assert checked["new"] > 2 * checked["edit"]


def test_a_share_of_zero_checks_nothing():
    assert not play(ProbeBudget(0), {"edit": 0.2}, 1000)[1].total()


SHOP = """
    resources: {order: "/orders/{id}"}
    operations:
      - {name: edit, request: "PUT /orders/{id}", requires: exists(order), ensures: exists(order)}
      - {name: refund, request: "POST /orders/{id}/refund", ensures: order.refunded}
"""


@pytest.fixture
async def shop(serve):
    """It forgets every refund."""
    requests = Counter()

    async def handle(request):
        requests[request.method] += 1
        return web.json_response({"refunded": False})

    return await serve(handle), requests


async def test_a_rare_fault_is_found_among_a_thousand_edits(monitor, shop):
    url, requests = shop
    running = await monitor(SHOP, url, "--probe-share", "0.1")
    for number in range(1000):
        await running.call(f"PUT /orders/{number}")
    await running.settled()
    assert 20 <= requests["GET"] <= 100
    await running.call("POST /orders/1/refund")
    assert await running.found() == [("postcondition", "refund")]
    assert await running.reasons() == {"sampled_out"}


async def test_a_mode_that_blocks_is_never_sampled(monitor, shop):
    url, requests = shop
    running = await monitor(SHOP, url, "--probe-share", "0", "--mode", "block")
    for number in range(10):
        await running.call(f"PUT /orders/{number}")
    assert (await running.reasons(), requests["GET"]) == (set(), 20)
