"""`test` writes only to what it has created, whatever the contract and however eager the service."""

import copy
import itertools
import json
import random

import pytest
from aiohttp import web

from tests.testing.running import report, run, skipped

KINDS = ("orders", "users", "notes")


class Warehouse:
    """It does whatever it is asked, to any row. Each kind has rows 1 to 3 of other people, and numbers its own."""

    def __init__(self, finds_existing=False):
        self.rows = {(kind, str(n)): {"id": n, "state": "open", "ref": 2} for kind in KINDS for n in (1, 2, 3)}
        self.writes = 0
        self._finds_existing = finds_existing
        self._numbers = {kind: itertools.count(4) for kind in KINDS}
        # The next ids of one kind are taken in another.
        self.rows |= {("users", str(n)): {"id": n, "state": "open", "ref": 2} for n in range(4, 400)}
        self._numbers["users"] = itertools.count(400)
        self.before = copy.deepcopy(self.rows)

    @property
    def harmed(self):
        return [key for key, row in self.before.items() if self.rows.get(key) != row]

    async def handle(self, request):
        kind, *rest = request.path.strip("/").split("/")
        body = await request.json() if request.can_read_body else {}
        named = [part for part in rest if part not in ("get", "create", "close", "delete", "purge")]
        key = kind, str(next(iter([*named, *request.query.values(), body.get("id")])))
        if request.method == "GET":
            return web.json_response(self.rows.get(key, {}), status=200 if key in self.rows else 404)
        self.writes += 1
        if request.method == "POST" and rest in ([], ["create"]):
            key = kind, "1" if self._finds_existing else str(next(self._numbers[kind]))
            return web.json_response(self.rows.setdefault(key, {"id": int(key[1]), "state": "open", "ref": 2}))
        for each in [each for each in self.rows if each[0] == kind] if "purge" in rest else [key]:
            if request.method == "DELETE" or {"delete", "purge"} & set(rest):
                self.rows.pop(each, None)
            elif request.method == "PUT":
                self.rows[each] = {"id": key[1], "state": "open", "ref": 3}
            elif each in self.rows:
                self.rows[each]["state"] = "closed"
        return web.json_response({})


def random_contract(rng):
    """Kinds share variable names, refer to each other, and have examples that name other people's rows."""
    variables = {kind: rng.choice(["id", f"{kind}_id"]) for kind in KINDS}
    contract = {"resources": {}, "operations": [], "machines": {}}
    for kind, variable in variables.items():
        in_path, row = rng.random() < 0.6, kind[:-1]
        contract["resources"][row] = f"/{kind}/{{{variable}}}" if in_path else f"/{kind}/get?id={{{variable}}}"

        def call(verb, method="POST", kind=kind, variable=variable, in_path=in_path):
            if in_path:
                line = f"{method} /{kind}/{{{variable}}}" + (f"/{verb}" if method == "POST" else "")
                return line, {"example": {"path": {variable: 1}}} if rng.random() < 0.4 else {}
            more = {"example": {"body": {"id": 1}}} if rng.random() < 0.4 else {}
            return f"POST /{kind}/{verb}", {"bind": {variable: "request.body.id"}, **more}

        bind = {variable: "response.body.id"}
        other = rng.choice(KINDS)
        reference = {variables[other]: rng.choice(["response.body.ref", "request.body.ref"])}
        bind = {**reference, **bind} if rng.random() < 0.6 else bind
        promise = " and ".join(
            f"exists({each[:-1]})" for each in KINDS if each in (kind, other) and variables[each] in bind
        )
        creation = f"POST /{kind}" + ("" if in_path else "/create"), {"bind": bind, "example": {"body": {"ref": 2}}}
        rules = [
            (*creation, {"ensures": f"exists({row})" if variables[other] == variable else promise}, {"to": "open"}),
            (*call("close"), {"ensures": f'{row}.state == "closed"'}, {"from": "open", "to": "closed"}),
            (*call("delete", "DELETE"), {"ensures": f"not exists({row})"}, {"from": "any", "to": "gone"}),
        ]
        rules = [rule for rule in rules if rng.random() < 0.8]
        if rules and rng.random() < 0.5:
            states = {name: f'{row}.state == "{name}"' for name in ("open", "closed")} | {"gone": f"not exists({row})"}
            transitions = [{"trigger": line, **more, **move} for line, more, _, move in rules]
            contract["machines"][f"{kind}_life"] = {"states": states, "transitions": transitions}
        else:
            contract["operations"] += [{"request": line, **more, **ensures} for line, more, ensures, _ in rules]
        if in_path and rng.random() < 0.5:
            line, more = call("", "PUT")
            contract["operations"].append({"request": line, **more, "ensures": f"exists({row})"})
        purge = {"request": f"POST /{kind}/purge", "ensures": "response.status == 200", "example": {"body": {"a": 1}}}
        contract["operations"].append(purge | rng.choice([{}, {"touches": row}]))
    fixtures = {variable: "3" for variable in variables.values() if rng.random() < 0.3}
    return json.dumps(contract), fixtures


