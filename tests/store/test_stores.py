"""One suite for the three stores."""

import asyncio
import contextlib
import math
import sqlite3
from dataclasses import replace
from itertools import count
from pathlib import Path

import pytest
import trustme
from redis import Redis

from monitor.engine.questions.conflicts import AccessSet, Inquiry, Narrowing
from monitor.engine.questions.instance import InstanceKey
from monitor.engine.tracking.records import Entry, Record
from monitor.language.paths import Segments
from monitor.store import open_store
from monitor.store.interface import QueueTimeout, StoreError, StoreLimits
from tests.support.programs import free_port, redis_server

KEY, OTHER = InstanceKey("shop/order", "1"), InstanceKey("shop/order", "2")
RECORD = Record({"id": "1"}, 5.0, {"open": Entry(-math.inf, 5.25)}, ("lapse from open",), due=100.0, failed_rounds=2)
PREFIXES = count()


@pytest.fixture(scope="module")
def redis_port(tmp_path_factory):
    with redis_server(port := free_port(), tmp_path_factory.mktemp("redis")):
        yield port


@pytest.fixture(params=["memory", "sqlite", "redis"])
def location(request, tmp_path):
    if request.param == "redis":
        return f"redis://127.0.0.1:{request.getfixturevalue('redis_port')}/0?prefix=test{next(PREFIXES)}"
    return str(tmp_path / "store.db") if request.param == "sqlite" else None


@pytest.fixture
async def opened(exits, location):
    async def open_one(**limits):
        store = await open_store(location, StoreLimits(**limits))
        exits.push_async_callback(store.close)
        return store

    return open_one


@pytest.fixture
async def two(opened, location):
    """The traffic as two exchanges see it: with Redis, from two replicas."""

    async def open_two(**limits):
        first = await opened(**limits)
        return first.traffic, (await opened(**limits) if first.kind == "redis" else first).traffic

    return open_two


def write(token="a", **more):
    return AccessSet({token}, {token}, **more)


async def is_waiting(task):
    await asyncio.wait([task], timeout=0.05)
    return not task.done()


class TestTraffic:
    async def test_writes_on_one_instance_take_turns(self, two):
        here, there = await two()
        await here.enter(first := write(locks=["a"]))
        await there.enter(write("b", locks=["b"]))
        second = asyncio.create_task(there.enter(access := write(locks=["a"])))
        assert await is_waiting(second)
        here.leave(first)
        await second
        assert await there.conflict(access) is False

    async def test_a_write_that_waits_too_long_gives_up_and_holds_nothing(self, two):
        here, there = await two(queue_timeout=0.05)
        await here.enter(write(locks=["b"]))
        with pytest.raises(QueueTimeout):
            await there.enter(write(locks=["a", "b"]))
        await there.enter(write(locks=["a"]))

    async def test_a_reentrant_write_does_not_wait_and_disturbs_the_holder(self, two):
        here, there = await two()
        await here.enter(holder := write(locks=["a"]))
        await there.enter(write(locks=["a"], spare_locks={"a"}))
        assert await here.conflict(holder) is True

    async def test_a_write_waits_for_a_pending_check_that_it_meets(self, two):
        here, there = await two(settle_timeout=30)
        await here.enter(first := write())
        await here.mark_pending(first)
        await there.enter(write("b"))
        second = asyncio.create_task(there.enter(write()))
        assert await is_waiting(second) and await here.conflict(first) is False
        here.leave(first)
        await second

    async def test_a_write_can_wait_only_for_the_checks_that_came_before_it(self, two):
        here, there = await two(settle_timeout=30)
        await here.enter(earlier := write())
        await here.mark_pending(earlier)
        bulk = asyncio.create_task(there.enter(AccessSet({"all"}, waits_once_for=frozenset("ab"))))
        assert await is_waiting(bulk)
        await here.enter(later := write("b"))
        await here.mark_pending(later)
        here.leave(earlier)
        await asyncio.wait_for(bulk, 20)

    async def test_narrowing_lets_go_of_locks_holds_and_writes(self, two):
        here, there = await two(settle_timeout=30, queue_timeout=30)
        await here.enter(slow := write(locks=["#a", "a"], lagging=True))
        await here.mark_pending(slow)
        guarded = asyncio.create_task(there.enter(write(locks=["#a", "a"])))
        await here.narrow(slow, Narrowing(["#a"], frozenset(), slow.writes))
        await there.enter(unguarded := write(locks=["a"]))
        assert await is_waiting(guarded) and await there.conflict(unguarded) is True
        there.leave(unguarded)
        await here.narrow(slow, Narrowing([], frozenset(), {"~a"}))
        await guarded
        await there.enter(reader := AccessSet())
        assert await there.conflict(reader, Inquiry({"~a"})) is True
        assert await here.conflict(slow, Inquiry({"~a"})) is False

    async def test_a_check_can_ask_about_writes_that_ended_before_it_entered(self, two):
        here, there = await two()
        await here.enter(earlier := AccessSet({"a"}, shows_within=60))
        await here.mark_pending(earlier)
        here.leave(earlier)
        await asyncio.sleep(0.002)  # the loop's clock counts milliseconds
        await there.enter(reader := AccessSet())
        assert await there.conflict(reader, Inquiry(recent={"a"}, lookback=60)) is True
        assert await there.conflict(reader, Inquiry(recent={"a"})) is False
        assert await there.conflict(reader, Inquiry({"a"}, recent={"b"}, lookback=60)) is False

    async def test_that_wait_is_bounded_and_the_check_is_then_disturbed(self, two):
        here, there = await two(settle_timeout=0.02)
        await here.enter(first := write())
        await here.mark_pending(first)
        await there.enter(write())
        assert await here.conflict(first) is True

    async def test_a_write_that_came_and_went_disturbs_a_check_that_learns_its_key_later(self, two):
        here, there = await two()
        await here.enter(creation := AccessSet({"collection"}))
        await there.enter(other := write())
        await there.mark_pending(other)
        there.leave(other)
        creation.reads.add("a")
        assert await here.conflict(creation) is True

    async def test_a_write_without_a_reply_goes_on_disturbing(self, two):
        here, there = await two()
        await here.enter(lost := write(locks=["a"]))
        await here.mark_pending(lost)
        here.leave(lost, linger=30)
        await there.enter(later := write(locks=["a"]))
        assert await there.conflict(later) is True


