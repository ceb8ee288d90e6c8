import pytest

from tests.support import HOTEL
from tests.support.transcript import booking, judge

PAY, CANCEL, SETTLE = (f"/bookings/1/{path}" for path in ("payment", "cancel", "payment/confirmation"))
STYLES = {
    "array": lambda paths: {
        "reply": {"links": [{"rel": "next", "href": f"http://hotel.example{path}"} for path in paths]}
    },
    "HAL": lambda paths: {
        "reply": {"_links": {"self": {"href": "/bookings/1"}} | {path: {"href": path} for path in paths}}
    },
    "header": lambda paths: {
        "reply": {},
        "reply_headers": {"Link": ", ".join(f'<{path}>; rel="a, b"' for path in paths)},
    },
}


@pytest.fixture
def linked(load):
    return load(HOTEL.read_text().replace("    key: id\n", "    key: id\n    links: true\n"))


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize(
    ("state", "role", "paths", "wrong"),
    [
        ("unpaid", "guest", [PAY, CANCEL, "/bookings/1/room"], None),
        ("unpaid", "guest", [PAY], {"missing": [f"PUT {CANCEL}"]}),
        ("confirmed", "guest", [PAY, CANCEL], {"not legal": [f"PUT {PAY}"]}),
        ("paying", "guest", [], None),
        ("paying", "guest", [SETTLE], {"not legal": [f"PUT {SETTLE}"]}),
        ("paying", "payments", [SETTLE], None),
        ("canceled", "guest", [], None),
        ("canceled", "guest", [CANCEL], None),
    ],
)
def test_links_are_the_calls_that_are_legal_next(linked, style, state, role, paths, wrong):
    result = judge(linked, "GET /bookings/1", booking(state), role=role, **STYLES[style](paths))
    assert [violation.values for violation in result.report.violations] == [wrong] * bool(wrong)
    assert wrong or result.passed


def test_a_write_is_judged_by_the_state_that_it_leads_to(linked):
    def paid(reply):
        return judge(
            linked, f"PUT {PAY}", booking("unpaid"), booking("paying"), body={"amount": 120}, role="guest", reply=reply
        )

    assert paid({"links": []}).passed and paid({"amount": 120}).passed
    assert paid({"links": [{"rel": "cancel", "href": "cancel"}]}).kinds == ["postcondition"]


def test_links_from_before_a_move_of_the_services_own_are_inconclusive(linked):
    result = judge(linked, "GET /bookings/1", booking("canceled"), role="guest", **STYLES["array"]([PAY, CANCEL]))
    assert result.kinds == [] and result.reasons == {"own_move"}


@pytest.mark.parametrize(
    ("reply", "kinds"),
    [
        ({"reply_headers": {"Link": "</app.css>; rel=preload"}}, []),
        ({"reply": {"_links": {"self": {"href": "/bookings/1"}, "help": {"href": "/help"}}}}, []),
        ({"reply_headers": {"Link": f"</app.css>; rel=preload, <{PAY}>; rel=pay"}}, ["postcondition"]),
    ],
)
def test_the_reply_to_a_write_owes_all_links_only_if_it_links_to_some_call(linked, reply, kinds):
    created = {"reply": {}} | reply
    created["reply"]["id"] = 1
    sent = {"body": {"guest": "Mary"}, "role": "guest", "status": 201}
    assert judge(linked, "POST /bookings", {}, booking("unpaid"), **sent, **created).kinds == kinds
