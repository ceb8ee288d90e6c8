"""Tenants, and paths that mean something else to each caller."""

import asyncio
import json

import pytest
from redis import Redis

from monitor.model.diagnostics import ContractError
from tests.support.running import eventually
from tests.support.transcript import Caller, judge

ME = """
    name: me
    scope: SCOPE
    resources: {me: /me}
    operations:
      - {name: rename, request: PUT /me, requires: me.active, ensures: me.name == request.body.name}
"""
ORDERS = """
    name: tenants
    scope: {header: Host}
    machines:
      order:
        key: id
        states: {open: , canceled: }
        transitions:
          - {name: create, trigger: "PUT /orders/{id}", to: open}
          - {name: cancel, trigger: "POST /orders/{id}/cancel", from: open, to: canceled}
"""
JOBS = """
    name: jobs
    scope: {header: NAME}
    resources: {job: "/jobs/{id}"}
    machines:
      job:
        states: {queued: not job.done, done: job.done}
        transitions:
          - {name: submit, trigger: "PUT /jobs/{id}", to: queued}
          - {name: finish, from: queued, to: done, deadline: 300ms}
"""


@pytest.mark.parametrize(
    ("scope", "header", "value", "shown"),
    [
        ("{header: Authorization}", "Authorization", "Bearer secret-of-user{}", {"Authorization": "***"}),
        ("{header: X-Tenant}", "X-Tenant", "tenant{}", {"X-Tenant": "tenant3"}),
        ("[{cookie: sid}, {header: X-Region}]", "Cookie", "sid=secret-of-user{}", {"sid": "***", "X-Region": ""}),
    ],
)
async def test_callers_neither_take_turns_nor_excuse_each_other(watch, service, scope, header, value, shown):
    def rename(request, body):
        if request.headers[header] != value.format(3):
            service.data[request.headers[header]].update(body)

    service.key_of = lambda request: request.headers.get(header)
    service.data = {value.format(n): {"active": True} for n in range(6)}
    service.on("PUT /me", rename)
    running, writes = await watch(ME.replace("SCOPE", scope), "--mode", "block"), service.gate("PUT /me")
    calls = [running.start("PUT /me", {"name": f"n{n}"}, headers={header: value.format(n)}) for n in range(6)]
    await writes.reached_by(6)
    calls.append(running.start("PUT /me", {"name": "again"}, headers={header: value.format(0)}))
    await running.pending(7)
    assert writes.waiting == 6
    writes.open()
    assert {reply.status for reply in await asyncio.gather(*calls)} == {200}
    (violation,) = await running.violations()
    assert (violation["kind"], violation["scope"]) == ("postcondition", shown)
    assert "secret-of" not in json.dumps(violation)


@pytest.mark.parametrize("flags", [(), ("--rewrite-host",)])
async def test_each_tenant_has_a_memory_of_its_own(watch, service, flags):
    for line in "PUT /orders/1", "POST /orders/1/cancel", "POST /orders/1/reopen":
        service.on(line)
    running = await watch(ORDERS, "--mode", "block", *flags)

    async def status(line, host):
        return (await running.call(line, headers={"Host": host})).status

    for line in "PUT /orders/1", "POST /orders/1/cancel":
        assert [await status(line, "a.test"), await status(line, "b.test")] == [200, 200]
    await status("POST /orders/1/reopen", "b.test")
    assert [await status("POST /orders/1/cancel", host) for host in ("A.test:80", "b.test")] == [409, 200]


async def test_a_deadline_is_probed_in_its_tenant(watch, service):
    service.key_of = lambda request: request.headers.get("X-Tenant")
    service.on("PUT /jobs/1", lambda request, body: service.data.update({service.key_of(request): {"done": False}}))
    running = await watch(JOBS.replace("NAME", "X-Tenant"))
    await running.call("PUT /jobs/1", headers={"X-Tenant": "slow"})
    (violation,) = await eventually(running.violations)
    assert (violation["kind"], violation["scope"]) == ("deadline", {"X-Tenant": "slow"})


async def test_a_credential_is_not_stored_so_its_deadline_is_inconclusive(monitor, service, redis_url, redis_port):
    service.on("PUT /jobs/1", lambda request, body: service.data.update({"/jobs/1": {"done": False}}))
    running = await monitor(JOBS.replace("NAME", "X-API-Key"), service, "--store", redis_url)
    await running.call("PUT /jobs/1", headers={"X-API-Key": "secret-key"})
    assert await eventually(running.reasons) == {"instance_unknown"}
    with Redis(port=redis_port) as redis:
        stored = [redis.hgetall(key) for key in redis.keys("*:record:jobs/job")]
    assert stored and "secret-key" not in str(stored)
    assert await running.found() == []


JWT = "actors: {jwt: {issuer: i, audience: a, jwks_url: 'https://login.example.com/keys'}}"


def test_a_claim_joins_the_scope(load):
    contract = load(ME.replace("SCOPE", "{claim: org.id}") + f"    {JWT}")

    def scope_of(claims):
        return judge(contract, "PUT /me", role=Caller(claims=claims)).judgement.context.variables["#scope"]

    assert scope_of({"org": {"id": 1}, "sub": "a"}) == scope_of({"org": {"id": 1}, "sub": "b"})
    assert len({scope_of({"org": {"id": 1}}), scope_of({"org": {"id": 2}}), scope_of(None)}) == 3


@pytest.mark.parametrize(
    ("scope", "message"),
    [
        ("{claim: sub}", "does not say how to verify one"),
        ("{header: X Tenant}", "is not a header name"),
        ("X-Tenant", "must be a map"),
        ("{}", "needs `header`"),
    ],
)
def test_a_scope_that_cannot_work_is_an_error(load, scope, message):
    with pytest.raises(ContractError, match=message):
        load(ME.replace("SCOPE", scope))
