"""Outdate every record of an entity type at once, however many there are.

A record is stamped with the generation in which it was written, and is stale in any other. A call that `touches` the
entity type begins a new one, and so does an unlisted write that names more instances than can be listed.
"""

import secrets
from dataclasses import replace

from monitor.engine.questions.instance import InstanceKey
from monitor.engine.tracking.records import Record
from monitor.model.entities import EntityType
from monitor.proxy.catalog import Catalog
from monitor.proxy.driver import Services

GENERATION = "#generation"
"""The variable that holds a record's stamp. It is stored, so it must not change."""


def generation_key(entity: EntityType) -> InstanceKey:
    return InstanceKey(entity.id + GENERATION, "")


async def begin_generation(services: Services, entity: EntityType) -> str:
    """Raises StoreUnavailable."""
    name, records, now = secrets.token_hex(8), services.store.records, services.now()
    stamp = {GENERATION: name}
    await records.take(generation_key(entity), stamp, name, now)
    await records.put(generation_key(entity), name, Record(stamp, now))
    return name


async def vetted(services: Services, catalog: Catalog, entity: EntityType, record: Record) -> Record:
    """The record with the current stamp, and unsettled if calls have passed it by. Raises StoreUnavailable."""
    is_stale = record.seen < catalog.followed_since.get(entity.id, record.seen)
    if catalog.touches.reaching(entity) or entity in catalog.instances.with_records:
        current = await _current_generation(services, entity)
        is_stale |= record.variables.get(GENERATION, "") != current
        if current:
            record = replace(record, variables={**record.variables, GENERATION: current})
    return replace(record, unsettled=True) if is_stale and (record.memory or record.entries) else record


async def _current_generation(services: Services, entity: EntityType) -> str:
    stored = await services.store.records.peek(generation_key(entity))
    if stored is None:
        return ""
    if stored.unsettled:  # the store may have missed the last one
        return await begin_generation(services, entity)
    return stored.variables.get(GENERATION, "")
