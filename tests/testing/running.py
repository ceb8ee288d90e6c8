"""Run `test`, and read its results."""

import asyncio

from monitor.sidecar.options import TlsOptions
from monitor.testing.client import options_for
from monitor.testing.coverage import suite_of
from monitor.testing.results import summary
from monitor.testing.run import run_tests
from monitor.testing.settings import Settings
from monitor.upstream.address import Upstream
from tests.support.programs import cli


async def run(contract, url, seed=0, **settings):
    options = options_for([str(contract)], Upstream.parse(url), TlsOptions())
    return await run_tests(options, Settings(seed, **settings), lambda text: None)


def in_thread(*arguments, **options):
    return asyncio.to_thread(cli, *arguments, **options)


def skipped(record, group):
    results = suite_of(record).results
    return {result.name: result.skipped for result in results if result.group == group and result.skipped}


def failures(record, strict=False):
    return suite_of(record, strict).failures


def report(record, strict=False):
    return "\n".join(summary(suite_of(record, strict)))
