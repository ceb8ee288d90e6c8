import codecs
from importlib.resources import files

import pytest

from monitor.formats import load_contract, load_contracts
from monitor.formats.native.writer import write_native
from monitor.model.checks import Mode
from monitor.model.diagnostics import ContractError
from monitor.model.outline import outline
from tests.support import CONTRACTS, HOTEL, SHARED

TEXT = HOTEL.read_text()


def faults(load, text):
    with pytest.raises(ContractError) as raised:
        load(text)
    return raised.value.diagnostics


@pytest.mark.skipif(not (SHARED / "hotel.yaml").exists(), reason="the reference contract is not beside the checkout")
def test_the_reference_contract_loads_unchanged():
    assert outline(load_contract(SHARED / "hotel.yaml")) == outline(load_contract(HOTEL))


def test_the_demo_runs_the_hotel_that_ships():
    assert (files("monitor.demo") / "hotel.yaml").read_text() == TEXT


HABITS = """
    name: habits
    paths: exact
    scope: [{header: X-Tenant}, {cookie: sid}]
    idempotency_key: request.headers["Idempotency-Key"]
    refusal: {headers: {X-Why: "${kind}"}, body: {code: "${status}", retry: false, after: 1.5}}
    resources: {job: "/jobs?id={id}", owner: "/users/{job.owner}", team: "/teams/{team_id}"}
    operations:
      - name: assign
        request: POST /jobs?action=assign&id={id}
        when: request.body.dry_run != true
        bind: {team_id: job.team}
        idempotency_key: request.body.key
        touches: [owner, team]
        ensures: request.body.tasks.all(n, GET(/tasks/{n.id}).body.owner == owner.name) and team.busy
"""


def test_the_keys_for_real_apis_are_explained_and_survive_being_written_as_yaml(load):
    explained = outline(load(HABITS))
    assert outline(load(write_native(load(HABITS)).text)) == explained
    assert (explained.paths, explained.scope) == ("exact", ["header X-Tenant", "cookie sid"])
    assert explained.refusal["headers"] == {"X-Why": "${kind}"}
    (assign,) = explained.operations
    assert (assign.path, assign.when) == ("/jobs?action=assign&id={id}", "request.body.dry_run != true")
    assert (assign.idempotency_key, assign.touches) == ("request.body.key", ["owner", "team"])


@pytest.mark.parametrize("path", sorted(CONTRACTS.glob("*.*")), ids=lambda path: path.name)
def test_a_shipped_contract_loads_cleanly_and_survives_being_written_as_yaml(path, load):
    contract = load_contract(path)
    assert not contract.warnings
    assert outline(load(write_native(contract).text)) == outline(contract)


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("PUT /", "put  /").encode(),
        f"---\n{TEXT}...\n".encode(),
    ],
    ids=["bom", "utf-16", "utf-16 without a mark", "utf-32", "crlf", "cr", "lower case", "document marks"],
)
def test_the_way_a_file_was_saved_makes_no_difference(load, data):
    assert outline(load(data)) == outline(load(TEXT))


def test_scalars_follow_yaml_1_2(load):
    contract = load("""
        mode: off
        requirements: {1.10: ten, 1.1: one, 010: octal, no: word}
        resources: {lamp: /lamp}
        machines:
          lamp:
            states: {on: lamp.lit, off: not lamp.lit}
            transitions: {trigger: POST /lamp, from: off, to: on, requirement: [1.10, 010, no], example: {body: [on, 1e3, ~]}}
    """)
    (transition,) = contract.machines[0].transitions
    assert contract.mode is Mode.OFF
    assert transition.requirements == ("1.10", "010", "no")
    assert transition.example == {"body": ["on", 1000, None]}


def test_anchors_and_merges_work(load):
    contract = load("operations:\n- &a {request: GET /a, latency: 1s}\n- {<<: *a, request: GET /b}")
    assert [(str(op.route), op.latency) for op in contract.operations] == [("GET /a", 1), ("GET /b", 1)]


def test_states_of_one_name_are_told_apart_by_their_parents(load):
    text = """
        resources: {r: /r}
        machines:
          m:
            states:
              up:
                regions:
                  fan: {idle: r.fan == 0, busy: r.fan > 0}
                  pump: {idle: r.pump == 0}
            transitions: {trigger: POST /r, from: FROM, to: busy, guard: in_state(pump.idle)}
    """
    assert [s.name for s in load(text.replace("FROM", "fan.idle")).machines[0].states] == [
        "up",
        "up.fan.idle",
        "busy",
        "up.pump.idle",
    ]
    assert "m.up.fan.idle" in faults(load, text.replace("FROM", "idle"))[0].hint


def test_every_fault_is_reported_at_once_with_its_place_a_caret_and_a_suggestion(write):
    text = TEXT.replace("guard: request.body.amount == booking.price", "guard: request.body.amount == bookng.price")
    path = write(text.replace("to: confirmed", "to: confirmd").replace("after: 24h\n", "afer: 24h\n"), "hotel.yaml")
    with pytest.raises(ContractError) as raised:
        load_contract(path)
    first, *others, total = str(raised.value).split("\n\n")
    assert first.splitlines() == [
        f"{path}:60:39: error: unknown name `bookng` [expression]",
        "   60 |         guard: request.body.amount == bookng.price",
        "      |                                       ^",
        "  hint: did you mean `booking`?",
    ]
    assert [other.splitlines()[-1] for other in others] == [
        "  hint: did you mean `confirmed`?",
        "  hint: did you mean `after`?",
    ]
    assert total == "3 errors"


