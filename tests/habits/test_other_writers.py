"""Writes that the contract does not list, and calls that change what they do not name."""

from collections import Counter
from urllib.parse import parse_qs, urlsplit

import pytest
import redis

from tests.store.conftest import CARTS
from tests.support.running import eventually

ROWS = """
    name: rows
    resources:
      row: /rows/{id}
    operations:
      - {name: put, request: "PUT /rows/{id}", ensures: row.n == request.body.n}
"""
TOUCHING = ROWS + "      - {request: POST /bulk, touches: row}\n"
FORM = {"Content-Type": "application/x-www-form-urlencoded"}


@pytest.fixture
def rows(service):
    service.data = {"/rows/71": {"n": 0}}
    service.on("PUT /rows/71", lambda request, body: service.data["/rows/71"].update(body))
    for line in "POST /bulk", "POST /bulk/71":
        service.on(line, lambda request, body: service.data["/rows/71"].update(n=-1))
    return service


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("POST /bulk", {"body": {"ids": [70, 71]}}),
        ("POST /bulk", {"body": [{"row": {"id": "71"}}]}),
        ("POST /bulk", {"body": {"71": {"n": -1}}}),
        ("POST /bulk", {"body": {"requests": [{"method": "PUT", "url": "/rows/71?full=1"}]}}),
        ("POST /bulk?ids=70,71", {}),
        ("POST /bulk/71", {}),
        ("POST /bulk", {"data": "ids[]=70&ids[]=71", "headers": FORM}),
        ("POST /bulk", {"data": "<rows><id>71</id></rows>", "headers": {"Content-Type": "application/xml"}}),
        ("POST /bulk", {"data": '{"id": 70}\n{"id": 71}\n', "headers": {"Content-Type": "application/x-ndjson"}}),
        ("POST /bulk", {"data": "id,n\n71,-1\n", "headers": {"Content-Type": "text/csv"}}),
    ],
)
async def test_an_unlisted_write_that_holds_the_key_blames_nobody(watch, rows, line, options):
    running, reads = await watch(ROWS, "--settle-timeout", "0s"), rows.gate("GET /rows/71")
    await running.call("PUT /rows/71", {"n": 1})
    await running.call(line, **options)
    reads.open()
    assert await running.outcome() == ([], {"concurrent_write"})


async def test_an_unlisted_write_waits_for_the_check_of_what_it_names(watch, rows):
    running, reads = await watch(ROWS), rows.gate("GET /rows/71")
    await running.call("PUT /rows/71", {"n": 1})
    bulk = running.start("POST /bulk", {"ids": [71]})
    await eventually(lambda: running.monitors[-1].monitor.services.recent.write_since(0, None))
    reads.open()
    await bulk
    assert await running.outcome() == ([], set())


@pytest.mark.parametrize("body", [{"ids": [7, 711], "note": "not row 71"}, None])
async def test_any_other_unlisted_write_hides_no_fault(watch, rows, body):
    running, reads = await watch(ROWS), rows.gate("GET /rows/71")
    await running.call("PUT /rows/71", {"n": 1})
    await running.monitors[0].call("POST /bulk", body)
    reads.open()
    (violation,) = await running.violations()
    assert violation["unlisted_write"] == "POST /bulk"
    assert "`touches`" in violation["hint"]


async def test_the_log_holds_no_secret_from_the_path_of_another_write(watch, rows):
    running, reads = await watch(ROWS), rows.gate("GET /rows/71")
    rows.on("POST /v1/password-reset/Kq7xw", lambda request, body: rows.data["/rows/71"].update(n=-1))
    await running.call("PUT /rows/71", {"n": 1})
    await running.monitors[0].call("POST /v1/password-reset/Kq7xw")
    reads.open()
    (violation,) = await running.violations()
    assert violation["unlisted_write"] == "POST /v1/password-reset/{id}"


async def test_the_values_of_unlisted_writes_take_bounded_room_in_redis(monitor, rows, redis_url, redis_port):
    running = await monitor(ROWS, rows, "--store", redis_url)
    await running.call("POST /bulk", {"ids": list(range(1000, 1500))})
    with redis.Redis(port=redis_port) as client:
        prefix = parse_qs(urlsplit(redis_url).query)["prefix"][0]
        hashes = [key.rpartition(b":")[2] for key in client.scan_iter(f"*{prefix}[:}}]*writes:*")]
    assert Counter(map(len, hashes))[4] > 490


async def test_a_body_with_too_many_values_may_hold_any_key(watch, rows):
    running, reads = await watch(ROWS), rows.gate("GET /rows/71")
    await running.call("PUT /rows/71", {"n": 1})
    await running.call("POST /bulk", {"ids": [*range(1000, 2000), 71]})
    reads.open()
    assert await running.outcome() == ([], {"concurrent_write"})


