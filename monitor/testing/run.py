"""A whole test run: each machine, and then the plain operations."""

import random
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import replace

from monitor.analysis.graph import Graph
from monitor.formats import load_contract
from monitor.model.machine import Machine
from monitor.sidecar.options import Address, Options, Partner
from monitor.testing.calls import CallMaker, Credentials
from monitor.testing.client import connected
from monitor.testing.instances import InstanceClient
from monitor.testing.operations import cover_operation
from monitor.testing.results import RunReport
from monitor.testing.stubs import partner_stub, serve
from monitor.testing.tester import Tester
from monitor.testing.walk import Walk


async def run_tests(
    options: Options,
    credentials: Credentials,
    seed: int,
    max_wait: float,
    progress: Callable[[str], None],
    max_failures: int = 10,
    stubs: Sequence[tuple[str, Address]] = (),
) -> RunReport:
    """Raises ContractError or StartupError."""
    async with AsyncExitStack() as exits:
        partners = await _start_stubs(options, stubs, exits)
        client = await exits.enter_async_context(connected(replace(options, partners=partners)))
        (enforced,) = client.monitor.proxy.catalog.contracts.values()
        contract = enforced.derived.contract
        report = RunReport(contract, client.reports)
        maker = CallMaker(contract, credentials, random.Random(seed))
        tester = Tester(InstanceClient(client, maker), report, max_wait, max_failures)
        for machine in contract.machines:
            await Walk(_graph_of(machine), tester).run(progress)
        for rule in contract.operations:
            if not tester.has_seen_enough:
                await cover_operation(contract, rule, tester)
        progress(f"{client.calls} requests sent")
    return report


async def _start_stubs(
    options: Options, stubs: Sequence[tuple[str, Address]], exits: AsyncExitStack
) -> tuple[Partner, ...]:
    if not stubs:
        return ()
    # They must listen before the monitor starts, so they cannot use its copy of the contract.
    contract = load_contract(options.contracts[0], options.max_contract_size)
    partners = []
    for name, listen in stubs:
        upstream = await serve(partner_stub(contract, name), exits)
        partners.append(Partner(name, listen, upstream))
    return tuple(partners)


def _graph_of(machine: Machine) -> Graph:
    """With every arc and state, and no limit on the time to build it."""
    arcs = [arc for transition in machine.transitions for arc in transition.arcs]
    return Graph(machine, arcs, dead=set(), seconds_left=lambda: 1.0)
