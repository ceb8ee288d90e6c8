"""`make mutate`: how many mutants of the example services `test` and `run` catch, and whether a correct one fails."""

import asyncio
import logging
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from aiohttp.test_utils import TestServer

from benchmarks.report import table
from monitor.sidecar.options import TlsOptions
from monitor.testing.client import options_for
from monitor.testing.coverage import suite_of
from monitor.testing.run import run_tests
from monitor.testing.settings import Settings
from monitor.upstream.address import Upstream
from tests.mutation.behind_run import is_blamed
from tests.mutation.mutants import mutants
from tests.support import CONTRACTS, ROOT

HERE = Path(__file__).parent
STRICT = 3  # 0 as it is, and 1 with --strict
CLASSES = {"holiday": "Holidays", "bank": "Bank"}
FORMS = {
    "machines": {"holiday": CONTRACTS / "holiday.yaml", "bank": CONTRACTS / "account.yaml"},
    "plain operations": {name: HERE / f"{name}-operations.yaml" for name in CLASSES},
}
SOURCES = {name: (ROOT / f"tests/services/{name}.py").read_text() for name in CLASSES}
MUTANTS = [(name, *mutant) for name in CLASSES for mutant in mutants(SOURCES[name])]
NAMES = [f"{name}.{said}" for name, said, _ in MUTANTS]
_ROWS = [line.split("\t") for line in (HERE / "survivors.tsv").read_text().splitlines()]
REASONS = {row[0]: row[1:] for row in _ROWS if len(row) == 3}


def against(name, code, judge):
    """`judge` gets the port of the service."""

    async def run():
        exec(code, namespace := {})
        async with TestServer(namespace[CLASSES[name]]().app()) as server:
            return await judge(server.port)

    logging.disable()
    return asyncio.run(run())


def exit_code(name, code, seed):
    async def test(port):
        options = options_for([str(FORMS["machines"][name])], Upstream("127.0.0.1", port), TlsOptions())
        record = await run_tests(options, Settings(seed, max_failures=1), lambda text: None)
        return suite_of(record).exit_code or (STRICT if suite_of(record, strict=True).exit_code else 0)

    return against(name, code, test)


def is_blamed_by_run(form, name, code):
    return against(name, code, lambda port: is_blamed(name, FORMS[form][name], f"http://127.0.0.1:{port}"))


def of_mutant(judge, number):
    name, _, code = MUTANTS[number]
    return judge(name, code)


def fails_a_correct_service(seed):
    return any(exit_code(name, source, seed) for name, source in SOURCES.items())


def share_of_covered(caught):
    """A mutant that survives counts against the score, unless survivors.tsv says that it breaks no promise."""
    survivors = [name for name, is_caught in zip(NAMES, caught, strict=True) if not is_caught]
    missed = sum(REASONS.get(name, ["missed"])[0] == "missed" for name in survivors)
    return sum(caught) / (sum(caught) + missed)


def row(title, caught):
    by_service = Counter(name for (name, _, _), is_caught in zip(MUTANTS, caught, strict=True) if is_caught)
    return [title, *(by_service[name] for name in CLASSES), f"{share_of_covered(caught):.1%}"]


def main(seeds):
    numbers = range(len(MUTANTS))
    with ProcessPoolExecutor() as pool:
        codes = list(pool.map(partial(of_mutant, partial(exit_code, seed=0)), numbers))
        for name in (name for name, code in zip(NAMES, codes, strict=True) if not code):
            print(name, *REASONS.get(name, ["missed", "not explained"]), sep="\t")
        caught = {"`test --strict`": [code > 0 for code in codes], "`test`": [code in (1, 2) for code in codes]}
        for form in FORMS:
            caught[f"`run`, with {form}"] = list(pool.map(partial(of_mutant, partial(is_blamed_by_run, form)), numbers))
        alarms = sum(pool.map(fails_a_correct_service, range(seeds)))
    blamed = [(form, name) for form in FORMS for name in CLASSES if is_blamed_by_run(form, name, SOURCES[name])]
    totals = Counter(name for name, _, _ in MUTANTS)
    header = ["Caught by", *(f"Of {totals[name]} in the {name}" for name in CLASSES), "Of those covered"]
    table(header, [row(*each) for each in caught.items()])
    print(f"`test` ended {codes.count(2)} mutants with exit code 2")
    print(f"correct services: `test` failed with {alarms} of {seeds} seeds, and `run` blamed {blamed or 'none'}")
    return share_of_covered(caught["`test`"]) < 0.97 or alarms > 0 or bool(blamed)


if __name__ == "__main__":
    sys.exit(main(seeds=int(sys.argv[1]) if sys.argv[1:] else 100))
