import time

import pytest

from monitor.formats import load_contract
from monitor.mock.server import application
from monitor.mock.service import Mock


@pytest.fixture
def mocked(serve):
    async def mocked(path, seed=0, **partners):
        return await serve(application(Mock(load_contract(path), time.time, seed, pytest.fail), partners))

    return mocked
