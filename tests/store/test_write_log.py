"""What one process keeps of the writes that have ended."""

from monitor.engine.questions.conflicts import AccessSet
from monitor.store import write_log
from monitor.store.interface import StoreLimits
from monitor.store.local_traffic import LocalTraffic


async def write(traffic, tokens):
    await traffic.enter(access := AccessSet(writes=tokens))
    traffic.leave(access)


async def test_a_check_that_outlasts_too_many_values_is_taken_to_have_had_a_conflict():
    traffic = LocalTraffic(StoreLimits())
    await traffic.enter(slow := AccessSet(reads={"v1"}))
    for number in range(write_log.MAX_TOKENS // 500):
        await write(traffic, {f"v{number} {value}" for value in range(500)})
    assert await traffic.conflict(slow) is False
    await write(traffic, {"v2"})
    await traffic.enter(later := AccessSet(reads={"v1"}))
    assert (await traffic.conflict(slow), await traffic.conflict(later)) == (True, False)
