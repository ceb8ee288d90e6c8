"""`test` on the four real services, and their official clients on `mock`. `make field` runs these."""

import asyncio
import time
import uuid

import pytest

from monitor.formats import load_contract
from monitor.mock.server import application
from monitor.mock.service import Mock
from monitor.testing.coverage import suite_of
from tests.field.services import SUBJECTS, started
from tests.testing.running import failures, report, run, skipped


async def settings_for(name, url, http):
    """What a user would give with --header and --set."""
    if name == "django":
        user = {"username": uuid.uuid4().hex, "password": "secret"}
        await http.post(f"{url}/users/", json=user)
        token = (await (await http.post(f"{url}/token/", json=user)).json())["token"]
        return {"headers": {"Authorization": f"Token {token}"}}
    if name == "s3":
        signed = {"Authorization": "AWS4-HMAC-SHA256 Credential=test/20300101/us-east-1/s3/aws4_request"}
        await http.put(f"{url}/tested", headers=signed)
        return {"headers": signed, "fixtures": {"bucket": "tested"}}
    return {"headers": {"Authorization": "Bearer sk_test_12345"}} if name == "stripe" else {}


REAL_BUGS = {
    "django": set(),
    "mlflow": set(),
    # moto answers 500 to a part or a completion for an upload that has ended.
    "s3": {("put_part", "refusal"), ("complete", "refusal")},
    # localstripe ignores idempotency keys and refunds too much. It captures a payment that was canceled, and answers
    # 500 to the capture of one that has no charge.
    "stripe": {
        *((name, "side_effect") for name in ("create", "create_and_confirm", "refund")),
        *(("refund", "unguarded"), ("capture", "unguarded"), ("capture", "refusal")),
    },
}
BY_CHANCE = {("capture", "unguarded")}
"""It shows only on a payment that was made from one of the examples."""


@pytest.mark.parametrize("name", SUBJECTS)
async def test_it_fires_every_transition_and_fails_only_on_real_bugs(services, http, exits, tmp_path, name):
    service = exits.enter_context(started(name, tmp_path, UNTHROTTLED="1")) if name == "django" else services(name)
    began = time.monotonic()
    record = await run(service.contract, service.url, cleans_up=True, **await settings_for(name, service.url, http))
    print(f"{name}: {time.monotonic() - began:.0f} s, {record.removed} of {len(record.created)} removed")
    print(report(record))
    assert not skipped(record, "transitions") and not skipped(record, "operations")
    found = {(operation, kind) for operation, kind, _ in record.failures}
    assert REAL_BUGS[name] - BY_CHANCE <= found <= REAL_BUGS[name]
    assert len(failures(record)) == len(record.failures) and not suite_of(record).shortfall


async def test_a_run_that_is_throttled_does_not_pass(services, http):
    service = services("django")
    record = await run(service.contract, service.url, **await settings_for("django", service.url, http))
    assert report(record).startswith("INCOMPLETE  django-orders: the service answered 429")


@pytest.mark.parametrize("name", ["mlflow", "stripe"])
async def test_the_official_client_runs_its_life_cycle_on_the_mock(services, serve, monitor, name):
    service = services(name)
    url = await serve(application(Mock(load_contract(service.contract), time.time, 0, pytest.fail)))
    running = await monitor(service.contract, url)
    assert await asyncio.to_thread(service.play, "life_cycle", running.url, False, 1) == []
    assert await running.violations() == []
    if name == "stripe":  # MLflow's story needs a cascade, which its contract allows but does not promise
        assert await asyncio.to_thread(service.play, "illegal", url.rstrip("/"), True, 1) == []
