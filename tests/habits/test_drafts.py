"""`illegal_in` and `tentative`: a contract that admits what it does not know."""

import pytest
from aiohttp import web

from monitor.formats.native.writer import write_native
from monitor.model.diagnostics import ContractError

CONTRACT = """
resources:
  order: /orders/{id}
machines:
  order:
    states:
      open: order.status == "open"
      held: order.status == "held"
      paid: order.status == "paid"
    transitions:
      - name: pay
        trigger: POST /orders/{id}/pay
        from: open
        to: paid
        illegal_in: paid
        tentative: TENTATIVE
        ensures: order.total == 5
"""
SURE, TENTATIVE = (CONTRACT.replace("TENTATIVE", word) for word in ("false", "true"))


@pytest.mark.parametrize(
    ("contract", "before", "status", "after", "found"),
    [
        (SURE, "open", 200, "paid", []),
        (SURE, "paid", 200, "paid", ["precondition", "unguarded"]),
        (SURE, "paid", 409, "paid", ["precondition"]),
        (SURE, "held", 200, "held", None),
        (SURE, "held", 409, "held", None),
        (SURE, "held", 402, "open", None),
        (SURE, "never seen", 200, "other", None),
        (SURE, "open", 409, "open", ["refusal"]),
        (SURE, "open", 200, "held", ["postcondition"]),
        (TENTATIVE, "open", 409, "open", None),
        (TENTATIVE, "open", 402, "held", None),
        (TENTATIVE, "open", 200, "held", None),
        (TENTATIVE, "open", 200, "never seen", None),
        (TENTATIVE, "open", 200, "open", ["postcondition"]),
        (TENTATIVE, "open", 200, "paid wrongly", ["postcondition"]),
        (TENTATIVE, "open", 500, "open", ["refusal"]),
    ],
    ids=lambda value: {SURE: "sure", TENTATIVE: "tentative"}.get(str(value)),
)
async def test_what_is_judged(monitor, serve, contract, before, status, after, found):
    """None stands for inconclusive."""
    order = {"status": before, "total": 5}

    async def service(request):
        if request.method == "POST":
            order.update(status=after.removesuffix(" wrongly"), total=6 if "wrongly" in after else 5)
        return web.json_response(order, status=status if request.method == "POST" else 200)

    running = await monitor(contract, await serve(service))
    await running.call("POST /orders/1/pay")
    assert [kind for kind, _ in await running.found()] == (found or [])
    assert await running.reasons() == ({"not_covered"} if found is None else set())


@pytest.mark.parametrize(("state", "status"), [("held", 200), ("paid", 409)])
async def test_block_mode_rejects_a_call_only_where_it_is_known_to_be_illegal(monitor, serve, state, status):
    async def service(request):
        return web.json_response({"status": state})

    running = await monitor(SURE, await serve(service), "--mode", "block")
    assert (await running.call("POST /orders/1/pay")).status == status


def test_a_state_cannot_be_both_a_source_and_illegal(load):
    with pytest.raises(ContractError, match="in both `from` and `illegal_in`"):
        load(SURE.replace("illegal_in: paid", "illegal_in: [paid, open]"))


def test_an_empty_list_survives_conversion(load):
    (transition,) = (
        load(write_native(load(TENTATIVE.replace("illegal_in: paid", "illegal_in: []"))).text).machines[0].transitions
    )
    assert (transition.illegal_in, transition.tentative) == ((), True)
