"""Time limits through a real monitor. The hotel dates its bookings back, so that nothing has to wait a day."""

from datetime import timedelta

import pytest

from monitor.demo import hotel as hotel_module
from tests.support import HOTEL
from tests.support.raw import reply
from tests.support.running import eventually

BOOK = "POST /bookings", {"guest": "Mary"}


async def test_a_deadline_is_reported_once_without_traffic_and_without_the_callers_credentials(monitor, raw_service):
    contract = """
        probes: {headers: {X-Key: own}}
        resources: {job: "/jobs/{id}"}
        machines:
          job:
            states: {queued: job.state == "queued", done: job.state == "done"}
            transitions:
              - {name: submit, trigger: "PUT /jobs/{id}", to: queued}
              - {name: finish, from: queued, to: done, deadline: 100ms, requirement: prompt}
    """
    service = await raw_service(probe_script=reply(200, body=b'{"state": "queued"}'))
    running = await monitor(contract, service, "--clock-skew", "0")
    await running.call("PUT /jobs/a%2Fb", headers={"Authorization": "Bearer callers"})
    (violation,) = await eventually(running.violations)
    assert (violation["kind"], violation["requirements"], violation["instance"]) == (
        "deadline",
        ["prompt"],
        {"id": "a/b"},
    )
    assert [(probe.target, probe.get(b"authorization"), probe.get(b"x-key")) for probe in service.probes] == [
        (b"/jobs/a%2Fb", b"Bearer callers", b"own"),
        (b"/jobs/a%2Fb", b"", b"own"),
    ]
    assert not await running.monitor.services.store.records.lease(f"{violation['contract']}/job", 1e12, 1e12, "", 1)


async def test_a_deadline_that_is_kept_passes_and_the_instance_is_dropped(monitor, hotel, monkeypatch):
    running = await monitor(HOTEL.read_text().replace("deadline: 2h", "deadline: 100ms"), hotel, "--clock-skew", "0")
    await running.call(*BOOK)
    await running.call("PUT /bookings/1/payment", {"amount": 120}, "guest")
    await running.settled()
    monkeypatch.setattr(hotel_module, "DROP_AFTER", timedelta())
    await eventually(lambda: running.metric("contract_checks_total", requirement="1.3", verdict="pass"))
    await running.call("PUT /bookings/1/cancel", role="guest")
    assert await running.found() == []
    assert not await running.monitor.services.store.records.lease("hotel/booking", 1e12, 1e12, "", 1)


async def test_a_payment_that_is_never_dropped_misses_its_deadline(monitor, hotel):
    running = await monitor(HOTEL.read_text().replace("deadline: 2h", "deadline: 50ms"), hotel, "--clock-skew", "0")
    hotel.faults.add("never_drop")
    await running.call(*BOOK)
    await running.call("PUT /bookings/1/payment", {"amount": 120}, "guest")
    assert await eventually(running.found) == [("deadline", "1.3")]


@pytest.mark.parametrize("with_store", [True, False])
async def test_an_early_move_that_a_call_could_explain_is_blamed_only_if_the_store_sees_every_call(
    monitor, hotel, tmp_path, with_store
):
    running = await monitor(HOTEL, hotel, *["--store", tmp_path / "store.db"] * with_store)
    await running.call(*BOOK)
    await running.settled()
    hotel.faults.add("lapse_early")
    await running.call("PUT /bookings/1/cancel", role="guest")
    expected = ([("deadline", "1.2")], set()) if with_store else ([], {"unseen_call"})
    assert (await running.found(), await running.reasons()) == expected


async def test_a_caller_who_cannot_see_an_instance_does_not_make_the_monitor_forget_it(monitor, hotel):
    running = await monitor(HOTEL, hotel)
    await running.call(*BOOK)
    await running.settled()
    hidden = hotel.bookings.pop(1)
    assert (await running.call("PUT /bookings/1/cancel", role="guest")).status == 404
    await running.settled()
    hotel.bookings[1] = hidden
    assert await running.monitor.services.store.records.lease("hotel/booking", 1e12, 1e12, "", 1)


async def test_without_a_machine_the_clock_runs_from_the_last_accepted_write(monitor, raw_service):
    contract = 'operations: [{request: "PUT /a/{id}"}, {name: late, request: "DELETE /a/{id}", requires: clock > 24}]'
    running = await monitor(contract, await raw_service(), "--mode", "block")
    assert [(await running.call(line)).status for line in ("DELETE /a/1", "PUT /a/2", "DELETE /a/2")] == [200, 200, 409]
    assert await running.reasons() == {"clock_unknown"}
