import asyncio
import subprocess
from xml.etree import ElementTree

import pytest
from aiohttp import web

from monitor.demo.faults import FAULTS
from monitor.testing.coverage import suite_of
from tests.openapi.test_messages import API
from tests.services.bank import Bank
from tests.services.holiday import Holidays
from tests.support import CONTRACTS, HOTEL
from tests.support.programs import cli, free_port
from tests.testing.running import failures, in_thread, report, run, skipped

HOLIDAY, ACCOUNT = CONTRACTS / "holiday.yaml", CONTRACTS / "account.yaml"


@pytest.mark.parametrize("seed", range(3))
async def test_a_correct_service_passes_and_all_but_its_timers_are_covered(serve, seed):
    outcome = await run(HOLIDAY, await serve(Holidays().app()), seed)
    assert not outcome.failures and not skipped(outcome, "states")
    assert skipped(outcome, "transitions").keys() == {"lapse", "time_out", "expire"}
    assert skipped(outcome, "transitions")["expire"] == "it needs a wait of 12h5m, beyond --max-wait"
    assert skipped(outcome, "requirements").keys() == {"1.1.2", "2.2.1", "3.3"}


# These show only after a long wait, or in a race.
OUT_OF_REACH = ("never_lapse", "never_drop", "lose_purge", "payment_race")


@pytest.mark.parametrize("fault", [name for name in FAULTS if name not in OUT_OF_REACH])
async def test_each_fault_of_the_hotel_is_caught(hotel, fault):
    hotel.faults.add(fault)
    assert (await run(HOTEL, hotel.url, max_failures=1)).failures


@pytest.mark.parametrize(
    "path",
    [path for path in sorted(CONTRACTS.glob("*.yaml")) if "machines:" in path.read_text()],
    ids=lambda path: path.name,
)
async def test_it_passes_against_the_mock_of_each_shipped_contract(mocked, path):
    outcome = await run(path, await mocked(path), fixtures={"bucket": "b"})
    assert outcome.succeeded and not outcome.failures, report(outcome)
    assert not [why for why in skipped(outcome, "transitions").values() if "answered" in why or "seen" in why]


async def test_it_follows_a_service_that_picks_among_outcomes_and_moves_by_itself(mocked, write):
    path = write("""
        resources: {job: "/jobs/{id}"}
        machines:
          job:
            states: {none: not exists(job), won: job.s == 1, lost: job.s == 2, done: job.s == 3}
            transitions:
              - {name: start, trigger: "PUT /jobs/{id}", from: none, to: [won, lost]}
              - {name: collect, trigger: "POST /jobs/{id}/prize", from: won, to: done}
              - {name: retry, trigger: "POST /jobs/{id}/retry", from: lost, to: [won, lost]}
              - {name: sweep, from: done, to: none, deadline: 400ms}
    """)
    outcome = await run(path, await mocked(path))
    assert not outcome.failures and not skipped(outcome, "transitions") and not skipped(outcome, "states")


async def test_a_session_and_a_body_from_a_schema(mocked, write):
    write(API, "api.yaml")
    path = write("""
        openapi: api.yaml
        machines:
          session:
            key: {cookie: sid}
            memory: {pets: 0}
            states: {in: , out: }
            transitions:
              - {trigger: POST /login, to: in}
              - {trigger: addPet, from: in, to: in, guard: pets < 2, effect: {pets: pets + 1}, status: 201}
              - {trigger: POST /logout, from: in, to: out, guard: pets == 2}
    """)
    outcome = await run(path, await mocked(path))
    assert not outcome.failures and not skipped(outcome, "transitions")


async def test_it_touches_only_what_it_created(hotel, http):
    await http.post(f"{hotel.url}/bookings", json={"guest": "someone else"})
    before = repr(hotel.bookings[1])
    hotel.faults |= {"purge_active", "settle_unpaid", "anyone_settles"}
    assert (await run(HOTEL, hotel.url)).failures and repr(hotel.bookings[1]) == before


