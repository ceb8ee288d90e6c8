"""One request, from its head to the last count. `serve`, `conclude` and `settle` name the phases.

A request that no contract checks skips most phases, but is forwarded by the same code. No fault in a check may fail
a request: it is logged, and leaves that contract's verdict inconclusive.
"""

import asyncio
import random
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from time import perf_counter

from monitor.engine.reports import Report
from monitor.model.checks import Mode
from monitor.model.endpoint import Endpoint
from monitor.proxy import accounting, capture, matching, problems, races, writes
from monitor.proxy.context import RequestContext
from monitor.proxy.contract_check import ContractCheck
from monitor.proxy.correlation import Correlation
from monitor.proxy.problems import Problem
from monitor.store.interface import QueueTimeout
from monitor.telemetry.metrics import RequestOutcome
from monitor.wire.messages import WireError


class Rejected(Exception):
    """The monitor answers the client itself, and the service never sees the call."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem


async def serve(context: RequestContext) -> None:
    relay, is_recorded = context.relay, context.services.recorder is not None
    if is_recorded:
        context.arrived = context.services.now()
    try:
        route(context)
        if matching.may_override_method(relay.request, context.matched):
            await route_by_override(context)
        if context.matched.needs_selecting:
            await select(context)
        relay.add_forwarded_headers()
        if context.matched.endpoints or context.matched.is_write or context.services.correlator:
            await identify(context)
            if context.concerns_state:
                await lock(context)
                await probe_before(context)
            await admit(context)
        await forward(context)
        if context.is_checked:
            await classify_reply(context)
            context.is_concluding = True
            if context.reply_waits_for_verdict:
                await conclude(context, is_before_reply=True)
            else:
                context.services.in_background(conclude(context))
        else:
            if is_recorded:
                await capture.take_unchecked_reply(context)
            if context.footprint:
                await writes.end_unchecked(context)
        if passes_reply_on(context):
            await relay.deliver()
    except Rejected as rejected:
        accounting.reject(context, rejected.problem, RequestOutcome.BLOCKED)
    except WireError as error:
        accounting.answer_wire_error(context, error)
    except Exception as error:
        accounting.answer_fault(context, error)
    finally:
        finish(context)


async def conclude(context: RequestContext, is_before_reply: bool = False) -> None:
    """The phases after the reply. Except in `strict` mode, the client has its reply while they run."""
    try:
        await probe_and_judge(context)
    except BaseException:
        release(context, 0.0)
        raise
    if is_before_reply and context.only_store_is_left:
        context.services.in_background(settle(context, is_before_reply=False))
    else:
        await settle(context, is_before_reply)


async def settle(context: RequestContext, is_before_reply: bool) -> None:
    linger = 0.0
    try:
        await excuse(context)
        reports = await record(context)
        if context.holds_reply and is_before_reply:
            context.replacement = problems.of_broken_promise(reports)
        if context.matched.is_write:
            linger = writes.linger_of_checked(context)
    except BaseException:
        release(context, linger)
        raise
    if context.locks.grouped_check is None:
        await hand_over(context, linger)
    elif is_before_reply:
        context.services.in_background(judge_overlaps(context, linger))
    else:
        await judge_overlaps(context, linger)


# Before the call


def route(context: RequestContext) -> None:
    """Which rules apply? Raises WireError for a request that cannot be forwarded."""
    request = context.relay.request
    if request.error:
        raise request.error
    context.matched = matching.match(context.catalog, request, context.relay.upstream_prefix)
    path = context.matched.target.path
    if "%2F" in path or "%2f" in path:
        matching.heed_encoded_slashes(context.catalog, context.matched)


async def route_by_override(context: RequestContext) -> None:
    """A header, the query or a form may ask for another method, and so for other rules."""
    catalog, request, matched = context.catalog, context.relay.request, context.matched
    form_is_read = matching.form_may_override_method(catalog, request, matched)
    if form_is_read:
        await _buffer_body(context, catalog.routes.under_other_methods("POST", matched.target))
    matching.apply_overrides(catalog, request, matched, form_is_read)


async def select(context: RequestContext) -> None:
    """The query and `when` choose among the rules of one path."""
    matched = context.matched
    candidates = [each.endpoint for each in matched.endpoints]
    reads_body = any(each.when and "request.body" in each.when.givens for each in candidates)
    if reads_body and not context.relay.request.complete and any(each.mode is not Mode.OFF for each in candidates):
        await _buffer_body(context, candidates)
        context.began = perf_counter()
    matched.endpoints = context.catalog.routes.select(matched.endpoints, context.new_call())


async def identify(context: RequestContext) -> None:
    """Who calls, and on which instance? Each contract that has a rule for the call gets a check of its own."""
    context.begin_inspection()
    if context.needs_request_body and not context.relay.request.complete:
        await _buffer_body(context, [each.endpoint for each in context.endpoints])
        context.began = perf_counter()  # the client's upload is not the monitor's overhead
    if not context.is_checked:
        return
    context.count_as_pending()
    context.hold(context.request_message())
    for selection in context.endpoints:
        if selection.endpoint.sample_rates:
            selection = replace(selection, endpoint=selection.endpoint.sampled(random.random()))
        try:
            call = await context.call_for(selection.endpoint.contract, selection.endpoint.needs_caller)
            context.checks.append(context.new_check(selection, call))
        except Exception as error:
            context.give_up_on(selection.endpoint, error)
    context.all_checks = context.checks
    if any(check.endpoint.first_round.needs_one_before for check in context.checks):
        context.share_probes()
        await _in_parallel(context, ContractCheck.identify)


async def _buffer_body(context: RequestContext, endpoints: list[Endpoint]) -> None:
    """A flood of uploads must not let calls past a contract that blocks. Others are streamed, and go unchecked."""
    await context.relay.buffer_request()
    if context.relay.lacked_room and any(endpoint.guards_state for endpoint in endpoints):
        raise Rejected(problems.of_full_buffers())


async def lock(context: RequestContext) -> None:
    """Announce a write to the other exchanges, and wait for those that it must not overlap."""
    if context.matched.is_write:
        context.footprint = await writes.footprint_of(context)
    try:
        await context.locks.acquire(context.footprint, context.checks)
    except QueueTimeout:
        raise Rejected(problems.of_queue_timeout()) from None
    if context.services.recorder:
        context.entered = context.services.recorder.turn(context.services.now())


async def probe_before(context: RequestContext) -> None:
    context.share_probes()
    if look := context.locks.take_earlier_look():
        for check in context.checks:
            check.earlier_look = look
    await _in_parallel(context, ContractCheck.probe_before)


async def admit(context: RequestContext) -> None:
    """Is the call legal? If it is not, and its mode blocks, it ends here."""
    await _in_parallel(context, ContractCheck.admit)
    if context.may_reject and context.catalog.lag:
        await _in_parallel(context, partial(writes.let_reads_catch_up, context))
    if context.may_reject and any(check.judgement.rejection for check in context.checks):
        await excuse(context)
        reports = await record(context)
        context.checks = []
        if problem := problems.of_rejection(reports):
            context.locks.cancel_write()
            raise Rejected(problem)
    if context.failed_endpoints and context.must_fail_closed:
        raise Rejected(problems.of_internal_error())
    if context.correlation:
        _correlate(context, context.correlation)
    for check in context.checks:
        check.judgement.forward()


def _correlate(context: RequestContext, correlation: Correlation) -> None:
    if not context.services.partner:
        partner_checks = [check.judgement.partner_check for check in context.checks]
        correlation.begin_serving(list(filter(None, partner_checks)))
    elif not correlation.begin_partner_call(context.as_partner_call()):
        raise Rejected(problems.of_forbidden_partner_call())


async def forward(context: RequestContext) -> None:
    """Send the request, and wait for the head of its reply. If none comes, the checks still have to end."""
    context.overhead = perf_counter() - context.began
    if context.services.probe_budget:
        context.services.probe_budget.note_request()
    try:
        await context.relay.send(context.matched.is_write)
    except WireError as error:
        context.upstream_error = error
    if context.footprint and context.footprint.touched:
        await writes.outdate_touched_records(context, context.footprint)


# After the call


async def classify_reply(context: RequestContext) -> None:
    """Did the call succeed? This ends before the reply does, so the client's next write finds the check pending."""
    relay, locks = context.relay, context.locks
    reply = None
    if context.upstream_error is None:
        reply = await relay.read_reply(hold=context.holds_reply)
        context.hold(reply)
    elif context.never_reached_service:
        locks.cancel_write()
    context.take_reply(reply)
    assert context.timing
    for check in context.checks:
        try:
            check.judgement.classify_reply(reply, context.timing, context.reply_is_complete)
            if context.concerns_state:
                locks.add_what_reply_names(check)
        except Exception as error:
            context.give_up_on(check.endpoint, error)
    if context.concerns_state:
        await locks.mark_pending(context.checks)
    if context.keeps_records:
        await _in_parallel(context, ContractCheck.take_records)
    if any(check.judgement.context.idempotency_key for check in context.checks):
        await _in_parallel(context, ContractCheck.remember_key)