class TestRecords:
    async def keep(self, records, key, record):
        await records.take(key, record.variables, "stamp", 50)
        return await records.put(key, "stamp", record)

    async def test_a_record_comes_back_as_it_was_put(self, opened):
        records, record = (await opened()).records, replace(RECORD, variables={"name": Segments.of(["a/b", "\udcff"])})
        assert await records.take(KEY, {"id": "1"}, "first", 50) == Record({"id": "1"})
        assert await records.put(KEY, "first", record)
        taken = await records.take(KEY, {}, "second", 50)
        assert taken == record and taken.variables["name"].parts == ("a/b", "\udcff")

    async def test_only_the_last_to_take_a_record_can_put_it_back(self, opened):
        records = (await opened()).records
        await records.take(KEY, {}, "first", 50)
        assert (await records.take(KEY, {}, "second", 50)).unsettled
        assert [await records.put(KEY, token, RECORD) for token in ("first", "second", "second")] == [
            False,
            True,
            False,
        ]

    async def test_a_record_that_is_never_put_back_falls_due_soon(self, opened):
        records = (await opened()).records
        await self.keep(records, KEY, RECORD)
        await records.take(KEY, {}, "abandoned", 50)
        ((key, record),) = await records.lease(KEY.entity, 50, 60, "watcher", 10)
        assert key == KEY and record.unsettled and record.entries == RECORD.entries

    async def test_what_is_due_is_leased_in_order_and_to_one_at_a_time(self, opened):
        records = (await opened()).records
        for key, due in (
            (KEY, 100),
            (OTHER, 90),
            (InstanceKey("elsewhere", "1"), 1),
            (InstanceKey(KEY.entity, "3"), None),
        ):
            await self.keep(records, key, replace(RECORD, due=due))

        async def lease(now, most=10):
            return [key for key, _ in await records.lease(KEY.entity, now, now + 10, "watcher", most)]

        assert [await lease(89), await lease(100, most=1), await lease(101), await lease(102)] == [
            [],
            [OTHER],
            [KEY],
            [],
        ]
        assert await records.put(KEY, "watcher", None)
        assert await lease(1e9) == [OTHER]

    async def test_an_unchecked_write_unsettles_a_record_but_makes_none(self, opened):
        records = (await opened()).records
        await self.keep(records, KEY, RECORD)
        for key in KEY, OTHER:
            await records.unsettle(key)
        assert await records.lease(KEY.entity, 1e9, 2e9, "watcher", 10) == [(KEY, replace(RECORD, unsettled=True))]

    async def test_a_full_store_gives_up_clocks_but_never_a_deadline(self, opened):
        records = (await opened(max_instances=2)).records
        await self.keep(records, KEY, RECORD)
        await self.keep(records, OTHER, replace(RECORD, due=None))
        assert [await self.keep(records, InstanceKey(KEY.entity, name), RECORD) for name in "34"] == [True, False]
        assert records.refused == 1
        assert {key.instance for key, _ in await records.lease(KEY.entity, 1e9, 2e9, "watcher", 10)} == {"1", "3"}


