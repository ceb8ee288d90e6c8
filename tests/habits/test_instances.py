"""Ids in queries, in bodies, in lists and in other resources."""

import asyncio

import pytest

from tests.support.running import eventually

JOBS = """
    name: jobs
    resources:
      job: /jobs/get?job_id={job_id}
    operations:
      - name: label
        request: POST /jobs/label
        bind: {job_id: request.body.job_id}
        ensures: job.label == request.body.label
      - name: step
        request: POST /jobs/step
        bind: {job_id: request.body.job_id}
        ensures: job.steps == old(job.steps) + 1
"""
CLOSING = """
    machines:
      job:
        states: {open: job.open, closed: not job.open}
        transitions:
          - {name: close, trigger: "POST /jobs/close?job_id={job_id}", from: open, to: closed}
"""


@pytest.fixture
def jobs(service):
    def job(body):
        return service.data[f"/jobs/get?job_id={body['job_id']}"]

    service.data = {f"/jobs/get?job_id={n}": {"label": None, "steps": 0, "open": True} for n in "1234"}
    service.on("POST /jobs/label", lambda request, body: job(body).update(label=body["label"]))
    service.on("POST /jobs/step", lambda request, body: job(body).update(steps=job(body)["steps"] + 1))
    service.on("POST /jobs/close", lambda request, body: job(request.query).update(open=False))
    return service


async def test_a_write_waits_for_the_check_of_the_instance_that_a_query_names(watch, jobs):
    running, reads = await watch(JOBS), jobs.gate("GET /jobs/get?job_id=1")
    await running.call("POST /jobs/label", {"job_id": "1", "label": "a"})
    second = running.start("POST /jobs/label", {"job_id": "1", "label": "b"})
    await running.pending(2)
    assert (await running.call("POST /jobs/label", {"job_id": "2", "label": "c"})).status == 200
    assert jobs.data["/jobs/get?job_id=1"]["label"] == "a"
    reads.open()
    assert (await second).status == 200
    assert await running.outcome() == ([], set())


async def test_different_instances_neither_wait_for_nor_excuse_each_other(watch, jobs):
    running, steps = await watch(JOBS, "--mode", "block"), jobs.gate("POST /jobs/step")
    jobs.on("POST /jobs/step", lambda request, body: None)
    calls = [running.start("POST /jobs/step", {"job_id": n}) for n in "1234"]
    await steps.reached_by(4)
    steps.open()
    assert [reply.status for reply in await asyncio.gather(*calls)] == [200] * 4
    assert sorted(line["instance"]["job_id"] for line in await running.violations()) == list("1234")


async def test_an_operation_and_a_machine_share_the_instance_that_both_name(watch, jobs):
    running = await watch(JOBS + CLOSING.lstrip("\n"), "--mode", "block")
    labels = jobs.gate("POST /jobs/label")
    label = running.start("POST /jobs/label", {"job_id": "1", "label": "a"})
    await labels.reached_by()
    close = running.start("POST /jobs/close?job_id=1")
    await running.pending(2)
    assert (await running.call("POST /jobs/close?job_id=2")).status == 200
    assert jobs.count("POST /jobs/close?job_id=1") == 0
    labels.open()
    assert [(await label).status, (await close).status] == [200, 200]
    assert (await running.call("POST /jobs/close?job_id=1")).status == 409


async def test_instances_at_one_path_are_told_apart_by_their_query(watch, service):
    running = await watch("""
    resources: {note: "/notes?id={id}"}
    operations: {name: drop, request: "DELETE /notes?id={id}", ensures: not exists(note)}
    """)
    service.data = {"/notes?id=1": {}, "/notes?id=2": {}}
    service.on("DELETE /notes?id=1")
    service.on("DELETE /notes?id=2", lambda request, body: service.data.pop("/notes?id=2") and None)
    reads = service.gate("GET /notes?id=1")
    await running.call("DELETE /notes?id=1")
    await running.call("DELETE /notes?id=2")
    reads.open()
    assert [line["instance"] for line in await running.violations()] == [{"id": "1"}]


