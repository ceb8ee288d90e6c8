"""Remember which idempotency keys have been used.

Keys come with every call and are never deleted, so a record for each would crowd out the instances. They share a fixed
number of records instead, each of which keeps its latest keys.
"""

import secrets
from collections.abc import Mapping

from monitor.engine.questions.instance import InstanceKey
from monitor.engine.questions.repeat import EarlierCall, IdempotencyKey
from monitor.engine.tracking.records import Record
from monitor.language.paths import encode_segment
from monitor.language.values import Value, as_list, as_number, as_text
from monitor.model.contract import Contract
from monitor.proxy.driver import Services

BUCKETS, KEYS_IN_BUCKET = 2048, 32
SURE_FOR = 3600
"""Seconds for which any service is taken to honour a key."""
KEPT_FOR = 24 * 3600
MAX_ATTEMPTS = 5


def _bucket(contract: Contract, key: IdempotencyKey) -> InstanceKey:
    return InstanceKey(f"{encode_segment(contract.name)}/#keys", str(int(key.digest, 16) % BUCKETS))


async def recall(services: Services, contract: Contract, key: IdempotencyKey) -> EarlierCall | None:
    """Raises StoreUnavailable."""
    record = await services.store.records.peek(_bucket(contract, key))
    if record is None or key.digest not in record.memory:
        return None
    time, caller, succeeded, created = as_list(record.memory[key.digest])
    age = services.now() - float(as_number(time))
    if age > KEPT_FOR:
        return None
    return EarlierCall(succeeded is True and caller == key.caller and age <= SURE_FOR, as_text(created))


async def remember(services: Services, contract: Contract, key: IdempotencyKey, call: EarlierCall) -> None:
    """Raises StoreUnavailable."""
    records, bucket, now = services.store.records, _bucket(contract, key), services.now()
    entry: Value = [int(now), key.caller, call.surely_succeeded, call.created]
    for _ in range(MAX_ATTEMPTS):  # another call may take the same bucket in between
        token = secrets.token_hex(8)
        record = await records.take(bucket, {}, token, now)
        if await records.put(bucket, token, Record({}, now, memory=_with_entry(record.memory, key.digest, entry))):
            return


def _with_entry(entries: Mapping[str, Value], digest: str, entry: Value) -> dict[str, Value]:
    others = [(name, kept) for name, kept in entries.items() if name != digest]
    return dict([*others, (digest, entry)][-KEYS_IN_BUCKET:])
