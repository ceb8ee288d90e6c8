"""Everything shared among replicas through Redis."""

from monitor.store.interface import Store, StoreLimits
from monitor.store.local_traffic import LocalTraffic
from monitor.store.recovery import RecoveringRecords
from monitor.store.redis.link import Link
from monitor.store.redis.records import RedisRecords
from monitor.store.redis.traffic import RedisTraffic


async def open_redis(url: str, local: LocalTraffic, limits: StoreLimits, capacity: int) -> Store:
    link = Link(url)
    await link.open()
    backend = RedisRecords(link, capacity)
    records = RecoveringRecords(backend)
    traffic = RedisTraffic(link, local, backend, limits)
    return Store("redis", traffic, records, records.trouble, lambda: link.warnings)