async def test_touches_excuses_only_the_checks_that_the_call_overlaps(watch, rows):
    running, reads = await watch(TOUCHING, "--settle-timeout", "0s"), rows.gate("GET /rows/71")
    await running.call("PUT /rows/71", {"n": 1})
    await running.call("POST /bulk", {"where": "all"})
    reads.open()
    assert await running.outcome() == ([], {"concurrent_write"})
    rows.on("PUT /rows/71")
    await running.call("PUT /rows/71", {"n": 2})
    assert await running.found() == [("postcondition", "put")]


async def test_a_call_with_touches_does_not_hide_the_fault_of_the_call_before_it(watch, rows):
    running = await watch(TOUCHING)
    rows.on("PUT /rows/71")
    for _ in range(10):
        await running.call("PUT /rows/71", {"n": 1})
        await running.call("POST /bulk")
    assert await running.outcome() == ([("postcondition", "put")] * 10, set())


async def test_a_call_that_only_touches_is_not_checked(watch, rows):
    running = await watch(TOUCHING)
    rows.on("POST /bulk", lambda request, body: 409)
    await running.call("POST /bulk")
    assert await running.outcome() == ([], set())


@pytest.fixture
def carts(service):
    for cart in "ab":
        for line in f"PUT /carts/{cart}", f"POST /carts/{cart}/payment":
            service.on(line)
        service.on(f"POST /carts/{cart}/items", lambda request, body: (200, {"count": 1}))
    service.on("POST /fill")
    return service


async def test_an_unlisted_write_outdates_the_memory_of_what_it_names(watch, carts):
    running = await watch(CARTS, "--mode", "block")
    for line in "PUT /carts/a", "PUT /carts/b":
        await running.call(line)
    await running.call("POST /fill", {"cart": "a"})
    assert (await running.call("POST /carts/a/payment")).status == 200
    assert (await running.call("POST /carts/b/payment")).status == 409


DOORS = """
    name: doors
    mode: block
    machines:
      door:
        key: [site, id]
        states: {open: , shut: }
        transitions:
          - {name: fit, trigger: "PUT /sites/{site}/doors/{id}", to: open}
          - {name: shut, trigger: "POST /sites/{site}/doors/{id}/shut", from: open, to: shut}
"""


@pytest.mark.parametrize("count", [3, 40, 600])
async def test_a_bulk_write_outdates_the_memory_of_what_it_names_however_much_that_is(watch, service, count):
    running, door = await watch(DOORS), f"/sites/s/doors/{count - 1}"
    for line in f"PUT {door}", f"POST {door}/shut", "POST /reopen":
        service.on(line)
        await running.call(line, {"site": "s", "ids": list(range(count))})
    assert [(await running.call(f"POST {door}/shut")).status for _ in range(2)] == [200, 409]


async def test_touches_outdates_the_memory_of_every_instance_until_it_is_learned_again(watch, carts):
    running = await watch(CARTS + "    operations: {request: POST /fill, touches: cart}", "--mode", "block")
    await running.call("PUT /carts/a")
    await running.call("POST /fill")
    await running.call("PUT /carts/b")
    assert (await running.call("POST /carts/a/payment")).status == 200
    assert (await running.call("POST /carts/b/payment")).status == 409
    assert (await running.call("POST /carts/a/payment")).status == 409


WITHOUT_CARTS = "{name: carts, operations: {request: GET /health}}"


async def test_memory_from_before_a_machine_was_taken_out_is_not_trusted(monitor, write, carts):
    running = await monitor(write(CARTS, "carts.yaml"), carts, "--mode", "block")

    async def reload(text):
        count = len(running.log.events("reloaded"))
        write(text, "carts.yaml")
        running.monitor.reloader.ask()
        await eventually(lambda: len(running.log.events("reloaded")) > count)

    await running.call("PUT /carts/a")
    await reload(CARTS + "    mode: block")
    assert (await running.call("POST /carts/a/payment")).status == 409
    await reload(WITHOUT_CARTS)
    await running.call("POST /carts/a/items")
    await reload(CARTS)
    assert (await running.call("POST /carts/a/payment")).status == 200
    assert await running.reasons() == {"state_unknown"}
    await running.call("PUT /carts/b")
    assert (await running.call("POST /carts/b/payment")).status == 409


@pytest.mark.parametrize(("between", "status"), [(WITHOUT_CARTS, 200), (CARTS, 409)], ids=["without", "with"])
async def test_nor_is_it_after_a_run_without_the_machine(monitor, carts, redis_url, between, status):
    flags = "--mode", "block", "--store", redis_url
    await (await monitor(CARTS, carts, *flags)).call("PUT /carts/a")
    await monitor(between, carts, *flags)
    assert (await (await monitor(CARTS, carts, *flags)).call("POST /carts/a/payment")).status == status
