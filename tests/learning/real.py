"""Services that others wrote: learn a contract through each one's client, and try it on other traffic."""

import asyncio
import contextlib
import json
import random
import subprocess
import sys
import uuid
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import aiohttp
from aiohttp import web
from aiohttp.test_utils import TestServer

from tests.field.relay import DroppingRelay
from tests.field.services import SUBJECTS, started
from tests.learning.running import learning, teach
from tests.support import CONTRACTS
from tests.support.programs import alertmanager_at, need
from tests.support.running import start_monitor

NAMES = (*SUBJECTS, "alertmanager")
PATIENT = "--settle-timeout", "30s"


@dataclass
class Alertmanager:
    """With amtool, its own client. It plays stories as a service of `make field` does."""

    url: str
    contract: Path = CONTRACTS / "alertmanager.yaml"

    def play(self, story, url, blocks, clients):
        start = datetime.now(UTC) + timedelta(hours=random.choice([0, 0, 3]))
        created = self._amtool(
            *(url, "add", f"job={uuid.uuid4().hex[:8]}", f"--start={start:%Y-%m-%dT%H:%M:%SZ}"),
            *(f"--author=team {random.randint(1, 50)}", f"--comment={story} {uuid.uuid4().hex[:8]}"),
        )
        if created.returncode:
            return [created.stderr]
        silence = created.stdout.strip()
        if story != "varied" or random.random() < 0.7:
            updated = self._amtool(url, "update", silence, f"--comment={uuid.uuid4().hex[:8]}", "--output=json")
            silence = json.loads(updated.stdout)[0]["id"] if not updated.returncode else silence
        for _ in range(2 if story == "illegal" else 1):
            self._amtool(url, "expire", silence)
        return []

    def _amtool(self, url, *arguments):
        command = [
            need("amtool", "prometheus-alertmanager"),
            f"--alertmanager.url={url}",
            "--no-version-check",
            "silence",
        ]
        return subprocess.run([*command, *arguments], capture_output=True, text=True, timeout=60)


@contextlib.contextmanager
def real_service(name, directory):
    if name == "alertmanager":
        with alertmanager_at(directory) as url:
            yield Alertmanager(url)
    else:
        with started(name, directory, UNTHROTTLED="1") as service:
            yield service


async def _play(service, story, running):
    return await asyncio.to_thread(service.play, story, running.url, False, 1)


async def learn(service, path, life_cycles, *flags):
    async with aiohttp.ClientSession() as http, learning(http, service.url, path, *PATIENT, *flags) as running:

        async def play():
            assert await _play(service, "varied", running) == []

        await teach(running, play, life_cycles)


async def _on_provider(running):
    return [line for line in await running.violations() if line["blame"] == "provider"]


async def false_alarms(service, contract, rounds):
    """`legal` and `illegal` have habits that the learner has never seen, such as forms, odd keys and padded text."""
    async with aiohttp.ClientSession() as http, contextlib.AsyncExitStack() as exits:
        running = await start_monitor(exits, http, [contract], service.url, PATIENT)
        for story in ["varied"] * rounds + ["illegal", "legal"]:
            await _play(service, story, running)
        return await _on_provider(running)


async def dropped_writes(service, contract):
    """For each write of the written contract, whether the learned one catches it being dropped."""
    async with aiohttp.ClientSession(cookie_jar=aiohttp.DummyCookieJar()) as http, contextlib.AsyncExitStack() as exits:
        relay, app = DroppingRelay(service, http), web.Application()
        app.router.add_route("*", "/{path:.*}", relay.handle)
        server = await exits.enter_async_context(TestServer(app))
        running = await start_monitor(exits, http, [contract], f"http://127.0.0.1:{server.port}", PATIENT)
        await _play(service, "varied", running)
        caught = {}
        for write in relay.writes:
            await running.settled()
            running.log.text.clear()
            relay.to_drop = write
            await _play(service, "varied", running)
            if relay.to_drop is None:
                caught[write] = any(line["kind"] == "postcondition" for line in await _on_provider(running))
            if caught.get(write) is False:
                reasons = [line["reason"] for line in running.log.events("inconclusive")]
                print(f"missed: {service.contract.stem}.{write}", *reasons, file=sys.stderr)
        return caught
