"""A service that keeps `desk.yaml`, unless given a fault, and its clients.

It has two tenants with the same ids, takes ids in queries and bodies, refuses inside a 200, replays idempotency keys,
tidies its input, closes tickets through a worker, and has bulk calls that the contract does not list.
"""

import asyncio
import json
from collections import deque
from urllib.parse import parse_qs

TENANTS = ("north", "south")
SEATS = 6
REFUSED = 200, {"ok": False}
DONE = 200, {"ok": True}
JOB_SECONDS = 1.0
"""The longest that closing a ticket takes, with or without its worker."""


class Desk:
    """One tenant's data. Reads lag behind writes, but never go back."""

    def __init__(self, run, tenant):
        self.run, self.rng, self.tenant = run, run.rng, tenant
        self.rows, self._versions, self._replies = {}, {}, {}
        self._jobs, self._workers = {}, set()

    def row(self, key):
        """Every ticket and seat exists from the start."""
        kind, number = key
        first = {"taken": False}
        if kind == "ticket":
            first = {"state": "open", "title": "", "credit": 50, "seat": self.seat_of(number, number % SEATS)}
        self._versions.setdefault(key, deque([(0, first)]))
        return self.rows.setdefault(key, first)

    def seat_of(self, ticket, position):
        """Where clients share tickets, they share seats too."""
        return 1000 + position + (0 if self.run.world.orders else SEATS * ticket)

    def read(self, target):
        path, _, query = target.partition("?")
        key = ("ticket", int(parse_qs(query)["id"][0])) if query else ("seat", int(path.rpartition("/")[2]))
        self.row(key)
        versions = self._versions[key]
        while len(versions) > 1 and versions[1][0] <= self.run.now():
            versions.popleft()
        return 200, versions[0][1]

    def _update(self, key, **fields):
        self.rows[key] = self.row(key) | fields
        versions = self._versions[key]
        versions.append(
            (max(versions[-1][0], self.run.now() + self.rng.uniform(0, self.run.world.lag)), self.rows[key])
        )

    def _slips(self, fault):
        return self.run.world.fault == fault and self.rng.random() < 0.3

    def call(self, name, body, key=None):
        if key in self._replies and not self._slips(f"repeat_{name}"):
            return self._replies[key]
        if self._slips(f"lose_{name}"):
            return (202, {}) if name == "close" else DONE
        reply = getattr(self, f"_{name}")(**body)
        if key and reply != REFUSED and reply[0] < 300:
            self._replies[key] = reply
        return reply

    def _close(self, id):
        if self.row(("ticket", id))["state"] != "open":
            return REFUSED
        self._update(("ticket", id), state="closing")
        self._jobs[id] = asyncio.get_running_loop().call_later(JOB_SECONDS, self._finish, id)
        worker = asyncio.create_task(self._work(id))
        self._workers.add(worker)
        worker.add_done_callback(self._workers.discard)
        return 202, {}

    async def _work(self, id):
        await asyncio.sleep(self.rng.uniform(0, JOB_SECONDS / 2))
        await send(self, "finish", {"id": id})

    def _finish(self, id):
        if self.row(("ticket", id))["state"] != "closing":
            return REFUSED
        self._jobs.pop(id).cancel()
        self._update(("ticket", id), state="closed")
        return DONE

    def _rename(self, id, title, dry_run):
        if self.rng.random() < 0.05:
            return 409, {"error": "stale version"}
        if not dry_run:
            self._update(("ticket", id), title=title.strip().lower())
        return DONE

    def _charge(self, id, amount):
        credit = self.row(("ticket", id))["credit"]
        if credit < amount and not self._slips("unguarded_charge"):
            if self._slips("refusal_charges"):
                self._update(("ticket", id), credit=credit - 1)
            return REFUSED
        self._update(("ticket", id), credit=credit - amount)
        return DONE

    def _book(self, seats):
        if any(self.row(("seat", seat))["taken"] for seat in seats):
            return 409, {}
        for seat in seats[: -1 if self._slips("skip_seat") else None]:
            self._update(("seat", seat), taken=True)
        return DONE

    def _vacate(self, id):
        return self._release([self.row(("ticket", id))["seat"]])

    def _release(self, seats):
        for seat in seats:
            self._update(("seat", seat), taken=False)
        return DONE

    def _reopen(self, ids):
        for id in ids:
            if self.row(("ticket", id))["state"] == "closed":
                self._update(("ticket", id), state="open", credit=50, title="reopened")
        return DONE

    def _reset(self):
        return self._reopen([number for kind, number in list(self.rows) if kind == "ticket"])


def _request(name, body):
    if name in ("close", "finish"):
        return f"/tickets?id={body['id']}&action={name}", {}
    if name in ("rename", "charge", "vacate"):
        return "/tickets", {"op": name, **body}
    return {"book": "/seats/book", "release": "/seats/release", "reopen": "/bulk-reopen", "reset": "/reset"}[name], body


async def send(desk, name, body, key=None):
    run = desk.run
    run.tally.exchanges += 1
    target, sent = _request(name, body)
    headers = {"X-Tenant": desk.tenant} | ({"Idempotency-Key": key} if key else {})
    await run.send("POST", target, json.dumps(sent), headers, lambda: run.carry(lambda: desk.call(name, body, key)))


async def use_desk(run, index, keep_going):
    rng, desk = run.rng, run.desks[TENANTS[index % 2]]
    while keep_going():
        ticket = 100 + (index // 2 if run.world.orders is None else rng.randrange(run.world.orders))
        seats = [desk.seat_of(ticket, position) for position in rng.sample(range(SEATS), rng.randint(1, 2))]
        calls = {
            "close": {"id": ticket},
            "rename": {"id": ticket, "title": f" Title {rng.random()} ", "dry_run": rng.random() < 0.2},
            "charge": {"id": ticket, "amount": rng.randint(5, 30)},
            "book": {"seats": seats},
            "vacate": {"id": ticket},
            "release": {"seats": seats},
            "reopen": {"ids": [ticket]},
        }
        name, body = ("reset", {}) if rng.random() < 0.005 else rng.choice(list(calls.items()))
        key = f"key{rng.random()}" if rng.random() < 0.3 else None
        for _ in range(rng.choice([1, 2]) if key else 1):
            await send(desk, name, body, key)
            await asyncio.sleep(rng.expovariate(1 / run.world.think) * rng.choice([0, 1, 1, 1, 8]))
