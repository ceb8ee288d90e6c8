"""Turns and pending checks across replicas. Each replica sorts out its own traffic first, which needs no Redis."""

import asyncio
import contextlib
import random
import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from hashlib import blake2b

from monitor.language.unknown import Unknown
from monitor.store.interface import DISTURBED, STORE_DOWN, Claim, QueueTimeout, StoreLimits, StoreUnavailable
from monitor.store.local_traffic import LocalTraffic
from monitor.store.redis.link import Link

_FIRST_PAUSE = 0.002
_LONGEST_PAUSE = 0.025


@dataclass
class _Shared:
    id: str
    writing: bool = True
    pending: bool = False


def _hashed(tokens: Iterable[str]) -> list[str]:
    """Paths can be long, and can hold secrets."""
    return [blake2b(token.encode(errors="surrogatepass"), digest_size=10).hexdigest() for token in tokens]


class RedisTraffic:
    def __init__(self, link: Link, local: LocalTraffic, limits: StoreLimits) -> None:
        self._link = link
        self._local = local
        self._limits = limits
        self._lease = int(limits.lease * 1000)
        self._shared: dict[Claim, _Shared] = {}
        self._leaving: set[asyncio.Task[None]] = set()
        self._renewing = asyncio.create_task(self._renew())

    async def enter(self, claim: Claim) -> None:
        loop = asyncio.get_running_loop()
        began = loop.time()
        await self._local.enter(claim)
        try:
            self._shared[claim] = await self._enter_shared(claim, began + self._limits.queue_timeout)
        except StoreUnavailable:
            pass
        except BaseException:
            claim.touches = set()
            self._local.leave(claim)
            raise

    async def _enter_shared(self, claim: Claim, deadline: float) -> _Shared:
        loop = asyncio.get_running_loop()
        shared, pause, patience = _Shared(secrets.token_hex(8)), _FIRST_PAUSE, self._limits.settle_timeout
        tokens = {
            "touches": _hashed(claim.touches),
            "turns": _hashed(claim.turns),
            "reentrant": claim.reentrant,
        }
        while True:
            asked = loop.time()
            answer = await self._link.call("enter", id=shared.id, lease=self._lease, patient=patience > 0, **tokens)
            if answer == "entered":
                return shared
            if answer == "turn" and loop.time() >= deadline:
                raise QueueTimeout
            await asyncio.sleep(pause * random.uniform(0.5, 1))
            pause = min(2 * pause, _LONGEST_PAUSE)
            patience -= loop.time() - asked if answer == "pending" else 0

    async def await_verdict(self, claim: Claim) -> None:
        await self._local.await_verdict(claim)
        if shared := self._shared.get(claim):
            shared.writing, shared.pending = claim.lagging, True
            tokens = {"touches": _hashed(claim.touches), "watches": _hashed(claim.watches)}
            with contextlib.suppress(StoreUnavailable):
                await self._link.call("await_verdict", id=shared.id, lease=self._lease, lagging=claim.lagging, **tokens)

    async def disturbance(self, claim: Claim) -> Unknown | None:
        if (local := await self._local.disturbance(claim)) is not None:
            return local
        if claim not in self._shared:
            return STORE_DOWN
        try:
            answer = await self._link.call("disturbance", id=self._shared[claim].id, watches=_hashed(claim.watches))
        except StoreUnavailable:
            return STORE_DOWN
        return {"calm": None, "met": DISTURBED}.get(answer, STORE_DOWN)

    def _held(self, claim: Claim, shared: _Shared) -> dict[str, object]:
        return {
            "id": shared.id,
            "turns": _hashed(claim.turns),
            "touches": _hashed(claim.touches if shared.writing else ()),
            "watches": _hashed(claim.watches if shared.pending else ()),
        }

    def leave(self, claim: Claim, linger: float = 0.0) -> None:
        shared = self._shared.pop(claim, None)
        if shared is None:
            self._local.leave(claim, linger)
            return
        shared.writing = shared.writing or linger > 0
        task = asyncio.create_task(self._leave_shared(claim, self._held(claim, shared), linger))
        self._leaving.add(task)
        task.add_done_callback(self._leaving.discard)

    async def _leave_shared(self, claim: Claim, held: dict[str, object], linger: float) -> None:
        """Redis first, or the next in this replica's queue would find the turn taken and have to poll."""
        try:
            with contextlib.suppress(StoreUnavailable):
                await self._link.call("leave", linger=linger * 1000, **held)
        finally:
            self._local.leave(claim, linger)

    async def _renew(self) -> None:
        while True:
            await asyncio.sleep(self._limits.lease / 3)
            claims = [self._held(claim, shared) for claim, shared in self._shared.items()]
            with contextlib.suppress(StoreUnavailable):  # with no claims, this is the health check
                await self._link.call("renew", claims=claims, lease=self._lease)

    async def close(self) -> None:
        self._renewing.cancel()
        await asyncio.gather(*self._leaving, return_exceptions=True)
