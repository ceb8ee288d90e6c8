"""Calls that meet."""

import asyncio

import pytest
from aiohttp import web

from monitor.demo.hotel import Hotel
from tests.support import CONTRACTS, HOTEL
from tests.support.raw import OK, request
from tests.support.running import eventually

PAY = "PUT /bookings/1/payment", {"amount": 120}, "guest"
BOOK = "POST /bookings", {"guest": "Mary"}


@pytest.fixture
async def hooked(serve):
    """A hotel that awaits `hotel.after[method, path]()` between doing a call and answering it."""
    hotel = Hotel()
    hotel.after = {}

    @web.middleware
    async def hook(incoming, handler):
        answer = await handler(incoming)
        if action := hotel.after.pop((incoming.method, incoming.path), None):
            await action()
        return answer

    app = hotel.app()
    app.middlewares.append(hook)
    hotel.url = await serve(app)
    return hotel


@pytest.mark.parametrize("contract", [HOTEL, CONTRACTS / "hotel.wadl"], ids=["yaml", "wadl"])
@pytest.mark.parametrize("mode", ["block", "strict"])
async def test_eight_simultaneous_payments_charge_once(monitor, hotel, contract, mode):
    running = await monitor(contract, hotel, "--mode", mode)
    hotel.faults.add("payment_race")
    await running.call(*BOOK)
    answers = await asyncio.gather(*(running.call(*PAY) for _ in range(8)))
    assert sorted(answer.status for answer in answers) == [200] + [409] * 7 and hotel.charges == 1


async def test_in_flag_mode_overlapping_writes_are_not_queued_and_blame_nobody(monitor, hooked):
    running = await monitor(HOTEL, hooked)
    await running.call(*BOOK)

    async def settle_and_cancel():
        assert (await running.call("PUT /bookings/1/payment/confirmation", role="payments")).status == 200
        assert (await running.call("PUT /bookings/1/cancel", role="guest")).status == 200

    hooked.after["PUT", "/bookings/1/payment"] = settle_and_cancel
    assert (await running.call(*PAY)).status == 200
    assert await running.found() == [] and await running.reasons() == {"concurrent_write"}


@pytest.mark.parametrize("mode", ["block", "strict"])
async def test_a_partners_synchronous_callback_does_not_deadlock(monitor, hooked, mode):
    running = await monitor(HOTEL, hooked, "--mode", mode, "--queue-timeout", "1h", "--settle-timeout", "1h")
    await running.call(*BOOK)
    hooked.after["PUT", "/bookings/1/payment"] = lambda: running.call(
        "PUT /bookings/1/payment/confirmation", role="payments"
    )
    assert (await running.call(*PAY)).status == 200
    assert hooked.bookings[1].confirmed and await running.found() == []


async def test_a_write_that_waits_too_long_for_its_turn_gets_a_503(monitor, hooked):
    running, answers = await monitor(HOTEL, hooked, "--mode", "block", "--queue-timeout", "50ms"), []
    for _ in range(2):
        await running.call(*BOOK)

    async def meanwhile():
        answers.extend([await running.call(f"PUT /bookings/{number}/cancel", role="guest") for number in (1, 2)])

    hooked.after["PUT", "/bookings/1/payment"] = meanwhile
    await running.call(*PAY)
    assert [answer.status for answer in answers] == [503, 200]
    assert answers[0].headers["Retry-After"] and "--queue-timeout" in answers[0].json["detail"]


async def test_a_slow_upload_does_not_hold_the_turn(monitor, hotel, connect):
    running = await monitor(HOTEL, hotel, "--mode", "block")
    await running.call(*BOOK)
    slow = await connect(running)
    head = request(b"PUT /bookings/1/payment", b"X-Role: guest", b"Content-Length: 15", b"Expect: 100-continue")
    assert (await slow.ask(head + b'{"amount"')).status == 100
    assert (await running.call(*PAY)).status == 200
    assert (await slow.ask(b": 120}")).status == 409


async def test_the_next_write_waits_for_a_creations_check(monitor, hooked):
    running, release = await monitor(HOTEL, hooked, "--settle-timeout", "1h"), asyncio.Event()
    hooked.after["GET", "/bookings/1/room"] = release.wait
    await running.call(*BOOK)
    payment = asyncio.create_task(running.call(*PAY))
    assert (await running.call(*BOOK)).status == 201  # another instance does not wait
    await eventually(lambda: running.monitor.telemetry.metrics.pending == 2)
    assert not hooked.bookings[1].paid
    release.set()
    assert (await payment).status == 200 and await running.found() == [] and not await running.reasons()


MEETINGS = """
    resources: {line: "/orders/{id}/lines/{n}", stock: /stock/items}
    operations: {request: "POST /lines/{id}/{n}", ensures: line.ok or size(stock) > 0}
"""


@pytest.mark.parametrize(
    ("other", "meets"),
    [
        ("PATCH /orders/1/lines/2", True),  # a resource that the check probes
        ("DELETE /orders/1", True),  # a parent of one
        ("PUT //orders/%31/", True),
        ("DELETE /stock/items/7", True),  # an item of a list that it reads
        ("POST /lines/1/2/note", True),  # the same instance
        ("POST /clear?line=2", True),  # its key
        ("POST /orders/1", False),
        ("DELETE /orders/3", False),
        ("GET /orders/1/lines/2", False),
    ],
)
async def test_an_unmatched_write_disturbs_the_checks_that_it_meets(monitor, raw_service, connect, other, meets):
    async def script(head, *_):
        if head.target == b"/lines/1/2":
            await (await connect(running)).ask(request(other.encode()))
        return OK

    running = await monitor(MEETINGS, await raw_service(script))
    await running.call("POST /lines/1/2")
    assert (len(await running.found()), await running.reasons()) == ((0, {"concurrent_write"}) if meets else (1, set()))


async def test_within_waits_for_an_effect_that_lags(monitor, raw_service):
    async def probe_script(*_):
        return OK if len(service.probes) > 3 else b"HTTP/1.1 404 Not Yet\r\nContent-Length: 0\r\n\r\n"

    service = await raw_service(probe_script=probe_script)
    running = await monitor(
        "{resources: {x: /x}, operations: {request: PUT /x, ensures: exists(x), within: 1m}}",
        service,
        "--mode",
        "strict",
    )
    assert (await running.call("PUT /x")).status == 200 and len(service.probes) == 4
