"""Each row of the table of excuses: a correct service that needs it, and a faulty twin that it must not excuse."""

from dataclasses import dataclass

import pytest

from monitor.engine.evidence.masking import MASK
from monitor.engine.excuses import table
from monitor.engine.messages.exchange import Caller
from monitor.engine.probing import Observer
from monitor.engine.questions.repeat import EarlierCall
from monitor.engine.settings import Settings
from monitor.engine.timeline import Timeline
from monitor.engine.tracking.records import Entry, Record
from monitor.language.scope import no_exchange
from monitor.model.checks import Policy
from monitor.model.derivation import derive
from monitor.store.interface import STORE_DOWN
from tests.support.transcript import NOW, TIMEOUT, Result, Stage, judge

ORDERS = """
    resources: {order: "/orders/{id}"}
    operations:
      - {name: cancel, request: "POST /orders/{id}/cancel", requires: order.state == "open", ensures: order.state == "canceled"}
      - {name: note, request: "PUT /orders/{id}/note", ensures: order.note == request.body.text}
      - {name: rush, request: "POST /orders/{id}/rush", requires: [{check: order.state == "open", mode: "off"}], status: 200}
      - {name: ship, request: "POST /orders/{id}/ship", requires: [{check: order.state == "paid", otherwise: 409}]}
"""
SIGNUPS = """
    resources: {user: "/users/{id}"}
    operations: [{name: sign_up, request: POST /users, ensures: exists(user)}]
"""
PASSWORDS = """
    operations: [{request: POST /users, requires: [size(request.body.name) > 0, size(request.body.password) > 20]}]
"""
DRAFT = """
    resources: {order: "/orders/{id}"}
    machines:
      order:
        states: {open: order.state == "open", held: order.state == "held", paid: order.state == "paid"}
        transitions: [{name: pay, trigger: "POST /orders/{id}/pay", from: open, to: paid, illegal_in: paid, tentative: true}]
"""
ADMINS = """
    actors: {header: X-Role}
    operations: [{name: delete, request: "DELETE /orders/{id}", actor: admin}]
"""
NOTES = """
    openapi: 3.0.3
    info: {title: notes, version: "1"}
    x-contract: {schemas: {statuses: exact}}
    paths:
      /notes:
        post:
          requestBody: {required: true, content: {application/json: {schema: {type: object, required: [text]}}}}
          responses: {"201": {description: made}}
"""
JOBS = """
    resources: {job: "/jobs/{id}"}
    machines:
      job:
        links: true
        states:
          queued: job.state == "queued"
          running: job.state == "running"
          paused: job.state == "paused"
          done: job.state in ["done", "archived"]
          failed: job.state == "failed"
        always: job.tries >= 0
        transitions:
          - {name: submit, trigger: "PUT /jobs/{id}", to: queued}
          - {name: start, trigger: "POST /jobs/{id}/start", from: queued, to: running, ensures: job.worker == "mine"}
          - {name: stop, trigger: "POST /jobs/{id}/stop", from: running, to: failed}
          - {name: retry, trigger: "POST /jobs/{id}/retry", from: [done, failed], to: queued}
          - {name: halt, trigger: "POST /jobs/{id}/toggle", from: running, to: paused}
          - {name: reopen, trigger: "POST /jobs/{id}/toggle", from: done, to: failed}
          - {name: finish, from: running, to: done}
    operations:
      - {name: touch, request: "POST /jobs/{id}/touch", ensures: job.state == old(job.state)}
      - {name: get, request: "GET /jobs/{id}", status: 200}
"""
LAMPS = """
    resources: {lamp: "/lamps/{id}"}
    machines:
      lamp:
        states:
          lit: lamp.state == "lit"
          dark: lamp.state == "dark"
        transitions:
          - {name: switch, trigger: "POST /lamps/{id}/off", from: lit, to: dark}
          - {name: fade, from: lit, to: dark, after: 1h}
"""
FLICKERING = LAMPS.replace(", after: 1h}", "}\n          - {name: flicker, from: dark, to: lit}")


