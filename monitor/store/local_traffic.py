"""Turns, writes in flight and pending checks, within one process.

Whether a check was disturbed is worked out only when someone asks, which a passing check never does.
"""

import asyncio
from collections import deque
from dataclasses import dataclass, field
from itertools import takewhile

from monitor.language.unknown import Unknown
from monitor.store.interface import DISTURBED, Claim, QueueTimeout, StoreLimits

# A check that outlasts this many later writes counts as disturbed, so that memory stays bounded.
_MOST_REMEMBERED = 5_000


@dataclass(slots=True)
class _Standing:
    entered: int = 0
    turns: list[str] = field(default_factory=list)
    pending: bool = False
    waiters: list["asyncio.Future[None]"] = field(default_factory=list)


class LocalTraffic:
    def __init__(self, limits: StoreLimits) -> None:
        self._limits = limits
        self._count = 0
        """Writes that have ended."""
        self._open: dict[Claim, _Standing] = {}
        self._writing: set[Claim] = set()
        self._ended: deque[tuple[int, Claim]] = deque(maxlen=_MOST_REMEMBERED)
        self._pending: dict[str, dict[Claim, None]] = {}
        self._turns: dict[str, deque[asyncio.Future[None]]] = {}

    async def enter(self, claim: Claim) -> None:
        standing = _Standing()
        try:
            if claim.turns:
                await self._take_turns(claim, standing)
            if self._pending and not self._pending.keys().isdisjoint(claim.touches):
                await self._let_checks_finish(claim)
        except BaseException:
            self._pass_turns(standing)
            raise
        standing.entered = self._count
        self._open[claim] = standing
        if claim.touches:
            self._writing.add(claim)

    async def _take_turns(self, claim: Claim, standing: _Standing) -> None:
        loop = asyncio.get_running_loop()
        deadline = loop.time() + self._limits.queue_timeout
        for turn in claim.turns:
            queue = self._turns.get(turn)
            if queue is None:
                self._turns[turn] = deque()
                standing.turns.append(turn)
            elif not claim.reentrant:
                queue.append(ticket := loop.create_future())
                try:
                    await asyncio.wait([ticket], timeout=max(0, deadline - loop.time()))
                finally:
                    if ticket.done():
                        standing.turns.append(turn)
                    else:
                        queue.remove(ticket)
                if not ticket.done():
                    raise QueueTimeout

    def _pass_turns(self, standing: _Standing) -> None:
        for turn in standing.turns:
            if queue := self._turns[turn]:
                queue.popleft().set_result(None)
            else:
                del self._turns[turn]

    async def _let_checks_finish(self, claim: Claim) -> None:
        loop = asyncio.get_running_loop()
        deadline = loop.time() + self._limits.settle_timeout
        while (left := deadline - loop.time()) > 0.001:
            check = next((other for token in sorted(claim.touches) for other in self._pending.get(token, ())), None)
            if check is None:
                return
            self._open[check].waiters.append(done := loop.create_future())
            await asyncio.wait([done], timeout=left)

    async def await_verdict(self, claim: Claim) -> None:
        if not claim.lagging:
            self._end_write(claim)
        self._open[claim].pending = True
        for token in claim.watches:
            if token in self._pending:
                self._pending[token][claim] = None
            else:
                self._pending[token] = {claim: None}

    def _end_write(self, claim: Claim) -> None:
        if claim in self._writing:
            self._writing.remove(claim)
            self._count += 1
            self._ended.append((self._count, claim))

    async def disturbance(self, claim: Claim) -> Unknown | None:
        entered = self._open[claim].entered
        if self._count - entered > _MOST_REMEMBERED:
            return DISTURBED
        since = (write for _, write in takewhile(lambda ended: ended[0] > entered, reversed(self._ended)))
        met = any(w is not claim and not w.touches.isdisjoint(claim.watches) for w in (*self._writing, *since))
        return DISTURBED if met else None

    def leave(self, claim: Claim, linger: float = 0.0) -> None:
        standing = self._open.pop(claim, None)
        if standing is None:
            return
        if linger > 0 and claim.touches:
            self._writing.add(claim)
            asyncio.get_running_loop().call_later(linger, self._end_write, claim)
        else:
            self._end_write(claim)
        for token in claim.watches if standing.pending else ():
            if (checks := self._pending.get(token)) and claim in checks:
                del checks[claim]
                if not checks:
                    del self._pending[token]
        for waiter in standing.waiters:
            waiter.set_result(None)
        self._pass_turns(standing)
        claim.watches = set()
        self._forget_old_writes()

    def _forget_old_writes(self) -> None:
        oldest = next(iter(self._open.values())).entered if self._open else self._count
        while self._ended and self._ended[0][0] <= oldest:
            self._ended.popleft()

    async def close(self) -> None:
        pass
