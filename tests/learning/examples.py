"""The three example services: learn a contract from each, and hold it against the written one."""

import asyncio
import contextlib
import logging
from dataclasses import dataclass
from pathlib import Path

import aiohttp
from aiohttp.test_utils import TestServer

from monitor.demo.faults import FAULTS
from monitor.demo.hotel import Hotel
from monitor.formats import load_contract
from tests.learning.running import learning, teach
from tests.learning.traffic import BankClient, HolidayClient, HotelClient
from tests.mutation.behind_run import visit
from tests.mutation.mutants import mutants
from tests.mutation.traffic import VISITS
from tests.services.bank import Bank
from tests.services.holiday import Holidays
from tests.support import CONTRACTS, ROOT
from tests.support.running import start_monitor


@dataclass(frozen=True)
class Example:
    name: str
    service: type
    client: type
    written: Path

    def mutants(self):
        """By name, a function that makes the service. The hotel has its own list of faults."""
        if self.service is Hotel:
            return {fault: lambda fault=fault: _with_fault(fault) for fault in FAULTS}
        source = (ROOT / f"tests/services/{self.name}.py").read_text()
        return {said: lambda code=code: _built(code, self.service.__name__) for said, code in mutants(source)}


EXAMPLES = {
    "hotel": Example("hotel", Hotel, HotelClient, CONTRACTS / "hotel.yaml"),
    "holiday": Example("holiday", Holidays, HolidayClient, CONTRACTS / "holiday.yaml"),
    "bank": Example("bank", Bank, BankClient, CONTRACTS / "account.yaml"),
}


def _with_fault(fault):
    hotel = Hotel()
    hotel.faults.add(fault)
    return hotel


def _built(code, name):
    exec(code, namespace := {})
    return namespace[name]()


@contextlib.asynccontextmanager
async def _served(service):
    async with aiohttp.ClientSession() as http, TestServer(service.app()) as server:
        yield http, f"http://127.0.0.1:{server.port}"


def _client(example, running, service, seed):
    client = example.client(running.call, seed)
    client.service = service
    return client


async def learn(example, path, life_cycles, seed, *flags):
    async with _served(service := example.service()) as (http, url), learning(http, url, path, *flags) as running:
        await teach(running, _client(example, running, service, seed).life_cycle, life_cycles)


@contextlib.asynccontextmanager
async def _watched(service, contract):
    async with _served(service) as (http, url), contextlib.AsyncExitStack() as exits:
        yield await start_monitor(exits, http, [contract], url, [])


async def _on_provider(running):
    return [line for line in await running.violations() if line["blame"] == "provider"]


async def false_alarms(example, contract, life_cycles, seed):
    async with _watched(service := example.service(), contract) as running:
        await _client(example, running, service, seed).life_cycles(life_cycles)
        return await _on_provider(running)


async def catches(example, contract, service):
    """Every call in every state where the service has such a list, and else random life cycles."""
    async with _watched(service, contract) as running:
        client = _client(example, running, service, seed=1000)
        for trip in VISITS[example.name]() if example.name in VISITS else range(60):
            await (visit(running, *trip[0], trip[1]) if example.name in VISITS else client.life_cycle())
            if await _on_provider(running):
                return True
    return False


def judge_mutant(name, learned, said):
    """Whether the written contract catches it, and if so, whether the learned one does. For a pool of processes."""
    logging.disable()
    example = EXAMPLES[name]
    make = example.mutants()[said]
    if not asyncio.run(catches(example, example.written, make())):
        return False, False
    return True, asyncio.run(catches(example, learned, make()))


async def steps_compared(example, learned, life_cycles, seed):
    """Both contracts watch the traffic that was learned from. Returns the written transitions that it used, and
    those of them for which some call fired no learned transition.
    """
    used, unmatched, fired_by_call = set(), set(), {}
    written_name = load_contract(example.written).name

    def note(report):
        if report.judged and report.judged.reply_class.is_2xx_success:
            fired_by_call.setdefault(report.judged.call.message, {})[report.contract == written_name] = report.fired

    async with _served(service := example.service()) as (http, url), contextlib.AsyncExitStack() as exits:
        running = await start_monitor(exits, http, [example.written, learned], url, [])
        running.monitor.telemetry.listeners.append(note)
        await _client(example, running, service, seed).life_cycles(life_cycles)
        await running.settled()
    for fired in fired_by_call.values():
        used.update(name for _, name in fired.get(True, ()))
        unmatched.update(name for _, name in fired.get(True, ()) if not fired.get(False))
    return used, unmatched
