"""A pass means that the monitor looked."""

import itertools

import pytest
from aiohttp import web

from tests.support import HOTEL
from tests.support.programs import free_port
from tests.support.running import eventually

JOBS = """
    resources: {job: "/jobs/{id}"}
    machines:
      job:
        states: {queued: job.state == "queued", done: job.state == "done", gone: not exists(job)}
        transitions:
          - {name: submit, trigger: "PUT /jobs/{id}", to: queued}
          - {name: run, from: queued, to: done, deadline: 100ms}
"""
ITEMS = """
    resources: {item: "/items/{id}"}
    operations: {name: save, request: "PUT /items/{id}", ensures: item.price == request.body.price}
"""


async def verdicts(running, **labels):
    await running.settled()
    counted = (each for each in await running.samples() if each.name == "contract_checks_total" and each.value)
    return {(each.labels["kind"], each.labels["verdict"]) for each in counted if labels.items() <= each.labels.items()}


async def verdict_on_deadline(running):
    ((_, verdict),) = await eventually(lambda: verdicts(running, kind="deadline"))
    return verdict


@pytest.mark.parametrize(
    ("later", "verdict"),
    [
        ({"state": "done"}, "pass"),
        ({"state": "queued"}, "violation"),
        ({"state": "?"}, "inconclusive"),
        (None, "inconclusive"),
    ],
)
async def test_a_deadline_is_probed_with_the_host_of_the_call(monitor, serve, later, verdict):
    shown = itertools.chain([{"state": "queued"}], itertools.repeat(later))

    async def handle(request):
        job = next(shown) if request.method == "GET" and request.host == "a.test" else None
        return web.json_response(job, status=200 if job or request.method == "PUT" else 404)

    running = await monitor(JOBS, await serve(handle), "--clock-skew", "0s")
    await running.call("PUT /jobs/1", headers={"Host": "a.test"})
    assert await verdict_on_deadline(running) == verdict


async def test_a_state_that_is_first_seen_long_after_its_deadline_is_no_pass(monitor, service):
    service.data = {"/jobs/1": (job := {"state": "queued"})}
    service.on("PUT /jobs/1")
    running = await monitor(JOBS.replace("100ms", "1h"), service)
    await running.call("PUT /jobs/1")
    await running.settled()
    job["state"], services = "done", running.monitor.services
    services.now = lambda now=services.now: now() + 7200
    assert await verdict_on_deadline(running) == "inconclusive"


@pytest.mark.parametrize(
    ("status", "calls_bank", "verdict"), [(303, True, "pass"), (303, False, "violation"), (302, False, "inconclusive")]
)
async def test_a_redirect_owes_its_calls_to_partners(monitor, serve, http, status, calls_bank, verdict):
    async def bank(request):
        return web.Response()

    async def shop(request):
        if calls_bank:
            await http.post(f"http://127.0.0.1:{port}/charges", headers={"traceparent": request.headers["traceparent"]})
        return web.Response(status=status, headers={"Location": "/thanks"})

    contract = "operations: {request: POST /checkout, status: 303, calls: {to: bank, request: POST /charges}}"
    port = free_port()
    running = await monitor(contract, await serve(shop), "--partner", "bank", port, await serve(bank))
    await running.call("POST /checkout", allow_redirects=False)
    assert await verdicts(running, kind="partner") == {("partner", verdict)}


async def test_with_every_probe_refused_only_what_the_messages_show_passes(monitor, serve):
    async def signed_only(request):
        if request.method == "GET":
            return web.Response(status=403)
        return web.json_response({"id": 1}, status={"POST": 201, "PUT": 200, "DELETE": 409}[request.method])

    running = await monitor(HOTEL, await serve(signed_only))
    for line in "POST /bookings", "PUT /bookings/1/payment", "PUT /bookings/1/cancel", "DELETE /bookings/1":
        await running.call(line, {"guest": "Mary", "amount": 120}, "guest")
    assert await verdicts(running, verdict="pass", operation="book") == {("refusal", "pass")}
    for operation in "pay", "cancel":
        assert await verdicts(running, verdict="pass", operation=operation) == {("actor", "pass")}
    assert await verdicts(running, verdict="pass", operation="purge") == set()


async def test_a_refusal_whose_probes_are_refused_is_no_pass(monitor, serve):
    async def refuse(request):
        return web.Response(status=403)

    running = await monitor(ITEMS, await serve(refuse))
    await running.call("PUT /items/1", {"price": 1})
    assert await verdicts(running) == {("side_effect", "inconclusive")}


@pytest.mark.parametrize(
    ("failing", "other_caller", "is_blamed"),
    [("/items/2", False, True), ("/items/", False, False), ("/items/2", True, False)],
    ids=["one instance", "all instances", "nothing to compare with"],
)
async def test_a_write_after_which_its_instance_keeps_failing(monitor, serve, failing, other_caller, is_blamed):
    written, reads = [], []

    async def handle(request):
        (reads if request.method == "GET" else written).append((request.path, request.headers["Authorization"]))
        is_broken = request.method == "GET" and len(written) == 2 and request.path.startswith(failing)
        return web.json_response({"price": 1}, status=500 if is_broken else 200)

    running = await monitor(ITEMS, await serve(handle))
    await running.call("PUT /items/1", {"price": 1}, headers={"Authorization": "bob" if other_caller else "ann"})
    await running.settled()
    await running.call("PUT /items/2", {"price": 1}, headers={"Authorization": "ann"})
    assert await running.found() == [("postcondition", "save")] * is_blamed
    assert await running.reasons() == (set() if is_blamed else {"probe_status"})
    assert set(reads) == set(written), "no caller's credentials are used on another's instance"
    assert is_blamed or len(reads) <= 4
