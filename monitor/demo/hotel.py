"""The hotel service. With no fault switched on, it keeps `hotel.yaml`."""

import asyncio
import itertools
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from monitor.demo.faults import FAULTS

PRICE = 120
LAPSE_AFTER = timedelta(hours=24)
DROP_AFTER = timedelta(minutes=90)
KEEP_CANCELED = timedelta(days=180)
MAX_BOOKINGS = 100_000


@dataclass
class Booking:
    """One booking, with its payment and its cancellation."""

    id: int
    guest: str
    price: int
    created: datetime
    room: int | None
    amount: float | None = None
    paid: datetime | None = None
    processing: bool = False
    confirmed: bool = False
    canceled: datetime | None = None

    def summary(self) -> dict[str, object]:
        return {"id": self.id, "guest": self.guest, "price": self.price, "created": self.created.isoformat()}

    def parts(self) -> dict[str, object]:
        """What a GET below the booking shows; None where there is nothing."""
        return {
            "room": {"number": self.room} if self.room else None,
            "payment": {"amount": self.amount} if self.paid else None,
            "payment/processing": {"waiting": True} if self.processing else None,
            "payment/confirmation": {"confirmed": True} if self.confirmed else None,
            "cancel": {"date": self.canceled.isoformat()} if self.canceled else None,
        }


class Refused(Exception):
    """Ends a request with an error reply."""

    def __init__(self, status: int, why: str) -> None:
        self.status = status
        self.why = why