class TestWhatIsRefused:
    @pytest.fixture
    async def path(self, tmp_path):
        store = await open_store(str(path := tmp_path / "store.db"), StoreLimits())
        for number in range(300):
            await store.records.take(InstanceKey("a", str(number)), {}, "stamp", 1)
        await store.close()
        return path

    @pytest.mark.parametrize(
        ("spoil", "cause"),
        [
            ("PRAGMA user_version = 2", "has format 2"),
            ("PRAGMA application_id = 7", "some other program"),
            (lambda data: b"just some notes\n" * 100, "is not a store"),
            (lambda data: data[: len(data) // 2], "damaged"),
            (lambda data: data[:8192] + b"\xff" * 4096 + data[12288:], "damaged"),
        ],
        ids=["newer", "foreign", "text", "cut short", "overwritten"],
    )
    async def test_a_file_that_cannot_be_trusted_is_left_untouched(self, path, spoil, cause):
        if callable(spoil):
            path.write_bytes(spoil(path.read_bytes()))
        else:
            with contextlib.closing(sqlite3.connect(path)) as database:
                database.execute(spoil)
        before = {file: file.read_bytes() for file in path.parent.iterdir()}
        with pytest.raises(StoreError, match=cause):
            await open_store(str(path), StoreLimits())
        assert {file: file.read_bytes() for file in path.parent.iterdir()} == before

    async def test_a_path_that_cannot_be_written_is_named(self, tmp_path):
        with pytest.raises(StoreError, match="No such file or directory"):
            await open_store(str(tmp_path / "missing/store.db"), StoreLimits())

    async def test_a_newer_format_in_redis_is_left_untouched(self, redis_port):
        with Redis(port=redis_port, db=1) as redis:
            redis.set("contract-monitor:format", 2)
            with pytest.raises(StoreError, match="format 2"):
                await open_store(f"redis://127.0.0.1:{redis_port}/1", StoreLimits())
            assert (redis.dbsize(), redis.get("contract-monitor:format")) == (1, b"2")

    async def test_a_wrong_password_is_refused_and_not_repeated(self, redis_port):
        with pytest.raises(StoreError, match="credentials") as raised:
            await open_store(f"redis://nobody:hunter2@127.0.0.1:{redis_port}", StoreLimits())
        assert "hunter2" not in str(raised.value)


async def test_a_sqlite_store_of_format_1_opens_whole(tmp_path, exits):
    with contextlib.closing(sqlite3.connect(tmp_path / "old.db")) as database:
        database.executescript(Path(__file__).with_name("format1.sql").read_text())
    store = await open_store(str(tmp_path / "old.db"), StoreLimits())
    exits.push_async_callback(store.close)
    assert await store.records.lease(KEY.entity, 100, 200, "watcher", 10) == [(KEY, RECORD)]


async def test_a_redis_store_of_format_1_opens_whole(redis_port, exits):
    record = '{"variables":{"id":"1"},"seen":5.0,"entries":{"open":[null,5.25]},"reported":["lapse from open"],"failed_looks":2}'
    with Redis(port=redis_port, db=2) as redis:
        redis.set("contract-monitor:format", 1)
        redis.hset("contract-monitor:record:shop/order", "1", f"|0|{record}")
        redis.zadd("contract-monitor:due:shop/order", {"1": 100})
    store = await open_store(f"redis://127.0.0.1:{redis_port}/2", StoreLimits())
    exits.push_async_callback(store.close)
    assert await store.records.lease(KEY.entity, 100, 200, "watcher", 10) == [(KEY, RECORD)]


async def test_redis_is_reached_over_tls(tmp_path, exits):
    ca, plain, secure = trustme.CA(), free_port(), free_port()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "redis.pem")
    flags = (
        "--tls-port",
        secure,
        "--tls-cert-file",
        "redis.pem",
        "--tls-key-file",
        "redis.pem",
        "--tls-auth-clients",
        "no",
    )
    exits.enter_context(redis_server(plain, tmp_path, *flags))
    for query, is_up in (f"?ssl_ca_certs={tmp_path}/ca.pem", True), ("", False):
        store = await open_store(f"rediss://127.0.0.1:{secure}{query}", StoreLimits())
        exits.push_async_callback(store.close)
        assert store.is_up() is is_up
