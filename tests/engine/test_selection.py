"""Which rule applies: a query in the route, `when`, and the spelling of the path."""

import pytest

from monitor.model.diagnostics import ContractError
from tests.support.transcript import judge

FILES = """
    resources:
      file: /files/{id}
    operations:
      - {name: remove, request: "DELETE /files/{id}", ensures: not exists(file)}
      - {name: unlabel, request: "DELETE /files/{id}?labels", ensures: size(file.labels) == 0}
      - {name: drop, request: "DELETE /files/{id}?labels&name={label}", ensures: not (label in file.labels)}
      - {name: lock, request: "POST /files/{id}?action=lock", requires: not file.locked, ensures: file.locked}
      - {name: unlock, request: "POST /files/{id}?action=unlock", requires: file.locked, ensures: not file.locked}
      - {name: touch, request: "POST /files/{id}?action", ensures: exists(file)}
      - {name: rename, request: "POST /files/{id}?to=trash", requires: not file.locked}
"""
JOBS = """
    resources:
      job: /jobs/{id}
    machines:
      job:
        states: {idle: job.state == "idle", busy: job.state == "busy"}
        transitions:
          - {name: start, trigger: "PATCH /jobs/{id}", when: request.body.state == "busy", from: idle, to: busy}
          - {name: stop, trigger: "PATCH /jobs/{id}", when: request.body.state == "idle", from: busy, to: idle}
    operations:
      - {name: rename, request: "PATCH /jobs/{id}", when: has(request.body.name), ensures: job.name == request.body.name}
"""


def file(**fields):
    return {"/files/1": {"labels": [], "locked": False, **fields}}


def job(state, name="a"):
    return {"/jobs/1": {"state": state, "name": name}}


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("DELETE /files/1", "remove"),
        ("DELETE /files/1?force=1", "remove"),
        ("DELETE /files/1?labels", "unlabel"),
        ("DELETE /files/1?x=1&labels=", "unlabel"),
        ("DELETE /files/1?%6Cabels", "unlabel"),
        ("DELETE /files/1?name=a&labels", "drop"),
        ("POST /files/1?action=lock", "lock"),
        ("POST /files/1?action=poke", "touch"),
    ],
)
def test_the_rule_with_more_of_the_query_wins(load, line, name):
    assert judge(load(FILES), line, file()).report.operation == name


def test_a_request_without_the_query_matches_nothing(load):
    assert judge(load(FILES), "POST /files/1") is None


def test_a_query_binds_its_variable(load):
    line = "DELETE /files/1?labels&name=a%20b"
    assert judge(load(FILES), line, after=file(labels=["c"])).passed
    assert judge(load(FILES), line, after=file(labels=["a b"])).found == [("postcondition", "drop")]


@pytest.mark.parametrize("query", ["action=lock&action=unlock", "action=poke&action=lock", "action=lock&to=trash"])
def test_a_query_that_selects_two_calls_blames_nobody_and_evades_no_block(load, query):
    flagged = judge(load(FILES), f"POST /files/1?{query}", file(locked=True))
    assert (flagged.found, flagged.reasons, flagged.stage.rounds) == ([], {"ambiguous_request"}, [])
    assert judge(load(FILES), f"POST /files/1?{query}", file(locked=True), mode="block").rejection.status == 400


def test_when_selects_a_transition(load):
    started = judge(load(JOBS), "PATCH /jobs/1", job("idle"), job("busy"), body={"state": "busy"})
    assert (started.passed, started.fired, started.report.operation) == (True, ["start"], "start")
    dropped = judge(load(JOBS), "PATCH /jobs/1", job("idle"), body={"state": "busy"})
    assert dropped.found == [("postcondition", "start")]
    illegal = judge(load(JOBS), "PATCH /jobs/1", job("busy"), body={"state": "busy"}, status=409)
    assert illegal.found == [("precondition", "start")]


def test_a_call_of_which_no_when_is_true_is_neither_legal_nor_illegal(load):
    assert judge(load(JOBS), "PATCH /jobs/1", body={"priority": 1}, mode="block") is None


def test_every_rule_whose_when_is_true_applies(load):
    body = {"state": "busy", "name": "b"}
    assert judge(load(JOBS), "PATCH /jobs/1", job("idle"), job("busy", "b"), body=body).passed
    half_done = judge(load(JOBS), "PATCH /jobs/1", job("idle"), job("busy", "a"), body=body)
    assert half_done.found == [("postcondition", "rename")]
    refused = judge(load(JOBS), "PATCH /jobs/1", job("busy"), body=body, status=409)
    assert refused.found == [("precondition", "start")]


