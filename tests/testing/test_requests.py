"""The requests that `test` makes up, and what it says when they will not do."""

import asyncio
import json
import re
import shlex
from datetime import datetime
from xml.etree import ElementTree

import pytest
from aiohttp import web

from monitor.testing.coverage import suite_of
from tests.services.holiday import Holidays
from tests.support import CONTRACTS, HOTEL, ROOT
from tests.support.programs import cli
from tests.testing.running import failures, in_thread, report, run, skipped


class Shelf:
    """Keeps what is posted to `/things`, or put at `/things/NAME`, if `accepts` it."""

    def __init__(self, accepts=lambda request, fields: True):
        self.things, self.received, self._accepts = {}, [], accepts

    async def handle(self, request):
        name = request.path.removeprefix("/things").strip("/")
        if request.method == "GET":
            return web.json_response(self.things.get(name, {}), status=200 if name in self.things else 404)
        if request.method == "DELETE":
            return web.json_response({}, status=200 if self.things.pop(name, None) else 404)
        fields = await self._fields_of(request)
        self.received.append(fields)
        if not self._accepts(request, fields):
            return web.json_response({"error": "that will not do", "password": "hunter2"}, status=400)
        name = name or str(len(self.received))
        self.things[name] = {**fields, "id": name}
        return web.json_response(self.things[name], status=201)

    async def _fields_of(self, request):
        if request.content_type == "application/json":
            return await request.json()
        if form := await request.post():
            return {key: each if isinstance(each, str) else each.file.read().decode() for key, each in form.items()}
        return {"raw": await request.text()} if request.can_read_body or await request.read() else {}


def creation(**keys):
    rule = {"name": "make", "request": "POST /things", "bind": {"id": "response.body.id"}, "ensures": "exists(thing)"}
    return json.dumps({"resources": {"thing": "/things/{id}"}, "operations": [rule | keys]})


@pytest.mark.parametrize(
    ("content_type", "body", "received"),
    [
        ("application/json", {"n": 1}, {"n": 1}),
        (
            "application/x-www-form-urlencoded",
            {"a": "x&y", "card": {"n": 4}, "lines": [{"n": True}]},
            {"a": "x&y", "card[n]": "4", "lines[0][n]": "true"},
        ),
        ("multipart/form-data", {"a": 'é"', "f": {"filename": "a.txt", "content": "hi"}}, {"a": 'é"', "f": "hi"}),
        ("application/octet-stream", "some\nbytes", {"raw": "some\nbytes"}),
    ],
)
async def test_a_body_is_sent_in_the_form_that_its_type_names(serve, write, content_type, body, received):
    shelf, example = Shelf(), {"headers": {"Content-Type": content_type}, "body": body}
    record = await run(write(creation(example=example)), await serve(shelf.handle))
    assert shelf.received[0] == received and report(record).startswith("PASS")


def described(media_type, **properties):
    schema = {"type": "object", "required": list(properties), "properties": properties}
    post = {"requestBody": {"content": {media_type: {"schema": schema}}}, "responses": {"201": {"description": ""}}}
    return json.dumps({"openapi": "3.0.3", "paths": {"/things": {"post": post}}})


async def test_a_schema_gives_the_type_of_the_body_and_values_that_fit(serve, write):
    price = {"type": "string", "format": "decimal", "pattern": r"^\d+\.\d\d$"}
    write(described("multipart/form-data", price=price, scan={"type": "string", "format": "binary"}), "api.json")
    shelf = Shelf()
    await run(write(creation()[:-1] + ', "openapi": "api.json"}'), await serve(shelf.handle))
    assert re.fullmatch(r"\d\.\d\d", shelf.received[0]["price"]) and shelf.received[0]["scan"] == "sample"


async def test_a_field_for_which_no_value_is_found_is_named(serve, write):
    write(described("application/json", code={"type": "string", "pattern": "^a{9}$", "maxLength": 3}), "api.json")
    record = await run(write(creation()[:-1] + ', "openapi": "api.json"}'), await serve(Shelf(lambda *_: False).handle))
    assert skipped(record, "operations") == {"make": "no value was found that fits the schema of request.body/code"}
    assert not failures(record, strict=True)


