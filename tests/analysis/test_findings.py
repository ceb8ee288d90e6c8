"""Each finding comes from one change to a contract that has none."""

import pytest

from tests.openapi.test_messages import API
from tests.support import CONTRACTS, HOTEL, ROOT, SHARED

SOUND = """
requirements: {R1: An order is paid once.}
resources:
  order: /orders/{id}
machines:
  order:
    states:
      open:
        invariant: order.status == "open"
        states:
          unpaid: not has(order.paid)
          paid: has(order.paid)
      closed: {invariant: order.status == "closed", final: true}
    transitions:
      - {name: create, trigger: POST /orders, to: unpaid}
      - {name: pay, trigger: "PUT /orders/{id}/payment", from: unpaid, to: paid, requirement: R1, guard: order.total > 0}
      - {name: note, trigger: "PUT /orders/{id}/note", from: open, to: open, ensures: order.note == request.body}
      - {name: close, from: paid, to: closed, after: 1h, deadline: 2h}
operations:
  - {request: "GET /orders/{id}/bill", requires: order.total > 5, ensures: response.body.total == order.total}
"""
PAY = '      - {name: gift, trigger: "PUT /orders/{id}/payment", from: FROM, to: closed, guard: GUARD}\noperations:'
CHANGES = [
    ("impossible-state", '"closed", final', '"closed" and not exists(order), final', "invariant is never true"),
    ("impossible-state", "paid: has(", 'paid: order.status == "x" and has(', "contradicts that of `open`"),
    ("overlapping-states", "unpaid: not has(order.paid)", "unpaid: order.paid != 7", "when order.status is \"open\" and order.paid is"),
    ("overlapping-states", '== "closed"', '!= "new"', '`open` and `closed` are both active when order.status is "open"'),
    ("uncovered-state", "paid: has(order.paid)", "paid: order.paid == true", "`open` has no active substate when"),
    ("dead-transition", "order.total > 0", "order.paid > 0", "guard and its source never hold together"),
    ("dead-transition", "operations:", PAY.replace("FROM", "open").replace("GUARD", "order.total > 5 and order.paid == null"), "deeper"),
    ("impossible-promise", "order.note == request.body", 'order.status == "noted"', "no service can keep `note`"),
    ("impossible-promise", "ensures: response.body.total == order.total", "ensures: old(order.total) < 2", "every call is a violation"),
    ("impossible-precondition", "order.total > 5", "order.total > 5 and order.total + 1 < 6", "every call is illegal"),
    ("impossible-precondition", "order.total > 5", 'order.total > 5 and order.total == "6"', "every call is illegal"),
    ("impossible-precondition", "order.total > 5", "clock > 2h and clock < 1", "every call is illegal"),
    ("unreachable-state", "      closed:", '      lost: {invariant: order.status == "lost", final: true}\n      closed:', "`lost`"),
    ("dead-end", ", final: true", "", "`closed` has no way out"),
    ("deadline-before-after", "deadline: 2h", "deadline: 30m", "`close`"),
    ("ambiguous-transitions", "operations:", PAY.replace("FROM", "unpaid").replace("GUARD", "order.total < 2"), "order.total is 1"),
    ("invisible-transition", ", ensures: order.note == request.body", "", "`note`"),
    ("invisible-transition", "order.note == request.body", "order.note == old(order.note)", "`note`"),
    ("unused-requirement", "once.}", "once., R2: Never checked.}", "`R2`"),
    ("unused-requirement", "requirement: R1", "requirement: R1, mode: off", "`R1`"),
    ("unused-resource", "machines:", "  spare: /spare\nmachines:", "`spare`"),
    ("impossible-call", "requirement: R1", 'requirement: R1, calls: {to: b, request: PUT /x, where: call.body.n < 0 and call.body.n == order.total}', "never true"),
    ("impossible-call", "requirement: R1", "requirement: R1, calls: [{to: b, request: PUT /x}, {never: {to: b, request: PUT /x}}]", "forbids it"),
    ("impossible-precondition", "requires: order.total > 5", "when: request.query.a > 5 and request.query.a < 2", "applies to no call"),
    ("exclusive-rules", "operations:", 'operations:\n  - {request: "GET /orders/{id}/bill", requires: order.total < 2}', "no call can be legal"),
    ("exclusive-rules", "operations:", 'operations:\n  - {request: "PUT /orders/{id}/payment", requires: not exists(order)}', "`pay` and"),
    ("exclusive-rules", "operations:", 'operations:\n  - {request: "PUT /orders/{id}/payment", ensures: not exists(order)}', "every call is a violation"),
    ("unbound-variable", "operations:", "operations:\n  - {request: POST /refunds, ensures: order.refunded}", "nothing binds `{id}` in POST /refunds"),
    ("wrong-type", "== order.total}", "== order.total or lower(response.status) == 1}", "`lower` takes text, but `response.status` is a number"),
    ("wrong-type", "== order.total}", "== order.total or sum(trim(order.note)) == 1}", "`trim(order.note)` is text"),
    ("wrong-type", "response.body.total == order.total}", "'has(order.a).all(c, c > 1) or order.b'}", "`all` takes a list or a map"),
    ("long-within", "requirement: R1", "requirement: R1, mode: block, within: 6s", "`pay` holds back `pay`"),
    ("undecided", "order.total > 5", 'order.name.matches("^a$") and order.name.matches("^b$")', "is ever legal"),
]  # fmt: skip


def test_the_sound_one_has_no_finding(check):
    assert check(SOUND) == []