async def probe_and_judge(context: RequestContext) -> None:
    """These two alternate, until the checks pass or a failure is confirmed."""

    async def judge(check: ContractCheck) -> None:
        try:
            await check.probe_and_judge(partial(context.locks.pause, check))
        finally:
            context.locks.note_judged(check)

    context.share_probes()
    await _in_parallel(context, judge)


async def excuse(context: RequestContext) -> None:
    """Ask the store about other writes only if a verdict or a record depends on it, so that a pass costs little."""
    for check in context.checks:
        try:
            if check.depends_on_other_writes:
                check.conflict = await context.locks.conflict(check)
                if check.conflict is False:
                    check.follows_lagging_write = await context.locks.follows_lagging_write(check)
                check.note_other_writes(context.unlisted_write)
            check.judgement.excuse(check.conflict, check.follows_lagging_write)
        except Exception as error:
            context.give_up_on(check.endpoint, error)


async def record(context: RequestContext) -> list[tuple[ContractCheck, Report]]:
    """Store what was learned of the instances, and hand the reports to the metrics and the log."""
    reports = []
    for check in context.checks:
        try:
            report = check.judgement.report(reply_is_held=context.holds_reply)
            check.take_note_of(report)
            if context.keeps_records:
                await check.put_records()
            context.services.telemetry.record(report)
            reports.append((check, report))
        except Exception as error:
            context.give_up_on(check.endpoint, error)
    return reports


