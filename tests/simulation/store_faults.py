"""A store that goes away, loses answers and comes back with older data; and carts, whose state only it holds."""

import asyncio
import copy
import json
from collections import Counter

from monitor.store.interface import StoreUnavailable
from monitor.store.memory import MemoryRecords

CARTS = """
name: carts
machines:
  cart:
    key: id
    memory: {count: 0}
    states: {shopping: {}, paid: {}}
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


class FlakyBackend:
    """Like SQLite and Redis, it says when it is away and when it has lost data, and does nothing else about it."""

    can_lose_data = True

    def __init__(self, rng, now):
        self.rng, self.now = rng, now
        self.records = MemoryRecords(100_000)
        self.trouble, self.doubt_before, self.losses, self.refused = None, 0.0, 0, 0
        self.is_away = False
        self.faults = Counter()

    async def misbehave(self):
        while True:
            saved = copy.deepcopy(self.records)
            await asyncio.sleep(self.rng.expovariate(1 / 15))
            fault = self.rng.choice(["outage", "restart from older data", "failover"])
            self.faults[fault] += 1
            self.is_away = fault != "failover"
            await asyncio.sleep(self.rng.expovariate(1 / 2) if self.is_away else 0)
            self.is_away = False
            if fault != "outage":
                self.records, self.doubt_before = saved, self.now()
                self.losses += 1

    async def _call(self, name, *arguments):
        is_lost = self.is_away or self.rng.random() < 0.002
        if not is_lost or self.rng.random() < 0.3:  # a command may be carried out although its answer is lost
            result = await getattr(self.records, name)(*arguments)
        if is_lost:
            self.trouble = "it is away"
            raise StoreUnavailable
        return result

    def __getattr__(self, name):
        return lambda *arguments: self._call(name, *arguments)

    async def reconnect(self):
        if self.is_away:
            raise StoreUnavailable
        self.trouble = None

    async def doubt_all(self):
        self.doubt_before = self.now()

    def set_behind(self, is_behind):
        pass


async def shop_with_cart(run, number, keep_going):
    """Only legal calls, on a cart of the client's own. With the fault `miscount`, the service counts one item twice."""
    rng, path = run.rng, f"/carts/{number}"
    while keep_going():
        await _call(run, "PUT", path, None)
        count = 0
        for _ in range(rng.randint(1, 5)):
            count += 2 if run.world.fault == "miscount" and rng.random() < 0.1 else 1
            await _call(run, "POST", f"{path}/items", {"count": count})
        await _call(run, "POST", f"{path}/payment", None)


async def _call(run, method, path, answer):
    async def service():
        await asyncio.sleep(run.delay())
        return 200, answer

    run.tally.exchanges += 1
    relay = await run.send(method, path, json.dumps({}), {}, service)
    run.tally.legal_calls_blocked += relay.was_rejected
    await asyncio.sleep(run.rng.expovariate(1 / run.world.think))
