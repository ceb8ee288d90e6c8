"""Whether `run`, in `flag` mode, blames a service for what it does with ordinary traffic."""

import contextlib

import aiohttp

from tests.mutation.traffic import VISITS
from tests.support.running import start_monitor


async def is_blamed(name, contract, upstream):
    async with contextlib.AsyncExitStack() as exits:
        http = await exits.enter_async_context(aiohttp.ClientSession())
        running = await start_monitor(exits, http, [contract], upstream, ["--mode", "flag"])
        for creation, calls in VISITS[name]():
            await visit(running, *creation, calls)
            if any(line["blame"] == "provider" for line in await running.violations()):
                return True
    return False


async def visit(running, collection, body, calls):
    created = await running.call(f"POST {collection}", body)
    if created.status >= 300 or "id" not in created.json:
        return
    for line, role, sent in calls:
        method, _, path = line.partition(" ")
        await running.call(f"{method} {collection}/{created.json['id']}{path}", sent, role)
