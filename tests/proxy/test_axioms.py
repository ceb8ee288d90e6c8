"""contracts/cloud-servers.yaml against a service with a seeded fault for each axiom."""

import asyncio
import itertools
import random
import time
from hashlib import md5, sha256

import pytest
from aiohttp import web

from tests.support import CONTRACTS

CLOUD = CONTRACTS / "cloud-servers.yaml"


def signed(age=0, secret="s3cret", digest=md5):
    stamp = str(int(time.time()) - age)
    return {"X-Key": "team", "X-Time": stamp, "X-Signature": digest(f"team{secret}{stamp}".encode()).hexdigest()}


class Cloud:
    def __init__(self):
        self.fault, self.ids = None, itertools.count(6)
        self.servers = [{"id": n, "type": "web" if n % 2 else "db"} for n in range(1, 6)]

    async def handle(self, request):
        fault, headers = self.fault, request.headers
        text = f"teams3cret{headers['X-Time']}".encode()
        is_signed = headers.get("X-Signature") in (md5(text).hexdigest(), sha256(text).hexdigest())
        if not (is_signed or fault == "signed") or (time.time() - int(headers["X-Time"]) > 600 and fault != "fresh"):
            return web.Response(status=401 if fault == "status" else 403)
        await asyncio.sleep(0)
        if request.method == "POST":
            server = {"id": next(self.ids), "type": (await request.json())["type"]}
            self.servers = [*self.servers[fault == "added" :], server]
            return web.json_response(server, status=201)
        if request.method == "DELETE":
            if request.path == "/servers/77":
                return web.Response(status=404)
            self.servers = [
                s for s in self.servers if str(s["id"]) != request.match_info["path"][8:] or fault == "deleted"
            ]
            return web.Response(status=204)
        return web.json_response(self.page(request.query, fault if request.query else None))

    def page(self, query, fault):
        query = {name: value for name, value in query.items() if fault != f"ignores {name}"}
        found = [s for s in self.servers if s["type"] == query.get("type", s["type"])]
        found = {"filter": found[1:], "unique": found + found[:1]}.get(fault, found) if "type" in query else found
        size = int(query.get("size", 0)) or len(found) or 1
        first = int(query.get("page", 0)) * size + (fault == "slice")
        if fault == "read-only":
            self.servers = [*self.servers[:-1], self.servers[-1] | {"seen": time.time_ns()}]
        pages = len(found) // size if fault == "page-count" else -(-len(found) // size)
        return {"list": found[first : first + size - (fault == "full")], "pages": pages}


@pytest.fixture
async def cloud(serve, monkeypatch):
    monkeypatch.setenv("CLOUD_SECRET", "s3cret")
    service = Cloud()
    service.url = await serve(service.handle)
    return service


async def exercise(running):
    for line in (
        "GET /servers?type=web",
        *(f"GET /servers?size=2&page={n}" for n in range(4)),
        "GET /servers?size=0&page=0",
        "GET /servers?type=web&size=2&page=1",
        "GET /servers?size=3",
        "POST /servers",
        "DELETE /servers/2",
        "DELETE /servers/77",
    ):
        await running.call(line, {"type": "web"} if line[0] == "P" else None, headers=signed())
        await running.settled()
    for headers in signed(secret="guess"), signed(age=700):
        await running.call("GET /servers", headers=headers)
    return {name for v in await running.violations() if v["blame"] == "provider" for name in v["requirements"]}


async def test_a_correct_service_keeps_every_axiom(monitor, cloud):
    running = await monitor(CLOUD, cloud)
    assert await exercise(running) == set() and "s3cret" not in "".join(running.log.text)
    assert await running.metric("contract_checks_total", requirement="slice", verdict="pass") >= 4


@pytest.mark.parametrize(
    "fault", ["unique", "filter", "page-count", "slice", "full", "read-only", "added", "deleted", "signed", "fresh"]
)
async def test_each_axiom_catches_its_fault(monitor, cloud, fault):
    cloud.fault = fault
    assert fault in await exercise(await monitor(CLOUD, cloud))


@pytest.mark.parametrize(
    ("fault", "query", "broken"),
    [("ignores type", "type=web&size=3&page=0", "filter"), ("ignores size", "size=3", "full")],
)
async def test_filters_and_sizes_hold_in_any_combination(monitor, cloud, fault, query, broken):
    cloud.fault = fault
    running = await monitor(CLOUD, cloud)
    await running.call(f"GET /servers?{query}", headers=signed(digest=sha256))
    assert ("postcondition", broken) in await running.found()


@pytest.mark.parametrize("lacking", [["X-Key", "X-Signature"], ["X-Key"], ["X-Signature"]])
async def test_a_call_without_key_or_signature_is_not_signed(monitor, cloud, lacking):
    cloud.fault, headers = "signed", {name: value for name, value in signed().items() if name not in lacking}
    running = await monitor(CLOUD, cloud)
    await running.call("DELETE /servers/1", headers=headers)
    assert ("unguarded", "signed") in await running.found()
    gate = await monitor(CLOUD, cloud, "--mode", "block")
    assert (await gate.call("DELETE /servers/2", headers=headers)).status == 403


async def test_a_refusal_must_have_its_status_and_the_gate_uses_it(monitor, cloud):
    cloud.fault = "status"
    assert await exercise(await monitor(CLOUD, cloud)) == {"signed", "fresh"}
    gate = await monitor(CLOUD, cloud, "--mode", "block")
    assert (await gate.call("GET /servers", headers=signed(age=700))).status == 403


@pytest.mark.parametrize("mode", ["flag", "block"])
async def test_concurrent_writers_raise_no_false_alarm(monitor, cloud, mode):
    running = await monitor(CLOUD, cloud, "--mode", mode)

    async def client(rng):
        for _ in range(25):
            line = rng.choice(["POST /servers", f"DELETE /servers/{rng.randrange(40)}", "GET /servers?size=2&page=1"])
            await running.call(line, {"type": "db"} if line[0] == "P" else None, headers=signed())

    await asyncio.gather(*(client(random.Random(seed)) for seed in range(6)))
    assert await running.found() == []


async def test_a_sampled_clause_costs_its_share_of_probes(monitor, serve, monkeypatch):
    paths = []

    async def service(request):
        paths.append(request.path)
        return web.json_response({})

    contract = """
        resources: {all: /all}
        operations: {request: GET /a, ensures: [has(response.body), {check: all.n == 1, sample: 0.25}]}
    """
    running, draws = await monitor(contract, await serve(service)), iter([0.1, 0.3, 0.6, 0.9])
    monkeypatch.setattr("monitor.proxy.pipeline.random.random", draws.__next__)
    counts = []
    for _ in range(4):
        await running.call("GET /a")
        counts.append((len(await running.found()), paths.count("/all")))
    assert counts[0][0] == 1 and counts[0][1] > 0 and len(set(counts)) == 1
