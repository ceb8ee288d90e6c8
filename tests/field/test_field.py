"""The four contracts in front of real services, driven by their official clients. `make field` runs these."""

import asyncio
from collections import Counter
from dataclasses import replace

import pytest

from tests.field.relay import DroppingRelay
from tests.field.services import SUBJECTS, started
from tests.support.programs import cli

each_service = pytest.mark.parametrize("name", SUBJECTS)
each_mode = pytest.mark.parametrize("mode", ["flag", "block"])
each_crowd = pytest.mark.parametrize("clients", [1, 4])
# No time limit is under test, so none may pass just because the machine is busy.
PATIENT = "--settle-timeout", "30s", "--queue-timeout", "30s"


@pytest.fixture
def watch(monitor, write):
    async def start(service, mode, upstream=None):
        contract = write(service.contract.read_text() + "\nprobes: {timeout: 30s}\n")
        return await monitor(contract, upstream or service, "--mode", mode, *PATIENT)

    return start


@pytest.fixture
def play(services, watch):
    """Returns the monitor, once the clients have got all that the story expects."""

    async def run(name, story, mode, clients):
        service = services(name)
        running = await watch(service, mode)
        errors = await asyncio.to_thread(service.play, story, running.url, mode == "block", clients)
        assert not errors, "\n".join([*errors, *running.log.text])
        return running

    return run


async def blamed(running, party):
    return [(line["kind"], line["operation"]) for line in await running.violations() if line["blame"] == party]


async def conclusive_share(running):
    inconclusive = await running.metric("contract_checks_total", verdict="inconclusive")
    return 1 - inconclusive / await running.metric("contract_checks_total")


@each_crowd
@each_mode
@each_service
async def test_legal_calls_blame_nobody_and_none_is_blocked(play, name, mode, clients):
    running = await play(name, "legal", mode, clients)
    assert await running.violations() == []
    assert not await running.metric("contract_requests_total", outcome="blocked")
    share = await conclusive_share(running)
    print(
        f"{name}, {mode}, {clients}: {await running.metric('contract_checks_total'):.0f} checks, {share:.1%} conclusive"
    )
    assert clients > 1 or share >= 0.98, running.log.events("inconclusive")


@each_crowd
@each_mode
@each_service
async def test_illegal_calls_blame_the_client_and_its_library_understands_the_refusal(play, name, mode, clients):
    running = await play(name, "illegal", mode, clients)
    assert await blamed(running, "provider") == []
    illegal_calls = {"django": 4, "mlflow": 5, "s3": 1, "stripe": 3}[name]
    found = len(await blamed(running, "client"))
    # With several clients, deleting one experiment can put the checks on another's runs in doubt.
    assert found == illegal_calls * clients or (name, mode, clients) == ("mlflow", "flag", 4)


@each_service
async def test_a_write_that_is_acknowledged_and_dropped_is_caught(services, watch, serve, http, name):
    service = services(name)
    relay = DroppingRelay(service, http)
    running = await watch(service, "flag", await serve(relay.handle))
    assert await asyncio.to_thread(service.play, "legal", running.url, False, 1) == []
    assert await running.violations() == []
    for write in relay.writes:
        relay.to_drop = write
        running.log.text.clear()
        await asyncio.to_thread(service.play, "legal", running.url, False, 1)
        assert ("postcondition", write) in await blamed(running, "provider"), (write, running.log.text)


@each_crowd
@each_mode
async def test_a_user_who_runs_into_a_throttle_blames_nobody(play, mode, clients):
    running = await play("django", "throttled", mode, clients)
    assert await running.violations() == []


@each_crowd
@each_mode
async def test_deleting_an_experiment_under_running_runs_blames_no_provider(play, mode, clients):
    running = await play("mlflow", "deleted_under_runs", mode, clients)
    assert await blamed(running, "provider") == []


# A draft from the service's own OpenAPI file


@pytest.fixture
async def django_draft(services, http, write):
    async with http.get(f"{services('django').url}/schema/") as reply:
        described = write(await reply.text(), "openapi.yaml")
    return write(cli("init", described).stdout + "\nprobes: {timeout: 30s}\n", "draft.yaml")


async def test_the_unedited_draft_is_quiet_on_correct_traffic(services, monitor, django_draft):
    running = await monitor(django_draft, service := services("django"), *PATIENT)
    for story in "legal", "illegal", "browse":
        assert await asyncio.to_thread(service.play, story, running.url, False, 1) == []
    # The story sends one price with three decimal places, which the file's pattern does forbid.
    found = [(line["blame"], line["values"]) for line in await running.violations()]
    assert found == [("client", {"request.body/price": "1.234"})] * 2
    print(
        f"django draft: {await running.metric('contract_requests_total'):.0f} calls, {await conclusive_share(running):.1%} conclusive"
    )


async def test_the_unedited_draft_catches_dropped_writes(services, monitor, serve, http, django_draft):
    service = replace(services("django"), contract=django_draft)
    relay = DroppingRelay(service, http)
    running = await monitor(django_draft, await serve(relay.handle), *PATIENT)
    assert await asyncio.to_thread(service.play, "legal", running.url, False, 1) == []
    for write in "orders_create", "orders_update", "orders_partial_update", "orders_destroy":
        relay.to_drop = write
        running.log.text.clear()
        await asyncio.to_thread(service.play, "legal", running.url, False, 1)
        assert ("postcondition", write) in await blamed(running, "provider"), (write, running.log.text)


# Races


async def test_django_with_transactions_is_not_blamed_for_calls_that_overlap(services, watch):
    running = await watch(service := services("django"), "flag")
    assert await asyncio.to_thread(service.result_of, "pay_pay_cancel", running.url, False) == []
    assert await blamed(running, "provider") == []
    assert await running.metric("contract_checks_total", kind="race", verdict="pass")


async def test_django_without_transactions_races_and_block_mode_stops_that(watch, exits, tmp_path):
    service = exits.enter_context(started("django", tmp_path, WITHOUT_TRANSACTIONS="1"))
    running = await watch(service, "flag")
    damaged = await asyncio.to_thread(service.result_of, "pay_pay_cancel", running.url, False)
    on_provider = [line for line in await running.violations() if line["blame"] == "provider"]
    print(f"django, 60 rounds: {len(damaged)} damaged, reported as {Counter(line['kind'] for line in on_provider)}")
    assert {line["instance"]["id"] for line in on_provider} == set(damaged)
    assert "race" in {line["kind"] for line in on_provider}

    running = await watch(service, "block")
    assert await asyncio.to_thread(service.result_of, "pay_pay_cancel", running.url, True) == []


# The services' real bugs


@each_crowd
@each_mode
async def test_moto_answers_500_to_a_late_part(play, mode, clients):
    running = await play("s3", "late_part", mode, clients)
    assert await blamed(running, "client") == [("precondition", "put_part")] * clients
    assert await blamed(running, "provider") == [("refusal", "put_part")] * clients * (mode == "flag")


@each_crowd
@each_mode
async def test_localstripe_refunds_more_than_was_charged(play, mode, clients):
    running = await play("stripe", "refund_too_much", mode, clients)
    assert await blamed(running, "client") == [("precondition", "refund")] * clients
    assert await blamed(running, "provider") == [("unguarded", "refund")] * clients * (mode == "flag")


@each_crowd
@each_mode
async def test_localstripe_ignores_idempotency_keys(play, mode, clients):
    running = await play("stripe", "repeat_a_key", mode, clients)
    assert await blamed(running, "provider") == [("side_effect", "refund")] * clients
