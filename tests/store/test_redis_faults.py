"""A Redis that restarts from older data, fills up, or is not what --store says."""

import contextlib
import time

import pytest
import trustme
from redis import Redis

from tests.store.conftest import CARTS, JOBS, assert_still_catches_a_miscount, late_jobs, store_is
from tests.support.programs import free_port, redis_server
from tests.support.running import eventually

PATIENT = "socket_timeout=60&socket_connect_timeout=60"
PASSWORD = "hunter2-of-redis"
TOO_FEW_RIGHTS = "+@read", "+@write", "+@scripting", "+@connection"


@pytest.fixture
def server(tmp_path):
    """Start Redis, always on the same port. A later call kills the one before."""
    port = free_port()
    with contextlib.ExitStack() as stack:

        def start(*flags):
            stack.close()
            stack.enter_context(redis_server(port, tmp_path, *flags))
            return stack.enter_context(Redis("127.0.0.1", port))

        start.port, start.url = port, f"redis://127.0.0.1:{port}?{PATIENT}"
        yield start


@pytest.mark.parametrize("rights", [["+@all"], [*TOO_FEW_RIGHTS, "+time"]], ids=["all rights", "no right to INFO"])
async def test_records_from_before_a_restart_are_in_doubt(monitor, shop, server, rights):
    user = "--user", "monitor", "on", f">{PASSWORD}", "~*", *rights
    redis = server(*user)
    url = server.url.replace("//", f"//monitor:{PASSWORD}@")
    running = await monitor(CARTS, shop, "--store", url, "--mode", "block")
    for cart in 1, 2:
        await running.call(f"PUT /carts/{cart}")
    await running.settled()
    redis.save()
    for cart in 1, 2:
        await running.call(f"POST /carts/{cart}/items")
    assert await running.reasons() == set()

    server(*user)
    await store_is(running, up=True)
    assert (await running.call("POST /carts/1/items")).status == 200
    await store_is(running, up=True)
    assert (await running.call("POST /carts/2/payment")).status == 200
    assert await running.found() == []
    assert "state_unknown" in await running.reasons()
    all_replicas_know = time.time() + 1  # until then, a write through another may have gone unseen
    await eventually(lambda: time.time() > all_replicas_know)
    await assert_still_catches_a_miscount(running, shop)


async def test_a_deadline_that_a_restart_lost_is_caught_up(monitor, shop, server):
    server()
    running = await monitor(JOBS, shop, "--store", server.url)
    await running.call("PUT /jobs/1")
    await running.settled()
    server()
    assert await late_jobs(running, 1) == [1]


async def test_a_full_redis_still_reports_and_drops_what_is_due(monitor, shop, server):
    redis = server()
    running = await monitor(JOBS.replace("1s", "3s"), shop, "--store", server.url)
    for job in range(8):
        await running.call(f"PUT /jobs/{job}")
    await running.settled()
    (records,) = redis.keys("*:record:jobs/job")
    assert redis.hlen(records) == 8
    redis.config_set("maxmemory", 1)
    shop.jobs |= dict.fromkeys("4567", "done")
    await running.call("PUT /jobs/100")
    assert await running.metric("contract_store_refused_total") == 1
    assert await late_jobs(running, 4) == [0, 1, 2, 3]
    await eventually(lambda: not any(redis.hexists(records, job) for job in "4567"))
    assert await running.metric("contract_store_up") == 1


async def test_an_eviction_policy_draws_a_warning(monitor, shop, server):
    server("--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru")
    running = await monitor(JOBS, shop, "--store", server.url)
    assert "from allkeys-lru to noeviction" in (await running.logged("store_warning"))["detail"]


async def cause_of_outage(monitor, shop, url):
    running = await monitor(CARTS, shop, "--store", url)
    cause = (await running.logged("store_down"))["cause"]
    assert PASSWORD not in "".join(running.log.text)
    assert await running.metric("contract_store_up") == 0
    return cause


@pytest.mark.parametrize(
    ("flags", "path", "cause"),
    [
        ([], "/99", "DB index is out of range"),
        (["--replicaof", "127.0.0.1", "0"], "", "this server is a replica"),
        (["--cluster-enabled", "yes"], "", "part of a Cluster"),
    ],
)
async def test_an_outage_is_logged_with_its_cause(monitor, shop, server, flags, path, cause):
    server("--requirepass", PASSWORD, *flags)
    assert cause in await cause_of_outage(monitor, shop, f"redis://:{PASSWORD}@127.0.0.1:{server.port}{path}?{PATIENT}")


async def test_an_acl_that_lacks_a_command_is_logged_with_what_it_needs(monitor, shop, server):
    server("--user", "monitor", "on", f">{PASSWORD}", "~*", *TOO_FEW_RIGHTS)
    assert "+time" in await cause_of_outage(monitor, shop, server.url.replace("//", f"//monitor:{PASSWORD}@"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [("", "certificate verify failed"), ("&ssl_ca_certs=missing.pem", "the file in `ssl_ca_certs` does not exist")],
)
async def test_a_tls_failure_is_logged_with_its_cause(monitor, shop, server, tmp_path, options, cause):
    pem, port = tmp_path / "redis.pem", free_port()
    trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    server("--tls-port", port, "--tls-cert-file", pem, "--tls-key-file", pem, "--tls-auth-clients", "no")
    assert cause in await cause_of_outage(monitor, shop, f"rediss://:{PASSWORD}@127.0.0.1:{port}?{PATIENT}{options}")
