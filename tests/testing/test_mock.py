import sys
import time

import pytest
from aiohttp import web

from monitor.formats import load_contract
from monitor.mock.server import application
from monitor.mock.service import Mock
from tests.openapi.test_messages import API
from tests.support import CONTRACTS, HOTEL
from tests.support.programs import free_port, serving
from tests.support.running import Remote, eventually


@pytest.fixture
def mock(serve, http):
    async def start(contract):
        def now():
            return remote.now

        url = await serve(application(Mock(contract, now, 0, (complaints := []).append)))
        remote = Remote(http, url.removeprefix("http://").rstrip("/"), None, complaints)
        remote.now = time.time()
        return remote

    return start


async def test_it_keeps_state_refuses_what_is_illegal_and_moves_in_time(mock):
    hotel = await mock(load_contract(HOTEL))
    made = await hotel.call("POST /bookings", {"guest": "G", "nights": 2})
    assert (made.status, made.headers["Location"]) == (201, "/bookings/1")
    booking = (await hotel.call("GET /bookings/1")).json
    assert (booking["guest"], booking["nights"]) == ("G", 2) and (await hotel.call("GET /bookings")).json == {
        "items": [booking]
    }
    pay = "PUT /bookings/1/payment"
    calls = [
        (pay, {"amount": -1}, "guest"),
        (pay, {"amount": booking["price"]}, "thief"),
        ("PUT /bookings/2/cancel", None, "guest"),
    ]
    assert [(await hotel.call(*each)).status for each in calls] == [409, 403, 404]
    for hours, status in (23, 404), (2, 200):
        hotel.now += hours * 3600
        assert (await hotel.call("GET /bookings/1/cancel")).status == status
    for days, status in (179, 409), (1, 200):
        hotel.now += days * 86400
        assert (await hotel.call("DELETE /bookings/1")).status == status
    assert [(await hotel.call(f"GET /bookings/1{part}")).status for part in ("", "/room")] == [404, 404]


async def test_it_names_a_clause_that_it_cannot_satisfy_and_changes_nothing(mock, load):
    service = await mock(load("""
        resources: {a: /a}
        operations: {request: PUT /a, ensures: [exists(a), 'a.code.matches("^[0-9]{9}$")']}
    """))  # fmt: skip
    answer = await service.call("PUT /a")
    assert answer.status == 501 and "a.code.matches" in answer.json["detail"] and service.log == [answer.json["detail"]]
    assert (await service.call("GET /a")).status == 404


@pytest.mark.parametrize(
    ("roles", "status"),
    [("night porter", 200), ("guest, night porter", 200), ("guest,admin", 200), ("not admin", 403), ("", 401)],
)
async def test_only_commas_separate_roles(mock, load, roles, status):
    service = await mock(load("""
        actors: {header: X-Role}
        operations: {request: POST /doors, actor: [night porter, admin]}
    """))  # fmt: skip
    assert (await service.call("POST /doors", role=roles)).status == status


async def test_time_scale_speeds_its_clock(http, tmp_path):
    command = [sys.executable, "-m", "monitor", "mock", HOTEL, "--listen", port := free_port(), "--time-scale", 1e6]
    with serving(command, port, tmp_path):
        hotel = Remote(http, f"127.0.0.1:{port}", None, None)
        await hotel.call("POST /bookings", {"guest": "G"})

        async def has_lapsed():
            return (await hotel.call("GET /bookings/1/cancel")).status == 200

        assert await eventually(has_lapsed)


JOBS = """
    resources: {job: "/jobs/get?job_id={job_id}"}
    machines:
      job:
        states: {open: job.state == "open", closed: job.state == "closed"}
        transitions:
          - {trigger: POST /jobs/create, to: open, bind: {job_id: response.body.job_id}}
          - {trigger: POST /jobs/close, from: open, to: closed, bind: {job_id: request.body.job_id}}
"""


async def test_it_tells_instances_apart_by_ids_in_queries_and_bodies(mock, load):
    jobs = await mock(load(JOBS))
    assert [(await jobs.call("POST /jobs/create")).json["job_id"] for _ in range(2)] == [1, 2]
    await jobs.call("POST /jobs/close", {"job_id": 1})
    first, second, unknown = [await jobs.call(f"GET /jobs/get?verbose=1&job_id={n}") for n in (1, 2, 99)]
    assert (first.json["state"], second.json["state"], unknown.status) == ("closed", "open", 404)
    assert [(await jobs.call("POST /jobs/close", {"job_id": n})).status for n in (1, 2, 99)] == [409, 200, 404]
    assert [(await jobs.call("POST /jobs/unlisted", {"job_id": n})).status for n in (1, 99)] == [200, 404]


async def test_it_keeps_tenants_apart_replays_keys_and_refuses_in_the_contracts_words(mock, load):
    jobs = await mock(load(JOBS + """
    scope: {header: X-Tenant}
    succeeds: response.body.ok
    idempotency_key: request.headers["Idempotency-Key"]
    refusal: {body: {ok: false, error: "${kind}"}}
    """))  # fmt: skip
    ours = {"X-Tenant": "a", "Idempotency-Key": "k"}
    made = [(await jobs.call("POST /jobs/create", headers=ours)).json for _ in range(2)]
    assert made[0] == made[1] and made[0]["ok"] is True
    assert [(await jobs.call("GET /jobs/get?job_id=1", headers={"X-Tenant": t})).status for t in "ab"] == [200, 404]
    theirs = await jobs.call("POST /jobs/close", {"job_id": 1}, headers={"X-Tenant": "b"})
    assert theirs.json == {"ok": False, "error": "precondition"}