def test_a_rule_without_when_applies_in_every_case(load):
    contract = load(JOBS + """      - {name: patch, request: "PATCH /jobs/{id}", ensures: has(job.version)}""")
    for body in {"name": "a"}, {"priority": 1}:
        assert judge(contract, "PATCH /jobs/1", job("idle"), body=body).found == [("postcondition", "patch")]


def test_a_body_that_when_cannot_read_blames_nobody_and_evades_no_block(load):
    body = b'{"state": "idle", "state": "busy"}'
    flagged = judge(load(JOBS), "PATCH /jobs/1", job("busy"), body=body)
    assert (flagged.found, flagged.reasons) == ([], {"body_unreadable"})
    assert judge(load(JOBS), "PATCH /jobs/1", job("busy"), body=body, mode="block").rejection.status == 400


BINDS = """
    resources: {job: "/jobs/{id}"}
    operations:
      - {name: copy, request: POST /api, WHEN_COPY bind: {id: response.body.id}, ensures: exists(job)}
      - {name: drop, request: POST /api, WHEN_DROP bind: {id: request.body.id}, ensures: not exists(job)}
"""


def test_binds_that_differ_are_both_shown(load):
    with pytest.raises(ContractError, match=r"`copy` has `response.body.id`, and `drop` has `request.body.id`"):
        load(BINDS.replace("WHEN_COPY", "").replace("WHEN_DROP", ""))


def test_rules_that_when_tells_apart_may_bind_differently(load):
    text = BINDS.replace("WHEN_COPY", 'when: request.body.op == "copy",')
    contract = load(text.replace("WHEN_DROP", 'when: request.body.op == "drop",'))
    world = {"/jobs/2": {}}
    assert judge(contract, "POST /api", world, body={"op": "copy", "id": 1}, reply={"id": 2}).passed
    assert judge(contract, "POST /api", world, body={"op": "drop", "id": 1}, reply={"id": 2}).passed


@pytest.mark.parametrize("when", ["exists(job)", "response.status == 200", "now > time(0)", "old(job.a)"])
def test_when_reads_the_request_alone(load, when):
    with pytest.raises(ContractError, match="`when`"):
        load(f'{{resources: {{job: /job}}, operations: {{request: POST /job, when: "{when}"}}}}')


@pytest.mark.parametrize("query", ["a=x{b}", "{a}", "a&a", "a={b:.+}", "a={id}", "a={b}&c={b}"])
def test_a_query_that_cannot_select_is_an_error(load, query):
    with pytest.raises(ContractError, match="only names, fixed values and whole variables"):
        load(f'operations: {{request: "POST /jobs/{{id}}?{query}"}}')


BLOBS = """
    resources:
      blob: /blobs/{key:.+}
    operations:
      - {name: put, request: "PUT /blobs/{key:.+}", ensures: exists(blob)}
"""


@pytest.mark.parametrize("paths", ["exact", "normalised"])
@pytest.mark.parametrize("key", ["dir/", "a//b", "a//b/", "/a", "a%2Fb/c", "a%20b/"])
def test_a_pattern_variable_is_probed_as_the_call_spelled_it(load, paths, key):
    contract = load(f"{BLOBS}    paths: {paths}")
    assert judge(contract, f"PUT /blobs/{key}", after={f"/blobs/{key}": {}}).passed
    stored_elsewhere = {"/blobs/dir": {}, "/blobs/a/b": {}, "/blobs/a": {}}
    assert judge(contract, f"PUT /blobs/{key}", after=stored_elsewhere).found == [("postcondition", "put")]


def test_with_exact_paths_each_spelling_is_a_path_of_its_own(load):
    contract = load("""
        paths: exact
        operations:
          - {name: file, request: "PUT /files/{id}"}
          - {name: folder, request: "PUT /files/{id}/"}
    """)
    assert judge(contract, "PUT /files/a;v=2", status=500).found == [("refusal", "file")]
    assert judge(contract, "PUT /files/a/").report.operation == "folder"
    assert judge(contract, "PUT /x/../files/a").report.operation == "file"
    assert [judge(contract, f"PUT {path}") for path in ("/files//a", "/files/", "/files/a//")] == [None] * 3