async def judge_overlaps(context: RequestContext, linger: float) -> None:
    """Did the writes that overlapped with this one race? No client waits for that."""
    check = context.locks.grouped_check
    assert check
    try:
        if check in context.checks:
            await races.judge_overlaps(context, check)
    except Exception as error:
        context.services.telemetry.fault(check.endpoint.contract.name, error)
    except BaseException:
        release(context, linger)
        raise
    await hand_over(context, linger)


def passes_reply_on(context: RequestContext) -> bool:
    """False if the monitor has answered in the service's place. Raises WireError if there is no reply."""
    if context.upstream_error:
        raise context.upstream_error
    if context.is_checked:
        context.overhead += perf_counter() - context.held_since
    if context.replacement:
        context.refuse(context.replacement, RequestOutcome.REPLACED)
        return False
    context.outcome = RequestOutcome.FORWARDED
    return True


# The end


def finish(context: RequestContext) -> None:
    """Every request ends here."""
    context.relay.close()
    if context.is_inspected and not context.is_concluding:
        release(context, writes.linger_of_unchecked(context))
    if context.services.recorder and not context.is_concluding:
        capture.record_exchange(context)
    accounting.count(context)


async def hand_over(context: RequestContext, linger: float) -> None:
    """A write that waits for this check gets its last look, and need not send the same probes again."""
    try:
        if not linger and context.locks.is_awaited:
            await context.locks.offer_last_looks(context.checks)
    finally:
        release(context, linger)


def release(context: RequestContext, linger: float) -> None:
    """`linger` is for how much longer other checks must reckon with this write."""
    if context.correlation:
        context.correlation.end()
    context.locks.release(linger)
    if budget := context.services.probe_budget:
        for check in context.all_checks:
            check.settle_budget(budget)
    if context.unlisted_write:
        context.unlisted_write.ended = context.services.now()
    context.services.budget.used -= context.bytes_held
    if context.services.recorder and context.is_concluding:
        capture.record_exchange(context)
    if context.is_pending:
        context.services.telemetry.metrics.pending -= 1


async def _in_parallel(context: RequestContext, phase: Callable[[ContractCheck], Awaitable[object]]) -> None:
    """Run one phase of every check. A check that fails drops out, and the others go on."""
    checks = context.checks
    if len(checks) == 1:  # the usual case needs no task
        try:
            await phase(checks[0])
        except Exception as error:
            context.give_up_on(checks[0].endpoint, error)
    elif checks:
        results = await asyncio.gather(*map(phase, checks), return_exceptions=True)
        for check, result in zip(checks, results, strict=True):
            if isinstance(result, Exception):
                context.give_up_on(check.endpoint, result)
