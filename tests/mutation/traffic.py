"""What clients send while `run` watches. It is the same for each mutant and each contract.

A visit creates an instance, and then makes calls on it. A call is a method and a path below the instance, a role
and a body.
"""

PAY = "PUT /payment", "guest", {"amount": 480}
SETTLE = "PUT /payment/outcome", "payments", {"accepted": True}
DECLINE = "PUT /payment/outcome", "payments", {"accepted": False}
CONFIRM = "PUT /confirmation", "hotel", None
TURN_DOWN = "DELETE /confirmation", "hotel", None
CANCEL = "PUT /cancel", "guest", None
REFUND = "PUT /refund", "payments", None
CHECK_IN = "PUT /checkin", "hotel", None
DELETE = "DELETE ", "guest", None
HOLIDAY_CALLS = PAY, SETTLE, DECLINE, CONFIRM, TURN_DOWN, CANCEL, REFUND, CHECK_IN, DELETE
WAYS_TO_EACH_STATE = (
    (),
    (PAY,),
    (CANCEL,),
    (PAY, SETTLE),
    (CANCEL, DELETE),
    (PAY, SETTLE, CONFIRM),
    (PAY, SETTLE, TURN_DOWN),
    (PAY, SETTLE, CONFIRM, CANCEL),
    (PAY, SETTLE, CONFIRM, CHECK_IN),
    (PAY, SETTLE, CONFIRM, CANCEL, REFUND),
)


def holiday_visits():
    """Each call in each state, first by the wrong role; then the edges of the guards."""

    def booking(days_ahead=30):
        return "/holidays", {"guest": "guest-1", "days_ahead": days_ahead}

    for way in WAYS_TO_EACH_STATE:
        for line, role, body in HOLIDAY_CALLS:
            yield booking(), [*way, (line, "stranger", body), (line, role, body)]
    for days_ahead in -1, 0, 6, 7:
        yield booking(days_ahead), [PAY, SETTLE, CONFIRM, CANCEL]
    yield booking(), [("PUT /payment", "guest", {"amount": 479}), PAY, ("PUT /payment/outcome", "payments", {})]


def bank_visits():
    def call(name, amount):
        return f"POST /{name}", None, {"amount": amount}

    deposits = [call("deposits", amount) for amount in (0, -1, 1, 9)]
    withdrawals = [call("withdrawals", amount) for amount in (0, -1, 11, 1, 9, 1)]
    for calls in [], deposits, deposits + withdrawals:
        yield ("/accounts", None), [*calls, DELETE, DELETE, call("deposits", 1), call("withdrawals", 1)]


VISITS = {"holiday": holiday_visits, "bank": bank_visits}
