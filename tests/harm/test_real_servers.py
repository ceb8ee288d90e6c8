"""Whatever a client can do with a real server, it can do through the monitor. The client is curl."""

import asyncio
import hashlib
import random
from collections import Counter
from dataclasses import dataclass

import pytest

from tests.harm.wsgi_app import pieces
from tests.support.programs import need
from tests.support.raw import request

SERVERS = ["gunicorn sync", "gunicorn sync TLS", "gunicorn threaded", "gunicorn threaded TLS", "uwsgi", "uvicorn", "node", "nginx"]  # fmt: skip
# Calls under /checked are buffered and probed. The others are only forwarded.
CONTRACT = """
    resources: {thing: "/size/{id}"}
    operations:
      - {request: "POST /checked/{id}", requires: exists(thing), ensures: exists(thing) and has(request.body)}
      - {request: "GET /size/{id}", ensures: has(response.body)}
"""
NO_REPLY = "no reply"


@dataclass(frozen=True)
class Exchange:
    name: str
    path: str
    upload: int | None = None
    options: tuple = ()


def seeded_mix(seed, count):
    rng = random.Random(seed)

    def size():
        return rng.choice([0, 1, 900, 70_000, 600_000, 3_000_000])

    kinds = [
        lambda: (f"/size/{size()}", None),
        lambda: (f"/stream/{size()}", None),
        lambda: ("/size/5000000", None),
        lambda: ("/digest", size()),
        lambda: ("/digest", 10),
        lambda: ("/checked/2", size()),
        lambda: ("/late", size()),
        lambda: ("/refuse", 8_000_000),
        lambda: ("/raise", 10),
    ]
    options = [(), (), (), ("-H", "Connection: close"), ("--http1.0",), ("-H", "Expect: 100-continue")]
    return [Exchange(str(n), *kinds[n % len(kinds)](), rng.choice(options)) for n in rng.sample(range(count), count)]


async def play(exchanges, url, ca, directory, label):
    """Three curls at once. Each keeps its connection from one exchange to the next, where the server lets it."""

    async def in_one_curl(share):
        arguments = []
        for each in share:
            arguments += ["--next", "-s", "-m", "60", "-o", f"{label}{each.name}", "-w", "%{http_code} %{exitcode}\\n"]
            arguments += ["-H", f"X-Call: {label}{each.name}", "-H", "Content-Type: text/plain", "--expect100-timeout", "0.1"]  # fmt: skip
            arguments += each.options if "Expect: 100-continue" in each.options else ["-H", "Expect:", *each.options]
            arguments += ["--cacert", ca] if ca else []
            arguments += [] if each.upload is None else ["--data-binary", f"@upload{each.upload}"]
            arguments.append(url + each.path)
        curl = await asyncio.create_subprocess_exec(need("curl", "curl"), *arguments[1:], cwd=directory, stdout=-1)
        lines = (await curl.communicate())[0].decode().splitlines()
        return {each: result(each, *line.split()) for each, line in zip(share, lines, strict=True)}

    def result(exchange, status, error):
        if status in ("000", "100", "502"):
            return NO_REPLY  # of which a proxy can only say 502
        body = directory / f"{label}{exchange.name}"
        return status, error, hashlib.sha256(body.read_bytes() if body.exists() else b"").hexdigest()

    shares = await asyncio.gather(*(in_one_curl(exchanges[start::3]) for start in range(min(3, len(exchanges)))))
    return {exchange: outcome for share in shares for exchange, outcome in share.items()}


@pytest.mark.parametrize("name", SERVERS)
async def test_the_same_exchanges_end_the_same_direct_and_proxied(real_server, monitor, tmp_path, name):
    server, exchanges = real_server(name), seeded_mix(seed=name, count=90)
    for size in {each.upload for each in exchanges} - {None}:
        (tmp_path / f"upload{size}").write_bytes(b"".join(pieces(size)))
    running = await monitor(CONTRACT, server, *server.flags)
    direct = await play(exchanges, server.url, server.ca, tmp_path, "direct")
    proxied = await play(exchanges, running.url, None, tmp_path, "proxied")

    # A server that answers early and closes makes curl race its reset. Through the monitor, the 413 must always win.
    early = {each for each in exchanges if each.path == "/refuse"}
    assert {proxied[each][:2] for each in early} == {("413", "0")}
    # It can lose such a race on any connection that the server closes, so a direct exchange gets a second chance.
    for each in [each for each in exchanges if each not in early and direct[each] != proxied[each]]:
        direct |= await play([each], server.url, server.ca, tmp_path, "again")
    assert {e: proxied[e] for e in proxied.keys() - early} == {e: direct[e] for e in direct.keys() - early}
    assert sum(outcome[:2] == ("200", "0") for outcome in direct.values()) >= 70
    writes = {f"proxied{each.name}" for each in exchanges if each.upload is not None}
    assert [call for call, count in Counter(server.calls).items() if call in writes and count > 1] == []
    await running.settled()
    assert running.monitor.services.budget.used == 0


async def test_uwsgi_closes_unannounced_and_no_post_fails_or_comes_twice(real_server, monitor, connect):
    server = real_server("uwsgi")
    running = await monitor(CONTRACT, server)
    for number in range(200):
        client = await connect(running)
        assert (await client.ask(request(b"POST /digest", b"X-Call: %d" % number, body=b"x"))).status == 200
    assert server.calls == list(map(str, range(200)))


async def test_no_write_follows_a_handler_that_raised_onto_its_connection(real_server, monitor):
    running = await monitor(CONTRACT, real_server("uvicorn"))
    for _ in range(2):  # the service shows that it keeps connections open
        await running.call("GET /size/1")
    for _ in range(100):
        assert [(await running.call(line, {})).status for line in ("POST /raise", "POST /digest")] == [500, 200]


async def test_a_slow_reader_gets_the_whole_of_a_large_https_reply_in_bounded_memory(real_server, monitor, connect):
    server = real_server("gunicorn sync TLS")
    running, size = await monitor(CONTRACT, server, *server.flags), 20_000_000
    client, budget = await connect(running), running.monitor.services.budget
    client.send(request(b"POST /size/%d" % size, body=b""))
    await client.reader.readuntil(b"\r\n\r\n")
    received, most_held = bytearray(), 0
    while len(received) < size and (piece := await client.reader.read(20_000)):
        received += piece
        most_held = max(most_held, budget.used)
        await asyncio.sleep(0)
    assert received == b"".join(pieces(size)) and 0 < most_held < 2_000_000
