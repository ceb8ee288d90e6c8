"""Since when has each machine been followed? Calls that passed while a contract lacked it have outdated its records."""

import contextlib
import secrets
from decimal import Decimal

from monitor.engine.questions.instance import InstanceKey
from monitor.engine.tracking.records import Record
from monitor.language.paths import encode_segment
from monitor.language.values import Value, as_number
from monitor.proxy.catalog import Catalog
from monitor.proxy.driver import Services
from monitor.store.interface import StoreUnavailable

Since = dict[str, float]
"""By the id of an entity type."""
_ALWAYS = 0.0


async def begin_following(catalog: Catalog, previous: Catalog | None, services: Services, is_lasting: bool) -> None:
    """Fills in `followed_since`. A store that outlasts the process also keeps it, for the next one."""
    now = services.now()
    followed, earlier = _followed(catalog), _followed(previous) if previous else {}
    known = {id_: since for each in _with_partners(previous) for id_, since in each.followed_since.items()}
    since_by_id: Since = {}
    for contract in {**earlier, **followed}:
        since = {id_: known.get(id_, now if previous else _ALWAYS) for id_ in followed.get(contract, ())}
        if is_lasting:
            with contextlib.suppress(StoreUnavailable):
                since = await _settle_with_store(services, contract, since, now)
        since_by_id |= since
    for each in _with_partners(catalog):
        each.followed_since = since_by_id


def _with_partners(catalog: Catalog | None) -> list[Catalog]:
    return [catalog, *catalog.partners.values()] if catalog else []


def _followed(catalog: Catalog) -> dict[str, list[str]]:
    """By the name of each contract, the entity types whose records it keeps."""
    followed = {}
    for each in _with_partners(catalog):
        for contract, enforced in each.contracts.items():
            followed[contract.name] = [entity.id for entity in enforced.derived.entities if entity.has_records]
    return followed


async def _settle_with_store(services: Services, contract: str, since: Since, now: float) -> Since:
    """A store without the list is new, or from a release that kept none. Its records are trusted."""
    records, key = services.store.records, InstanceKey(f"{encode_segment(contract)}/#followed", "")
    stored = await records.peek(key)
    if stored is not None:
        listed = {id_: float(as_number(time)) for id_, time in stored.memory.items()}
        since = {id_: max(time, listed.get(id_, now)) for id_, time in since.items()}
    memory: dict[str, Value] = {id_: Decimal(time) for id_, time in since.items()}
    if memory != (stored.memory if stored else {}):
        token = secrets.token_hex(8)
        await records.take(key, {}, token, now)
        await records.put(key, token, Record({}, now, memory=memory))
    return since
