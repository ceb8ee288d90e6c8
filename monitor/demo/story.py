"""The story: real calls through a real monitor, and what it made of them."""

import asyncio
import json
from collections import Counter
from datetime import timedelta
from typing import Any

import aiohttp

from monitor.demo.hotel import LAPSE_AFTER, PRICE, Hotel
from monitor.demo.narrator import Narrator
from monitor.engine.reports import Report
from monitor.model.checks import Kind
from monitor.sidecar.monitor import Monitor

MAX_WAIT = 10.0


class Story:
    """Six chapters, each of which makes some calls and prints the monitor's verdicts."""

    def __init__(
        self, hotel: Hotel, blocking: Monitor, flagging: Monitor, session: aiohttp.ClientSession, narrator: Narrator
    ) -> None:
        """The two monitors differ in their mode, and share their telemetry."""
        self._hotel = hotel
        self._blocking, self._flagging = blocking, flagging
        self._monitor = blocking
        """The one that the calls go through."""
        self._session = session
        self._narrator = narrator
        self._reports: asyncio.Queue[Report] = asyncio.Queue()

    async def tell(self) -> None:
        listeners = self._monitor.telemetry.listeners
        listeners.append(self._reports.put_nowait)
        for chapter in (
            self._legal,
            self._illegal_cancel,
            self._lost_payment,
            self._race_in_flag_mode,
            self._race_in_block_mode,
            self._deadline,
        ):
            await chapter()
            self._hotel.faults.clear()
        listeners.remove(self._reports.put_nowait)

    async def _legal(self) -> None:
        self._narrator.heading("1. A guest books a room and pays. All is well.")
        await self._call("PUT", f"{await self._book()}/payment", {"amount": PRICE})

    async def _illegal_cancel(self) -> None:
        self._narrator.heading("2. The guest cancels in mid-payment. The monitor refuses; the service never sees it.")
        problem = await self._call("PUT", "/bookings/1/cancel")
        self._narrator.say(f"      the client is told what it can do instead: {', '.join(problem['allowed'])}")

    async def _lost_payment(self) -> None:
        self._narrator.heading("3. The service answers 200 to a payment, and loses it. No schema could tell.")
        booking = await self._book()
        self._hotel.faults.add("lose_payment")
        await self._call("PUT", f"{booking}/payment", {"amount": PRICE})

    async def _race_in_flag_mode(self) -> None:
        self._narrator.heading("4. Two payments race to a service that checks first and charges later. In flag mode:")
        self._monitor = self._flagging
        await self._pay_at_once(2)
        self._monitor = self._blocking

    async def _race_in_block_mode(self) -> None:
        self._narrator.heading("5. In block mode, writes to one booking take turns.")
        await self._pay_at_once(8)

    async def _pay_at_once(self, times: int) -> None:
        payment, charges = f"{await self._book()}/payment", self._hotel.charges
        self._hotel.faults.add("payment_race")
        replies = await asyncio.gather(*(self._send("PUT", payment, {"amount": PRICE}) for _ in range(times)))
        statuses = sorted(Counter(status for status, _ in replies).items())
        self._narrator.call(f"{times} x PUT {payment}", ", ".join(f"{count} x {status}" for status, count in statuses))
        self._narrator.report(next(report for report in await self._verdicts() if report.violations))
        self._narrator.say(f"      charges made: {self._hotel.charges - charges}")

    async def _deadline(self) -> None:
        self._narrator.heading("6. A booking made a day ago stays unpaid, and the service forgets to cancel it.")
        self._hotel.faults.add("never_lapse")
        self._hotel.backdate = LAPSE_AFTER + timedelta(minutes=5, seconds=-0.5)
        await self._book()
        self._hotel.backdate = timedelta()
        self._narrator.say("  no traffic; the deadline falls due, and the monitor looks by itself")
        self._narrator.report(await asyncio.wait_for(self._next_violation(), MAX_WAIT))

    async def _next_violation(self) -> Report:
        while not (report := await self._reports.get()).violations:
            pass
        return report

    async def _book(self) -> str:
        booking = await self._call("POST", "/bookings", {"guest": "Mary"})
        return f"/bookings/{booking['id']}"

    async def _send(self, method: str, path: str, body: object) -> tuple[int, Any]:
        url = f"http://{self._monitor.listen}{path}"
        async with self._session.request(method, url, json=body, headers={"X-Role": "guest"}) as reply:
            return reply.status, await reply.json(content_type=None)

    async def _call(self, method: str, path: str, body: object = None) -> Any:
        status, answer = await self._send(method, path, body)
        self._narrator.call(f"{method} {path} {json.dumps(body) if body else ''}".rstrip(), str(status))
        for report in await self._verdicts():
            self._narrator.report(report)
        return answer

    async def _verdicts(self) -> list[Report]:
        await asyncio.gather(*self._monitor.services.background)
        reports = [self._reports.get_nowait() for _ in range(self._reports.qsize())]
        # That a deadline was met is true, but beside the point of each chapter.
        return [report for report in reports if any(kind is not Kind.DEADLINE for _, kind in report.verdicts)]
