"""A whole test run: the legal calls of every machine and operation first, and then the harder cases."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack
from dataclasses import replace

from monitor.formats import load_contract
from monitor.model.contract import Contract
from monitor.sidecar.options import Options, Partner
from monitor.testing.calls import CallMaker
from monitor.testing.cleanup import clean_up
from monitor.testing.client import Client, connected
from monitor.testing.goals import Phase
from monitor.testing.guard import Guard
from monitor.testing.instance_client import InstanceClient, OutOfTime
from monitor.testing.names import FreshNames
from monitor.testing.operations import cover_operation
from monitor.testing.record import RunRecord
from monitor.testing.settings import Settings
from monitor.testing.stubs import partner_stub, serve
from monitor.testing.subjects import Subjects
from monitor.testing.supply import Supplier
from monitor.testing.tester import Tester
from monitor.testing.walk import Walk

Progress = Callable[[str], None]
PROGRESS_SECONDS = 5
GRACE_SECONDS = 2
"""How long a call that is under way at `--max-time` may go on."""


async def run_tests(options: Options, settings: Settings, progress: Progress) -> RunRecord:
    """Raises ContractError or StartupError."""
    async with AsyncExitStack() as exits:
        partners = await _start_stubs(options, settings, exits)
        client = await exits.enter_async_context(connected(replace(options, partners=partners)))
        tester = _tester_for(client, settings)
        supplier, record = Supplier(tester), tester.record
        await exits.enter_async_context(_ticking(lambda: progress(_tally(client, record))))
        record.ran_out_of_time = not await _in_time(_test(supplier, tester, progress), tester)
        record.was_throttled = client.was_throttled and 429 not in _expected_statuses(record.contract)
        progress(_tally(client, record))
        if settings.cleans_up:
            await _in_time(clean_up(supplier, tester), tester)
            progress(f"{record.removed} of {len(record.created)} instances removed")
    return record


def _tester_for(client: Client, settings: Settings) -> Tester:
    (enforced,) = client.monitor.proxy.catalog.contracts.values()
    contract, names = enforced.derived.contract, FreshNames()
    subjects = Subjects(contract)
    guard = Guard(client, subjects, enforced.derived.endpoints, names, settings.allowed_writes)
    instances = InstanceClient(client, guard, CallMaker(contract, settings, names), settings.headers)
    return Tester(instances, subjects, names, RunRecord(contract, client.reports), settings)


async def _test(supplier: Supplier, tester: Tester, progress: Progress) -> None:
    contract = tester.subjects.contract
    walks = [Walk(supplier.navigator(machine), tester) for machine in contract.machines]
    for phase in Phase:
        for walk in walks:
            walk.explain_obstacles()
            progress(f"{walk.machine.name}: trying {phase}")
            await walk.run(phase)
        if phase is not Phase.PAIRS and contract.operations:
            is_legal = phase is Phase.TRANSITIONS
            progress(f"operations: trying {'legal calls' if is_legal else phase}")
            for rule in contract.operations:
                await cover_operation(rule, is_legal, supplier, tester)


async def _in_time(work: Awaitable[None], tester: Tester) -> bool:
    """Returns whether it was finished within `--max-time`."""
    tester.client.deadline = time.monotonic() + tester.settings.max_time
    try:
        await asyncio.wait_for(work, tester.settings.max_time + GRACE_SECONDS)
    except (OutOfTime, TimeoutError):
        return False
    return True


def _expected_statuses(contract: Contract) -> set[int | None]:
    """A contract may be about a rate limit."""
    stated = [clause.otherwise for rule in contract.rules() for clause in rule.requires]
    return {*stated, *contract.may_refuse, *(n for rule in contract.rules() for n in rule.statuses | rule.may_refuse)}


def _tally(client: Client, record: RunRecord) -> str:
    return f"requests sent: {client.calls}, instances created: {len(record.created)}, failures: {len(record.failures)}"


@contextlib.asynccontextmanager
async def _ticking(tick: Callable[[], None]) -> AsyncIterator[None]:
    async def repeat() -> None:
        while True:
            await asyncio.sleep(PROGRESS_SECONDS)
            tick()

    task = asyncio.create_task(repeat())
    try:
        yield
    finally:
        task.cancel()


async def _start_stubs(options: Options, settings: Settings, exits: AsyncExitStack) -> tuple[Partner, ...]:
    if not settings.stubs:
        return ()
    # They must listen before the monitor starts, so they cannot use its copy of the contract.
    contract = load_contract(options.contracts[0], options.max_contract_size)
    partners = []
    for name, listen in settings.stubs:
        upstream = await serve(partner_stub(contract, name), exits)
        partners.append(Partner(name, listen, upstream))
    return tuple(partners)