@pytest.mark.parametrize(("code", "old", "new", "words"), CHANGES)
def test_a_change_has_its_one_finding(check, code, old, new, words):
    assert old in SOUND
    found = [
        each for each in check(SOUND.replace(old, new)) if (code, each.code) != ("impossible-state", "uncovered-state")
    ]
    assert [each.code for each in found] == [code] and words in found[0].message


@pytest.mark.parametrize(
    ("source", "guard"),
    [("unpaid", "order.total <= 0"), ("open", "true"), ("paid", "true")],
    ids=["guard", "depth", "state"],
)
def test_transitions_that_are_told_apart_are_not_ambiguous(check, source, guard):
    assert check(SOUND.replace("operations:", PAY.replace("FROM", source).replace("GUARD", guard))) == []


@pytest.mark.parametrize(("edge", "overlaps"), [("< 5", False), ("<= 5", True), ("< 5.5", True), ("!= 5", True)])
def test_ranges_that_only_touch_do_not_overlap(check, edge, overlaps):
    states = f"{{low: r.n {edge}, middle: r.n >= 5 and r.n < 9, high: r.n >= 9}}"
    found = check(f"resources: {{r: /r}}\nmachines: {{m: {{states: {states}}}}}")
    assert {each.code for each in found} == ({"overlapping-states"} if overlaps else set())


def errors(found):
    return [each.message for each in found if each.severity == "error"]


def test_both_errors_of_the_thesis(check):
    paying = "exists(payment) and exists(processing) and not exists(confirmation)"
    hotel = HOTEL.read_text().replace("not exists(payment)", "not exists(processing) and not exists(confirmation)")
    (overlap,) = errors(
        check(hotel.replace(paying, "self.payment->size() = 1 and not exists(processing) and not exists(confirmation)"))
    )
    assert overlap.startswith("`unpaid` and `paying` are both active when") and "processing is 404" in overlap
    assert errors(check(hotel.replace(paying, f"{paying} and self.cancel->size() = 1"))) == [
        "`paying` can never be active: its invariant contradicts that of `active`"
    ]


@pytest.mark.parametrize(
    "path", [*sorted(CONTRACTS.glob("*.*")), CONTRACTS / "purchase/seller.yaml"], ids=lambda path: path.name
)
def test_every_shipped_contract_passes(check, path):
    found = check(path)
    assert errors(found) == []
    assert "sha256" in path.read_text() or "undecided" not in [each.code for each in found]


def test_regions_and_joins_are_followed(check):
    student = (ROOT / "tests/engine/student.yaml").read_text()
    assert errors(check(student)) == []
    started = student.replace(
        'registered: student.status == "registered"',
        'registered: {invariant: student.status == "registered", initial: true}',
    )
    stuck = "\n".join(line for line in started.splitlines() if "name: t3," not in line)
    assert errors(check(stuck)) == [f"no sequence of calls leads to `{name}`" for name in ("lab2", "passed")]


def test_a_wadl_precondition_that_is_never_true(check):
    wadl = """<application><resources><resource path="a"><precondition>OK(a) && NOT_FOUND(a)</precondition>
        <method name="PUT"/></resource></resources></application>"""
    assert [each.code for each in check(wadl)] == ["impossible-precondition"]
    assert check(wadl.replace("&&", "||")) == []


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        ("{request: addPet, ensures: response.body.parent.name == request.body.name}", []),
        ("{request: addPet, ensures: response.body.parent.nmae == 1}", ["the OpenAPI file has no field `nmae` here"]),
        ("{request: GET /v1/pets, requires: request.query.limt == 1}", ["the OpenAPI file has no field `limt` here"]),
        ("{request: PUT /v1/pets}", ["the OpenAPI file has no `PUT /v1/pets`"]),
    ],
)
def test_names_are_held_against_the_openapi_file(check, write, rule, said):
    write(API, "api.yaml")
    assert [each.message for each in check(f"openapi: api.yaml\noperations: {rule}")] == said


@pytest.mark.parametrize(
    ("old", "new", "code", "words"),
    [
        (
            '"notMoreThan"',
            '"lessThan"',
            "scenario-gap",
            "no scenario of `deposit` applies when request.body.amount is 0",
        ),
        ('"moreThan"', '"notLessThan"', "scenario-overlap", "both apply when request.body.amount is 0"),
        (
            '<Transition name="deposit/empty" source="Open" target="Open"/>',
            "",
            "scenario-mismatch",
            "has no transition",
        ),
    ],
)
def test_scenarios_must_be_exclusive_complete_and_matched(check, old, new, code, words):
    (finding,) = check((CONTRACTS / "ssl/account.xml").read_text().replace(old, new, 1))
    assert (finding.code, finding.severity) == (code, "error") and words in finding.message


def test_two_public_specifications_have_a_mismatch(check):
    if not (paths := sorted(SHARED.glob("samples/ssl/*.xml"))):
        pytest.skip("needs the public SSL files")
    mismatched = [path.name for path in paths if any(each.code == "scenario-mismatch" for each in check(path))]
    assert mismatched == ["LeaveRequest.xml", "Output.xml"]


def test_out_of_time_is_undecided_and_not_sound(check):
    assert {(each.code, each.hint) for each in check(SOUND, seconds=0)} == {("undecided", "raise --timeout")}


def test_without_the_solver_it_does_the_rest_and_says_so(check, monkeypatch):
    monkeypatch.setattr("monitor.analysis.prover.find_spec", lambda name: None)
    found = check(SOUND.replace(", final: true", "").replace("order.total > 5", "false"))
    assert [each.code for each in found] == ["no-solver", "dead-end"] and "[check]" in found[0].hint
