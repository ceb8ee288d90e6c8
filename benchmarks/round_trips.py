"""How many round trips to Redis a checked write takes, and for how many of them its client waits."""

import asyncio
import statistics
import time
from urllib.request import Request, urlopen

from benchmarks import subjects
from benchmarks.report import Bench, table
from benchmarks.rig import find

DELAY = 0.03
"""Seconds. It is so long that all else in a write's latency is small beside it."""
WRITES = 20
_JSON = {"Content-Type": "application/json"}
_NOT_FOR_A_WRITE = b"\r\ngreet\r\n", b"\r\nlease\r\n", b"\r\nrenew\r\n"
"""The health check, the search for deadlines and the renewal of leases run on timers."""


class SlowLink:
    """A relay to Redis that holds each command back, and counts them."""

    def __init__(self, port: int) -> None:
        self.commands = 0
        self._port = port

    async def relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        from_redis, to_redis = await asyncio.open_connection("127.0.0.1", self._port)
        await asyncio.gather(self._copy(reader, to_redis), self._copy(from_redis, writer), return_exceptions=True)

    async def _copy(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while data := await reader.read(1 << 16):
            if b"EVALSHA" in data and not any(name in data for name in _NOT_FOR_A_WRITE):
                self.commands += data.count(b"EVALSHA")
                await asyncio.sleep(DELAY)
            writer.write(data)
        writer.close()


def round_trips(bench: Bench) -> None:
    if not find("redis-server"):
        print("Redis is left out: `redis-server` was not found.\n")
        return
    with subjects.redis(bench.directory) as redis:
        rows = [[mode, *asyncio.run(_measure(bench, redis.port, mode))] for mode in ("flag", "strict")]
    table(["Mode", "Round trips that the client waits for", "Round trips in all"], rows)
    for name, column in ("that the client waits for", 1), ("in all", 2):
        most = max(int(row[column]) for row in rows)
        bench.target(f"Round trips to Redis of a checked write, {name}", "at most 2", str(most), most <= 2)


async def _measure(bench: Bench, port: int, mode: str) -> tuple[int, int]:
    link = SlowLink(port)
    async with await asyncio.start_server(link.relay, "127.0.0.1", 0) as server:
        store = f"redis://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        latency = await asyncio.to_thread(_write, bench, "--store", store, "--mode", mode)
    return int(latency / DELAY), round(link.commands / WRITES)


def _write(bench: Bench, *flags: str) -> float:
    """The median latency of writes that set a deadline, each on a new instance."""
    latencies = []
    with subjects.monitor(bench.directory, bench.service, subjects.contract(timed=True), *flags) as ours:
        for _ in range(WRITES):
            began = time.perf_counter()
            request = Request(f"{ours.url}/things/{time.time_ns()}", b'{"amount": 120}', _JSON, method="PUT")
            with urlopen(request, timeout=60) as reply:
                reply.read()
            latencies.append(time.perf_counter() - began)
        time.sleep(20 * DELAY)  # for the last write's work in the background
        ours.assert_judged(WRITES)
    return statistics.median(latencies)
