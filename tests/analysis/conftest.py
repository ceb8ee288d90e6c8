import pytest

from monitor.analysis import check_contract
from monitor.formats import load_design


@pytest.fixture
def check(write):
    """The findings on a contract, which is a path or the text of one."""

    def check(contract, depth=8, seconds=60):
        path = write(contract) if isinstance(contract, str) else contract
        return check_contract(load_design(path), depth, lambda: seconds)

    return check
