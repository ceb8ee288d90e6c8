"""Clients that live through random life cycles, read now and then, and make some illegal calls."""

import random
from datetime import timedelta

ILLEGAL, WRONG_ROLE, READS = 0.35, 0.08, 0.3
MAX_CALLS = 14


class Client:
    """`send` is `Remote.call`. The values differ with the seed."""

    def __init__(self, send, seed):
        self.send, self.rng = send, random.Random(seed)

    async def life_cycles(self, count):
        for _ in range(count):
            await self.life_cycle()

    def name(self):
        return "".join(self.rng.choices("abcdefghijklmnopqrstuvwxyz", k=7)).title()


class BookingClient(Client):
    """It follows the state by the calls that succeed. `calls` gives each one's line, role and way through the states."""

    async def live(self, path, state, booking):
        rng = self.rng
        for _ in range(MAX_CALLS):
            if rng.random() < READS:
                await self.send(f"GET {path}{rng.choice(self.reads)}")
            legal = [name for name, (_, _, ways) in self.calls.items() if state in ways]
            if not legal and rng.random() < 0.5:
                return
            name = rng.choice(list(self.calls) if rng.random() < ILLEGAL or not legal else legal)
            line, role, ways = self.calls[name]
            role = rng.choice(self.roles) if rng.random() < WRONG_ROLE else role
            method, _, rest = line.partition(" ")
            answer = await self.send(f"{method} {path}{rest}", self.body(name, booking), role)
            state = ways.get(state, state) if answer.status < 300 else state

    def amount(self, booking):
        return {"amount": booking["price"] + self.rng.choice([0] * 8 + [-1, 1, -self.rng.randint(2, 99)])}


class HolidayClient(BookingClient):
    reads, roles = ("", "/payment"), ("guest", "payments", "hotel")
    calls = {  # noqa: RUF012
        "pay": ("PUT /payment", "guest", {"unpaid": "paying"}),
        "pay_": ("PUT /payment", "guest", {"unpaid": "paying"}),
        "settle": ("PUT /payment/outcome", "payments", {"paying": "asking"}),
        "settle_": ("PUT /payment/outcome", "payments", {"paying": "asking"}),
        "decline": ("PUT /payment/outcome", "payments", {"paying": "unpaid"}),
        "confirm": ("PUT /confirmation", "hotel", {"asking": "confirmed", "unconfirmed": "confirmed"}),
        "turn_down": ("DELETE /confirmation", "hotel", {"asking": "unconfirmed"}),
        "cancel": ("PUT /cancel", "guest", {"unpaid": "canceled", "unconfirmed": "refunding", "confirmed": "refunding"}),
        "refund": ("PUT /refund", "payments", {"refunding": "canceled"}),
        "check_in": ("PUT /checkin", "hotel", {"confirmed": "checked_in"}),
        "delete": ("DELETE ", "guest", {"canceled": "deleted", "checked_in": "deleted"}),
    }  # fmt: skip

    async def life_cycle(self):
        body = {"guest": self.name(), "days_ahead": self.rng.randint(-2, 20)}
        if (answer := await self.send("POST /holidays", body)).status < 300:
            await self.live(f"/holidays/{answer.json['id']}", "unpaid", answer.json)

    def body(self, name, booking):
        if name.startswith("pay"):
            return self.amount(booking)
        if name.startswith(("settle", "decline")):
            return {} if self.rng.random() < 0.04 else {"accepted": name != "decline"}
        return None


class HotelClient(BookingClient):
    """Cancellations are dated back by up to a year, so that some bookings can be purged."""

    reads = "", "/room", "/payment", "/payment/processing", "/payment/confirmation", "/cancel"
    roles, service = ("guest", "payments"), None
    calls = {  # noqa: RUF012
        "pay": ("PUT /payment", "guest", {"unpaid": "paying"}),
        "pay_": ("PUT /payment", "guest", {"unpaid": "paying"}),
        "settle": ("PUT /payment/confirmation", "payments", {"paying": "confirmed"}),
        "cancel": ("PUT /cancel", "guest", {"unpaid": "canceled", "confirmed": "canceled", "canceled": "canceled"}),
        "purge": ("DELETE ", "guest", {"canceled": "deleted"}),
    }

    async def life_cycle(self):
        self.service.backdate = timedelta()
        answer = await self.send("POST /bookings", {"guest": self.name()})
        self.service.backdate = timedelta(days=self.rng.randint(0, 360))
        if self.rng.random() < 0.1:
            await self.send(f"GET /bookings?limit={self.rng.randint(1, 5)}")
        await self.live(f"/bookings/{answer.json['id']}", "unpaid", answer.json)

    def body(self, name, booking):
        return self.amount(booking) if name.startswith("pay") else None


class BankClient(Client):
    async def life_cycle(self):
        rng, balance = self.rng, 0
        path = f"/accounts/{(await self.send('POST /accounts')).json['id']}"
        for number in range(calls := rng.randint(2, MAX_CALLS)):
            if number == calls - 1 - rng.randint(0, 2):
                await self.send(f"DELETE {path}")
                continue
            edge = rng.choice([0, -1, 1, -rng.randint(2, 50), balance, balance + 1])
            amount = edge if rng.random() < ILLEGAL else rng.randint(1, 500)
            answer = await self.send(f"POST {path}/{rng.choice(['deposits', 'withdrawals'])}", {"amount": amount})
            balance = answer.json.get("balance", balance) if answer.status < 300 else balance
        if rng.random() < 0.5:
            await self.send(f"DELETE {path}")
