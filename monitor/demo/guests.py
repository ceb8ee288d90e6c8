"""Guests of the hotel, some of whom break the rules."""

import aiohttp

from monitor.demo.hotel import PRICE

_NAMES = ("Mary", "Ann", "Tom")
_STORIES = (
    "look pay look_at_payment settle",
    "pay cancel settle look_at_confirmation",
    "pay settle cancel look_at_cancellation",
    "cancel pay list",
    "underpay pay pay settle",
)
_CALLS = {
    "pay": ("PUT", "/{}/payment", {"amount": PRICE}, "guest"),
    "underpay": ("PUT", "/{}/payment", {"amount": 1}, "guest"),
    "settle": ("PUT", "/{}/payment/confirmation", None, "payments"),
    "cancel": ("PUT", "/{}/cancel", None, "guest"),
    "list": ("GET", "?limit=5", None, "guest"),
    "look": ("GET", "/{}", None, "guest"),
    "look_at_payment": ("GET", "/{}/payment", None, "guest"),
    "look_at_confirmation": ("GET", "/{}/payment/confirmation", None, "guest"),
    "look_at_cancellation": ("GET", "/{}/cancel", None, "guest"),
}


async def send_guest(session: aiohttp.ClientSession, url: str, number: int) -> None:
    """The number picks the story."""
    async with session.post(f"{url}/bookings", json={"guest": _NAMES[number % len(_NAMES)]}) as reply:
        booking = (await reply.json())["id"]
    for method, path, body, role in map(_CALLS.__getitem__, _STORIES[number % len(_STORIES)].split()):
        target = f"{url}/bookings{path.format(booking)}"
        async with session.request(method, target, json=body, headers={"X-Role": role}) as reply:
            await reply.read()
