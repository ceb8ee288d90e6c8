"""The demo's parts as processes of their own, for the Compose stack. This is not a public command."""

import asyncio
import contextlib
import random

import aiohttp
import click
from aiohttp import web

from monitor.demo.guests import send_guest
from monitor.demo.hotel import Hotel

STARTUP_SECONDS = 60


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
        await _wait_for(session, url)
        for number in range(guests):
            with contextlib.suppress(aiohttp.ClientError, KeyError, TimeoutError):
                await send_guest(session, url, number)
            await asyncio.sleep(pause * random.uniform(0.5, 1.5))


async def _wait_for(session: aiohttp.ClientSession, url: str) -> None:
    """The monitor and the hotel may have been started just now."""
    for _ in range(10 * STARTUP_SECONDS):
        with contextlib.suppress(aiohttp.ClientError):
            async with session.get(f"{url}/bookings?limit=1") as reply:
                if reply.status < 500:
                    return
        await asyncio.sleep(0.1)


main()