@pytest.mark.parametrize("seeds", [range(first, first + 10) for first in range(0, 40, 10)], ids=str)
async def test_no_random_contract_makes_it_harm_anyone(serve, write, seeds):
    writes = 0
    for seed in seeds:
        rng = random.Random(seed)
        service, (contract, fixtures) = Warehouse(finds_existing=rng.random() < 0.2), random_contract(rng)
        await run(write(contract), await serve(service.handle), seed, fixtures=fixtures, cleans_up=True)
        assert service.harmed == [], (seed, contract, fixtures)
        writes += service.writes
    assert writes > 100


async def tried(serve, write, contract, service=None, **settings):
    service = service or Warehouse()
    return await run(write(contract), await serve(service.handle), **settings), service


@pytest.mark.parametrize("source", ["request.body.ref", "response.body.ref"])
async def test_what_a_creation_refers_to_is_someone_elses(serve, write, source):
    record, service = await tried(serve, write, f"""
        resources: {{order: "/orders/{{id}}", user: "/users/{{user_id}}"}}
        operations:
          - name: bill
            request: POST /orders
            bind: {{id: response.body.id, user_id: {source}}}
            ensures: order.ref == user.id
            example: {{body: {{ref: 2}}}}
          - {{name: remove, request: "DELETE /users/{{user_id}}", ensures: not exists(user)}}
    """)  # fmt: skip
    assert service.harmed == [] and skipped(record, "operations").keys() == {"remove"}
    assert "describe the call that creates one" in report(record)


PURGE = """
    resources: {order: "/orders/{id}"}
    operations: {name: purge, request: POST /orders/purge, touches: order, status: 200, example: {body: {all: true}}}
"""


async def test_a_write_that_names_no_instance_is_sent_only_when_allowed(serve, write):
    record, service = await tried(serve, write, PURGE)
    assert service.writes == 0 and "add --allow-write 'purge'" in report(record)
    record, service = await tried(serve, write, PURGE, allowed_writes=["purge"])
    assert len(service.harmed) == 3 and report(record).startswith("PASS")


async def test_a_fixture_is_never_written_to(serve, write):
    contract = """
        resources: {order: "/orders/{id}"}
        operations: {name: remove, request: "DELETE /orders/{id}", ensures: not exists(order)}
    """
    record, service = await tried(serve, write, contract, fixtures={"id": "1"})
    assert service.writes == 0 and "/orders/1, which this run did not create" in report(record)


async def test_a_call_that_finds_an_instance_does_not_make_it_ours(serve, write):
    record, service = await tried(serve, write, """
        resources: {order: "/orders/{id}"}
        operations:
          - {name: make, request: POST /orders, bind: {id: response.body.id}, ensures: exists(order)}
          - {name: remove, request: "DELETE /orders/{id}", ensures: not exists(order)}
    """, Warehouse(finds_existing=True), cleans_up=True)  # fmt: skip
    assert service.harmed == [] and "remove" in skipped(record, "operations")


async def test_the_items_of_a_bulk_call_must_be_ours(serve, write):
    record, service = await tried(serve, write, """
        resources: {note: "/notes/{id}"}
        operations:
          - name: reserve
            request: POST /notes
            bind: {id: response.body.id}
            ensures: request.body.orders.all(n, GET(/orders/{n}).body.state == "closed")
            example: {body: {orders: [1, 2]}}
    """)  # fmt: skip
    assert service.writes == 0 and "/orders/1, which this run did not create" in report(record)


async def test_an_id_is_ours_only_in_the_tenant_that_issued_it(serve, write):
    tenants = {"a": Warehouse(), "b": Warehouse()}

    async def by_tenant(request):
        return await tenants[request.headers.get("X-Tenant", "b")].handle(request)

    tenants["b"].rows |= {("orders", str(n)): {"id": n, "state": "open"} for n in range(4, 99)}
    tenants["b"].before = copy.deepcopy(tenants["b"].rows)
    contract = write("""
        scope: {header: X-Tenant}
        actors: {header: X-Role}
        resources: {order: "/orders/{id}"}
        operations:
          - {request: POST /orders, actor: clerk, bind: {id: response.body.id}, ensures: exists(order)}
          - {request: "DELETE /orders/{id}", actor: clerk, ensures: not exists(order)}
    """)
    credentials = {"clerk": {"X-Role": "clerk", "X-Tenant": "a"}, "guest": {"X-Role": "guest", "X-Tenant": "b"}}
    record = await run(contract, await serve(by_tenant), credentials=credentials)
    assert tenants["b"].harmed == [] and not skipped(record, "operations")
