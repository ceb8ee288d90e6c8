"""Probes that the monitor does without. Each saving has a twin, in which the fault is still found."""

import asyncio
import json
from collections import Counter

import pytest
from aiohttp import web
from click.testing import CliRunner

from monitor.cli import cli
from tests.support.running import eventually

NOTES = """
    name: NAME
    probes: {timeout: 60s}
    resources:
      note: /notes/{id}
      tags: /notes/{id}/tags
    operations:
      - request: PUT /notes/{id}
        requires: exists(note) and (not has(request.body.tag) or exists(tags))
        ensures:
          - note.text == request.body.text
          - has(request.body.tag) implies request.body.tag in tags.names
"""
PATIENT = "--settle-timeout", "60s", "--queue-timeout", "60s"


def notes(name="notes"):
    return NOTES.replace("NAME", name)


class Notes:
    def __init__(self):
        self.text, self.tags = "", []
        self.drops = set()
        self.probes = Counter()
        self.may_answer = asyncio.Event()
        self.may_answer.set()
        self.pauses_after_write = False

    async def handle(self, request):
        if request.method == "PUT":
            body = await request.json()
            if "text" not in self.drops:
                self.text = body["text"]
            if "tag" in body and "tag" not in self.drops:
                self.tags.append(body["tag"])
            if self.pauses_after_write:
                self.pauses_after_write = False
                self.may_answer.clear()
            return web.Response(status=204)
        name = "tags" if request.path.endswith("/tags") else "note"
        self.probes[name] += 1
        await self.may_answer.wait()
        return web.json_response({"names": self.tags} if name == "tags" else {"text": self.text})


@pytest.fixture
async def service(serve):
    service = Notes()
    service.url = await serve(service.handle)
    return service


async def test_a_clause_that_the_request_settles_costs_no_probe(monitor, service):
    running = await monitor(notes(), service)
    await running.call("PUT /notes/1", {"text": "a"})
    assert (await running.found(), await running.reasons()) == ([], set())
    assert service.probes == {"note": 2}


async def test_the_same_clause_is_probed_when_the_request_does_not_settle_it(monitor, service):
    running = await monitor(notes(), service)
    await running.call("PUT /notes/1", {"text": "a", "tag": "red"})
    assert (await running.found(), service.probes) == ([], {"note": 2, "tags": 2})
    service.drops.add("tag")
    await running.call("PUT /notes/1", {"text": "a", "tag": "blue"})
    assert [kind for kind, *_ in await running.found()] == ["postcondition"]


async def test_a_clause_that_the_reply_settles_costs_no_probe(monitor, service):
    contract = """
        resources: {note: "/notes/{id}"}
        operations: {request: "PUT /notes/{id}", ensures: response.status == STATUS or note.text == "never"}
    """
    settled = await monitor(contract.replace("STATUS", "204"), service)
    await settled.call("PUT /notes/1", {"text": "a"})
    assert (await settled.found(), service.probes) == ([], {})
    unsettled = await monitor(contract.replace("STATUS", "202"), service)
    await unsettled.call("PUT /notes/1", {"text": "a"})
    assert [kind for kind, *_ in await unsettled.found()] == ["postcondition"]


@pytest.mark.parametrize("mode", ["flag", "block", "strict"])
async def test_contracts_that_match_one_request_share_its_probes(monitor, service, mode):
    running = await monitor([notes("one"), notes("two"), notes("three")], service, "--mode", mode)
    await running.call("PUT /notes/1", {"text": "a", "tag": "red"})
    assert (await running.found(), await running.reasons()) == ([], set())
    assert service.probes == {"note": 2, "tags": 2}
    service.drops.add("text")
    await running.call("PUT /notes/1", {"text": "b"})
    assert sorted(line["contract"] for line in await running.violations()) == ["one", "three", "two"]


async def test_contracts_that_probe_with_other_headers_share_nothing(monitor, service):
    other = notes("two").replace("timeout: 60s", "timeout: 60s, headers: {X-Role: auditor}")
    running = await monitor([notes("one"), other], service)
    await running.call("PUT /notes/1", {"text": "a"})
    await running.settled()
    assert service.probes == {"note": 4}


async def two_writes_in_line(running, service, second_token, second_text="b"):
    """The second arrives while the first one's check waits for its probe."""
    service.pauses_after_write = True
    await running.call("PUT /notes/1", {"text": "a"}, headers={"Authorization": "Bearer one"})
    await eventually(lambda: service.probes["note"] == 2)
    headers = {"Authorization": f"Bearer {second_token}"}
    second = asyncio.create_task(running.call("PUT /notes/1", {"text": second_text}, headers=headers))
    await eventually(lambda: running.monitor.telemetry.metrics.pending == 2)
    service.may_answer.set()
    await second
    await running.settled()


@pytest.mark.parametrize("mode", ["flag", "block"])
@pytest.mark.parametrize(("token", "probes"), [("one", 3), ("another", 4)])
async def test_a_write_that_waited_takes_the_last_look_of_the_same_caller(monitor, service, mode, token, probes):
    running = await monitor(notes(), service, "--mode", mode, *PATIENT)
    await two_writes_in_line(running, service, token)
    assert (await running.found(), await running.reasons()) == ([], set())
    assert service.probes == {"note": probes}


async def test_a_look_that_was_taken_over_gives_the_old_values(monitor, service):
    contract = notes().replace("- note.text == request.body.text", "- note.text != old(note.text)")
    running = await monitor(contract, service, *PATIENT)
    await two_writes_in_line(running, service, "one", second_text="a")
    (violation,) = await running.violations()
    assert violation["kind"] == "postcondition" and violation["blame"] == "provider"


async def test_a_write_that_did_not_wait_looks_for_itself(monitor, service):
    running = await monitor(notes(), service)
    for text in "ab":
        await running.call("PUT /notes/1", {"text": text})
        await running.settled()
    assert service.probes == {"note": 4}


async def test_explain_gives_the_least_and_the_most_that_are_sent(monitor, service, write):
    explained = CliRunner().invoke(cli, ["explain", str(write(notes())), "--json"])
    probes = json.loads(explained.stdout)["operations"][0]["probes"]
    running, sent = await monitor(notes(), service), []
    for body in {"text": "a"}, {"text": "a", "tag": "red"}:
        service.probes.clear()
        await running.call("PUT /notes/1", body)
        await running.settled()
        sent.append(service.probes.total())
    assert [probes["least"], probes["most"]] == sent == [2, 4]
