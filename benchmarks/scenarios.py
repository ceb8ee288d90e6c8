"""What is measured."""

import contextlib
import hashlib
import itertools
import random
import sqlite3
import statistics
import subprocess
import sys
import time

from benchmarks import subjects
from benchmarks.descriptions import descriptions
from benchmarks.django import django
from benchmarks.races import races
from benchmarks.report import Bench, table
from benchmarks.rig import Server, find, load
from benchmarks.round_trips import round_trips
from monitor.engine.tracking.records import Entry, Record
from monitor.store.encoding import encode

MONITOR = "contract-monitor"
WORK = {"plain": "unchecked GET", "write": "checked PUT", "schema": "schema-checked GET"}


def peers(bench: Bench) -> None:
    with contextlib.ExitStack() as stack:
        ours = stack.enter_context(subjects.monitor(bench.directory, bench.service, subjects.contract()))
        servers: dict[str, Server] = {"no proxy": bench.service, MONITOR: ours}
        for name, (program, start) in subjects.PEERS.items():
            if find(program):
                servers[name] = stack.enter_context(start(bench.directory, bench.service))
            else:
                print(f"{name} is left out: `{program}` was not found.\n")
        rows = [(name, "plain") for name in servers]
        rows += [(name, "write") for name in (MONITOR, "Prism", "Prism, log off") if name in servers]
        many = dict(zip(rows, bench.alternate([(servers[name], work, 32, 1) for name, work in rows]), strict=True))
        one = dict(zip(rows, bench.alternate([(servers[name], work, 1, 1) for name, work in rows]), strict=True))
        ours.assert_judged(many[MONITOR, "write"].requests + one[MONITOR, "write"].requests)
        peak = {name: server.megabytes("VmHWM") for name, server in servers.items()}
    direct = one[rows[0]]
    added = {row: (series.p50 - direct.p50, series.p99 - direct.p99) for row, series in one.items()}
    table(
        ["Proxy", "Work", "Requests/s", "Added p50, µs", "Added p99, µs", "Peak memory, MB"],
        [[row[0], WORK[row[1]], many[row].per_second, *added[row], peak[row[0]]] for row in rows[1:]],
    )
    for peer, work, least in ("Envoy", "plain", 1.5), ("Prism, log off", "write", 1.4):
        if peer in servers:
            ratio = many[MONITOR, work].per_second / many[peer, work].per_second
            bench.target(f"Throughput, {WORK[work]}", f"at least {least} x {peer}", f"{ratio:.2f} x", ratio >= least)
    if "Envoy" in servers:
        ratio = added[MONITOR, "plain"][0] / added["Envoy", "plain"][0]
        bench.target("Added latency, unchecked GET", "at most 1.5 x Envoy", f"{ratio:.2f} x", ratio <= 1.5)
    bench.target("Memory under load", "at most 56 MB", f"{peak[MONITOR]:.1f} MB", peak[MONITOR] <= 56)


def schemas(bench: Bench) -> None:
    with contextlib.ExitStack() as stack:
        ours = stack.enter_context(subjects.monitor(bench.directory, bench.service, subjects.OPENAPI.read_text()))
        servers: dict[str, Server] = {MONITOR: ours}
        for name in ("Prism", "Prism, log off") if find("prism") else ():
            servers[name] = stack.enter_context(subjects.PEERS[name][1](bench.directory, bench.service))
        results = bench.alternate([(server, "schema", 32, 1) for server in servers.values()])
        ours.assert_judged(results[0].requests, kind="schema")
    table(["Proxy", "Schema-checked GETs/s"], [[name, r.per_second] for name, r in zip(servers, results, strict=True)])
    if len(servers) == 1:
        print("Prism is left out: `prism` was not found.\n")
    else:
        ratio = results[0].per_second / results[-1].per_second
        bench.target(f"Throughput, {WORK['schema']}", "at least 6 x Prism, log off", f"{ratio:.2f} x", ratio >= 6)


def memory(bench: Bench) -> None:
    with subjects.monitor(bench.directory, bench.service, subjects.contract()) as ours:

        def mixed_round() -> int:
            return sum(load(ours, work, 3).requests for work in ("scattered", "write"))

        mixed_round()
        series, start, count = _series(ours), ours.megabytes(), 0
        for _ in range(100):
            if (count := count + mixed_round()) >= 1_000_000:
                break
        end = ours.megabytes()
        flat = end - start < 2 and _series(ours) == series and count >= 1_000_000
        bench.target(
            f"Memory over {count:,} requests, each to a new path", "flat", f"{start:.1f} to {end:.1f} MB", flat
        )

        block, hashed = random.Random(0).randbytes(1 << 20), hashlib.sha256()
        with (bench.directory / "large").open("wb") as file:
            for _ in range(1024):
                file.write(block)
                hashed.update(block)
        url, before = f"{ours.url}/files/large", ours.megabytes("VmHWM")
        subprocess.run(["curl", "-fsS", "--max-time", "300", "-T", bench.directory / "large", url], check=True)
        with subprocess.Popen(["curl", "-fsS", "--max-time", "300", url], stdout=subprocess.PIPE) as download:
            same = hashlib.file_digest(download.stdout, "sha256").digest() == hashed.digest()  # type: ignore[arg-type]
        after = ours.megabytes("VmHWM")
        measured = f"{before:.1f} to {after:.1f} MB, {'same' if same else 'another'} hash"
        bench.target("Peak memory over 1 GiB up and down", "flat", measured, same and after - before < 5)


def _series(ours: subjects.Monitor) -> int:
    return len(ours.samples("contract_checks_total") + ours.samples("contract_probes_total"))


