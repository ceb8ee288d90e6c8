"""A correct shop with carts, and jobs that it never finishes."""

from collections import Counter

import pytest
from aiohttp import web

from tests.support.running import eventually

CARTS = """
    format: 1
    name: carts
    machines:
      cart:
        key: id
        memory: {count: 0}
        states:
          shopping:
          paid: {final: true}
        transitions:
          - {name: start, trigger: "PUT /carts/{id}", to: shopping}
          - name: add
            trigger: POST /carts/{id}/items
            from: shopping
            to: shopping
            effect: {count: count + 1}
            ensures: response.body.count == count
          - {name: pay, trigger: "POST /carts/{id}/payment", from: shopping, to: paid, guard: count > 0}
"""
JOBS = """
    format: 1
    name: jobs
    resources:
      job: /jobs/{id}
    probes: {timeout: 60s}
    machines:
      job:
        states:
          queued: job.state == "queued"
          done: job.state == "done"
        transitions:
          - {name: submit, trigger: "PUT /jobs/{id}", to: queued}
          - {name: finish, from: queued, to: done, deadline: 1s}
"""


class Shop:
    def __init__(self):
        self.items = Counter()
        self.jobs = {}
        self.miscounts = False

    async def handle(self, request):
        kind, key, *action = request.path.strip("/").split("/")
        if kind == "jobs":
            if request.method == "PUT":
                self.jobs[key] = "queued"
            return web.json_response({"state": self.jobs[key]}) if key in self.jobs else web.Response(status=404)
        if action == ["items"]:
            self.items[key] += 2 if self.miscounts else 1
        return web.json_response({"count": self.items[key]})


@pytest.fixture
async def shop(serve):
    service = Shop()
    service.url = await serve(service.handle)
    return service


async def store_is(running, up):
    async def gauge_agrees():
        return any(s.name == "contract_store_up" and s.value == up for s in await running.samples())

    await eventually(gauge_agrees)


async def late_jobs(running, count):
    """The ids of the jobs reported as late, once there are that many."""
    await eventually(lambda: len(running.log.events("violation")) >= count)
    assert {line["kind"] for line in running.log.events("violation")} == {"deadline"}
    return sorted(int(line["instance"]["id"]) for line in running.log.events("violation"))


async def assert_still_catches_a_miscount(running, shop):
    await running.call("PUT /carts/new")
    shop.miscounts = True
    await running.call("POST /carts/new/items")
    await running.logged("violation")  # a line from another process may come after the metrics have settled
    assert await running.found() == [("postcondition", "add")]
