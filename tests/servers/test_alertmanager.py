import uuid
from datetime import UTC, datetime, timedelta

import pytest

from tests.support import CONTRACTS, SHARED
from tests.support.programs import cli

CONTRACT = CONTRACTS / "alertmanager.yaml"


def silence(starts_in=0, **more):
    start = datetime.now(UTC) + timedelta(hours=starts_in)
    times = {"startsAt": start.isoformat(), "endsAt": (start + timedelta(hours=1)).isoformat()}
    return {
        "matchers": [{"name": "job", "value": "db", "isRegex": False}],
        "createdBy": "ops",
        "comment": "é",
        **times,
        **more,
    }


async def test_legal_use_of_silences_passes_in_strict_mode(monitor, alertmanager):
    running = await monitor(CONTRACT, alertmanager, "--mode", "strict")
    for starts_in in (0, 5):
        first = (await running.call("POST /api/v2/silences", silence(starts_in))).json["silenceID"]
        latest = (await running.call("POST /api/v2/silences", silence(starts_in, id=first, comment="new"))).json[
            "silenceID"
        ]
        for line in ("GET /api/v2/silences", *[f"DELETE /api/v2/silence/{latest}"] * 2, "GET /api/v2/status"):
            assert (await running.call(line)).status == 200
    assert (await running.call("POST /api/v2/silences", silence(-5))).status == 400
    assert (await running.call("DELETE /api/v2/silence/not-a-uuid")).status == 422
    assert await running.found() == [] and not await running.reasons()
    assert await running.metric("contract_transitions_total", transition="expire") == 2


async def test_a_draft_from_its_openapi_raises_no_false_alarm(monitor, alertmanager):
    if not (openapi := SHARED / "samples/openapi/alertmanager-v2.yaml").exists():
        pytest.skip("needs Alertmanager's OpenAPI file")
    running = await monitor(cli("init", openapi).stdout, alertmanager)
    for starts_in in (0, 5):
        first = (await running.call("POST /api/v2/silences", silence(starts_in))).json["silenceID"]
        await running.settled()  # the draft learns the id from the reply, too late for the update to wait its turn
        latest = (await running.call("POST /api/v2/silences", silence(starts_in, id=first, comment="new"))).json
        for line in ("GET /api/v2/silences", *[f"DELETE /api/v2/silence/{latest['silenceID']}"] * 2):
            assert (await running.call(line)).status == 200
    assert (await running.call("POST /api/v2/alerts", [{"labels": {"alertname": "a"}}])).status == 200
    for path in ("alerts?active=true&filter=alertname%3Da", "alerts/groups", "receivers", "status"):
        assert (await running.call(f"GET /api/v2/{path}")).status == 200
    # The file is newer than Debian's server, whose replies do lack these required fields.
    missing = {(v["kind"], v["pointer"].rpartition("/")[2]) for v in await running.violations()}
    assert missing <= {("schema", name) for name in ("annotations", "mutedBy", "routeLabels")}
    assert not await running.reasons()
    assert await running.metric("contract_checks_total", kind="postcondition", verdict="pass") >= 8


def test_the_test_command_finds_that_500_and_nothing_else(alertmanager):
    said = cli("test", CONTRACT, "--upstream", alertmanager).stdout
    failures = [line for line in said.splitlines() if " of " in line and " in " in line and not line.startswith(" ")]
    assert [line.partition(" in ")[0] for line in failures] == ["refusal of unknown"] * ("# 500" in said)
    assert "  save:" not in said and "  expire:" not in said and "transitions: " in said
    assert "# 500" in said or "  expire_unknown:" not in said


async def test_changing_an_unknown_silence_is_the_clients_fault(monitor, alertmanager):
    running = await monitor(CONTRACT, alertmanager)
    assert (await running.call("POST /api/v2/silences", silence(id=str(uuid.uuid4())))).status == 404
    assert await running.found() == [("precondition", "stored")]


async def test_its_500_for_deleting_an_unknown_silence_is_found(monitor, alertmanager):
    running = await monitor(CONTRACT, alertmanager)
    answer = await running.call(f"DELETE /api/v2/silence/{uuid.uuid4()}")
    # Debian 12 has 0.25, with the fault. Where a later one answers 404, there is nothing to find.
    assert await running.found() == {500: [("refusal", "unknown")], 404: []}[answer.status]
    if (await running.call("GET /api/v2/status")).json["versionInfo"]["version"].startswith("0.25"):
        assert answer.status == 500
