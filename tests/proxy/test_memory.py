"""Services whose state no GET shows."""

import pytest
from aiohttp import web

from tests.services.bank import Bank
from tests.support import CONTRACTS
from tests.support.programs import free_port, redis_server

ACCOUNT = CONTRACTS / "account.yaml"


@pytest.fixture
async def bank(serve):
    service = Bank()
    service.url = await serve(service.app())
    service.balances["old"] = 50
    return service


async def move(running, *amounts, account="1"):
    lines = (f"POST /accounts/{account}/{'deposits' if amount >= 0 else 'withdrawals'}" for amount in amounts)
    return [(await running.call(line, {"amount": abs(n)})).status for line, n in zip(lines, amounts, strict=True)]


@pytest.fixture(params=["memory", "sqlite", "redis"])
def store(request, tmp_path):
    if request.param == "redis":
        with redis_server(port := free_port(), tmp_path):
            yield "--store", f"redis://127.0.0.1:{port}"
    else:
        yield ("--store", tmp_path / "store.db") if request.param == "sqlite" else ()


@pytest.mark.parametrize("mode", ["flag", "strict"])
async def test_a_correct_bank_passes(store, monitor, bank, mode):
    running = await monitor(ACCOUNT, bank, "--mode", mode, *store)
    await running.call("POST /accounts")
    assert await move(running, 100, -30, -71, 0, -69) == [200, 200, 422, 422, 200]
    assert (await running.call("DELETE /accounts/1")).json == {"payout": 1}
    assert await running.found() == [] and not await running.reasons()
    await move(running, 5)
    assert [kind for kind, *_ in await running.found()] == ["precondition"]


async def test_a_wrong_balance_raises_one_alarm(store, monitor, bank):
    running = await monitor(ACCOUNT, bank, *store)
    await running.call("POST /accounts")
    bank.fee = 1
    await move(running, 100, -30)
    bank.fee = 0
    await move(running, 5, -74, -1, 3)
    (violation,) = await running.violations()
    assert (violation["blame"], violation["values"]) == ("provider", {"response.body.balance": 69, "balance": 70})


@pytest.mark.parametrize(("overdraft", "amount"), [(500, -101), (-500, -1)], ids=["allowed", "refused"])
async def test_the_wrong_scenario_is_caught(monitor, bank, overdraft, amount):
    running = await monitor(ACCOUNT, bank)
    await running.call("POST /accounts")
    await move(running, 100)
    bank.overdraft = overdraft
    await move(running, amount)
    assert [violation["blame"] for violation in await running.violations()] == ["provider"]


async def test_an_account_met_mid_life_is_inconclusive_until_it_is_known(monitor, bank):
    running = await monitor(ACCOUNT, bank, "--mode", "strict")
    assert await move(running, -10, -10, account="old") == [200, 200]
    assert await running.found() == [] and await running.reasons() == {"state_unknown"}
    bank.fee = 1
    assert await move(running, -10, account="old") == [502]


@pytest.mark.parametrize(
    ("key", "header", "prefix"), [("{header: X-Session}", "X-Session", ""), ("{cookie: sid}", "Cookie", "a=b; sid=")]
)
async def test_a_session_is_named_by_a_hash(monitor, serve, tmp_path, key, header, prefix):
    async def agreeable(request):
        return web.Response()

    contract = f"""
        machines:
          session:
            key: {key}
            states: {{in: , out: }}
            transitions:
              - {{trigger: POST /login, to: in}}
              - {{trigger: POST /logout, from: in, to: out}}
    """
    running = await monitor(contract, await serve(agreeable), "--mode", "block", "--store", tmp_path / "store.db")
    calls = [("login", "first"), ("login", "second"), ("logout", "first"), ("logout", "first"), ("logout", "second")]
    answers = [await running.call(f"POST /{path}", headers={header: f"{prefix}s3cret-{who}"}) for path, who in calls]
    assert [answer.status for answer in answers] == [200, 200, 200, 409, 200]
    kept = b"".join(path.read_bytes() for path in tmp_path.glob("store.db*"))
    assert b"session" in kept and b"s3cret" not in kept and "s3cret" not in "".join(running.log.text)
