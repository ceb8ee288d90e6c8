import asyncio
import json

import pytest
from aiohttp import web

from monitor.sidecar.options import Address, StartupError, TlsOptions
from monitor.testing.client import options_for
from monitor.testing.coverage import suite_of
from monitor.testing.run import run_tests
from monitor.testing.settings import Settings
from monitor.upstream.address import Upstream
from tests.services.holiday import Holidays
from tests.support import CONTRACTS
from tests.support.programs import free_port

HOLD, CAPTURE, NOTE = ({"to": "bank", "request": f"POST /{path}"} for path in ("holds", "captures", "notes"))
PAY = [HOLD | {"where": "call.body.amount == order.total", "reply": "call.reply.status == 200"}, CAPTURE]
TRACE = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"


class Shop:
    """It makes the calls that the request lists, and then changes the order's total."""

    def __init__(self, http):
        self.http, self.port = http, free_port()
        self.total, self.banked, self.traces, self.tasks = 5, [], [], []

    async def bank(self, request):
        self.banked.append(request.path[1:])
        return web.json_response({"agrees": "no" not in request.path}, status=int(request.query.get("status", 200)))

    async def ask(self, paths, trace):
        answers = []
        for path in paths:
            path, _, amount = path.partition(" ")
            headers = {"traceparent": trace} if trace else {}
            async with self.http.post(
                f"http://127.0.0.1:{self.port}/{path}", json={"amount": int(amount or 5)}, headers=headers
            ) as reply:
                answers.append(await reply.json(content_type=None))
        return answers

    async def handle(self, request):
        if request.method == "GET":
            return web.json_response({"total": self.total, "lines": [1, 2], "voters": ["a", "b", "no"]})
        plan = await request.json()
        self.traces.append(trace := request.headers.get("traceparent"))
        answers = await self.ask(plan.get("calls", ()), None if plan.get("untraced") else trace)
        self.tasks.append(asyncio.create_task(self.ask(plan.get("later", ()), trace)))
        self.total += plan.get("raise", 0)
        result = plan.get("result", all(answer.get("agrees") for answer in answers))
        return web.json_response({"result": result}, status=plan.get("status", 200))


@pytest.fixture
async def shop(serve, http, monitor, write):
    service = Shop(http)

    async def start(calls, *flags, partner="bank", contracts=None, **more):
        operation = {"name": "pay", "request": "POST /orders/{id}", "calls": calls, **more}
        contracts = contracts or [json.dumps({"resources": {"order": "/orders/{id}"}, "operations": operation})]
        partnered = ["--partner", partner, service.port, await serve(service.bank)] if partner else []
        return await monitor(contracts, await serve(service.handle), *partnered, *flags)

    service.start = start
    return service


@pytest.mark.parametrize(
    ("calls", "good", "bad"),
    [
        (PAY, ["holds,captures", "holds?status=503,holds?status=429,holds,captures"], ["", "holds", "captures,holds", "holds,captures,captures", "holds 4,captures", "holds?status=402,captures", "holds,notes,captures"]),
        ({"any_order": [HOLD, [CAPTURE, NOTE]]}, ["holds,captures,notes", "captures,holds,notes"], ["notes,holds,captures", "holds"]),
        ({"one_of": [HOLD, CAPTURE]}, ["holds", "captures"], ["", "holds,captures"]),
        ([HOLD | {"repeat": 2}, NOTE | {"repeat": "0..1"}], ["holds,holds", "holds,holds,notes"], ["holds", "holds,holds,holds", "holds,holds,notes,notes"]),
        (HOLD | {"repeat": {"each": "order.lines", "as": "n"}, "where": "call.body.amount == n"}, ["holds 2,holds 1"], ["holds 1,holds 1", "holds 1"]),
        ([HOLD | {"if": "order.total > 9"}, NOTE | {"if": "order.total > 1"}], ["notes"], ["holds,notes", ""]),
        ({"never": CAPTURE | {"where": "call.body.amount > 5"}}, ["", "captures,holds"], ["holds,captures 6"]),
    ],
    ids=["sequence", "any_order", "one_of", "repeat", "each", "if", "never"],
)  # fmt: skip
async def test_calls_are_held_against_the_expectation(shop, calls, good, bad):
    running = await shop.start(calls)
    for made in good + bad:
        before = len(await running.found())
        await running.call("POST /orders/1", {"calls": made.split(",") if made else []})
        assert (await running.found())[before:] == [("partner", "pay")] * (made in bad), made
    assert not await running.reasons()


async def test_a_violation_shows_both_sequences_and_where_sees_the_earlier_state(shop):
    running = await shop.start(PAY)
    await running.call("POST /orders/1", {"calls": ["holds", "captures"], "raise": 1})
    await running.call("POST /orders/1", {"calls": ["holds"]})
    (violation,) = await running.violations()
    assert (violation["blame"], violation["clause"]) == ("provider", "bank POST /holds, then bank POST /captures")
    assert (
        violation["values"]["observed"] == ["bank POST /holds -> 200"]
        and "order.total" in violation["values"]["unmet"][0]
    )


async def test_a_service_that_refuses_may_stop_half_way(shop):
    running = await shop.start(PAY)
    await running.call("POST /orders/1", {"calls": ["holds", "releases"], "status": 422})
    assert await running.found() == []