def many_regions(count):
    """Each region can move by itself, so the reachable states number two to the power of `count`."""
    regions = {f"r{n}": {"states": {f"a{n}": f'box.r{n} == "a"', f"b{n}": f'box.r{n} == "b"'}} for n in range(count)}
    moves = [{"name": f"m{n}", "from": f"a{n}", "to": f"b{n}"} for n in range(count)]
    ping = {"name": "ping", "trigger": "POST /boxes/{id}", "from": "on", "to": "on", "requirement": "R"}
    shut = {"name": "shut", "trigger": "DELETE /boxes/{id}", "from": "shut", "to": "shut"}
    states = {"on": {"invariant": "box.on", "regions": regions}, "shut": "not box.on"}
    machine = {"states": states, "transitions": [ping, shut, *moves]}
    return repr({"requirements": {"R": "r"}, "resources": {"box": "/boxes/{id}"}, "machines": {"box": machine}})


def box(count):
    return {"/boxes/1": {"on": True} | {f"r{n}": "a" for n in range(count)}}


def order(state):
    return {"/orders/1": {"state": state}}


def job(state, **fields):
    return {"/jobs/1": {"state": state, "tries": 0, "worker": "mine", **fields}}


def lamp(state):
    return {"/lamps/1": {"state": state}}


def call(contract, line, before=None, after=None, **options):
    return lambda load: judge(load(contract), line, before, after, **options)


def cancel(before="open", after="open", path="/orders/1/cancel", **options):
    return call(ORDERS, f"POST {path}", order(before), order(after), **options)


def keyed_cancel(before="open", after="open", **options):
    contract = ORDERS + "    idempotency_key: request.headers.key"
    return call(contract, "POST /orders/1/cancel", order(before), order(after), headers={"Key": "k"}, **options)


def lamp_found_dark(**settings):
    """With no call, a minute after it was lit."""

    def run(load):
        (entity,) = derive(load(LAMPS), Policy()).entities
        record = Record({"id": "1"}, NOW - 60, {"lit": Entry(NOW - 60, NOW - 60)})
        probing = Timeline(entity, Policy(), Settings(**settings)).probe(
            record, Observer(no_exchange, {"id": "1"}, NOW)
        )
        (report,) = Stage().play(probing, lamp("dark")).reports
        return Result(report, None, None, None)

    return run


def link_to(action):
    return {"links": [{"href": f"/jobs/1/{each}", "method": "POST"} for each in action.split()]}


@dataclass
class Example:
    kind: str
    excused: object
    reason: str | None
    """None where the check passes, or is not counted."""
    twin: object


