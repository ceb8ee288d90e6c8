"""The demo's parts as processes of their own, for the Compose stack. This is not a public command."""

import asyncio
import contextlib
import itertools
import random

import aiohttp
import click
from aiohttp import web

from monitor.demo.hotel import PRICE, Hotel

_STORIES = (
    "pay settle",
    "pay settle",
    "pay settle cancel",
    "cancel",
    "list",
    "pay cancel settle",
    "underpay pay settle",
)
_CALLS = {
    "pay": ("PUT", "/{}/payment", {"amount": PRICE}, "guest"),
    "underpay": ("PUT", "/{}/payment", {"amount": 1}, "guest"),
    "settle": ("PUT", "/{}/payment/confirmation", None, "payments"),
    "cancel": ("PUT", "/{}/cancel", None, "guest"),
    "list": ("GET", "?limit=5", None, "guest"),
}


@click.group()
def main() -> None:
    pass


@main.command()
@click.option("--host", default="127.0.0.1")
@click.option("--port", default=8000)
def hotel(host: str, port: int) -> None:
    """Serve the hotel. PUT /faults/NAME switches a fault on."""
    web.run_app(Hotel().app(), host=host, port=port, access_log=None)


@main.command()
@click.argument("url")
@click.option("--guests", default=20_000, help="It stops after this many.")
@click.option("--pause", default=0.5, help="Seconds between guests.")
def traffic(url: str, guests: int, pause: float) -> None:
    """Send guests, some of whom break the rules."""
    asyncio.run(_send_guests(url, guests, pause))


async def _send_guests(url: str, guests: int, pause: float) -> None:
    async with aiohttp.ClientSession() as session:
        for story in itertools.islice(itertools.cycle(_STORIES), guests):
            with contextlib.suppress(aiohttp.ClientError, KeyError, TimeoutError):
                async with session.post(f"{url}/bookings", json={"guest": "Mary"}) as reply:
                    number = (await reply.json())["id"]
                for method, path, body, role in map(_CALLS.__getitem__, story.split()):
                    target = f"{url}/bookings{path.format(number)}"
                    async with session.request(method, target, json=body, headers={"X-Role": role}) as reply:
                        await reply.read()
            await asyncio.sleep(pause * random.uniform(0.5, 1.5))


main()
