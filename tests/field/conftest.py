import contextlib

import pytest

from tests.field.services import started


@pytest.fixture(scope="session")
def services(tmp_path_factory):
    """Each is started when it is first needed."""
    running = {}
    with contextlib.ExitStack() as stack:

        def service(name):
            if name not in running:
                running[name] = stack.enter_context(started(name, tmp_path_factory.mktemp(name)))
            return running[name]

        yield service