EXAMPLES = {
    "request_was_malformed": Example(
        "schema", call(NOTES, "POST /notes", body={}, status=500), None, call(NOTES, "POST /notes", body={"text": ""}, status=500)
    ),
    "service_has_own_reasons": Example("refusal", cancel(status=401), None, cancel(status=409)),
    "service_asks_to_retry": Example(
        "refusal", cancel(status=503, reply_headers={"Retry-After": "5"}), None, cancel(status=503)
    ),
    "contract_allows_refusal": Example(
        "refusal",
        call(ORDERS + "    may_refuse: 409", "PUT /orders/1/note", body={"text": "a"}, status=409),
        None,
        call(ORDERS + "    may_refuse: 409", "PUT /orders/1/note", status=500),
    ),
    "precondition_is_off": Example(
        "refusal", call(ORDERS, "POST /orders/1/rush", status=409), None, call(ORDERS, "POST /orders/1/rush", status=500)
    ),
    "id_need_not_exist": Example("refusal", call(ORDERS, "PUT /orders/1/note", status=404), None, cancel(status=404)),
    "creation_is_a_duplicate": Example(
        "refusal", call(SIGNUPS, "POST /users", status=409), None, call(SIGNUPS, "POST /users", status=500)
    ),
    "repeat_may_be_refused": Example(
        "refusal", keyed_cancel(status=409, earlier_call=EarlierCall(True)), None, keyed_cancel(status=500, earlier_call=EarlierCall(True))
    ),
    "call_is_no_longer_legal": Example("refusal", cancel(after="paid", status=409), None, cancel(status=409)),
    "path_is_oddly_spelled": Example(
        "refusal", cancel(path="/orders//1/cancel", status=404), "ambiguous_request", cancel(path="/orders//1/cancel", status=500)
    ),
    "moved_away_and_back": Example(
        "refusal", call(FLICKERING, "POST /lamps/1/off", lamp("lit"), status=409), "own_move",
        call(LAMPS, "POST /lamps/1/off", lamp("lit"), status=409),
    ),
    "name_is_taken": Example(
        "refusal", call(JOBS, "PUT /jobs/1", job("queued"), status=409), None, call(JOBS, "PUT /jobs/1", {}, status=409)
    ),
    "call_was_never_weighed": Example(
        "refusal", call(ORDERS, "POST /orders/1/ship", order("open"), status=429), None,
        call(ORDERS, "POST /orders/1/ship", order("open"), status=403),
    ),
    "state_moved_meanwhile": Example(
        "side_effect", call(JOBS, "POST /jobs/1/start", job("running"), job("done"), status=409), None,
        call(JOBS, "POST /jobs/1/start", job("running"), job("failed"), status=409),
    ),
    "value_moved_meanwhile": Example(
        "side_effect", call(JOBS, "POST /jobs/1/touch", job("done"), job("archived"), status=401), None,
        call(JOBS, "POST /jobs/1/touch", job("lost"), job("mislaid"), status=401),
    ),
    "gateway_gave_up": Example(
        "side_effect", call(JOBS, "POST /jobs/1/stop", job("running"), job("failed"), status=504), "unclear_reply",
        call(JOBS, "POST /jobs/1/stop", job("running"), job("failed"), status=500),
    ),
    "token_has_just_expired": Example(
        "unguarded", call(ADMINS, "DELETE /orders/1", role=Caller(lapsed_roles=("admin",))), "token_leeway",
        call(ADMINS, "DELETE /orders/1", role=Caller(lapsed_roles=("guest",))),
    ),
    "call_became_legal": Example(
        "unguarded", call(JOBS, "POST /jobs/1/retry", job("running"), job("queued")), "own_move",
        call(JOBS, "POST /jobs/1/retry", job("paused"), job("queued")),
    ),
    "moved_on_from_target": Example(
        "postcondition", call(JOBS, "POST /jobs/1/start", job("queued"), job("done")), None,
        call(JOBS, "POST /jobs/1/start", job("queued"), job("failed")),
    ),
    "ensures_was_overtaken": Example(
        "postcondition", call(JOBS, "POST /jobs/1/start", job("queued"), job("done", worker=None)), "own_move",
        call(JOBS, "POST /jobs/1/start", job("queued"), job("running", worker=None)),
    ),
    "moved_before_the_call": Example(
        "postcondition", call(JOBS, "POST /jobs/1/toggle", job("running"), job("failed")), "own_move",
        call(JOBS, "POST /jobs/1/toggle", job("running"), job("queued")),
    ),
    "operation_was_overtaken": Example(
        "postcondition", call(JOBS, "POST /jobs/1/touch", job("running"), job("done")), "own_move",
        call(JOBS, "POST /jobs/1/touch", job("running"), job("failed")),
    ),
    "instance_is_gone": Example(
        "invariant", call(JOBS, "POST /jobs/1/touch", {}, {}), None, call(JOBS, "POST /jobs/1/touch", job("queued", tries=-1))
    ),
    "unstable_after_call": Example(
        "postcondition", call(JOBS, "POST /jobs/1/start", job("queued"), [job("failed"), job("paused")] * 3), "unstable_state",
        call(JOBS, "POST /jobs/1/start", job("queued"), [job("failed"), job("paused")]),
    ),
    "call_may_be_illegal": Example(
        "postcondition", call(ORDERS, "POST /orders/1/cancel", {"/orders/1": TIMEOUT}, order("open")), "probe_timeout", cancel()
    ),
    "links_fit_earlier_state": Example(
        "postcondition", call(JOBS, "GET /jobs/1", job("done"), reply=link_to("stop toggle")), "own_move",
        call(JOBS, "GET /jobs/1", job("done"), reply=link_to("start")),
    ),
    "call_may_be_unseen": Example("deadline", lamp_found_dark(), "unseen_call", lamp_found_dark(sees_every_write=True)),
    "too_many_to_follow": Example(
        "precondition", call(many_regions(10), "DELETE /boxes/1", box(10)), "own_move", call(many_regions(3), "DELETE /boxes/1", box(3))
    ),
    "unstable_before_call": Example(
        "precondition", call(JOBS, "POST /jobs/1/start", [job("failed"), job("paused")] * 2, status=409), "unstable_state",
        call(JOBS, "POST /jobs/1/start", [job("failed"), job("paused")], status=409),
    ),
    "reply_is_streaming": Example("postcondition", cancel(is_complete=False), "unclear_reply", cancel()),
    "another_write_conflicts": Example("postcondition", cancel(conflict=True), "concurrent_write", cancel()),
    "earlier_write_may_lag": Example(
        "unguarded", cancel("paid", "canceled", follows_lagging_write=True), "concurrent_write", cancel("paid", "canceled")
    ),
    "first_call_may_be_unseen": Example("unguarded", keyed_cancel("canceled", "canceled"), "possible_repeat", keyed_cancel("paid", "canceled")),
    "state_is_not_covered": Example(
        "side_effect", call(DRAFT, "POST /orders/1/pay", order("held"), order("open"), status=500), "not_covered",
        call(DRAFT, "POST /orders/1/pay", order("paid"), order("open"), status=500),
    ),
    "transition_is_tentative": Example(
        "postcondition", call(DRAFT, "POST /orders/1/pay", order("open"), order("held")), "not_covered",
        call(DRAFT, "POST /orders/1/pay", order("open"), order("open")),
    ),
    "route_is_ambiguous": Example(
        "precondition", cancel("paid", "paid", status=409, call_fields={"ambiguous_route": True}), "ambiguous_request",
        cancel("paid", "paid", status=409),
    ),
    "service_may_misread": Example("postcondition", cancel(call_fields={"sent_as": "PUT"}), "ambiguous_request", cancel()),
    "secrets_are_masked": Example(
        "precondition", call(PASSWORDS, "POST /users", body={"name": "Mary", "password": MASK}, status=400, secrets_are_masked=True), "not_recorded",
        call(PASSWORDS, "POST /users", body={"name": "", "password": MASK * 9}, status=400, secrets_are_masked=True),
    ),
}  # fmt: skip
each_row = pytest.mark.parametrize(("name", "example"), EXAMPLES.items(), ids=EXAMPLES)