SEATS = """
    name: seats
    operations:
      - name: book
        request: POST /carts/{id}/book
        requires: request.body.seats.all(id, not GET(/seats/{id}).body.taken)
        ensures: request.body.seats.all(id, GET(/seats/{id}).body.taken)
"""


@pytest.fixture
def seats(service):
    def book(request, body):
        for seat in body["seats"]:
            service.data[f"/seats/{seat}"]["taken"] = seat != 9

    service.data = {f"/seats/{n}": {"taken": False} for n in range(200)}
    service.on("POST /carts/1/book", book)
    service.on("POST /carts/2/book", book)
    return service


async def test_each_item_of_a_loop_is_probed(watch, seats):
    running = await watch(SEATS)
    await running.call("POST /carts/1/book", {"seats": [7, 8, 7]})
    assert await running.outcome() == ([], set())
    assert sorted(line for line in seats.requests if "GET" in line) == ["GET /seats/7"] * 2 + ["GET /seats/8"] * 2
    await running.call("POST /carts/1/book", {"seats": [5, 9]})
    (violation,) = await running.violations()
    assert (violation["kind"], violation["values"]) == (
        "postcondition",
        {"id": 9, "GET(/seats/{id}).body.taken": False},
    )


async def test_two_calls_for_one_item_take_turns(watch, seats):
    running, bookings = await watch(SEATS, "--mode", "block"), seats.gate("POST /carts/1/book")
    first = running.start("POST /carts/1/book", {"seats": [7, 8]})
    await bookings.reached_by()
    second = running.start("POST /carts/2/book", {"seats": [8, 3]})
    await running.pending(2)
    bookings.open()
    assert [(await first).status, (await second).status] == [200, 409]


async def test_too_many_items_are_not_probed_and_evade_no_block(watch, seats):
    running = await watch(SEATS, "--mode", "block")
    reply = await running.call("POST /carts/1/book", {"seats": list(range(101))})
    assert (reply.status, reply.json["reason"], seats.requests) == (413, "too_many_items", [])


LOANS = """
    name: loans
    resources:
      loan: /loans/{id}
      book: /books/{isbn}
    operations:
      - name: give_back
        request: DELETE /loans/{id}
        bind: {isbn: loan.isbn}
        requires: exists(loan)
        ensures: book.copies == old(book.copies) + 1
"""


async def test_bind_reads_a_resource_and_locks_what_it_names(watch, service):
    def give_back(request, body):
        book = service.data[f"/books/{service.data.pop(request.path)['isbn']}"]
        book["copies"] += request.path != "/loans/3"

    service.data = {f"/loans/{n}": {"isbn": "x1"} for n in "123"} | {"/books/x1": {"copies": 0}}
    for loan in "123":
        service.on(f"DELETE /loans/{loan}", give_back)
    running, returns = await watch(LOANS, "--mode", "block"), service.gate("DELETE /loans/1")
    first = running.start("DELETE /loans/1")
    await returns.reached_by()
    second = running.start("DELETE /loans/2")
    await running.pending(2)
    returns.open()
    assert [(await first).status, (await second).status] == [200, 200]
    assert await running.outcome() == ([], set())
    await running.call("DELETE /loans/3")
    assert await running.found() == [("postcondition", "give_back")]
    assert (await running.call("DELETE /loans/3")).status == 404


@pytest.mark.parametrize("seat", ["GET(/seats/{ticket.seat}).body", "seat"])
async def test_a_promise_about_another_instance_counts_as_a_write_to_it(watch, seats, seat):
    vacate = f"""
      - name: vacate
        request: POST /tickets/{{id}}/vacate
        bind: {{number: request.body.seat}}
        ensures: not {seat}.taken
    resources: {{ticket: "/tickets/{{id}}", seat: "/seats/{{number}}"}}
    """
    seats.data["/tickets/1"] = {"seat": 7}
    seats.on("POST /tickets/1/vacate", lambda request, body: seats.data["/seats/7"].update(taken=False))
    running, bookings = await watch(SEATS.rstrip() + vacate), seats.gate("POST /carts/1/book")
    seats.on("POST /carts/1/book")  # as if it were applied, and undone before its reply
    booking = running.start("POST /carts/1/book", {"seats": [7]})
    await bookings.reached_by()
    await running.call("POST /tickets/1/vacate", {"seat": 7})
    bookings.open()
    await booking
    assert await running.outcome() == ([], {"concurrent_write"})


