"""Large OpenAPI files: how long they take to load, and in how much memory."""

import http.client
import json
import os
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from benchmarks import subjects
from benchmarks.report import Bench, table
from benchmarks.rig import Server, find
from tests.support.descriptions import many_resources

GITHUB = Path(__file__).with_name(".peers") / "node_modules/@octokit/openapi/generated/api.github.com.json"
RUNS = 3
Start = Callable[[], AbstractContextManager[Server]]


def descriptions(bench: Bench) -> None:
    rows = [_linked_schemas(bench, count) for count in (250, 500, 1000)]
    if GITHUB.exists():
        rows += _github(bench)
    else:
        print("GitHub's file is left out: `@octokit/openapi` is not installed.\n")
    table(["File", "Size, kB", "To the first reply, s", "Peak memory, MB", "`init`, s"], rows)


def _linked_schemas(bench: Bench, count: int) -> list[object]:
    path = bench.directory / f"linked{count}.json"
    path.write_text(json.dumps(many_resources(count)))
    calls = [(method, f"/t{n}s/1") for n in range(count) for method in ("GET", "PUT", "DELETE")]
    calls += [("POST", f"/t{n}s") for n in range(count)]
    seconds, megabytes = _start_up(lambda: subjects.monitor(bench.directory, bench.service, path), calls)
    drafting = _time_of_init(path)
    if count == 500:
        bench.target("500 linked schemas, all called", "under 150 MB", f"{megabytes:.0f} MB", megabytes < 150)
        bench.target("`init` on 500 linked schemas", "under 5 s", f"{drafting:.1f} s", drafting < 5)
    return [f"{count} linked schemas", path.stat().st_size // 1000, f"{seconds:.1f}", megabytes, f"{drafting:.1f}"]


def _github(bench: Bench) -> list[list[object]]:
    calls, size = [("GET", "/zen")], GITHUB.stat().st_size // 1000
    seconds, megabytes = _start_up(lambda: subjects.monitor(bench.directory, bench.service, GITHUB), calls)
    drafting, stall = _time_of_init(GITHUB), _longest_wait_during_reload(bench)
    bench.target("GitHub's file, to the first reply", "under 3 s", f"{seconds:.1f} s", seconds < 3)
    bench.target("GitHub's file, peak memory", "under 200 MB", f"{megabytes:.0f} MB", megabytes < 200)
    bench.target("`init` on GitHub's file", "under 5 s", f"{drafting:.1f} s", drafting < 5)
    bench.target("The slowest request while it reloads", "under 0.5 s", f"{stall:.2f} s", stall < 0.5)
    rows = [["GitHub", size, f"{seconds:.1f}", megabytes, f"{drafting:.1f}"]]
    if find("prism"):
        quiet = "--verboseLevel", "silent"
        theirs, their_memory = _start_up(
            partial(subjects.prism, bench.directory, bench.service, *quiet, description=GITHUB), calls
        )
        bench.target("GitHub's file, beside Prism", "faster", f"{theirs / seconds:.1f} x as fast", seconds < theirs)
        rows.append(["GitHub, in Prism", size, f"{theirs:.1f}", their_memory, ""])
    return rows


def _start_up(start: Start, calls: list[tuple[str, str]]) -> tuple[float, float]:
    """The seconds until the first call is answered, and the peak memory after all of them."""
    seconds, megabytes = [], []
    for _ in range(RUNS):
        began = time.perf_counter()
        with start() as server:
            _send(server, calls[:1])
            seconds.append(time.perf_counter() - began)
            _send(server, calls[1:])
            megabytes.append(server.megabytes("VmHWM"))
    return statistics.median(seconds), statistics.median(megabytes)


def _send(server: Server, calls: list[tuple[str, str]]) -> None:
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=120)
    for method, path in calls:
        body = b'{"f0": "a", "a": {"b": {}}}' if method in ("PUT", "POST") else None
        connection.request(method, path, body, {"Content-Type": "application/json"})
        connection.getresponse().read()
    connection.close()


def _time_of_init(path: Path) -> float:
    times = []
    for _ in range(RUNS):
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "monitor", "init", path], check=True, capture_output=True)
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def _longest_wait_during_reload(bench: Bench) -> float:
    with subjects.monitor(bench.directory, bench.service, GITHUB) as server:
        _send(server, [("GET", "/zen")])
        os.kill(server.pid, signal.SIGHUP)
        longest, end = 0.0, time.perf_counter() + 60
        while server.samples("contract_reloads_total") == [("", "0.0")]:
            assert time.perf_counter() < end, "it did not reload"
            for _ in range(500):
                began = time.perf_counter()
                _send(server, [("GET", "/zen")])
                longest = max(longest, time.perf_counter() - began)
    return longest