async def test_a_field_that_is_read_as_a_time_is_given_one(serve, write):
    shelf = Shelf(lambda request, fields: "due" not in fields or datetime.fromisoformat(fields["due"]))
    promise = "has(request.body.due) implies time(thing.due) == time(request.body.due)"
    record = await run(write(creation(ensures=promise, example={"body": {"title": "a"}})), await serve(shelf.handle))
    assert not failures(record, strict=True) and any("due" in fields for fields in shelf.received)


@pytest.mark.parametrize("kind", [str, int])
async def test_an_id_goes_back_with_the_type_that_it_came_with(serve, write, kind):
    jobs = {}

    async def handle(request):
        if request.method == "GET":
            return web.json_response({"state": jobs[kind(request.query["job_id"])]})
        if request.path == "/jobs/create":
            jobs[number := kind(len(jobs) + 1)] = "open"
            return web.json_response({"job_id": number})
        number = (await request.json())["job_id"]
        status = 400 if number not in jobs else 200 if jobs[number] == "open" else 409
        jobs.update({number: "closed"} if status == 200 else {})
        return web.json_response({}, status=status)

    record = await run(write(JOBS), await serve(handle))
    assert report(record, strict=True).startswith("PASS")


JOBS = """
    resources: {job: "/jobs/get?job_id={job_id}"}
    machines:
      job:
        states: {open: job.state == "open", closed: job.state == "closed"}
        transitions:
          - {name: create, trigger: POST /jobs/create, to: open, bind: {job_id: response.body.job_id}}
          - {name: close, trigger: POST /jobs/close, from: open, to: closed, bind: {job_id: request.body.job_id}}
"""
BY_PUT = """
    resources: {thing: "/things/{name:[A-Z]+}"}
    operations:
      - {name: put, request: "PUT /things/{name:[A-Z]+}", ensures: thing.size == request.body.size}
      - {name: remove, request: "DELETE /things/{name:[A-Z]+}", ensures: not exists(thing)}
"""


async def test_it_creates_by_put_under_a_name_that_fits_and_cleans_up(serve, write):
    shelf = Shelf()
    shelf.things["OLD"] = {"id": "OLD"}
    record = await run(write(BY_PUT), await serve(shelf.handle))
    assert report(record).startswith("PASS") and len(left := dict(shelf.things)) > 1
    assert all(map(str.isupper, left))
    record = await run(write(BY_PUT), await serve(shelf.handle), cleans_up=True)
    assert shelf.things == left and record.removed == len(record.created) > 0


async def test_it_invents_no_tenant_and_takes_one_with_a_token(serve, write):
    shelf = Shelf()

    async def guarded(request):
        if not request.path.startswith("/acme/") or request.headers.get("Authorization") != "Bearer hunter2hunter2":
            return web.Response(status=404)
        return await shelf.handle(request.clone(rel_url=request.path.removeprefix("/acme")))

    command = "test", write(creation().replace("/things", "/{tenant}/things")), "--upstream", await serve(guarded)
    without = await in_thread(*command)
    assert without.returncode == 2 and "give one with --set tenant=VALUE" in without.stdout
    wrong = await in_thread(*command, "--set", "tenant=other")
    assert wrong.returncode == 2 and wrong.stdout.startswith("INCOMPLETE")
    right = await in_thread(*command, "--set", "tenant=acme", "--header", "Authorization: Bearer hunter2hunter2")
    assert right.returncode == 0 and right.stdout.startswith("PASS")
    assert "requests sent" in right.stderr and "hunter2" not in right.stdout + right.stderr


async def test_a_refusal_is_shown_with_the_example_to_add_and_covers_no_requirement(serve, write, tmp_path):
    contract = json.loads(creation(ensures="thing.title == request.body.title", requirement="R1"))
    path, url = write(json.dumps(contract | {"requirements": {"R1": "Kept."}})), await serve(Shelf(lambda *_: 0).handle)
    said = await in_thread("test", path, "--upstream", url, "--junit", tmp_path / "out.xml")
    assert said.returncode == 2 and said.stdout.startswith("INCOMPLETE") and "requirements: 0 of 1" in said.stdout
    assert '  make: the service answered 400 {"error": "that will not do", "password": "***"}\n' in said.stdout
    assert '    add an `example: {body: {"title": "sample"}}`\n' in said.stdout
    assert ElementTree.parse(tmp_path / "out.xml").getroot().get("errors") == "1"


