"""Start the hotel and a monitor in front of it, tell the story, and keep serving."""

import socket
from contextlib import AsyncExitStack
from dataclasses import replace
from importlib.resources import as_file, files

import aiohttp
from aiohttp import web

from monitor.demo.apprentice import tell_of_learning
from monitor.demo.hotel import PRICE, Hotel
from monitor.demo.narrator import Narrator
from monitor.demo.story import Story
from monitor.formats import load_contract
from monitor.model.checks import Mode, Policy
from monitor.sidecar.monitor import Monitor
from monitor.sidecar.options import Address, Options
from monitor.sidecar.process import stop_signal
from monitor.telemetry import Telemetry
from monitor.upstream.address import Upstream

_ANY_PORT = Address("127.0.0.1", 0)


async def run_demo(once: bool, listen: Address | None, admin: Address | None) -> None:
    async with AsyncExitStack() as exits:
        contract = exits.enter_context(as_file(files(__package__) / "hotel.yaml"))
        hotel = Hotel()
        runner = web.AppRunner(hotel.app(), access_log=None, shutdown_timeout=1)
        await runner.setup()
        exits.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, _ANY_PORT.host, _ANY_PORT.port).start()
        options = Options(
            contracts=(str(contract),),
            upstream=Upstream(*runner.addresses[0]),
            listen=listen or (_ANY_PORT if once else _if_free(Options.listen)),
            admin=admin or (_ANY_PORT if once else _if_free(Options.admin)),
            policy=Policy(Mode.BLOCK),
            drain_timeout=2,
        )
        narrator = Narrator(load_contract(contract).requirements)
        telemetry = Telemetry(narrator)
        in_flag_mode = replace(options, listen=_ANY_PORT, admin=_ANY_PORT, policy=Policy(Mode.FLAG))
        flagging = await exits.enter_async_context(Monitor(in_flag_mode, telemetry))
        monitor = await exits.enter_async_context(Monitor(options, telemetry))
        narrator.say(
            f"client -> contract-monitor ({monitor.listen}, block mode) -> hotel ({options.upstream.authority})"
        )
        async with aiohttp.ClientSession() as session:
            await Story(hotel, monitor, flagging, session, narrator).tell()
            await tell_of_learning(hotel, in_flag_mode, session, narrator)
        if not once:
            stop = stop_signal()
            _invite(narrator, monitor, max(hotel.bookings) + 1)
            monitor.telemetry.listeners.append(narrator.report)
            await stop.wait()


def _if_free(address: Address) -> Address:
    try:
        socket.create_server((address.host, address.port)).close()
    except OSError:
        return _ANY_PORT
    return address


def _invite(narrator: Narrator, monitor: Monitor, number: int) -> None:
    proxy, hotel = f"http://{monitor.listen}", monitor.options.upstream
    booking, as_guest = f"{proxy}/bookings/{number}", "curl -X PUT -H 'X-Role: guest'"
    narrator.heading("Your turn. Verdicts appear here; Ctrl-C ends the demo.")
    narrator.say(f"  The status page is at http://{monitor.admin}/")
    for comment, command in [
        ("book", f"""curl {proxy}/bookings -d '{{"guest": "Mary"}}'"""),
        ("pay too little", f"""{as_guest} {booking}/payment -d '{{"amount": 1}}'"""),
        (
            "list the faults, and switch one on",
            f"curl {hotel}/faults; curl -X PUT {hotel}/faults/halve_payment",
        ),
        ("pay in full", f"""{as_guest} {booking}/payment -d '{{"amount": {PRICE}}}'"""),
        (
            "see what Prometheus would",
            f"curl -s http://{monitor.admin}/metrics | grep '^contract_violations' | grep -v ' 0.0$'",
        ),
    ]:
        narrator.say(f"  # {comment}", "dim")
        narrator.say(f"  {command}")
    narrator.say()
