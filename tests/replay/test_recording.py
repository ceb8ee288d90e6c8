"""`run --record`: what is written, what is not, and that traffic never suffers for it."""

import asyncio
import contextlib
import gzip
import json
import stat
import threading

import aiohttp
import pytest
from aiohttp import web

from monitor.recording import recorder
from monitor.recording.writing import RecordingFile
from tests.support import HOTEL
from tests.support.programs import cli
from tests.support.running import eventually, start_monitor

SECRET = "hunter2-Secret"
NOTES = """
resources:
  note: /notes/{id}
probes:
  headers: {X-Probe: own-credential}
operations:
  - request: PUT /notes/{id}
    requires: size(request.body.password) == 14
    ensures: note.password == request.body.password and note.title == request.body.title
  - request: POST /resets/{token}
    ensures: response.status == 200
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "traffic.jsonl"


@pytest.fixture
def recording(http, path):
    """The file is whole once the monitor has stopped."""

    @contextlib.asynccontextmanager
    async def start(contract, upstream, *flags):
        async with contextlib.AsyncExitStack() as exits:
            yield await start_monitor(exits, http, [contract], upstream, ["--record", path, *flags])

    return start


def entries_of(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


async def replayed(contract, path, *flags):
    done = await asyncio.to_thread(cli, "replay", contract, "--traffic", path, "--format", "json", *flags)
    return json.loads(done.stdout) | {"exit": done.returncode, "said": done.stderr}


async def lose_a_payment(running, hotel):
    await running.call("POST /bookings", {"guest": "Mary"})
    await running.call("DELETE /bookings/1")
    hotel.faults.add("lose_payment")
    await running.call("PUT /bookings/1/payment", {"amount": 120}, "guest")
    await running.call("GET /nothing/12")
    await running.settled()


@pytest.mark.parametrize("mode", ["flag", "block", "strict"])
async def test_a_replay_gives_the_verdicts_and_the_lines_of_the_run(recording, hotel, path, mode):
    async with recording(HOTEL, hotel.url, "--mode", mode) as running:
        await lose_a_payment(running, hotel)
        checks = {
            each: await running.metric("contract_checks_total", verdict=each)
            for each in ("pass", "violation", "inconclusive")
        }
    found = await replayed(HOTEL, path)
    assert (found["exit"], found["checks"]) == (1, checks) and found["unmatched"] == [
        {"call": "GET /nothing/{id}", "count": 1}
    ]
    volatile = {"id": "", "timestamp": ""}
    assert [line | volatile for line in found["violations"]] == [
        line | volatile for line in running.log.events("violation")
    ]


async def test_each_line_is_a_har_entry_and_only_the_owner_can_read_them(recording, hotel, path):
    path.touch(0o666)
    async with recording(HOTEL, hotel.url) as running:
        await running.call("POST /bookings", {"guest": "Mary"})
    call, *probes = entries_of(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert call["_format"] == 1 and "_probe" not in call and probes and all(probe["_probe"] for probe in probes)
    assert call["request"]["postData"]["text"] == '{"guest": "Mary"}' and call["response"]["status"] == 201
    assert {"startedDateTime", "time", "request", "response", "cache", "timings"} <= probes[0].keys()


def multipart():
    form = aiohttp.FormData({"password": SECRET, "title": "kept"})
    form.add_field("file", SECRET.encode() * 2, filename="keys.txt")
    return form


@pytest.mark.parametrize(
    ("target", "options"),
    [
        ("/a", {"headers": {"Authorization": f"Bearer {SECRET}", "X-Echo": SECRET}}),
        ("/a", {"headers": {"Cookie": f"a=1; session={SECRET}", "X-Api-Key": SECRET + "2"}}),
        (f"/a?api_key={SECRET}&title=kept", {}),
        ("/a", {"headers": {"Referer": f"https://example.com/?access_token={SECRET}"}}),
        (f"/resets/{SECRET}", {}),
        ("/a", {"json": {"user": {"password": SECRET}, "title": "kept", "again": SECRET}}),
        ("/a", {"json": {"env": [{"name": "DB_PASSWORD", "value": SECRET}], "url": f"postgres://app:{SECRET}x@db"}}),
        ("/a", {"json": {"config": json.dumps({"token": SECRET})}}),
        ("/a", {"data": {"user[password]": SECRET, "title": "kept"}}),
        ("/a", {"data": multipart}),
        ("/a", {"data": f'<login><Password>{SECRET}</Password><x apiKey="{SECRET}2"/><t>kept</t></login>'}),
        ("/a", {"data": f"title: kept\npassword: {SECRET}\n"}),
        ("/a", {"data": f'{{"password": "{SECRET}", "cut'}),
        ("/a", {"data": gzip.compress(json.dumps({"secret": SECRET}).encode()), "headers": {"Content-Encoding": "gzip"}}),
        ("/a", {"data": b"\xff\xfe\xfd" + SECRET.encode()}),
    ],
)  # fmt: skip
async def test_no_credential_is_recorded(recording, serve, write, http, path, target, options):
    async def echo(request):
        headers = {
            "Set-Cookie": f"id={SECRET}3; Path=/",
            "Content-Type": request.headers.get("Content-Type", "text/plain"),
        }
        return web.Response(body=await request.read(), headers=headers)

    options = {name: value() if callable(value) else value for name, value in options.items()}
    async with (
        recording(write(NOTES), await serve(echo)) as running,
        http.post(running.url + target, **options) as reply,
    ):
        assert reply.status == 200
    text = path.read_text()
    assert "hunter2" not in text and "***" in text
    assert "kept" in text or "kept" not in f"{target}{options}"


async def test_a_masked_value_still_equals_itself_and_gets_nobody_blamed(recording, serve, write, path):
    stored = {}

    async def notes(request):
        if request.method == "PUT":
            stored.update(await request.json() | ({"title": "wrong"} if request.path.endswith("2") else {}))
        return web.json_response(stored | {"read_by": request.headers.get("X-Probe")})

    async with recording(contract := write(NOTES), await serve(notes)) as running:
        await running.call("PUT /notes/1", {"password": SECRET, "title": "a"})
        assert await running.violations() == []
    found = await replayed(contract, path)
    assert found["exit"] == 0 and {each["reason"] for each in found["inconclusive"]} == {"not_recorded"}
    assert "own-credential" not in path.read_text()
    without_length = write(NOTES.replace("size(request.body.password) == 14", "exists(note) or true"))
    async with recording(without_length, await serve(notes)) as running:
        await running.call("PUT /notes/2", {"password": SECRET, "title": "a"})
    assert [line["path"] for line in (await replayed(without_length, path))["violations"]] == ["/notes/2"]


async def test_a_large_body_passes_whole_and_is_left_out(recording, serve, http, path):
    async def echo(request):
        return web.Response(body=await request.content.read())

    async with recording(HOTEL, await serve(echo), "--inspect-limit", "1000") as running:
        async with http.post(running.url + "/upload", data=b"x" * 300_000) as reply:
            assert len(await reply.read()) == 300_000
        assert running.monitor.services.budget.used == 0
    (entry,) = entries_of(path)
    assert (
        entry["request"]["postData"]["_unknown"]["reason"]
        == entry["response"]["content"]["_unknown"]["reason"]
        == "body_too_large"
    )


@pytest.mark.parametrize(
    ("flags", "cause"), [(["--record", "/dev/full"], "No space left"), (["--record-limit", "3kB"], "--record-limit")]
)
async def test_a_full_disk_or_the_limit_stops_the_recording_and_not_the_traffic(recording, hotel, path, flags, cause):
    async with recording(HOTEL, hotel.url, *flags) as running:
        assert [(await running.call("GET /bookings")).status for _ in range(10)] == [200] * 10
        assert cause in (await running.logged("recording_stopped"))["cause"]
        assert (await running.call("GET /bookings")).status == 200 and await running.metric(
            "contract_recording_up"
        ) == 0
    assert not path.exists() or 0 < path.stat().st_size <= 3000


async def test_a_stalled_disk_drops_exchanges_and_marks_the_gap(recording, hotel, path, monkeypatch):
    may_write, add = threading.Event(), RecordingFile.add
    monkeypatch.setattr(RecordingFile, "add", lambda self, item: may_write.wait(60) and add(self, item))
    monkeypatch.setattr(recorder, "MAX_WAITING", 5000)
    async with recording(HOTEL, hotel.url) as running:
        for _ in range(10):
            await running.call("GET /bookings")
        assert await running.metric("contract_recording_dropped_total") > 0
        may_write.set()
        await eventually(lambda: running.monitor.services.recorder.is_idle)
        await running.call("GET /bookings")
    assert ["_run" in entry for entry in entries_of(path)].count(True) == 2


async def test_a_recording_is_read_up_to_a_cut_and_goes_on_after_it(recording, hotel, path):
    async with recording(HOTEL, hotel.url) as running:
        await lose_a_payment(running, hotel)
    path.write_bytes(path.read_bytes()[:-40])
    found = await replayed(HOTEL, path)
    assert found["calls"] + found["probes"] == path.read_text().count("\n") and "cut off" in found["said"]
    async with recording(HOTEL, hotel.url) as running:
        await running.call("GET /bookings")
    assert (await replayed(HOTEL, path))["calls"] == found["calls"] + 1


def test_it_does_not_append_to_a_file_that_is_no_recording(write):
    other = write("my notes", "notes.txt")
    done = cli("run", HOTEL, "--upstream", "unix:none.sock", "--listen", "0", "--admin", "0", "--record", other)
    assert (done.returncode, other.read_text()) == (2, "my notes") and "is not a recording" in done.stderr