async def test_it_keeps_promises_about_lists_without_losing_their_items(mock, load):
    service = await mock(load("""
        resources: {run: /run}
        operations:
          - request: POST /tag
            ensures: run.tags.exists(t, t.key == request.body.key and t.value == request.body.value)
          - {request: POST /untag, ensures: "not run.tags.exists(t, t.key == request.body.key)"}
          - {request: POST /freeze, ensures: "run.tags.all(t, t.frozen == true)"}
          - {request: POST /label, ensures: "request.body.names.all(name, name in run.labels)"}
          - {request: POST /seats, ensures: "request.body.ids.all(n, GET(/seats/{n}).body.taken == true)"}
    """))  # fmt: skip
    for key, value in ("a", 1), ("b", 2), ("c", 3), ("a", 4):
        await service.call("POST /tag", {"key": key, "value": value})
    await service.call("POST /untag", {"key": "b"})
    await service.call("POST /freeze")
    for names in ["x", "y"], ["y", "z"]:
        await service.call("POST /label", {"names": names})
    assert (await service.call("GET /run")).json == {
        "tags": [{"key": "a", "value": 4, "frozen": True}, {"key": "c", "value": 3, "frozen": True}],
        "labels": ["x", "y", "z"],
    }
    await service.call("POST /seats", {"ids": [4, 5]})
    assert [(await service.call(f"GET /seats/{n}")).status for n in (4, 5, 6)] == [200, 200, 404]


async def test_an_example_gives_reply_fields_and_picks_the_outcome(mock, load):
    service = await mock(load("""
        resources: {job: "/jobs/{id}"}
        machines:
          job:
            states: {won: job.result == "won", lost: job.result == "lost"}
            transitions:
              - trigger: POST /jobs
                bind: {id: response.body.id}
                to: [won, lost]
                example: {reply: {id: "${id}", kind: job, result: "${request.body.wish}"}}
    """))  # fmt: skip
    for number, wish in enumerate(["won", "won", "lost", "lost", "won"], 1):
        made = (await service.call("POST /jobs", {"wish": wish})).json
        assert made == {"id": str(number), "kind": "job", "result": wish, "wish": wish}
        assert (await service.call(f"GET /jobs/{number}")).json == made


async def test_its_replies_fit_the_linked_file(mocked, monitor, write):
    write(API, "api.yaml")
    path = write("""
        openapi: api.yaml
        base_path: /v1
        resources: {pet: "/pets/{id}"}
        operations: {request: POST /pets, bind: {id: response.body.id}, ensures: pet.name == request.body.name}
    """)
    running = await monitor(path, await mocked(path))
    made = await running.call("POST /v1/pets", {"name": "Rex", "secret": "s", "note": None})
    assert (made.status, made.json) == (201, {"id": 1, "name": "Rex", "note": None})
    assert (await running.call("GET /v1/pets?limit=1")).headers["X-Total"] == "1"
    assert await running.found() == []


async def test_it_makes_the_calls_that_its_contract_lists(mocked, serve, http, write):
    received = []

    async def partner(request):
        received.append((request.path_qs, await request.json(), request.headers["traceparent"]))
        return web.json_response({})

    path = write("""
        operations:
          - request: POST /orders/{id}/ship
            calls:
              - {to: stock, request: "POST /holds/{id}", where: call.body.total == request.body.total}
              - to: stock
                request: PUT /items/{sku}
                repeat: {each: request.body.lines, as: line}
                where: call.params.sku == line.sku and call.body.n == line.n
              - {to: stock, request: POST /gifts, if: request.body.total > 100}
              - {never: {to: stock, request: DELETE /items}}
    """)
    url = await mocked(path, stock=await serve(partner))
    order = {"total": 7, "lines": [{"sku": "a/b", "n": 2}, {"sku": "c", "n": 1}]}
    await http.post(f"{url.rstrip('/')}/orders/5/ship", json=order, headers={"traceparent": "t"})
    assert received == [("/holds/5", {"total": 7}, "t"), ("/items/a%2Fb", {"n": 2}, "t"), ("/items/c", {"n": 1}, "t")]


async def test_it_keeps_a_promise_without_changing_what_the_client_sent(mock):
    stripe = await mock(load_contract(CONTRACTS / "stripe.yaml"))
    intent = (await stripe.call("POST /v1/payment_intents", data={"amount": 1000, "payment_method": "card"})).json
    paid = (await stripe.call(f"POST /v1/payment_intents/{intent['id']}/confirm")).json
    refunds = [{"payment_intent": intent["id"], "amount": amount} for amount in (300, 701, 700)]
    assert [(await stripe.call("POST /v1/refunds", data=refund)).status for refund in refunds] == [200, 409, 200]
    charge = (await stripe.call(f"GET /v1/charges/{paid['latest_charge']['id']}")).json
    assert (paid["amount"], charge) == (1000, {"amount": 1000, "amount_refunded": 1000})
