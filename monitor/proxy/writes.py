"""The steps of the pipeline that only a write takes: saying what it may change, and for how long."""

import asyncio
import contextlib
from http import HTTPStatus
from time import perf_counter

from monitor.engine.polling import FIRST_PAUSE
from monitor.engine.questions import unlisted
from monitor.engine.questions.success import class_of
from monitor.proxy.context import RequestContext
from monitor.proxy.contract_check import ContractCheck
from monitor.proxy.footprint import Footprint, FootprintBuilder, is_unlisted
from monitor.proxy.generations import begin_generation
from monitor.store.interface import StoreUnavailable

UNANSWERED_LINGER = 5.0
"""For how many seconds a write whose outcome nobody saw may still take effect."""
GLANCE_SECONDS = 0.1
MAX_PAUSE_BEFORE_CALL = 0.25


async def footprint_of(context: RequestContext) -> Footprint:
    catalog, matched = context.catalog, context.matched
    if catalog.reads_keys and is_unlisted(context.checks):
        if not context.relay.request.complete:
            await _glance_at_body(context)
        if not any(each.endpoint.rules for each in matched.endpoints):
            context.unlisted_write = context.services.recent.begin_write(matched.method, matched.target.path)
    scopes = await context.scopes() if catalog.scoped else {}
    return FootprintBuilder(catalog, matched, context.checks, scopes).build(context.request_message())


async def _glance_at_body(context: RequestContext) -> None:
    """A body that comes at once may name the instances that the write changes. No upload is held up for that."""
    request = context.relay.request
    is_small = (request.declared_length or 0) <= unlisted.MAX_BODY
    content_type = request.control_headers.get(b"content-type", b"").decode("latin-1")
    if is_small and unlisted.may_hold_keys(content_type) and b"expect" not in request.control_headers:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(GLANCE_SECONDS):
                await context.relay.buffer_request()
        context.began = perf_counter()


async def let_reads_catch_up(context: RequestContext, check: ContractCheck) -> None:
    """Before a call is rejected: a write that no check waited for may have made it legal, and not show yet."""
    judgement, lag = check.judgement, check.endpoint.access.lag
    if not judgement.context.before.observations:
        return
    began, waited, pause = judgement.context.before.started, 0.0, FIRST_PAUSE
    while judgement.rejection and judgement.has_failure_on_state and waited < min(lag, _patience(context)):
        if not await context.locks.follows_unseen_write(check, lookback=lag - waited):
            return
        await asyncio.sleep(pause)
        waited, pause = context.services.now() - began, min(2 * pause, MAX_PAUSE_BEFORE_CALL)
        await check.admit_again()


def _patience(context: RequestContext) -> float:
    """The call holds its lock meanwhile, and the writes behind it must not run into the queue timeout."""
    return context.services.queue_timeout / (2 if context.locks.is_awaited else 1)


async def outdate_touched_records(context: RequestContext, footprint: Footprint) -> None:
    status = context.relay.status
    if context.never_reached_service or (status and class_of(status).is_client_error):
        return
    for entity in footprint.touched:
        with contextlib.suppress(StoreUnavailable):
            await begin_generation(context.services, entity)


async def end_unchecked(context: RequestContext) -> None:
    """Before its reply leaves, or the client's next call would seem to overlap with it."""
    if context.upstream_error is None and context.relay.reply_is_complete:
        await context.locks.mark_pending([])


def linger_of_unchecked(context: RequestContext) -> float:
    """For how much longer a write that no check has seen through may take effect."""
    linger = UNANSWERED_LINGER if context.relay.unanswered else 0.0
    if context.footprint and (context.relay.unanswered or context.relay.status == HTTPStatus.ACCEPTED):
        return max(linger, context.footprint.lag)  # the work may only just have begun
    return linger


def linger_of_checked(context: RequestContext) -> float:
    assert context.timing
    is_open = context.reply_class.leaves_outcome_open or not context.reply_is_complete
    linger = UNANSWERED_LINGER if is_open else 0.0
    unseen = [check.endpoint for check in context.checks if check.judgement.may_yet_take_effect]
    for endpoint in unseen + context.failed_endpoints:
        linger = max(linger, context.timing.replied + endpoint.within - context.services.now())
    return linger
