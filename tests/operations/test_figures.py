"""One verdict for each requirement, and no evidence lost in a flood."""

import asyncio
import json
import re

import pytest
from aiohttp import web

from monitor.engine.cures import CURES
from monitor.language.unknown import Reason
from monitor.telemetry import activity
from monitor.telemetry.logs import make_log
from tests.support import HOTEL, ROOT
from tests.support.running import Lines, eventually

LAMPS = """
    requirements: {A: A lamp can be switched on., B: A lamp shows its state.}
    resources: {lamp: "/lamps/{id}"}
    operations:
      - {name: switch_on, request: "POST /lamps/{id}/on", requires: not request.body.force, ensures: lamp.lit, latency: 50s, requirement: [A, B]}
    probes: {timeout: 60s}
"""
NOTES = """
    openapi: 3.1.0
    paths:
      /notes:
        get:
          parameters: [{name: limit, in: query, schema: {type: integer}}]
          responses: {"200": {content: {application/json: {schema: {required: [items]}}}}}
"""


@pytest.fixture
def answering(serve):
    async def start(body, status=200):
        async def handle(request):
            return web.json_response(body, status=400 if "many" in request.query_string else status)

        return await serve(handle)

    return start


async def status_of(running):
    await running.settled()
    async with running.http.get(f"{running.admin}/status.json") as reply:
        return await reply.json()


async def verdicts(running, requirement):
    await running.settled()
    counted = [each for each in await running.samples() if each.name == "contract_requirement_verdicts_total"]
    return {
        each.labels["verdict"]: each.value
        for each in counted
        if each.labels["requirement"] == requirement and each.value
    }


@pytest.mark.parametrize(
    ("lamp", "body", "flags", "expected"),
    [
        ({"lit": True}, {}, [], {"pass": 1}),
        ({"lit": False}, {}, [], {"violation": 1}),
        ({"lit": 3}, {}, [], {"inconclusive": 1}),
        ({"lit": True}, {"force": True}, [], {"violation": 1}),
        ({"lit": True}, {"force": True}, ["--mode", "block"], {}),
        ({"lit": False}, {}, ["--sample", "0"], {}),
    ],
    ids=["kept", "broken", "unknown", "an illegal call accepted", "rejected", "sampled out"],
)
async def test_a_call_counts_once_for_each_requirement(monitor, answering, lamp, body, flags, expected):
    running = await monitor(LAMPS, await answering(lamp), *flags)
    assert await running.metric("contract_requirement_verdicts_total", verdict="violation") == 0
    await running.call("POST /lamps/1/on", body)
    assert await verdicts(running, "A") == await verdicts(running, "B") == expected


async def test_a_clause_that_sample_leaves_out_lends_its_requirement_no_pass(monitor, answering, monkeypatch):
    monkeypatch.setattr("monitor.proxy.pipeline.random.random", iter([0.1, 0.9, 0.9]).__next__)
    running = await monitor(
        LAMPS.replace("ensures: lamp.lit", "ensures: {check: lamp.lit, sample: 0.5}"), await answering({})
    )
    for number in range(3):
        await running.call(f"POST /lamps/{number}/on")
    assert await verdicts(running, "A") == {"violation": 1}


async def test_a_clients_fault_is_not_the_services(monitor, answering):
    running = await monitor(NOTES, await answering({"items": []}))
    for query in "limit=1", "limit=many":
        await running.call(f"GET /notes?{query}")
    assert await verdicts(running, "GET /notes") == {"pass": 1}


async def test_every_instance_that_misses_a_deadline_is_named(monitor, answering):
    contract = """
        resources: {job: "/jobs/{id}"}
        machines:
          job:
            states: {queued: job.state == "queued", done: job.state == "done"}
            transitions:
              - {name: submit, trigger: "PUT /jobs/{id}", to: queued}
              - {name: finish, from: queued, to: done, deadline: 100ms}
        probes: {timeout: 60s}
    """
    running = await monitor(contract, await answering({"state": "queued"}))
    await asyncio.gather(*(running.call(f"PUT /jobs/{number}") for number in range(200)))
    await eventually(lambda: len(running.log.events("violation")) == 200)
    assert {line["instance"]["id"] for line in running.log.events("violation")} == set(map(str, range(200)))
    assert await verdicts(running, "finish") == {"violation": 200}