@pytest.mark.parametrize(
    ("old", "new", "code", "at"),
    [
        ("name: hotel", "name: hotel\nname: inn", "repeated-key", "name: inn"),
        ("name: hotel", "nme: hotel", "unknown-key", "nme"),
        ("name: hotel", "mode: blok", "bad-value", "blok"),
        ("name: hotel", "name: [a]", "wrong-type", "[a]"),
        ("name: hotel", "name:", "no-value", "name"),
        ("format: 1", "format: 2", "format", "2"),
        ("after: 180d", "after: 180", "duration", "180"),
        ("status: 201", "status: created", "bad-value", "created"),
        ("requirement: 4.1", "requirement: 4.2", "unknown-requirement", "4.2"),
        ("trigger: POST /bookings", "trigger: PSOT /bookings", "method", "PSOT"),
        ("trigger: POST /bookings", "trigger: /bookings", "route", "/bookings"),
        ("trigger: POST /bookings", "trigger: POST /bookings?x=1{y}", "route", "?x"),
        ("room: /bookings/{id}/room", "room: /bookings/{id/room", "path", "{id/room"),
        ("key: id", "key: ident", "bad-key", "ident"),
        ("DELETE /bookings/{id}", "DELETE /bookings/{bid}", "unbound-variable", "name: purge"),
        ("from: [unpaid, confirmed]", "from: {all: [unpaid, confirmed]}", "not-orthogonal", "confirmed]"),
        ("guard: request.body.amount", "guard: response.body.amount", "expression", "response"),
        ("guard: request.body.amount", "guard: old(booking.price)", "expression", "old"),
        ("guard: request.body.amount == booking.price", "guard: booking", "expression", "booking"),
        ("guard: request.body.amount == booking.price", "guard: !exists(cancel) or true", "yaml-tag", "!exists"),
        ("guard: request.body.amount == booking.price", "guard: >-\n          true and\n          nope", "expression", "nope"),
        ("guard: request.body.amount == booking.price", 'guard: "\\"é\\" == nope"', "expression", "nope"),
        ("invariant: not exists(payment)", "invariant: request.body.x", "expression", "request"),
        ("invariant: not exists(payment)", "invariant: not in_state(unpaid)", "expression", "unpaid)"),
        ("        invariant: not exists(booking)\n", "", "no-invariant", "deleted"),
        ("deadline: 2h", "actor: guest", "misplaced-key", "actor"),
        ("bind: {id: response.body.id}", "bind: {id: booking.id}", "bind", "name: book"),
        ("bind: {id: response.body.id}", "bind: {id: response.body.id", "yaml", "{id"),
        ("    key: id", "\tkey: id", "yaml", " key"),
        ("name: hotel", "probes: {headers: {If-Match: x}}", "header", "If-Match"),
        ("header: X-Role", "header: X Role", "header", "X Role"),
    ],
)  # fmt: skip
def test_a_fault_is_named_and_pointed_at(load, old, new, code, at):
    assert old in TEXT
    fault = next(fault for fault in faults(load, TEXT.replace(old, new)) if fault.code == code)
    assert fault.place.text[fault.place.column - 1 :].replace("\t", " ").startswith(at)
    assert fault.hint


def test_a_role_without_actors_is_an_error(load):
    assert [fault.code for fault in faults(load, "operations: {request: GET /a, actor: admin}")] == ["no-actors"]


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 30))


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (b"", "empty"),
        (b"just words", "not-a-contract"),
        (b"name: caf\xe9", "encoding"),
        (b"name: a\x00b", "yaml"),
        (b"name: a\n---\nname: b", "yaml"),
        (b"name: &a [*a]", "yaml"),
        (b"name: !!python/object/apply:os.getcwd []", "yaml-tag"),
        (b"name: " + b"[" * 100_000, "too-deep"),
        (ALIASES.encode(), "alias-bomb"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_contract_is_refused(load, data, code):
    assert faults(load, data)[0].code == code


def test_the_faults_of_all_files_are_reported_together(write, tmp_path):
    with pytest.raises(ContractError) as raised:
        load_contracts([HOTEL, tmp_path / "missing.yaml", tmp_path, write("nme: x"), HOTEL])
    codes = [fault.code for fault in raised.value.diagnostics]
    assert codes == ["unreadable-file", "unreadable-file", "unknown-key", "duplicate-name"]


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        ("calls: {to: bank}", "needs `request`"),
        ("calls: {to: b, request: GET /, repeat: 3..1}", "`repeat` cannot be `3..1`"),
        ("calls: {to: b, request: GET /, where: cal.body}", "unknown name `cal`"),
        ("ensures: {check: 'true', otherwise: 403}", "belongs in the `requires`"),
        ("ensures: {check: 'true', sample: 2}", "at most 1"),
        ("requires: env(request.query.name) == 1", "takes a name in quotes"),
    ],
)
def test_a_fault_in_calls_or_a_clause_is_named(load, rule, said):
    with pytest.raises(ContractError, match=said):
        load(f"operations: {{request: GET /a, {rule}}}")