async def test_a_second_capture_never_reaches_the_bank(shop):
    running = await shop.start(PAY, "--mode", "block")
    await running.call("POST /orders/1", {"calls": ["captures", "holds", "captures", "captures", "releases"]})
    assert shop.banked == ["holds", "captures", "releases"]
    assert [(v["kind"], v["action"]) for v in await running.violations()] == [("partner", "blocked")]
    assert await running.metric("contract_violations_total", kind="partner", action="blocked") == 1


async def test_a_trace_is_added_only_where_it_is_needed(shop):
    running = await shop.start(PAY)
    for line, headers in ("POST /orders/1", {}), ("POST /orders/1", {"traceparent": TRACE}), ("POST /other", {}):
        await running.call(line, {}, headers=headers)
    assert len(shop.traces[0]) == 55 and shop.traces[1:] == [TRACE, None]


async def test_calls_that_cannot_be_tied_are_inconclusive_and_pass(shop):
    running = await shop.start(PAY, "--mode", "block")
    await running.call("POST /orders/1", {"calls": ["captures", "captures"], "untraced": True})
    assert await running.found() == [] and await running.reasons() == {"untied_call"} and len(shop.banked) == 2


@pytest.mark.parametrize("headers", [{}, {"traceparent": TRACE}], ids=["own traces", "one trace"])
async def test_concurrent_exchanges_are_not_mixed_up(shop, headers):
    running = await shop.start(PAY, "--mode", "block")
    await asyncio.gather(
        *(running.call(f"POST /orders/{n}", {"calls": ["holds", "captures"]}, headers=headers) for n in range(8))
    )
    assert await running.found() == [] and len(shop.banked) == 16
    assert headers or await running.metric("contract_checks_total", kind="partner", verdict="pass") == 8


async def test_within_allows_a_call_after_the_reply(shop):
    running = await shop.start(PAY, within="500ms")
    await running.call("POST /orders/1", {"calls": ["holds"], "later": ["captures"]})
    assert await running.found() == [] and not await running.reasons()
    await running.call("POST /orders/2", {"calls": ["holds"]})
    assert await running.found() == [("partner", "pay")]


async def test_without_the_flag_it_says_so_and_blames_nobody(shop):
    running = await shop.start(PAY, partner=None)
    await running.call("POST /orders/1", {})
    assert await running.found() == [] and "--partner bank" in running.log.events("contract_warning")[0]["detail"]


async def test_a_partner_has_a_contract_in_which_our_service_is_the_client(shop):
    bank = (
        "name: bank\npartner: bank\noperations: {request: POST /holds, requires: request.body.amount < 9, mode: block}"
    )
    running = await shop.start(None, contracts=["operations: {request: POST /holds}", bank])
    await running.call("POST /holds", {"calls": ["holds 9", "holds 1"]})
    assert [(v["contract"], v["blame"]) for v in await running.violations()] == [
        ("bank", "client")
    ] and shop.banked == ["holds"]


@pytest.mark.parametrize(
    ("voters", "result", "broken"),
    [("no b a", False, []), ("a b no", True, ["counts"]), ("a b", True, ["asks"]), ("a a b no", False, ["asks"])],
)
async def test_the_census(shop, voters, result, broken):
    running = await shop.start(None, partner="voters", contracts=[CONTRACTS / "census.yaml"])
    await running.call(
        "POST /censuses/1/polls", {"calls": [f"voters/{v}/votes" for v in voters.split()], "result": result}
    )
    assert [name for _, name in await running.found()] == broken


@pytest.mark.parametrize("charged", [480, 48])
async def test_the_test_command_stubs_the_partners_of_the_holiday(serve, http, charged):
    ports = {"payments": free_port(), "hotel": free_port()}
    calls = {
        "paying": [("payments", "charges", {"amount": charged})], "asking": [("hotel", "reservations", {})],
        "checked_in": [("payments", "releases", {}), ("hotel", "notices", {})],
    }  # fmt: skip

    @web.middleware
    async def call_partners(request, handler):
        reply = await handler(request)
        booking = service.bookings.get(request.match_info.get("id"), {})
        for partner, path, body in calls.get(booking.get("status"), ()) if request.method == "PUT" else ():
            (
                await http.post(
                    f"http://127.0.0.1:{ports[partner]}/{path}",
                    json=body,
                    headers={"traceparent": request.headers["traceparent"]},
                )
            ).close()
        return reply

    (app := (service := Holidays()).app()).middlewares.append(call_partners)
    options = options_for([str(CONTRACTS / "holiday.yaml")], Upstream.parse(await serve(app)), TlsOptions())
    stubs = [(name, Address("127.0.0.1", port)) for name, port in ports.items()]
    outcome = await run_tests(options, Settings(stubs=stubs), lambda text: None)
    assert [key[:2] for key in outcome.failures] == [("pay", "partner")] * (charged != 480)
    assert "untied_call" not in [result.name for result in suite_of(outcome).results]


async def test_a_partners_contract_needs_its_flag_unless_it_stands_alone(monitor, hotel):
    bank = "name: bank\npartner: bank\noperations: {request: GET /bookings, ensures: size(response.body.items) == 1}"
    with pytest.raises(StartupError, match="--partner bank LISTEN URL"):
        await monitor([bank, CONTRACTS / "hotel.yaml"], hotel)
    alone = await monitor(bank, hotel)
    await alone.call("GET /bookings")
    assert [kind for kind, _ in await alone.found()] == ["postcondition"]
