"""Crashes, replicas, and a Redis that goes away."""

import asyncio
import signal
from datetime import UTC, datetime, timedelta

import pytest
from aiohttp import web

from monitor.demo.hotel import Hotel
from monitor.store.redis.link import Link
from tests.support import HOTEL
from tests.support.programs import free_port, redis_server, spawn
from tests.support.running import eventually

PAY = "PUT /bookings/1/payment", {"amount": 120}, "guest"
BOOK = "POST /bookings", {"guest": "Mary"}
# No time limit is under test here, so none may pass just because the machine is busy.
PATIENT_HOTEL = HOTEL.read_text() + "\nprobes: {timeout: 60s}\n"
PATIENT = "--settle-timeout", "60s", "--queue-timeout", "60s"


def overdue_in(hotel, seconds):
    hotel.faults.add("never_lapse")
    hotel.backdate = timedelta(hours=24, minutes=5, seconds=-seconds)


@pytest.fixture
def redis(tmp_path):
    with redis_server(port := free_port(), tmp_path) as process:
        process.port, process.url = port, f"redis://127.0.0.1:{port}?socket_timeout=60&socket_connect_timeout=60"
        yield process


@pytest.fixture
async def replicas(monitor, hotel, redis):
    async def start(*flags):
        return [await monitor(PATIENT_HOTEL, hotel, "--store", redis.url, *PATIENT, *flags) for _ in range(2)]

    return start


@pytest.mark.parametrize("kind", ["sqlite", "redis"])
async def test_no_deadline_is_lost_to_a_kill_right_after_the_reply(
    exits, http, hotel, monitor, tmp_path, request, kind
):
    store = tmp_path / "store.db" if kind == "sqlite" else request.getfixturevalue("redis").url
    doomed = await spawn(exits, http, HOTEL, "--upstream", hotel.url, "--store", store)
    overdue_in(hotel, 3)
    await asyncio.gather(*(doomed.call(*BOOK) for _ in range(20)))
    doomed.process.kill()
    await doomed.output_ended
    heir = await monitor(HOTEL, hotel, "--store", store)
    await eventually(lambda: len(heir.log.events("violation") + doomed.log.events("violation")) >= 20, 90)
    reported = heir.log.events("violation") + doomed.log.events("violation")
    assert sorted(int(line["instance"]["id"]) for line in reported) == list(range(1, 21))


@pytest.mark.parametrize("mode", ["flag", "strict"])
async def test_a_client_waits_for_two_round_trips_to_redis(monitor, hotel, redis, monkeypatch, mode):
    running = await monitor(PATIENT_HOTEL, hotel, "--store", redis.url, *PATIENT, "--mode", mode)
    await running.call(*BOOK)
    await running.settled()
    call, answered, passed = Link.call, asyncio.Event(), []

    async def hold_all_but_two(link, command, **arguments):
        if command in ("enter", "mark_pending"):
            passed.append(command)
        else:
            await answered.wait()
        return await call(link, command, **arguments)

    monkeypatch.setattr(Link, "call", hold_all_but_two)
    assert (await running.call(*PAY)).status == 200
    assert passed == ["enter", "mark_pending"]
    answered.set()
    assert (await running.found(), await running.reasons()) == ([], set())


async def test_two_replicas_let_one_of_many_racing_payments_through(replicas, hotel):
    pair = await replicas("--mode", "block")
    hotel.faults.add("payment_race")
    await pair[0].call(*BOOK)
    answers = await asyncio.gather(*(replica.call(*PAY) for replica in pair * 4))
    assert sorted(answer.status for answer in answers) == [200] + [409] * 7 and hotel.charges == 1


async def test_in_flag_mode_a_client_that_alternates_replicas_draws_no_false_alarm(replicas):
    first, second = await replicas()
    for number in range(1, 30):
        await first.call(*BOOK)
        await second.call(f"PUT /bookings/{number}/payment", {"amount": 120}, "guest")
        await first.call(f"PUT /bookings/{number}/payment/confirmation", role="payments")
        await second.call(f"PUT /bookings/{number}/cancel", role="guest")
    for replica in first, second:
        assert await replica.found() == [] and not await replica.reasons()


async def test_two_replicas_report_a_deadline_once(replicas, hotel):
    pair = await replicas()
    overdue_in(hotel, 0)
    await pair[0].call(*BOOK)
    await eventually(lambda: any(replica.log.events("violation") for replica in pair), 90)
    for replica in pair:  # traffic shows each of them the overdue booking again
        await replica.call("DELETE /bookings/1")
    assert [found for replica in pair for found in await replica.found() if found[0] == "deadline"] == [
        ("deadline", "1.2")
    ]


async def test_a_dead_replicas_lock_is_freed(exits, http, serve, monitor, redis, write):
    hotel, arrived = Hotel(), asyncio.Event()

    @web.middleware
    async def hang_once(request, handler):
        if request.method == "PUT" and not arrived.is_set():
            arrived.set()
            raise await asyncio.get_running_loop().create_future()
        return await handler(request)

    app = hotel.app()
    app.middlewares.append(hang_once)
    url, flags = await serve(app), ("--store", redis.url, "--mode", "block", *PATIENT)
    doomed = await spawn(exits, http, write(PATIENT_HOTEL), "--upstream", url, *flags)
    heir = await monitor(PATIENT_HOTEL, url, *flags)
    await doomed.call(*BOOK)
    stuck = asyncio.create_task(doomed.call(*PAY))
    await arrived.wait()
    doomed.process.kill()
    await asyncio.gather(stuck, return_exceptions=True)
    assert (await heir.call(*PAY)).status == 200


@pytest.mark.parametrize("outage", ["killed", "frozen"])
async def test_without_redis_traffic_flows_and_the_monitor_recovers(monitor, hotel, redis, tmp_path, exits, outage):
    store = f"redis://127.0.0.1:{redis.port}?socket_timeout=3"  # only this limit tells that Redis is frozen
    running = await monitor(PATIENT_HOTEL, hotel, "--store", store, "--mode", "block", *PATIENT)
    assert await running.metric("contract_store_up") == 1
    redis.send_signal(signal.SIGKILL if outage == "killed" else signal.SIGSTOP)
    hotel.faults |= {"lose_payment", "never_lapse"}
    assert [(await running.call(*call)).status for call in (BOOK, PAY)] == [201, 200]
    assert await running.found() == [] and await running.reasons() == {"store_unavailable"}
    assert await running.metric("contract_store_up") == 0

    hotel.bookings[1].created = datetime.now(UTC) - timedelta(days=2)
    if outage == "killed":
        redis.wait()
        exits.enter_context(redis_server(redis.port, tmp_path))
    else:
        redis.send_signal(signal.SIGCONT)
    await eventually(running.found, 90)  # the booking made during the outage is watched after all
    assert await running.found() == [("deadline", "1.2")] and await running.metric("contract_store_up") == 1
    await running.call(*PAY)
    assert ("postcondition", "1.1") in await running.found()
