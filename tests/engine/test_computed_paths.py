"""Paths that take a loop variable or a field, and `bind` that reads a resource."""

import pytest

from monitor.model.diagnostics import ContractError
from tests.support.transcript import TIMEOUT, judge


@pytest.fixture
def ensuring(load):
    def contract(clause, bind="{}"):
        return load(f"""
            resources:
              order: /orders/{{id}}
              customer: /customers/{{order.customer}}
              charge: /charges/{{charge_id}}
            operations:
              - name: op
                request: POST /orders/{{id}}
                bind: {bind}
                ensures: {clause}
        """)

    return contract


ORDER = {"/orders/1": {"customer": "c 1", "lines": [{"sku": "a", "n": 2}, {"sku": "b", "n": 1}]}}


def test_each_row_of_the_reply_is_probed(ensuring):
    contract = ensuring("response.body.rows.all(row, exists(GET(/rows/{row.id})))")
    reply = {"rows": [{"id": 7}, {"id": 8}]}
    stored = judge(contract, "POST /orders/1", {"/rows/7": {}, "/rows/8": {}}, reply=reply)
    assert (stored.passed, stored.stage.rounds) == (True, [["/rows/7", "/rows/8"]])
    lost = judge(contract, "POST /orders/1", {"/rows/7": {}}, reply=reply)
    assert lost.violation.values == {"exists(GET(/rows/{row.id}))": False, "row.id": 8}
    assert [probe.request for probe in lost.report.evidence().after] == ["GET /rows/7", "GET /rows/8"]


@pytest.mark.parametrize("customer", ["customer", "GET(/customers/{order.customer}).body"])
def test_a_field_in_a_path_takes_a_second_round(ensuring, customer):
    contract = ensuring(f"{customer}.active")
    result = judge(contract, "POST /orders/1", ORDER | {"/customers/c%201": {"active": True}})
    assert (result.passed, result.stage.rounds) == (True, [["/orders/1"], ["/orders/1"], ["/customers/c%201"]])
    assert judge(contract, "POST /orders/1", ORDER).found == [("postcondition", "op")]
    assert judge(contract, "POST /orders/1", {"/orders/1": TIMEOUT}).reasons == {"probe_timeout"}


def test_old_reads_each_item_before_the_call(ensuring):
    contract = ensuring("order.lines.all(x, GET(/stock/{x.sku}).body.n == old(GET(/stock/{x.sku}).body.n) - x.n)")

    def stock(a, b):
        return ORDER | {"/stock/a": {"n": a}, "/stock/b": {"n": b}}

    assert judge(contract, "POST /orders/1", stock(5, 5), stock(3, 4)).passed
    values = judge(contract, "POST /orders/1", stock(5, 5), stock(3, 5)).violation.values
    assert values == {"GET(/stock/{x.sku}).body.n": 5, "old(GET(/stock/{x.sku}).body.n)": 5, "x.sku": "b", "x.n": 1}


def test_loops_nest_and_a_query_takes_their_variables(ensuring):
    contract = ensuring("request.body.all(row, row.seats.all(n, exists(GET(/rows/{row.name}?seat={n}))))")
    body = [{"name": "a", "seats": [1, 2]}, {"name": "b"}, {"name": "c", "seats": [1]}]
    targets = ["/rows/a?seat=1", "/rows/a?seat=2", "/rows/c?seat=1"]
    result = judge(contract, "POST /orders/1", dict.fromkeys(targets, 200), body=body)
    assert (result.passed, result.stage.rounds) == (True, [targets])


def test_a_null_field_names_nothing(ensuring):
    result = judge(ensuring("not exists(customer)"), "POST /orders/1", {"/orders/1": {}})
    assert (result.passed, result.stage.rounds) == (True, [["/orders/1"]] * 2)


@pytest.mark.parametrize(("item", "reason"), [("../admin", "instance_unknown"), ({"a": 1}, "bad_value")])
def test_an_item_that_cannot_be_an_id_is_not_probed(ensuring, item, reason):
    result = judge(ensuring("request.body.all(n, exists(GET(/seats/{n})))"), "POST /orders/1", body=[item])
    assert (result.reasons, result.stage.rounds) == ({reason}, [])


def test_a_variable_with_a_dot_in_its_name_stays_a_variable(load):
    contract = load("""
        resources: {book: "/books/{book.name}"}
        operations: {request: "PUT /books/{book.name}", ensures: exists(book)}
    """)
    assert judge(contract, "PUT /books/x", {"/books/x": {}}).passed


def test_a_bind_without_a_value_is_tried_again_after_the_reply(ensuring):
    contract = ensuring("charge.paid", bind="{charge_id: order.charge}")
    before, charged = {"/orders/1": {}}, {"/orders/1": {"charge": "c"}}
    assert judge(contract, "POST /orders/1", before, charged | {"/charges/c": {"paid": True}}).passed
    assert judge(contract, "POST /orders/1", before, charged).found == [("postcondition", "op")]


def test_a_bind_that_changes_while_the_call_waits_is_read_again(ensuring):
    contract = ensuring("charge.paid", bind="{charge_id: order.charge}")
    first, second = ({"/orders/1": {"charge": name}, f"/charges/{name}": {"paid": True}} for name in "cd")
    assert judge(contract, "POST /orders/1", [first, second]).passed
    restless = judge(contract, "POST /orders/1", [first, second] * 2)
    assert (restless.found, restless.reasons) == ([], {"unstable_state"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('ensures: "response.body.all(n, old(exists(GET(/a/{n}))))"', "not known before the call"),
        ("ensures: exists(a)", "the path of `a` depends on itself"),
        ('requires: "exists(GET(/a/{response.body.id}))"', "`response` cannot be read before the call"),
    ],
)
def test_a_path_that_cannot_be_filled_is_an_error(load, text, message):
    with pytest.raises(ContractError, match=message):
        load('{resources: {a: "/a/{b.id}", b: "/b/{a.id}"}, operations: {request: POST /x, ' + text + "}}")
