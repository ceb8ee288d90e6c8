"""The CPU time that the verdict on a group of overlapping writes takes, apart from its probes."""

import random
import statistics
import time
from collections.abc import Iterator

from benchmarks.report import Bench, table
from monitor.engine.races.formulas import RuleBook
from monitor.engine.races.history import LastLook, explain
from monitor.engine.races.records import CallRecord, Effect
from monitor.engine.races.search import Result
from monitor.formats import load_contract
from monitor.model.checks import Mode, Policy
from monitor.model.derivation import derive

GROUPS = 200
BALANCE = "account\x1fbalance"
BANK = """
resources: {account: "/accounts/{id}"}
operations:
  - name: add
    request: POST /accounts/{id}/moves
    requires: account.balance + request.body.amount >= 0
    ensures: account.balance == old(account.balance) + request.body.amount
  - name: set
    request: PUT /accounts/{id}/balance
    ensures: account.balance == request.body.amount
"""
OPENING = 1000
MIXES = {"8 additions": ["add"] * 8, "8 assignments": ["set"] * 8, "7 additions, 1 assignment": ["add"] * 7 + ["set"]}


def races(bench: Bench) -> None:
    """Every call overlaps with every other, so no order is ruled out by time. That is the search's worst case."""
    (path := bench.directory / "bank.yaml").write_text(BANK)
    book = RuleBook(derive(load_contract(path), Policy(Mode.FLAG)))
    times = {
        (mix, has_race): list(_milliseconds(book, MIXES[mix], has_race)) for mix in MIXES for has_race in (False, True)
    }
    rows = [[mix, *(f"{statistics.median(times[mix, has_race]):.1f}" for has_race in (False, True))] for mix in MIXES]
    table(["Writes", "An order fits, ms", "None does, ms"], rows)
    median = statistics.median(each for series in times.values() for each in series)
    bench.target("A group of 8 writes, over all of these", "under 5 ms of CPU", f"{median:.1f} ms", median < 5)


def _milliseconds(book: RuleBook, operations: list[str], has_race: bool) -> Iterator[float]:
    rng = random.Random(0)
    for _ in range(GROUPS):
        calls = [(operation, rng.randint(1, 60)) for operation in operations]
        closing = OPENING
        for operation, amount in rng.sample(calls, len(calls)):
            closing = amount if operation == "set" else closing + amount
        records = [_record(book, number, *call) for number, call in enumerate(calls)]
        last_look = LastLook({BALANCE: OPENING * 2 - 1 if has_race else closing}, 2.0)
        began = time.process_time()
        result = explain(records, last_look, book, skew=0.0).result
        yield (time.process_time() - began) * 1000
        assert result is (Result.IMPOSSIBLE if has_race else Result.EXPLAINED), result


def _record(book: RuleBook, number: int, operation: str, amount: int) -> CallRecord:
    record = CallRecord(operation, "POST /accounts/1", 200, Effect.APPLIED, number / 100, 1.0, 0.0, "one", [operation])
    record.operations = [id_ for id_ in book.by_id if id_.endswith(operation)]
    record.keys, record.before = {"account.balance": BALANCE}, {BALANCE: OPENING}
    record.givens = {"request.body.amount": amount}
    return record