async def test_a_failure_is_shrunk_to_curl_commands_that_repeat_with_the_seed(serve, tmp_path):
    async def failing():
        bank = Bank()
        bank.fee = 1
        url = await serve(bank.app())
        said = await in_thread("test", ACCOUNT, "--upstream", url, "--seed", 3, "--junit", tmp_path / "out.xml")
        assert said.returncode == 1 and said.stderr.startswith(f"This test writes to {url}")
        assert said.stdout.startswith("FAIL  account: 1 failure\n")
        return url, said.stdout

    (url, first), (other, second) = await failing(), await failing()
    assert first.replace(url, other) == second
    commands = [line for line in first.split("\n\n")[1].splitlines() if line.startswith("  curl")]
    assert [command.split()[5].rpartition("/")[2] for command in commands] == ["accounts", "deposits", "withdrawals"]
    assert b'"id"' in await asyncio.to_thread(subprocess.check_output, commands[0], shell=True)
    assert "response.body.balance" in ElementTree.parse(tmp_path / "out.xml").find("testcase/failure").text


async def test_credentials_are_sent_and_never_shown(serve):
    seen = set()

    @web.middleware
    async def forgetful(request, handler):
        seen.add(request.headers.get("X-Key"))
        return (
            web.Response() if request.path.endswith("/payment") and request.method == "PUT" else await handler(request)
        )

    (app := Holidays().app()).middlewares.append(forgetful)
    flags = "--credential", "guest=X-Role:guest", "--credential", "guest=X-Key:hunter2hunter2"
    said = await in_thread("test", HOLIDAY, "--upstream", await serve(app), *flags)
    assert "hunter2hunter2" in seen and "X-Key: " in said.stdout and "hunter2" not in said.stdout


def test_another_host_needs_confirming():
    said = cli("test", HOTEL, "--upstream", "http://service.invalid")
    assert said.returncode == 2 and "--allow-remote" in said.stderr and not said.stdout


async def test_it_exits_with_2_when_it_could_test_nothing(serve, write):
    async def closed(request):
        return web.Response(status=401)

    down = await in_thread("test", HOTEL, "--upstream", f"http://127.0.0.1:{free_port()}")
    locked = await in_thread("test", HOTEL, "--upstream", await serve(closed))
    assert (down.returncode, locked.returncode) == (2, 2)
    assert "cannot reach" in down.stderr and "book: the service answered 401" in locked.stdout


def test_a_faulty_example_is_named(write):
    path = write("operations: {request: GET /a, example: {query: {n: '${nope}'}}}")
    said = cli("test", path, "--upstream", f"http://127.0.0.1:{free_port()}")
    assert said.returncode == 2 and "in ${nope}" in said.stderr


async def test_a_refused_legal_call_fails_only_when_strict(serve):
    @web.middleware
    async def no_hotels(request, handler):
        return web.Response(status=403) if request.headers.get("X-Role") == "hotel" else await handler(request)

    (app := Holidays().app()).middlewares.append(no_hotels)
    outcome = await run(HOLIDAY, await serve(app))
    assert suite_of(outcome).verdict.startswith("INCOMPLETE  holiday: the service refused every legal `")
    assert suite_of(outcome).exit_code == 2
    assert "a legal `confirm` was answered 403" in [result.name for result in failures(outcome, strict=True)]


async def test_a_resource_that_cannot_be_read_is_a_failure(serve):
    service = Holidays()

    async def broken(request):
        return web.Response(status=500)

    service.show_payment = broken
    (failure,) = failures(await run(HOLIDAY, await serve(service.app())))
    assert "answers 500 when `payment` is read" in failure.name


async def test_the_mock_gives_the_links_that_its_contract_asks_for(mocked, write, hotel):
    path = write(HOTEL.read_text().replace("    key: id\n", "    key: id\n    links: true\n"))
    outcome = await run(path, await mocked(path))
    assert not outcome.failures and not skipped(outcome, "states")
    (failure,) = failures(await run(path, hotel.url))
    assert "links" in failure.name and "-X GET" in failure.failure[-1]
