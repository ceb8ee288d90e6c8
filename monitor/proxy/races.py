"""The last phase of a write that overlapped with others: leave its record, and if it is the last, judge them all."""

import json
import secrets
from dataclasses import asdict, fields
from functools import partial

from monitor.engine.excuses.rulings import CONCURRENT_WRITE
from monitor.engine.races.records import CallRecord, Effect, record_of
from monitor.engine.races.verdict import TOO_MANY, GroupJudgement, report_on_one
from monitor.language.unknown import Unknown
from monitor.proxy.context import RequestContext
from monitor.proxy.contract_check import ContractCheck
from monitor.store.encoding import tagged, untagged

THIS_CLOCK = secrets.token_hex(4)
_TAGGED = ("givens", "before")


async def judge_overlaps(context: RequestContext, check: ContractCheck) -> None:
    locks, telemetry, judged = context.locks, context.services.telemetry, check.judgement.context
    if await locks.depart_if_alone():
        return
    record = await _record_of(context, check)
    departure = await locks.depart(_encoded(record))
    if departure.is_too_large and record.effect != Effect.NONE:
        telemetry.record(report_on_one(judged, record, TOO_MANY))
    if not departure.is_last:
        return
    records = list(map(_decoded, departure.records))
    group = GroupJudgement(judged, check.judgement.admission, check.enforced.rule_book, records, departure.is_whole)
    if not group.is_needed:
        return
    await check.drive_in_background(group.look(), partial(locks.pause, check))
    if await locks.conflict(check, besides_group=True) is not False:
        group.discard_look()
    for report in group.reports():
        telemetry.record(report)


async def _record_of(context: RequestContext, check: ContractCheck) -> CallRecord:
    judgement, locks = check.judgement, context.locks
    record = record_of(judgement.context, judgement.admission, check.enforced.rule_book, THIS_CLOCK)
    record.was_blamed = check.broke_state
    other_write = await locks.conflict(check, besides_group=True)
    if other_write is False:
        other_write = await locks.follows_lagging_write(check, besides_group=True)
    if other_write is not False:
        doubt = other_write if isinstance(other_write, Unknown) else CONCURRENT_WRITE
        record.doubt = [doubt.reason, doubt.detail]
    return record


def _encoded(record: CallRecord) -> str:
    data = asdict(record)
    return json.dumps(data | {name: tagged(getattr(record, name)) for name in _TAGGED})


def _decoded(text: str) -> CallRecord:
    """A later release may have added fields."""
    data = json.loads(text)
    data |= {name: untagged(data[name]) for name in _TAGGED}
    return CallRecord(**{each.name: data[each.name] for each in fields(CallRecord) if each.name in data})
