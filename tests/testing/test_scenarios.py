import asyncio
import itertools

import pytest
from aiohttp import web

from monitor.model.diagnostics import ContractError
from monitor.sidecar.options import Address, StartupError, TlsOptions
from monitor.testing.scenarios.play import play
from monitor.testing.scenarios.script import read_script
from monitor.upstream.address import Upstream
from tests.support import CONTRACTS
from tests.support.programs import cli, free_port
from tests.support.running import eventually

PURCHASE = CONTRACTS / "purchase/scenario.yaml"
ROLES = ("buyer", "seller", "credit", "shipper")


class Parties:
    """Real services for all four roles."""

    def __init__(self, http, fault):
        self.http, self.fault, self.tasks = http, fault, []
        self.ports = {role: free_port() for role in ROLES}

    async def send(self, role, line, body=None):
        method, path = line.split()
        async with self.http.request(method, f"http://127.0.0.1:{self.ports[role]}{path}", json=body) as reply:
            return reply.status

    def later(self, *call):
        self.tasks.append(asyncio.create_task(self.send(*call)))

    async def handle(self, request):
        if request.path == "/orders":
            if self.fault != "no check":
                await self.send("credit", "POST /checks", {"amount": 8 if self.fault == "wrong amount" else 80})
            if self.fault == "extra call":
                self.later("credit", "POST /checks", {"amount": 80})
            order = -1 if self.fault == "against its contract" else 41
            self.later("shipper", "POST /shipments", {"order": order})
            self.later("buyer", "POST /invoices", {"order": order, "total": 80})
            return web.json_response({"id": order, "total": 90 if self.fault == "wrong total" else 80}, status=201)
        if request.path == "/shipments":
            self.later("buyer", "PUT /deliveries/T-1")
        return web.json_response({"approved": True, "tracking": "T-1"})

    async def buy(self):
        async def is_listening():
            try:
                (await asyncio.open_connection("127.0.0.1", self.ports["shipper"]))[1].close()
                return True
            except OSError:
                return False

        await eventually(is_listening)
        await self.send("seller", "POST /orders", {"item": "lamp", "quantity": 2})


@pytest.fixture
def played(serve, http):
    async def played(real, fault=None):
        parties = Parties(http, fault)
        upstream = Upstream.parse(await serve(parties.handle))
        listen = {role: Address("127.0.0.1", port) for role, port in parties.ports.items()}
        parties.tasks += [asyncio.create_task(parties.buy())] if "buyer" in real else []
        results = await play(
            read_script(PURCHASE), dict.fromkeys(real, upstream), listen, TlsOptions(), 1 if fault else 10
        )
        await asyncio.gather(*parties.tasks, return_exceptions=True)
        return results

    return played


@pytest.mark.parametrize(
    "real", [(), *itertools.combinations(ROLES, 1), ("seller", "credit"), ("credit", "shipper")], ids=str
)
async def test_any_role_can_be_real(played, real):
    results = await played(real)
    assert not [result.failure for result in results if result.failure]
    assert sum(not result.skipped for result in results) == 5 - ({"seller", "credit"} == set(real))


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("no check", "seller did not make this call"),
        ("wrong amount", "request.body.amount is 8, not 80"),
        ("wrong total", "response.body.total is 90, not 80"),
        ("extra call", "credit got POST /checks, which no step expected"),
        ("against its contract", "postcondition in order"),
    ],
)
async def test_a_fault_of_the_seller_is_named(played, fault, said):
    assert said in "\n".join(line for result in await played(["seller"], fault) for line in result.failure)


async def test_a_stub_that_a_real_role_calls_needs_an_address():
    with pytest.raises(StartupError, match="--listen credit=HOST:PORT"):
        await play(read_script(PURCHASE), {"seller": Upstream()}, {}, TlsOptions(), 1)


@pytest.mark.parametrize(
    ("step", "said"),
    [
        ("{from: a, to: c, request: GET /}", "unknown role `c`"),
        ("{from: a, to: b, request: 'GET /${x}'}", "in ${x}"),
        ("{from: a, to: b, notify: PUT /, reply: 1}", "cannot stand beside `notify`"),
        ("{wait: done}", "no step signals `done`"),
        ("{include: s.yaml}", "includes itself"),
    ],
)
def test_a_fault_in_the_file_is_named(write, step, said):
    with pytest.raises(ContractError) as raised:
        read_script(write(f"roles: {{a: , b: }}\nsteps: [{step}]", "s.yaml"))
    assert [(said in fault.message, fault.place.line) for fault in raised.value.diagnostics] == [(True, 2)]


def test_the_command_plays_it():
    said = cli("test", "--scenario", PURCHASE)
    assert said.returncode == 0 and "steps: 5 of 5" in said.stdout
