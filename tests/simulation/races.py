"""Rounds of simultaneous calls on a shop that checks a call, and acts on it a moment later."""

import asyncio
import json
from dataclasses import dataclass, replace
from itertools import permutations

from tests.simulation.shop import LEGAL_IN

ROUNDS = [
    ["pay", "pay"],
    ["pay", "cancel"],
    ["pay", "pay", "cancel"],
    ["pay", "pay", "pay", "pay"],
    ["reward", "reward"],
    ["reward"] * 5,
]
BODY = {"price": 10, "amount": 10}


@dataclass
class RaceScore:
    """The orders on which a race did damage, and those for which the provider was blamed."""

    damaged: set
    blamed: set

    @property
    def share_reported(self):
        return len(self.damaged & self.blamed) / len(self.damaged)


def score(tally):
    return RaceScore(tally.damaged, {int(violation.instance["id"]) for violation in tally.blamed})


async def race_in_rounds(run, index, keep_going):
    """Each round has an order of its own."""
    number = index
    while keep_going():
        number += run.world.clients
        await run.exchange("create", number, BODY, "buyer")
        await asyncio.sleep(1)
        names, accepted = run.rng.choice(ROUNDS), []
        run.tally.exchanges += len(names) + 1
        await asyncio.gather(*(_call(run, name, number, accepted) for name in names))
        if number in run.shop.orders and not _has_an_order(accepted, run.shop.orders[number]):
            run.tally.damaged.add(number)


async def _call(run, name, number, accepted):
    async def check_then_act():
        shop = run.shop
        await asyncio.sleep(run.delay())
        checked, is_legal = shop.orders.get(number), shop.where(number) in LEGAL_IN[name]
        if run.world.fault == "check_then_act":
            await asyncio.sleep(run.delay())
        if is_legal:
            shop.store(number, replace(shop.orders[number], **_changes(name, checked, run.now())))
            accepted.append(name)
        await asyncio.sleep(run.delay())
        return 200 if is_legal else 409, None

    method, path = run.route_of(name, number)
    await run.send(method, path, json.dumps(BODY), {"X-Role": "buyer"}, check_then_act)


def _changes(name, order, now):
    return {
        "pay": {"state": "paying", "amount": 10, "entered": now},
        "cancel": {"canceled": True, "entered": now},
        "reward": {"points": order.points + 1},
    }[name]


def _has_an_order(accepted, last):
    """Whether a shop that takes one call at a time could have accepted them all, and ended so."""
    for names in permutations(accepted):
        order = replace(last, state="unpaid", canceled=False, points=0)
        for name in names:
            if order.where not in LEGAL_IN[name]:
                break
            order = replace(order, **_changes(name, order, 0))
        else:
            if (order.where, order.points) == (last.where, last.points):
                return True
    return False
