"""A service that keeps contracts/holiday.yaml."""

import time

from aiohttp import web

TIMERS = {"unpaid": (86400, "canceled"), "paying": (600, "unpaid"), "unconfirmed": (43200, "canceled")}


def need(condition, refusal=web.HTTPConflict):
    if not condition:
        raise refusal


class Holidays:
    def __init__(self, now=time.time):
        self.now, self.count = now, 0
        self.bookings, self.payments, self.entered = {}, {}, {}

    def app(self):
        app, one = web.Application(), "/holidays/{id}"
        app.add_routes([
            web.post("/holidays", self.book), web.get(one, self.show), web.delete(one, self.delete),
            web.get(f"{one}/payment", self.show_payment), web.put(f"{one}/payment", self.pay),
            web.put(f"{one}/payment/outcome", self.settle), web.put(f"{one}/confirmation", self.confirm),
            web.delete(f"{one}/confirmation", self.turn_down), web.put(f"{one}/cancel", self.cancel),
            web.put(f"{one}/refund", self.refund), web.put(f"{one}/checkin", self.check_in),
        ])  # fmt: skip
        return app

    def move(self, key, status):
        self.bookings[key]["status"] = status
        self.entered[key] = self.now()
        if status == "unpaid":
            self.payments.pop(key, None)
        return web.json_response(self.bookings[key])

    def find(self, request, role=None, statuses=None):
        key = request.match_info["id"]
        need(role is None or request.headers.get("X-Role") == role, web.HTTPForbidden)
        need(key in self.bookings, web.HTTPNotFound)
        timer = TIMERS.get(self.bookings[key]["status"])
        if timer and self.now() - self.entered[key] >= timer[0]:
            self.move(key, timer[1])
        need(statuses is None or self.bookings[key]["status"] in statuses)
        return key

    async def book(self, request):
        body = await request.json()
        need(isinstance(body.get("days_ahead"), int) and body["days_ahead"] >= 0, web.HTTPUnprocessableEntity)
        self.count += 1
        key = str(self.count)
        self.bookings[key] = {"id": key, "guest": body["guest"], "days_ahead": body["days_ahead"], "price": 480}
        self.move(key, "unpaid")
        return web.json_response(self.bookings[key], status=201)

    async def show(self, request):
        return web.json_response(self.bookings[self.find(request)])

    async def show_payment(self, request):
        key = self.find(request)
        need(key in self.payments, web.HTTPNotFound)
        return web.json_response(self.payments[key])

    async def pay(self, request):
        amount = (await request.json()).get("amount")
        key = self.find(request, "guest", ["unpaid"])
        need(amount == self.bookings[key]["price"], web.HTTPUnprocessableEntity)
        self.payments[key] = {"amount": amount, "state": "pending"}
        return self.move(key, "paying")

    async def settle(self, request):
        accepted = (await request.json()).get("accepted")
        key = self.find(request, "payments", ["paying"])
        need(isinstance(accepted, bool), web.HTTPUnprocessableEntity)
        if not accepted:
            return self.move(key, "unpaid")
        self.payments[key]["state"] = "held"
        return self.move(key, "asking")

    async def confirm(self, request):
        return self.move(self.find(request, "hotel", ["asking", "unconfirmed"]), "confirmed")

    async def turn_down(self, request):
        return self.move(self.find(request, "hotel", ["asking"]), "unconfirmed")

    async def cancel(self, request):
        key = self.find(request, "guest", ["unpaid", "unconfirmed", "confirmed"])
        need(self.bookings[key]["status"] != "confirmed" or self.bookings[key]["days_ahead"] >= 7)
        return self.move(key, "canceled")

    async def refund(self, request):
        key = self.find(request, "payments", ["canceled"])
        need(key in self.payments and self.payments[key]["state"] == "held")
        self.payments[key]["state"] = "refunded"
        self.payments[key]["refund"] = self.payments[key]["amount"]
        return web.json_response(self.payments[key])

    async def check_in(self, request):
        key = self.find(request, "hotel", ["confirmed"])
        self.payments[key]["state"] = "released"
        return self.move(key, "checked_in")

    async def delete(self, request):
        key = self.find(request, None, ["canceled", "checked_in"])
        need(key not in self.payments or self.payments[key]["state"] != "held")
        del self.bookings[key]
        return web.Response(status=204)
