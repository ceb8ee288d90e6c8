"""The last chapter: a hotel with no contract gets one from its traffic, and that one catches a fault."""

import asyncio
import tempfile
from dataclasses import replace
from pathlib import Path

import aiohttp

from monitor.demo.guests import send_guest
from monitor.demo.hotel import PRICE, Hotel
from monitor.demo.narrator import Narrator
from monitor.engine.reports import Report
from monitor.formats import load_contract
from monitor.learning.live import LiveLearning
from monitor.learning.output import Output
from monitor.learning.survey.description import Description
from monitor.sidecar.monitor import Monitor
from monitor.sidecar.options import Options
from monitor.telemetry import Telemetry

GUESTS, FIRST_GUESTS = 60, 5


async def tell_of_learning(hotel: Hotel, options: Options, session: aiohttp.ClientSession, narrator: Narrator) -> None:
    """`options` are those of a monitor in front of the hotel, on any free ports."""
    narrator.heading(f"7. No contract at all. `learn` watches {GUESTS} guests, and writes one.")
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "learned.yaml")
        async with LiveLearning(options, narrator, Description(), Output(path)) as live:
            for number in range(GUESTS):
                await send_guest(session, f"http://{live.monitor.listen}", number)
                if number == FIRST_GUESTS:  # these guests are faster than real ones
                    await live.settle()
        for line in _first_transition_named("put_payment", path.read_text()):
            narrator.say(line)
        narrator.say("  The service now loses a payment, and `run` has only that file:")
        teller = Narrator(load_contract(path).requirements)
        async with Monitor(replace(options, contracts=(str(path),)), Telemetry(teller)) as monitor:
            await _lose_a_payment(hotel, monitor, session, teller)


def _first_transition_named(name: str, text: str) -> list[str]:
    block = next(block for block in text.split("\n\n") if block.lstrip().startswith(f"- name: {name}"))
    return block.partition("        requirement:")[0].splitlines()


async def _lose_a_payment(hotel: Hotel, monitor: Monitor, session: aiohttp.ClientSession, narrator: Narrator) -> None:
    url, reports = f"http://{monitor.listen}", list[Report]()
    monitor.telemetry.listeners.append(reports.append)
    async with session.post(f"{url}/bookings", json={"guest": "Mary"}) as reply:
        payment = f"/bookings/{(await reply.json())['id']}/payment"
    hotel.faults.add("lose_payment")
    async with session.put(url + payment, json={"amount": PRICE}, headers={"X-Role": "guest"}) as reply:
        narrator.call(f"PUT {payment}", str(reply.status))
    hotel.faults.clear()
    await asyncio.gather(*monitor.services.background)
    narrator.report(reports[-1])