@pytest.mark.parametrize(("least", "is_faulty"), [(0, False), (1, True)])
async def test_refusing_the_bound_of_a_guard_is_a_failure(serve, write, least, is_faulty):
    contract = write(creation(requires="request.body.n >= 0", example={"body": {"n": 5}}))
    record = await run(contract, await serve(Shelf(lambda request, fields: fields["n"] >= least).handle))
    assert suite_of(record).exit_code == is_faulty


@pytest.mark.parametrize("honours_keys", [True, False])
async def test_an_idempotency_key_is_repeated(serve, write, honours_keys):
    shelf, replies = Shelf(), {}

    async def handle(request):
        key = request.headers.get("Idempotency-Key") if honours_keys and request.method == "POST" else None
        if key is None or key not in replies:
            replies[key] = await shelf.handle(request)
        return web.json_response(body=replies[key].body, status=replies[key].status)

    record = await run(write(creation(idempotency_key='request.headers["Idempotency-Key"]')), await serve(handle))
    assert [kind for _, kind, _ in record.failures] == ([] if honours_keys else ["side_effect"])


async def test_a_refusal_inside_a_200_is_no_success(serve, write):
    async def handle(request):
        return web.json_response({"ok": False}, status=404 if request.method == "GET" else 200)

    record = await run(write(creation(succeeds="response.body.ok", may_refuse=409)), await serve(handle))
    assert skipped(record, "operations") == {"make": 'the service answered 200 {"ok": false}'}


async def test_it_stops_at_max_time_and_still_reports(serve, write):
    async def hang(request):
        await asyncio.Event().wait()

    url = await serve(hang)
    record = await run(write(creation()), url, max_time=0.01)
    assert report(record).startswith("INCOMPLETE") and "--max-time" in report(record)


async def test_it_cleans_up_by_the_transitions_of_a_machine(serve):
    service = Holidays()
    record = await run(CONTRACTS / "holiday.yaml", await serve(service.app()), cleans_up=True)
    assert record.removed == len(record.created) > 20 and not service.bookings


async def test_it_cleans_up_what_a_transition_from_absence_has_made(serve, write):
    shelf = Shelf()
    record = await run(write("""
        resources: {thing: "/things/{name}"}
        machines:
          thing:
            states: {absent: not exists(thing), stored: exists(thing)}
            transitions:
              - {trigger: "PUT /things/{name}", from: any, to: stored}
              - {trigger: "DELETE /things/{name}", from: stored, to: absent}
    """), await serve(shelf.handle), cleans_up=True)  # fmt: skip
    assert report(record).startswith("PASS") and record.removed and not shelf.things


async def test_the_readmes_contract_gets_a_remedy(serve, write):
    text = re.search(r"```yaml\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    record = await run(write(text), await serve(Shelf().handle))
    assert "describe the call that creates one" in report(record)


@pytest.mark.parametrize(
    ("flags", "said"),
    [("--set tenant", "NAME=VALUE"), ("--header Token", "HEADER:VALUE"), ("--allow-write pya", "no rule is named")],
)
def test_a_faulty_flag_is_named(flags, said):
    result = cli("test", HOTEL, "--upstream", "http://service.invalid", *shlex.split(flags))
    assert result.returncode == 2 and said in result.stderr


async def test_a_draft_is_tested_with_values_that_fit_its_patterns(serve, write):
    price = {"type": "string", "format": "decimal", "pattern": r"^\d+\.\d\d$"}
    write(described("application/json", price=price), "api.json")
    promise = "has(request.body.price) implies number(thing.price) == number(request.body.price)"
    shelf = Shelf()
    record = await run(write(creation(ensures=promise)[:-1] + ', "openapi": "api.json"}'), await serve(shelf.handle))
    assert report(record).startswith("PASS")
    assert all(re.fullmatch(price["pattern"], fields["price"]) for fields in shelf.received)
