"""`learn` in front of a running service."""

import asyncio
import json
import signal

import pytest
from aiohttp import web

from monitor.demo.guests import send_guest
from tests.learning import examples
from tests.learning.running import learning, teach
from tests.support.programs import cli, spawn
from tests.support.running import eventually
from tests.support.tape import Tape


async def send_guests(running, count):
    numbers = iter(range(count))
    await teach(running, lambda: send_guest(running.http, running.url, next(numbers)), count)


@pytest.mark.parametrize("name", examples.EXAMPLES)
async def test_after_20_life_cycles_the_draft_is_sound_and_blames_nobody(name, tmp_path):
    example, path = examples.EXAMPLES[name], tmp_path / "learned.yaml"
    await examples.learn(example, path, 20, seed=1)
    assert "transitions:" in path.read_text()
    assert await examples.false_alarms(example, path, 40, seed=2) == []
    assert (await asyncio.to_thread(cli, "check", path)).returncode == 0


async def test_a_balance_that_no_get_shows_is_remembered(tmp_path):
    example, path = examples.EXAMPLES["bank"], tmp_path / "learned.yaml"
    await examples.learn(example, path, 80, seed=1)
    with_fee, with_overdraft = example.service(), example.service()
    with_fee.fee = with_overdraft.overdraft = 1
    caught = [await examples.catches(example, path, each) for each in (example.service(), with_fee, with_overdraft)]
    assert caught == [False, True, True]


async def test_the_other_commands_take_a_learned_contract(http, hotel, tmp_path):
    path, recording = tmp_path / "learned.yaml", tmp_path / "traffic.jsonl"
    async with learning(http, hotel.url, path, "--record", recording) as running:
        await send_guests(running, 60)

    async def run(*arguments):
        return await asyncio.to_thread(cli, *arguments)

    assert "created --> paid" in (await run("convert", path, "--to", "mermaid")).stdout
    assert "FAIL: 0 by the provider" in (await run("replay", path, "--traffic", recording)).stdout
    assert (await run("learn", recording, "-o", tmp_path / "no folder/again.yaml")).returncode == 2
    assert (await run("learn", recording, "-o", tmp_path / "again.yaml")).returncode == 0
    assert (tmp_path / "again.yaml").read_text().splitlines()[4:] == path.read_text().splitlines()[4:]
    hotel.faults.add("lose_cancel")
    assert "postcondition in cancel" in (await run("test", path, "--upstream", hotel.url)).stdout


async def test_it_sends_only_gets_that_clients_sent_and_none_that_may_act(http, serve, tmp_path):
    probes = set()

    async def service(request):
        if request.headers.get("User-Agent", "").startswith("contract-monitor"):
            probes.add(
                (request.method, request.path_qs.replace(request.path.split("/")[2], "N"), request.headers["X-Api-Key"])
            )
        return web.json_response({"id": 1})

    async with learning(http, await serve(service), tmp_path / "learned.yaml") as running:
        for number in range(100, 104):
            for line in (
                "GET ",
                "GET /notes",
                "GET /cancel",
                "GET /export",
                "GET /lines?page=2",
                "POST /pay",
                "PUT /secret",
            ):
                method, rest = line.split(" ")
                await running.call(f"{method} /orders/{number}{rest}", headers={"X-Api-Key": "key-of-ann"})
            await running.caught_up()
        assert await running.violations() == []
    assert probes == {("GET", "/orders/N", "key-of-ann"), ("GET", "/orders/N/notes", "key-of-ann")}


async def test_it_says_what_it_has_found_and_when_traffic_adds_nothing(http, hotel, tmp_path):
    async with learning(http, hotel.url, tmp_path / "learned.yaml") as running:
        for number in range(2000):
            await send_guest(http, running.url, number)
            if number % 40 == 5:
                await running.caught_up()
            if running.log.events("learning_settled"):
                break
        async with http.get(f"{running.admin}/status.json") as reply:
            shown = (await reply.json())["learning"]
        assert "put_payment" in (tmp_path / "learned.yaml").read_text()
    assert set(running.log.events("learning")[-1]["machines"]["booking"]) == {
        "created",
        "paid",
        "confirmed",
        "canceled",
    }
    assert shown["settled"] and shown["counts"]["states"] == 4 and shown["machines"][0]["transitions"][0]["fired"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
async def test_a_signal_writes_the_file_and_exits_with_0(exits, http, hotel, tmp_path, number):
    running = await spawn(exits, http, "--upstream", hotel.url, "-o", tmp_path / "learned.yaml", command="learn")
    await send_guest(http, running.url, 0)
    running.process.send_signal(number)
    assert await running.process.wait() == 0
    assert "Learned from 5 calls" in (tmp_path / "learned.yaml").read_text()


def test_it_overwrites_only_its_own_unedited_file(tmp_path):
    traffic, path = Tape().add("POST /notes", 201).save(tmp_path / "a.har"), tmp_path / "learned.yaml"
    assert [cli("learn", traffic, "-o", path).returncode for _ in range(2)] == [0, 0]
    for text in path.read_text() + "# mine\n", "format: 1\n", "":
        path.write_text(text)
        refused = cli("learn", traffic, "-o", path)
        assert (refused.returncode, path.read_text()) == (2, text) and "edited since" in refused.stderr


async def test_a_file_that_is_edited_meanwhile_stays_and_the_draft_goes_beside_it(http, hotel, tmp_path):
    path = tmp_path / "learned.yaml"
    async with learning(http, hotel.url, path) as running:
        await send_guests(running, 2)
        await eventually(path.exists)
        path.write_text(edited := path.read_text() + "# mine\n")
        await send_guests(running, 16)
    assert path.read_text() == edited and "put_payment" in (tmp_path / "learned.2.yaml").read_text()
    assert "learned.2.yaml" in json.dumps(running.log.events("draft_moved"))


async def test_a_start_without_traffic_keeps_an_earlier_draft(http, hotel, tmp_path):
    async with learning(http, hotel.url, path := tmp_path / "learned.yaml") as running:
        await send_guests(running, 20)
    earlier = path.read_text()
    async with learning(http, hotel.url, path):
        pass
    assert path.read_text() == earlier