def scale(bench: Bench) -> None:
    sizes = (200, 2000)
    with contextlib.ExitStack() as stack:
        monitors = [
            stack.enter_context(subjects.monitor(bench.directory, bench.service, subjects.contract(n))) for n in sizes
        ]
        results = bench.alternate([(ours, "write", 32, size) for ours, size in zip(monitors, sizes, strict=True)])
        rows = []
        for size, ours, series in zip(sizes, monitors, results, strict=True):
            megabytes = ours.megabytes()
            ours.assert_judged(series.requests)
            rows.append(
                [
                    f"{size:,}",
                    len(subjects.contract(size)) / 1000,
                    f"{ours.started_in:.2f}",
                    series.per_second,
                    megabytes,
                ]
            )
    table(["Operations", "File, kB", "Start-up, s", "Checked PUTs/s", "Memory, MB"], rows)
    loss = 1 - results[1].per_second / results[0].per_second
    bench.target("Throughput with 10 times the operations", "under 10% less", f"{loss:.0%} less", loss < 0.1)
    started_in = monitors[1].started_in
    bench.target("Start-up with 2,000 operations", "under 3 s", f"{started_in:.1f} s", started_in < 3)
    slower, larger = (
        monitors[1].started_in / monitors[0].started_in,
        len(subjects.contract(2000)) / len(subjects.contract(200)),
    )
    bench.target(
        f"Start-up with a file {larger:.1f} times as large",
        "no faster growth",
        f"{slower:.1f} times as long",
        slower <= larger,
    )


def stores(bench: Bench) -> None:
    directory, text = bench.directory, subjects.contract(timed=True)
    with subjects.monitor(directory, bench.service, text, "--store", "full.db"):
        pass
    _fill(sqlite3.connect(directory / "full.db"), 1_000_000)
    with contextlib.ExitStack() as stack:
        flags = {"memory": [], "SQLite": ["--store", "empty.db"], "SQLite, 1,000,000 deadlines": ["--store", "full.db"]}
        if find("redis-server"):
            flags["Redis"] = ["--store", f"redis://127.0.0.1:{stack.enter_context(subjects.redis(directory)).port}"]
        else:
            print("Redis is left out: `redis-server` was not found.\n")
        monitors = [
            stack.enter_context(subjects.monitor(directory, bench.service, text, *more)) for more in flags.values()
        ]
        many, one = (bench.alternate([(ours, "write", connections, 1) for ours in monitors]) for connections in (32, 1))
        peaks = [ours.megabytes("VmHWM") for ours in monitors]
        for ours, series in zip(monitors, many, strict=True):
            ours.assert_judged(series.requests)
    table(
        ["Store", "Checked PUTs/s", "p50 on one connection, µs", "Beyond memory, µs", "Peak memory, MB"],
        [
            [name, m.per_second, o.p50, o.p50 - one[0].p50, peak]
            for name, m, o, peak in zip(flags, many, one, peaks, strict=True)
        ],
    )
    loss = 1 - many[2].per_second / many[1].per_second
    bench.target("Throughput with a million deadlines", "within 20% of none", f"{loss:.0%} less", loss <= 0.2)
    bench.target("Memory with a million deadlines", "under 150 MB", f"{peaks[2]:.0f} MB", peaks[2] < 150)


def _fill(database: sqlite3.Connection, count: int) -> None:
    """Ids are spread over the range that the load will use, so that its writes land all over the table."""
    now, rng = time.time(), random.Random(0)

    def row() -> tuple[object, ...]:
        name, entered = f"{rng.getrandbits(64):016x}", now - rng.uniform(0, 43200)
        record = Record({"id": name}, entered, {"open": Entry(entered, entered)})
        return "bench/thing", name, "", 0, entered + 86400, encode(record)

    with contextlib.closing(database), database:
        database.executemany("INSERT INTO instances VALUES (?, ?, ?, ?, ?, ?)", sorted(row() for _ in range(count)))


def proofs(bench: Bench) -> None:
    """`check` as a whole process, on rings of states that differ in a status, or in the range of a number."""
    shapes = {"status": 'thing.status == "s{n}"', "ranges": "thing.level >= {n} and thing.level < {next}"}
    seconds = {}
    for shape, size in itertools.product(shapes, (667, 6670)):
        lines = ["resources:", "  thing: /things/{id}", "machines:", "  thing:", "    states:"]
        lines += (f"      s{n}: {shapes[shape].format(n=n, next=n + 1)}" for n in range(size))
        lines += ["    transitions:", "      - {trigger: POST /things, to: s0}"]
        lines += (
            f'      - {{trigger: "PUT /things/{{id}}/t{n}", from: s{n}, to: s{(n + 1) % size}}}' for n in range(size)
        )
        (path := bench.directory / "chain.yaml").write_text("\n".join(lines))
        command, times = [sys.executable, "-m", "monitor", "check", "--strict", "--timeout", "2m", path], []
        for _ in range(3):
            began = time.perf_counter()
            subprocess.run(command, check=True, capture_output=True)
            times.append(time.perf_counter() - began)
        seconds[shape, size] = statistics.median(times)
    for shape in shapes:
        small, growth = seconds[shape, 667], seconds[shape, 6670] / seconds[shape, 667]
        bench.target(f"`check` on 2,000 elements, {shape}", "under 2 s", f"{small:.2f} s", small < 2)
        bench.target(f"`check` on 20,000 elements, {shape}", "at most 15 x that", f"{growth:.1f} x", growth <= 15)


SCENARIOS = {
    "peers": peers,
    "schemas": schemas,
    "django": django,
    "memory": memory,
    "scale": scale,
    "stores": stores,
    "round-trips": round_trips,
    "proofs": proofs,
    "races": races,
    "descriptions": descriptions,
}