def count_of(kind, result):
    """The client's own schema violation does not count: the question is whether the provider gets one too."""
    return sum(v.kind == kind and (kind != "schema" or v.blame == "provider") for v in result.report.violations)


def test_every_row_has_its_example():
    assert [row.holds.__name__ for row in table.EXCUSES] == list(EXAMPLES)


@each_row
def test_a_row_excuses_its_example(load, name, example):
    result = example.excused(load)
    assert count_of(example.kind, result) == 0
    assert result.reasons == ({example.reason} if example.reason else set())


@each_row
def test_without_the_row_its_example_is_a_violation(load, monkeypatch, name, example):
    monkeypatch.setattr(table, "EXCUSES", [row for row in table.EXCUSES if row.holds.__name__ != name])
    assert count_of(example.kind, example.excused(load)) == 1


@each_row
def test_the_faulty_twin_is_a_violation(load, name, example):
    assert count_of(example.kind, example.twin(load)) == 1


def test_a_row_that_cannot_be_decided_makes_the_check_inconclusive_for_that_reason(load):
    result = cancel(conflict=STORE_DOWN)(load)
    assert (result.kinds, result.reasons) == ([], {"store_unavailable"})


def test_the_last_column_leaves_other_failures_standing(load):
    result = cancel("paid", "paid", call_fields={"sent_as": "PUT"})(load)
    assert (result.kinds, result.reasons) == (["precondition"], {"ambiguous_request"})


def test_nothing_excuses_a_call_that_the_monitor_rejected(load):
    result = cancel("paid", mode="block", conflict=True)(load)
    assert (result.rejection.status, result.kinds) == (409, ["precondition"])
