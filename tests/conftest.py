import contextlib
import textwrap
from itertools import count

import aiohttp
import pytest
import uvloop
from aiohttp import web
from hypothesis import HealthCheck, settings

from monitor.demo.hotel import Hotel
from monitor.formats import load_contract
from tests.support.raw import RawClient, RawService
from tests.support.running import start_monitor

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("long", settings.get_profile("quick"), derandomize=False, max_examples=20_000)
settings.load_profile("quick")


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture
def write(tmp_path):
    """Save text as a file, and return its path."""
    numbers = count()

    def write(text, name=None):
        path = tmp_path / (name or f"contract{next(numbers)}.yaml")
        path.write_bytes(text if isinstance(text, bytes) else textwrap.dedent(text).lstrip("\n").encode())
        return path

    return write


@pytest.fixture
def load(write):
    return lambda text: load_contract(write(text))


@pytest.fixture
async def exits():
    async with contextlib.AsyncExitStack() as stack:
        yield stack


@pytest.fixture
async def http(exits):
    """A client that keeps no cookies."""
    return await exits.enter_async_context(aiohttp.ClientSession(cookie_jar=aiohttp.DummyCookieJar()))


@pytest.fixture
async def monitor(exits, write, http):
    """Start a monitor in this process, from the flags of `run`. A contract is a path or the text of one."""

    async def start(contracts, upstream, *flags):
        listed = contracts if isinstance(contracts, list) else [contracts]
        paths = [write(contract) if isinstance(contract, str) else contract for contract in listed]
        return await start_monitor(exits, http, paths, getattr(upstream, "url", upstream), flags)

    return start


@pytest.fixture
async def serve(aiohttp_server):
    """Serve an application, or one handler for everything. Returns its URL."""

    async def start(app, **options):
        if not isinstance(app, web.Application):
            handler, app = app, web.Application()
            app.router.add_route("*", "/{path:.*}", handler)
        return str((await aiohttp_server(app, **options)).make_url(""))

    return start


@pytest.fixture
async def hotel(serve):
    service = Hotel()
    service.url = await serve(service.app())
    return service


@pytest.fixture
async def raw_service(exits):
    async def start(script=None, **options):
        return await exits.enter_async_context(RawService(script, **options))

    return start


@pytest.fixture
async def connect(exits):
    async def open_to(running, **options):
        return await exits.enter_async_context(RawClient(running.port, **options))

    return open_to
