"""The three example services: learn a contract from each, and hold it against the written one."""

import asyncio
import contextlib
import logging
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import aiohttp
from aiohttp.test_utils import TestServer

from monitor.demo.faults import FAULTS
from monitor.demo.hotel import Hotel
from monitor.engine.judgement import Judgement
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
    """Both contracts watch the traffic that was learned from.

    Returns the written states and transitions that it used, and those that the learned contract lacks. It has a
    transition if it fires one on the same calls, and a state if it has some that hold only where that one does.
    """
    fired, states = defaultdict(dict), defaultdict(dict)
    written, report_of = load_contract(example.written).name, Judgement.report

    def noting(judgement, **options):
        report, call = report_of(judgement, **options), judgement.context.exchange.call
        if judgement.context.reply_class.is_2xx_success and judgement.endpoint.is_write:
            steps, is_written = judgement.assessment.taken.values(), report.contract == written
            fired[call.message][is_written] = [name for _, name in report.fired]
            states[call.message][is_written] = next((step.arcs[0].targets[0].name for step in steps), None)
        return report

    async with _served(service := example.service()) as (http, url), contextlib.AsyncExitStack() as exits:
        running = await start_monitor(exits, http, [example.written, learned], url, [])
        with patch.object(Judgement, "report", noting):
            await _client(example, running, service, seed).life_cycles(life_cycles)
            await running.settled()
    meanings = defaultdict(set)
    for each in states.values():
        meanings[each.get(False)].add(each.get(True))
    used = {f"state {each[True]}" for each in states.values() if each.get(True)}
    has_counterpart = {name for own, names in meanings.items() if own and len(names - {None}) == 1 for name in names}
    missing = used - {f"state {name}" for name in has_counterpart}
    for each in fired.values():
        used.update(each.get(True, ()))
        missing.update(each.get(True, ()) if not each.get(False) else ())
    return used, missing & used
