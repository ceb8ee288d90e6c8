"""Each recipe of the docs, on a service with its habit and on a twin with the fault that it names."""

import asyncio
import re
from decimal import ROUND_DOWN, ROUND_HALF_UP, Decimal

import pytest

from tests.support import ROOT

PAGE = (ROOT / "docs/recipes.md").read_text()
CONTRACTS = dict(re.findall(r"^## ([^\n]+)\n.*?```yaml\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE))


async def ids_in_a_query(running, service, is_faulty):
    service.data = {"/jobs/get?job_id=1": (job := {})}
    service.on("POST /jobs/label", lambda request, body: None if is_faulty else job.update(label=body["label"]))
    service.on("DELETE /jobs", lambda request, body: service.data.clear())
    await running.call("POST /jobs/label", {"job_id": 1, "label": "a"})
    await running.call("DELETE /jobs?job_id=1")


async def errors_in_a_200(running, service, is_faulty):
    def cancel(request, body):
        was_open, order["status"] = order["status"] == "open", "canceled"
        return 200, {"ok": was_open or is_faulty}

    service.data = {"/orders/1": (order := {"status": "open"})}
    service.on("POST /orders/1/cancel", cancel)
    for _ in range(2):
        await running.call("POST /orders/1/cancel")


async def idempotency_keys(running, service, is_faulty):
    def withdraw(request, body):
        if is_faulty or service.count("POST /accounts/1/withdrawals") == 1:
            account["balance"] -= body["amount"]

    service.data = {"/accounts/1": (account := {"balance": 100})}
    service.on("POST /accounts/1/withdrawals", withdraw)
    for _ in range(2):
        await running.call("POST /accounts/1/withdrawals", {"amount": 60}, headers={"Idempotency-Key": "k"})


async def polling(running, service, is_faulty):
    service.data = {"/exports/1": (export := {"state": "new"})}
    service.on("POST /exports/1/start", lambda request, body: export.update(state="running") or 202)
    await running.call("POST /exports/1/start")
    if not is_faulty:
        export["state"] = "done"


async def optimistic_locking(running, service, is_faulty):
    def save(request, body):
        if body["version"] != page["version"] and not is_faulty:
            return 409
        return page.update(text=body["text"], version=page["version"] + 1)

    service.data = {"/pages/1": (page := {"version": 1})}
    service.on("PUT /pages/1", save)
    for text in "mine", "yours":
        await running.call("PUT /pages/1", {"version": 1, "text": text})


async def soft_delete(running, service, is_faulty):
    service.data = {"/notes/1": (note := {"deleted_at": None})}
    service.on("DELETE /notes/1", lambda request, body: note.update(deleted_at="2030-01-01"))
    service.on("POST /notes/1/restore", lambda request, body: note.update(deleted_at=None))
    service.on("PUT /notes/1", lambda request, body: 410 if note["deleted_at"] and not is_faulty else note.update(body))
    for line in "DELETE /notes/1", "DELETE /notes/1", "PUT /notes/1", "POST /notes/1/restore", "PUT /notes/1":
        await running.call(line, {"text": "a"})


async def bulk_calls(running, service, is_faulty):
    def archive(request, body):
        for number in body.get("ids", [1, 2])[: 1 if is_faulty else None]:
            service.data[f"/rows/{number}"]["archived"] = True

    async def restore_amid_a_filter(request, body):
        service.data["/rows/1"]["archived"] = False
        await running.call("POST /rows/archive", {"filter": "all"})

    service.data = {"/rows/1": {}, "/rows/2": {}}
    service.on("POST /rows/archive", archive)
    service.on("POST /rows/1/restore", restore_amid_a_filter)
    await running.call("POST /rows/archive", {"ids": [1, 2]})
    await running.call("POST /rows/1/restore")


async def tenants(running, service, is_faulty):
    def rename(request, body):
        if not (is_faulty and service.key_of(request) == ("b", "ann")):
            service.data[service.key_of(request)].update(body)

    users = [("a", "ann"), ("a", "bob"), ("b", "ann")]
    service.key_of = lambda request: (request.headers.get("X-Tenant"), request.headers.get("Authorization"))
    service.data = {user: {} for user in users}
    service.on("PUT /me", rename)
    writes = service.gate("PUT /me")
    calls = [running.start("PUT /me", {"name": a + b}, headers={"X-Tenant": a, "Authorization": b}) for a, b in users]
    await writes.reached_by(3)
    writes.open()
    await asyncio.gather(*calls)


async def dry_runs(running, service, is_faulty):
    service.data = {"/apps/1": (app := {"replicas": 1})}
    service.on("PUT /apps/1", lambda request, body: None if request.query and not is_faulty else app.update(body))
    await running.call("PUT /apps/1?dry_run=true", {"replicas": 2})
    await running.call("PUT /apps/1", {"replicas": 3})


async def normalised_input(running, service, is_faulty):
    def save(request, body):
        price = Decimal(str(body["price"])).quantize(Decimal("0.01"), ROUND_DOWN if is_faulty else ROUND_HALF_UP)
        tags = {"tags": sorted(body["tags"])} if body.get("tags") else {}
        service.data["/offers/1"] = {"email": body["email"].strip().lower(), "price": str(price), **tags}

    service.on("PUT /offers/1", save)
    await running.call("PUT /offers/1", {"email": " Ann@Example.com", "price": 9.995, "tags": ["b", "a"]})
    await running.call("PUT /offers/1", {"email": "ann@example.com", "price": 3})


RECIPES = {
    "Ids in a query": (ids_in_a_query, ("postcondition", "label")),
    "Errors in a 200": (errors_in_a_200, ("unguarded", "cancel")),
    "Idempotency keys": (idempotency_keys, ("side_effect", "withdraw")),
    "202 and polling": (polling, ("postcondition", "start")),
    "Optimistic locking": (optimistic_locking, ("postcondition", "save")),
    "Soft delete": (soft_delete, ("unguarded", "edit")),
    "Bulk calls": (bulk_calls, ("postcondition", "archive_listed")),
    "Tenants and /me": (tenants, ("postcondition", "rename")),
    "Dry runs": (dry_runs, ("postcondition", "try_scale")),
    "Normalised input": (normalised_input, ("postcondition", "save")),
}


def test_every_recipe_is_run():
    assert list(CONTRACTS) == list(RECIPES)


@pytest.mark.parametrize("is_faulty", [False, True], ids=["correct", "faulty"])
@pytest.mark.parametrize("recipe", RECIPES)
async def test_a_recipe_blames_only_the_faulty_twin(watch, service, recipe, is_faulty):
    story, fault = RECIPES[recipe]
    running = await watch(CONTRACTS[recipe] + "probes: {timeout: 60s}\n")
    await story(running, service, is_faulty)
    blamed = [(line["kind"], line["operation"]) for line in await running.violations() if line["blame"] == "provider"]
    assert blamed == [fault] * is_faulty