async def test_the_instances_of_suppressed_lines_are_named_too(monitor, answering):
    running = await monitor(LAMPS, await answering({}))
    await asyncio.gather(*(running.call(f"POST /lamps/{number}/on") for number in range(250)))
    await running.settled()
    running.monitor.telemetry.sampled_log.flush()
    summed_up = [each for line in running.log.events("lines_suppressed") for each in line["instances"]]
    named = [line["instance"] for line in running.log.events("violation")] + summed_up
    assert summed_up and sorted(int(each["id"]) for each in named) == list(range(250))
    status = await status_of(running)
    assert [group["count"] for group in status["violation_groups"]] == [250]
    assert status["contracts"][0]["violations"] == {"provider": 250, "client": 0}


async def test_client_violations_neither_push_out_nor_suppress_the_providers(monitor, answering):
    running = await monitor(NOTES, await answering({}))
    for _ in range(11):
        await running.call("GET /notes")
        for _ in range(25):
            await running.call("GET /notes?limit=many")
    assert [line["blame"] for line in await running.violations()].count("provider") == 11
    assert [each["blame"] for each in (await status_of(running))["violations"]].count("provider") == 11


async def test_unmatched_calls_are_listed_as_templates_and_logged_once(monitor, answering):
    running = await monitor(LAMPS, await answering({"lit": True}))
    for number in range(30):
        await running.call(f"POST /api/lamps/{number}/on")
    (contract,) = (await status_of(running))["contracts"]
    assert (contract["unmatched"], contract["troubles"]) == (
        [{"call": "POST /api/lamps/{id}/on", "count": 30}],
        ["nothing_matches"],
    )
    assert [line["commonest"] for line in running.log.events("mostly_unmatched")] == [["POST /api/lamps/{id}/on"]]


async def test_reads_are_no_trouble_for_a_contract_that_describes_only_writes(monitor, answering):
    running = await monitor(LAMPS, await answering({"lit": True}))
    for line in "POST /lamps/1/on", *["GET /lamps/1"] * 30:
        await running.call(line)
    assert (await status_of(running))["contracts"][0]["troubles"] == []


def test_the_list_of_unmatched_calls_is_bounded_and_keeps_the_commonest():
    seen = activity.Activity()
    for number in range(20_000):
        word = "".join(chr(ord("a") + int(digit)) for digit in str(number))
        seen.note_unmatched("GET", f"/{word}" if number % 10 else f"/orders/{number}", is_write=False)
    assert len(seen.unmatched) <= 2 * activity.MAX_TEMPLATES and seen.commonest_unmatched(1) == [
        ("GET /orders/{id}", 2000)
    ]


def test_the_last_hour_forgets_what_is_older():
    hour = activity.LastHour()
    for time in 0, 1800, 1801, 3600:
        hour.add(time)
    assert {minute: count for minute, count in enumerate(hour.counts(3600)) if count} == {29: 2, 59: 1}


def test_each_inconclusive_reason_has_a_cure():
    assert CURES.keys() == set(Reason)


async def test_a_terminal_gets_the_block_that_the_docs_show(monitor, hotel):
    running, terminal = await monitor(HOTEL, hotel), Lines()
    hotel.faults.add("lose_payment")
    for _ in range(2):
        await running.call("POST /bookings", {"guest": "Mary"})
    await running.call("PUT /bookings/2/payment", {"amount": 120}, "guest")
    (line,) = await running.violations()
    make_log(terminal, colour=True).warning(**line)
    shown = re.sub(r"\x1b\[[\d;]+m", "", terminal.text[0])
    assert re.search(r"```text\n(.*?)```", (ROOT / "docs/verdicts.md").read_text(), re.DOTALL)[1] in shown

    make_log(terminal, colour=True).warning(**line | {"path": "/\x1b[2J\nforged", "clause": json.dumps("a") + "\r\x07"})
    assert not re.search(r"\x1b\[2J|\nforged|[\r\x07]", terminal.text[1])
