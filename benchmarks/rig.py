"""Processes on two cores: the one under test on the first, and the load and the upstream on the second."""

import contextlib
import os
import re
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

HERE = Path(__file__).parent
TESTED_CORE, LOAD_CORE = (*sorted(os.sched_getaffinity(0)), None)[:2]


def find(program: str) -> str | None:
    peers = [str(path) for path in (HERE / ".peers").glob("*/bin")] + [str(HERE / ".peers/node_modules/.bin")]
    return shutil.which(program, path=os.pathsep.join([*peers, os.environ["PATH"], "/usr/sbin"]))


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


@dataclass(frozen=True)
class Server:
    port: int
    pid: int
    started_in: float
    token: str = field(default="", kw_only=True)
    """For the `Authorization` header of the load."""

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def megabytes(self, name: str = "VmRSS") -> float:
        """Of the largest process in its tree, which is the one that does the work."""
        pids, sizes = [self.pid], []
        for pid in pids:
            for task in Path(f"/proc/{pid}/task").iterdir():
                pids += map(int, (task / "children").read_text().split())
            found = re.search(rf"{name}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
            sizes.append(int(found[1]) * 1024 / 1e6 if found else 0)
        return max(sizes)


@contextlib.contextmanager
def serving(command: Sequence[object], port: int, core: int | None, directory: Path) -> Iterator[Server]:
    log = directory / f"{port}.log"
    began = time.monotonic()
    with log.open("w") as output:
        process = subprocess.Popen(
            ["taskset", "-c", str(core), *map(str, command)],
            stdout=output,
            stderr=output,
            cwd=directory,
            process_group=0,
        )
    try:
        while True:
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
                break
            if process.poll() is not None or time.monotonic() - began > 300:
                raise RuntimeError(f"{command[0]} did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.01)
        yield Server(port, process.pid, time.monotonic() - began)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@dataclass(frozen=True)
class Load:
    requests: int
    per_second: float
    p50: float
    """Microseconds, as is p99."""
    p99: float


def load(server: Server, work: str, seconds: int, connections: int = 32, operations: int = 1) -> Load:
    """`work` names a kind of request in `requests.lua`. Any error or status beyond 2xx fails the run."""
    command = ["taskset", "-c", str(LOAD_CORE), "wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "10s"]
    command += ["-s", str(HERE / "requests.lua"), server.url, "--", work, str(time.time_ns()), str(operations)]
    command += [server.token]
    output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=seconds + 60).stdout
    requests, microseconds, p50, p99, errors = map(float, output.splitlines()[-1].split())
    if errors or not requests:
        raise RuntimeError(f"{errors:.0f} of {requests:.0f} requests failed:\n{output}")
    return Load(int(requests), requests / microseconds * 1e6, p50, p99)