async def test_both_sides_of_a_transfer_are_checked_though_they_share_a_variable(watch, service):
    running = await watch("""
    mode: block
    resources: {account: "/accounts/{id}"}
    operations:
      - name: credit
        request: POST /transfers
        when: has(request.body.to)
        bind: {id: request.body.to}
        requires: exists(account)
      - name: debit
        request: POST /transfers
        when: has(request.body.source)
        bind: {id: request.body.source}
        requires: account.balance >= request.body.amount
    """)
    service.data = {"/accounts/1": {"balance": 5}, "/accounts/2": {"balance": 0}}
    service.on("POST /transfers")
    transfers = [{"source": 1, "to": to, "amount": amount} for to, amount in [(2, 5), (2, 6), (3, 5)]]
    assert [(await running.call("POST /transfers", each)).status for each in transfers] == [200, 409, 404]


@pytest.mark.parametrize(("is_held", "status"), [(True, 409), (False, 200)])
async def test_a_call_is_judged_by_what_bind_reads_once_it_has_its_lock(watch, service, is_held, status):
    running = await watch("""
    mode: block
    resources: {loan: "/loans/{id}", book: "/books/{isbn}"}
    operations:
      - {name: renew, request: "POST /loans/{id}/renew", bind: {isbn: loan.isbn}, requires: not book.held}
      - {name: swap, request: "PUT /loans/{id}", ensures: loan.isbn == request.body.isbn}
    """)
    service.data = {"/loans/1": {"isbn": "a"}, "/books/a": {"held": not is_held}, "/books/b": {"held": is_held}}
    service.on("POST /loans/1/renew")
    service.on("PUT /loans/1", lambda request, body: service.data["/loans/1"].update(body))
    swapping = service.gate("PUT /loans/1")
    swap = running.start("PUT /loans/1", {"isbn": "b"})
    await swapping.reached_by()
    probes = service.count("GET /loans/1")
    renewal = running.start("POST /loans/1/renew")
    await eventually(lambda: service.count("GET /loans/1") > probes)
    swapping.open()
    await swap
    assert ((await renewal).status, await running.reasons()) == (status, set())


async def test_a_trailing_slash_stays_out_of_the_middle_of_a_probe(watch, service):
    running = await watch("""
    resources: {meta: "/meta/{path:.+}/info"}
    operations: {request: "PUT /dirs/{path:.+}", ensures: exists(meta)}
    """)
    service.on("PUT /dirs/a/b/", lambda request, body: service.data.update({"/meta/a/b/info": {}}))
    await running.call("PUT /dirs/a/b/")
    assert await running.outcome() == ([], set())


@pytest.mark.parametrize(("stored", "found"), [("new", []), ("old", [("postcondition", "put")])])
async def test_xml_without_a_content_type_has_fields_and_is_still_text(watch, service, stored, found):
    running = await watch("""
    mode: block
    resources: {tag: "/tags/{id}"}
    operations:
      - name: put
        request: PUT /tags/{id}
        requires: request.body.n != "bad" and request.body.startsWith("<tag>")
        ensures: tag.n == request.body.n
    """)
    service.on("PUT /tags/1", lambda request, body: service.data.update({"/tags/1": {"n": stored}}))
    reply = await running.call("PUT /tags/1", data=b"<tag><n>new</n></tag>", skip_auto_headers=["Content-Type"])
    assert (reply.status, await running.outcome()) == (200, (found, set()))
