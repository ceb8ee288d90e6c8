"""What the probes cost a real service: the Django project of `make field`, under nine reads to one write."""

import contextlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.request import Request, urlopen

from benchmarks import subjects
from benchmarks.report import Bench, table
from benchmarks.rig import HERE, LOAD_CORE, TESTED_CORE, Server, free_port, serving

CONTRACT = HERE.parent / "contracts/django-orders.yaml"
GUNICORN = HERE.parent / ".field/bin/gunicorn"
ORDERS = 500
CONNECTIONS = 4
WAYS = {"every write checked": [], "--probe-share 0.05": ["--probe-share", "0.05"]}


def django(bench: Bench) -> None:
    """The service has a core to itself and is the bottleneck, so that each probe takes the place of a request."""
    if not GUNICORN.exists():
        print("Django is left out: `make field` installs it.\n")
        return
    with contextlib.ExitStack() as stack:
        service = stack.enter_context(_service(bench.directory))
        token = _fill(service)
        monitors = [
            stack.enter_context(
                subjects.monitor(bench.directory, service, CONTRACT, "--mode", "flag", *flags, core=LOAD_CORE)
            )
            for flags in WAYS.values()
        ]
        servers = [replace(server, token=token) for server in (service, *monitors)]
        # It serves so few requests that it takes more rounds to get a steady figure.
        many = replace(bench, rounds=3 * bench.rounds).alternate(
            [(server, "orders", CONNECTIONS, ORDERS) for server in servers]
        )
        one = bench.alternate([(server, "orders", 1, ORDERS) for server in servers])
        totals = [busy.requests + idle.requests for busy, idle in zip(many, one, strict=True)]
        counts = [["", ""], *(_counts(ours, total) for ours, total in zip(monitors, totals[1:], strict=True))]
    kept = [series.per_second / many[0].per_second for series in many]
    table(
        ["Django", "Requests/s", "Of direct", "p50, µs", "p99, µs", "Probes per request", "Writes checked"],
        [
            [name, busy.per_second, f"{share:.0%}", idle.p50, idle.p99, *counted]
            for name, busy, share, idle, counted in zip(["direct", *WAYS], many, kept, one, counts, strict=True)
        ],
    )
    bench.target("Django's throughput with --probe-share 0.05", "at least 90%", f"{kept[2]:.0%}", kept[2] >= 0.9)


def _service(directory: Path) -> subjects.Started:
    port, programs = free_port(), HERE.parent / "tests/field/programs"
    command = [GUNICORN, "django_orders", "--pythonpath", programs, "--env", "UNTHROTTLED=1", "--threads", 2]
    return serving([*command, "--bind", f"127.0.0.1:{port}"], port, TESTED_CORE, directory)


def _fill(service: Server) -> str:
    """Returns the token of the user who owns the orders."""

    def post(path: str, body: dict[str, str], **headers: str) -> Any:
        request = Request(service.url + path, json.dumps(body).encode(), {"Content-Type": "application/json"} | headers)
        with urlopen(request, timeout=60) as reply:
            return json.loads(reply.read() or "null")

    user = {"username": "bench", "password": "for a benchmark on loopback"}
    post("/users/", user)
    token: str = post("/token/", user)["token"]
    for _ in range(ORDERS):
        post("/orders/", {"title": "Lamp", "price": "20.00"}, Authorization=f"Token {token}")
    return token


def _counts(ours: subjects.Monitor, requests: int) -> list[str]:
    """A benchmark that skipped its checks would be a fast one, so it says how many it made."""
    if any(float(count) for _, count in ours.samples("contract_violations_total")):
        raise RuntimeError("the monitor reported a violation of a correct service")
    checks = [(labels, float(n)) for labels, n in ours.samples("contract_checks_total") if "postcondition" in labels]
    passed = sum(count for labels, count in checks if 'verdict="pass"' in labels)
    probes = sum(float(count) for _, count in ours.samples("contract_probes_total"))
    return [f"{probes / requests:.3f}", f"{passed / sum(count for _, count in checks):.0%}"]
