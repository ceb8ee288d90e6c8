"""Real programs, started on loopback for one test or module and ended by their process id."""

import asyncio
import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import pytest

from tests.support.running import Lines, Remote, eventually


def need(program, package):
    """The program's path. Without it a test is skipped, but not in CI, where that would hide it."""
    path = shutil.which(program, path=os.environ["PATH"] + ":/usr/sbin")
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {program}: sudo apt-get install {package}")
    return path


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def serving(command, port, directory, environment=None, seconds=30):
    log = directory / "output.log"
    with log.open("a") as output:
        process = subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=output, cwd=directory, env=environment, process_group=0
        )
    try:
        deadline = time.monotonic() + seconds
        while True:
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
                break
            assert process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.02)
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # with its workers
        process.wait()


def redis_server(port, directory, *flags):
    return serving(
        [need("redis-server", "redis-server"), "--bind", "127.0.0.1", "--port", port, "--save", "", *flags],
        port,
        directory,
    )


@contextlib.contextmanager
def alertmanager_at(directory):
    """Gives its URL."""
    program, port = need("prometheus-alertmanager", "prometheus-alertmanager"), free_port()
    (directory / "config.yml").write_text("route: {receiver: nobody}\nreceivers: [{name: nobody}]\n")
    flags = ["--config.file=config.yml", "--storage.path=data", f"--web.listen-address=127.0.0.1:{port}"]
    with serving([program, *flags, "--cluster.listen-address="], port, directory):
        yield f"http://127.0.0.1:{port}"


def cli(*arguments, env=None, **options):
    command = [sys.executable, "-m", "monitor", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, env=os.environ | (env or {}), **options)


async def spawn(exits, http, *arguments, env=None, command="run"):
    """`contract-monitor run` as a process of its own."""
    command = [sys.executable, "-m", "monitor", command, *map(str, arguments)]
    ports = {"CONTRACT_MONITOR_LISTEN": "0", "CONTRACT_MONITOR_ADMIN": "0"}
    process = await asyncio.create_subprocess_exec(
        *command, stdout=subprocess.PIPE, env=os.environ | ports | (env or {})
    )
    log = Lines()

    async def collect():
        async for line in process.stdout:
            log.msg(json.dumps(json.loads(line)))

    async def end():
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()
        await reading

    reading = asyncio.create_task(collect())
    exits.push_async_callback(end)
    await eventually(lambda: log.events("started") or reading.done(), 60)
    (started,) = log.events("started")
    remote = Remote(http, started["listen"], started["admin"], log)
    remote.process, remote.output_ended = process, reading
    return remote
