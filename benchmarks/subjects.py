"""How to start the upstream, the monitor and each peer."""

import json
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.request import urlopen

from benchmarks.rig import LOAD_CORE, TESTED_CORE, Server, find, free_port, serving

Started = AbstractContextManager[Server]

_NGINX = """
daemon off; master_process off; pid nginx{port}.pid; error_log stderr;
events {{ worker_connections 4096; }}
http {{
    access_log off; keepalive_requests 1000000000; client_max_body_size 0; default_type application/json;
    client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path f; uwsgi_temp_path u; scgi_temp_path s;
    {before}
    server {{ listen 127.0.0.1:{port}; {locations} }}
}}
"""
THING = '{"id": 1, "state": "open", "amount": 120, "tags": ["a", "b"]}'
OPENAPI = Path(__file__).with_name("openapi.yaml")


def _nginx(directory: Path, core: int | None, locations: str, before: str = "") -> Started:
    port = free_port()
    (config := directory / f"nginx{port}.conf").write_text(_NGINX.format(port=port, locations=locations, before=before))
    return serving([find("nginx"), "-p", directory, "-e", "stderr", "-c", config], port, core, directory)


def upstream(directory: Path) -> Started:
    files = f"location /files/ {{ root {directory}; dav_methods PUT; create_full_put_path on; }}"
    return _nginx(directory, LOAD_CORE, f"{files} location / {{ return 200 '{THING}'; }}")


def nginx(directory: Path, service: Server) -> Started:
    pool = f"upstream service {{ server 127.0.0.1:{service.port}; keepalive 64; keepalive_requests 1000000000; }}"
    location = 'location / { proxy_pass http://service; proxy_http_version 1.1; proxy_set_header Connection ""; }'
    return _nginx(directory, TESTED_CORE, location, pool)


def redis(directory: Path) -> Started:
    port = free_port()
    command = [find("redis-server"), "--bind", "127.0.0.1", "--port", port, "--save", ""]
    return serving(command, port, LOAD_CORE, directory)


def envoy(directory: Path, service: Server) -> Started:
    def address(port: int) -> dict[str, object]:
        return {"socket_address": {"address": "127.0.0.1", "port_value": port}}

    port, filters = free_port(), "type.googleapis.com/envoy.extensions.filters"
    routes = [{"match": {"prefix": "/"}, "route": {"cluster": "service"}}]
    manager = {
        "@type": f"{filters}.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "in",
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        "http_filters": [{"name": "router", "typed_config": {"@type": f"{filters}.http.router.v3.Router"}}],
    }
    listener = {"address": address(port), "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}]}
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": address(service.port)}}]}]
    cluster = {"name": "service", "load_assignment": {"cluster_name": "service", "endpoints": endpoints}}
    (directory / "envoy.json").write_text(
        json.dumps({"static_resources": {"listeners": [listener], "clusters": [cluster]}})
    )
    command = [find("envoy"), "-c", "envoy.json", "--concurrency", 1, "--disable-hot-restart", "-l", "error"]
    return serving(command, port, TESTED_CORE, directory)


def mitmproxy(directory: Path, service: Server) -> Started:
    port = free_port()
    command = [
        find("mitmdump"),
        "-q",
        "--mode",
        f"reverse:{service.url}@127.0.0.1:{port}",
        "--set",
        f"confdir={directory}",
    ]
    return serving(command, port, TESTED_CORE, directory)


def prism(directory: Path, service: Server, *flags: str, description: Path = OPENAPI) -> Started:
    port = free_port()
    command = [find("prism"), "proxy", description, service.url, "-p", port, "--errors"]
    return serving([*command, "--multiprocess=false", *flags], port, TESTED_CORE, directory)


PEERS: dict[str, tuple[str, Callable[[Path, Server], Started]]] = {
    "nginx": ("nginx", nginx),
    "Envoy": ("envoy", envoy),
    "mitmproxy": ("mitmdump", mitmproxy),
    "Prism": ("prism", prism),
    "Prism, log off": ("prism", lambda directory, service: prism(directory, service, "--verboseLevel", "silent")),
}


def contract(operations: int = 1, timed: bool = False) -> str:
    """Each operation is a write that costs six probes before and six after."""
    names = [""] if operations == 1 else [str(number) for number in range(operations)]
    resources, machines = [], []
    for name in names:
        parts = [f"part{name}_{number}" for number in range(5)]
        resources += [f"  thing{name}: /things{name}/{{id}}", *(f"  {p}: /things{name}/{{id}}/{p}" for p in parts)]
        machines.append(f"""
  thing{name}:
    states:
      open: thing{name}.state == "open" and {" and ".join(f"exists({part})" for part in parts)}
      closed: thing{name}.state == "closed"
    transitions:
      - name: edit{name}
        trigger: PUT /things{name}/{{id}}
        from: open
        to: open
        guard: request.body.amount > 0
        ensures: thing{name}.amount == request.body.amount""")
        machines += ["      - {name: close, from: open, to: closed, deadline: 24h}"] * timed
    return "\n".join(["name: bench", "resources:", *resources, "machines:", *machines, ""])


@dataclass(frozen=True)
class Monitor(Server):
    admin: int

    def samples(self, name: str) -> list[tuple[str, str]]:
        with urlopen(f"http://127.0.0.1:{self.admin}/metrics") as reply:
            return re.findall(rf"^{name}(?:{{(.*)}})? (\S+)$", reply.read().decode(), re.MULTILINE)

    def assert_judged(self, writes: int, kind: str = "postcondition") -> None:
        """A benchmark that skipped its checks would be a fast one."""
        checks = self.samples("contract_checks_total")
        passed = sum(float(n) for labels, n in checks if f'kind="{kind}"' in labels and 'verdict="pass"' in labels)
        other = sum(float(n) for labels, n in checks if 'verdict="pass"' not in labels)
        if passed < writes or other:
            raise RuntimeError(f"of {writes} calls, {passed:.0f} passed and {other:.0f} checks did not")


@contextmanager
def monitor(
    directory: Path, service: Server, contract: str | Path, *flags: object, core: int | None = TESTED_CORE
) -> Iterator[Monitor]:
    port, admin = free_port(), free_port()
    path = contract if isinstance(contract, Path) else directory / f"contract{port}.yaml"
    if isinstance(contract, str):
        path.write_text(contract)
    command = [sys.executable, "-m", "monitor", "run", path, "--upstream", service.url, "--mode", "strict", *flags]
    with serving([*command, "--listen", port, "--admin", admin], port, core, directory) as server:
        yield Monitor(server.port, server.pid, server.started_in, admin)