class Hotel:
    """Bookings in memory, and the faults that are switched on."""

    def __init__(self) -> None:
        self.bookings: dict[int, Booking] = {}
        self.faults: set[str] = set()
        self.charges = 0
        self.backdate = timedelta()
        """New bookings and cancellations are dated this far back, which stands in for waiting."""
        self._ids = itertools.count(1)

    def app(self) -> web.Application:
        app = web.Application(middlewares=[_answer_refusals])
        app.add_routes(
            [
                web.post("/bookings", self.book),
                web.get("/bookings", self.page),
                web.get("/bookings/{id}", self.show),
                web.get("/bookings/{id}/{part:.+}", self.show),
                web.put("/bookings/{id}/payment", self.pay),
                web.put("/bookings/{id}/payment/confirmation", self.settle),
                web.put("/bookings/{id}/cancel", self.cancel),
                web.delete("/bookings/{id}", self.purge),
                web.get("/faults", self.list_faults),
                web.put("/faults/{name}", self.switch_fault),
                web.delete("/faults/{name}", self.switch_fault),
            ]
        )
        return app

    def _refuse(self, status: int, why: str, unless: str = "") -> None:
        if unless not in self.faults:
            raise Refused(status, why)

    def _find(self, request: web.Request, role: str = "", unless: str = "") -> Booking:
        if role and request.headers.get("X-Role") != role:
            self._refuse(403, f"only for the role {role}", unless)
        text = request.match_info["id"]
        booking = self.bookings.get(int(text)) if _is_number(text, max_digits=19) else None
        if booking is None:
            raise Refused(404, "no such booking")
        self._take_internal_transitions(booking)
        return booking

    def _take_internal_transitions(self, booking: Booking) -> None:
        now = datetime.now(UTC)
        if booking.canceled or booking.confirmed:
            return
        if booking.paid and now - booking.paid >= DROP_AFTER and "never_drop" not in self.faults:
            booking.paid, booking.processing = None, False
        due = now - booking.created >= LAPSE_AFTER and "never_lapse" not in self.faults
        if not booking.paid and (due or "lapse_early" in self.faults):
            booking.canceled = now

    async def book(self, request: web.Request) -> web.Response:
        guest = (await _body(request)).get("guest")
        if not isinstance(guest, str):
            raise Refused(422, "a booking needs a guest")
        if len(self.bookings) >= MAX_BOOKINGS:
            del self.bookings[next(iter(self.bookings))]
        number = next(self._ids)
        self.bookings[number] = booking = Booking(
            number,
            guest.upper() + "?" if "wrong_guest" in self.faults else guest,
            0 if "free_booking" in self.faults else PRICE,
            datetime.now(UTC) - self.backdate,
            None if "no_room" in self.faults else 100 + number % 400,
        )
        status = 200 if "book_answers_200" in self.faults else 201
        return web.json_response(booking.summary(), status=status, headers={"Location": f"/bookings/{number}"})

    async def page(self, request: web.Request) -> web.Response:
        limit = request.query.get("limit", "50")
        if not _is_number(limit, max_digits=4):
            raise Refused(400, "the limit is a number")
        size = 50 if "ignore_limit" in self.faults else int(limit)
        items = [booking.summary() for booking in itertools.islice(self.bookings.values(), size)]
        if "repeat_in_page" in self.faults and items:
            items[-1] = items[0]
        if "slow_page" in self.faults:
            await asyncio.sleep(0.4)
        return web.json_response({"items": items})

    async def show(self, request: web.Request) -> web.Response:
        booking = self._find(request)
        shown = booking.parts().get(request.match_info["part"]) if "part" in request.match_info else booking.summary()
        if shown is None:
            raise Refused(404, "nothing there")
        return web.json_response(shown)

    async def pay(self, request: web.Request) -> web.Response:
        amount = (await _body(request)).get("amount")
        booking = self._find(request, "guest")
        if "payment_crashes" in self.faults:
            raise Refused(500, "the card reader is on fire")
        if booking.canceled:
            self._refuse(409, "the booking is canceled", unless="accept_payment_when_canceled")
        if booking.paid:
            self._refuse(409, "the booking is paid already", unless="accept_second_payment")
        if amount != booking.price:
            if "keep_refused_payment" in self.faults:
                self._charge(booking, amount)
            self._refuse(422, "the amount is not the price", unless="accept_any_amount")
        if "payment_race" in self.faults:
            await asyncio.sleep(0.3)
        if "lose_payment" not in self.faults:
            self._charge(booking, booking.price / 2 if "halve_payment" in self.faults else amount)
        return web.json_response({"amount": amount})

    def _charge(self, booking: Booking, amount: float | None) -> None:
        self.charges += 1
        booking.amount, booking.paid = amount, datetime.now(UTC)
        booking.confirmed = "skip_processing" in self.faults
        booking.processing = not booking.confirmed

    async def settle(self, request: web.Request) -> web.Response:
        booking = self._find(request, "payments", unless="anyone_settles")
        if not booking.processing or booking.canceled:
            self._refuse(409, "no payment is under way", unless="settle_unpaid")
        if "lose_settlement" not in self.faults:
            booking.confirmed = True
            booking.processing = "settle_half_way" in self.faults
        return web.json_response({"confirmed": True})

    async def cancel(self, request: web.Request) -> web.Response:
        booking = self._find(request, "guest")
        if booking.processing and not booking.canceled:
            self._refuse(409, "a payment is under way", unless="cancel_while_paying")
        if booking.confirmed and "refuse_cancel_when_confirmed" in self.faults:
            raise Refused(409, "the booking is confirmed")
        if booking.canceled and "refuse_second_cancel" in self.faults:
            raise Refused(409, "the booking is canceled already")
        if "cancel_deletes" in self.faults:
            del self.bookings[booking.id]
        if "lose_cancel" not in self.faults:
            booking.canceled = booking.canceled or datetime.now(UTC) - self.backdate
        return web.json_response({"canceled": True})

    async def purge(self, request: web.Request) -> web.Response:
        booking = self._find(request)
        if not booking.canceled:
            self._refuse(409, "the booking is not canceled", unless="purge_active")
        elif datetime.now(UTC) - booking.canceled < KEEP_CANCELED:
            self._refuse(409, "a canceled booking is kept for 180 days", unless="purge_early")
        if "lose_purge" not in self.faults:
            del self.bookings[booking.id]
        return web.Response(status=204)

    async def list_faults(self, request: web.Request) -> web.Response:
        lines = (f"{'on ' if name in self.faults else 'off'}  {name:30}{text}\n" for name, text in FAULTS.items())
        return web.Response(text="".join(lines))

    async def switch_fault(self, request: web.Request) -> web.Response:
        name = request.match_info["name"]
        if name not in FAULTS:
            raise Refused(404, "no such fault; GET /faults lists them")
        if request.method == "PUT":
            self.faults.add(name)
        else:
            self.faults.discard(name)
        return web.Response(status=204)


def _is_number(text: str, max_digits: int) -> bool:
    return text.isascii() and text.isdigit() and len(text) <= max_digits


async def _body(request: web.Request) -> dict[str, Any]:
    try:
        body = await request.json()
    except (ValueError, RecursionError):
        body = None
    if not isinstance(body, dict):
        raise Refused(400, "the body must be a JSON object")
    return body


@web.middleware
async def _answer_refusals(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Refused as refusal:
        return web.json_response({"error": refusal.why}, status=refusal.status)
