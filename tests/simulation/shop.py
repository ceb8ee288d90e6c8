"""A service that keeps `shop.yaml`, unless given a fault. Its reads lag behind its writes, but never go back."""

import asyncio
from collections import deque
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Order:
    state: str
    price: int
    unpaid_since: float
    entered: float
    amount: int | None = None
    points: int = 0
    canceled: bool = False

    def show(self, part):
        present = {
            "": True,
            "payment": self.state != "unpaid",
            "receipt": self.state in ("paid", "shipped"),
            "parcel": self.state == "shipped",
            "cancel": self.canceled,
        }[part]
        body = {"price": self.price, "points": self.points, "unpaid_since": self.unpaid_since, "amount": self.amount}
        return (200, body) if present else (404, None)

    @property
    def where(self):
        return "canceled" if self.canceled else self.state


LEGAL_IN = {
    "create": {"gone"},
    "pay": {"unpaid"},
    "settle": {"paying"},
    "cancel": {"unpaid", "paid", "canceled"},
    "purge": {"canceled"},
    "archive": {"shipped"},
    "reward": {"unpaid", "paying", "paid", "shipped"},
}
# From each state: the move, and the least and most seconds that it takes.
OWN_MOVES = {"unpaid": ("lapse", 8, 9.5), "paying": ("drop", 3, 5.5), "paid": ("ship", 0, 3)}


class Shop:
    def __init__(self, rng, now, lag, fault=None):
        self.rng, self.now, self.lag, self.fault = rng, now, lag, fault
        self.orders = {}
        self._versions = {}
        self._timers = {}

    def read(self, number, part):
        versions = self._versions.get(number)
        while versions and len(versions) > 1 and versions[1][0] <= self.now():
            versions.popleft()
        order = versions[0][1] if versions else None
        return order.show(part) if order else (404, None)

    def where(self, number):
        return order.where if (order := self.orders.get(number)) else "gone"

    def _slips(self, fault):
        return self.fault == fault and self.rng.random() < 0.3

    def call(self, name, number, body, role):
        order, now = self.orders.get(number), self.now()
        if name == "pay" and role != "buyer":
            return 403
        legal = self.where(number) in LEGAL_IN.get(name, {self.where(number)})
        if legal and name == "pay":
            legal = body["amount"] == order.price
        if legal and name == "purge":
            legal = now - order.entered >= 2 or self._slips("purge_early")
        if not legal and not (order and self._slips(f"unguarded_{name}")):
            if order and self._slips("refusal_cancels"):
                self.store(number, replace(order, canceled=True, entered=now))
            return 409 if order else 404
        if self._slips(f"refuse_{name}"):
            return 500
        if not self._slips(f"lose_{name}"):
            self.store(number, self._applied(name, order, body, now))
        return 200

    def _applied(self, name, order, body, now):
        match name:
            case "create":
                return Order("unpaid", body["price"], now, now)
            case "pay":
                return replace(order, state="paying", amount=body["amount"] + self._slips("overcharge"), entered=now)
            case "settle":
                return replace(order, state="paid", entered=now)
            case "ship":
                return replace(order, state="shipped", entered=now)
            case "drop":
                return replace(order, state="unpaid", unpaid_since=now, entered=now)
            case "cancel" | "lapse":
                return order if order.canceled else replace(order, canceled=True, entered=now)
            case "reward":
                return replace(order, points=order.points + 1 + self._slips("double_points"))
            case "unchecked":  # a write that the contract does not know, and that changes what it reads
                return order and replace(order, points=order.points + 5)
        return None

    def store(self, number, order):
        before, self.orders[number] = self.orders.get(number), order
        versions = self._versions.setdefault(number, deque([(0, None)]))
        versions.append((max(versions[-1][0], self.now() + self.rng.uniform(0, self.lag)), order))
        if (before and before.entered) == (order and order.entered):
            return
        if timer := self._timers.pop(number, None):
            timer.cancel()
        move, least, most = OWN_MOVES.get(self.where(number), (None, 0, 0))
        if move and not self._slips(f"never_{move}"):
            delay = 1 if self._slips(f"early_{move}") else self.rng.uniform(least, most)
            self._timers[number] = asyncio.get_running_loop().call_later(delay, self._move, move, number)

    def _move(self, move, number):
        self.store(number, self._applied(move, self.orders[number], None, self.now()))
