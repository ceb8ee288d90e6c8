"""Everything that happens around one request on behalf of the contracts, apart from moving its bytes.

No fault in here may fail the request: each is logged and counted, and leaves the verdict inconclusive.
"""

import asyncio
import contextlib
import random
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from monitor.engine.bodies import too_large
from monitor.engine.exchange import Call, Message, PartnerCall, Timing
from monitor.engine.judgement import Judgement
from monitor.engine.verdicts import Report
from monitor.identity.sources import Origin
from monitor.language.unknown import Reason, Unknown
from monitor.model.checks import Blame, Kind, Mode
from monitor.model.endpoint import Endpoint
from monitor.proxy import meeting
from monitor.proxy.catalog import Catalog, Enforced
from monitor.proxy.clockwork import Clockwork, kept_subjects
from monitor.proxy.driver import Services
from monitor.proxy.matching import Matched
from monitor.proxy.problems import RETRY_SOON, Problem, refusal_problem, replacement_problem
from monitor.proxy.ties import Serving, Ties
from monitor.store.interface import Claim, Key, QueueTimeout, StoreUnavailable
from monitor.upstream.prober import Errand, Urgency
from monitor.wire.messages import Request

FAULT = Unknown(Reason.INTERNAL_ERROR, "the monitor failed while checking; see the `internal_error` log line")
_STILL_STREAMING = Unknown(Reason.UNCLEAR_REPLY, "the reply was still streaming when the state was checked")
# How long a write whose outcome nobody saw may still take effect.
UNANSWERED_LINGER = 5.0


@dataclass(slots=True)
class _Check:
    """One contract's share of the inspection."""

    enforced: Enforced
    judgement: Judgement
    errand: Errand | None
    clockwork: Clockwork | None
    faulty: bool = False


class Inspection:
    def __init__(self, services: Services, catalog: Catalog, matched: Matched) -> None:
        self._services = services
        self._catalog = catalog
        self._matched = matched
        self._endpoints = [match for match in matched.endpoints if match[0].mode is not Mode.OFF]
        self._checks: list[_Check] = []
        self._claim = Claim(set())
        self._lag = 0.0
        self._doubt: Unknown | None = None
        self._gate_failed = self._entered = self._concluding = self._counted = False
        self.is_checked = bool(self._endpoints)
        self.reads_request = self.holds_reply = False
        self._serving: Serving | None = None
        self._made: PartnerCall | None = None
        if services.partner and services.ties and services.ties.are_awaited:
            self.is_checked = self.reads_request = True
        for endpoint, _ in self._endpoints:
            # A write gets its turn only once its body is here, so that a slow upload keeps nobody waiting.
            self.reads_request |= endpoint.takes_turns or "request.body" in endpoint.givens
            self.holds_reply |= endpoint.mode is Mode.STRICT

    # Before the call

    async def admit(self, request: Request, origin: Origin, forwarding: bytes) -> Problem | None:
        """Returns the refusal of a call that must not be forwarded."""
        services = self._services
        if self.is_checked:
            services.telemetry.metrics.pending += 1
            self._counted = True
            message = self._message_of(request)
            for endpoint, values in self._endpoints:
                endpoint = endpoint.thinned(random.random()) if endpoint.rates else endpoint
                try:
                    self._checks.append(await self._begin(endpoint, values, message, request, origin, forwarding))
                except Exception as error:
                    self._record_fault(endpoint, error)
        try:
            await self._enter()
        except QueueTimeout:
            self._checks.clear()
            detail = "Other writes to this instance took longer than --queue-timeout. The call was not forwarded."
            return Problem(503, detail, fields=[RETRY_SOON])
        await _each(self._look_before, self._checks)
        if any(check.judgement.refusal and not check.faulty for check in self._checks):
            return await self._refuse()
        if self._gate_failed:
            self._checks.clear()
            return Problem(
                503, f"The call could not be checked: {FAULT.detail}.", {"reason": FAULT.reason}, [RETRY_SOON]
            )
        if services.ties and not self._tie(services.ties, request):
            self._checks.clear()
            return Problem(409, "The contract forbids this call to a partner. It was not forwarded.")
        for check in self._checks:
            check.judgement.case.forwarded = True
        return None

    def _tie(self, ties: Ties, request: Request) -> bool:
        """Whether the call may go on."""
        services, matched = self._services, self._matched
        if not services.partner:
            self._serving = ties.open(
                request, [c.judgement.conversation for c in self._checks if c.judgement.conversation]
            )
            return True
        call = Call(matched.method, matched.path, matched.query, self._message_of(request))
        self._made = made = PartnerCall(services.partner, call)
        try:
            verdicts = [conversation.admits(made) for conversation in ties.tie(request, made)]
        except Exception as error:
            services.telemetry.fault(services.partner, error)
            return True
        return all(verdicts)

    def _message_of(self, request: Request) -> Message:
        limit = self._services.inspect_limit
        whole = request.complete and request.buffered <= limit
        return Message(
            0, request.fields, b"".join(request.pieces) if whole else too_large(limit, by_client=True), limit
        )

    async def _begin(
        self,
        endpoint: Endpoint,
        values: list[str],
        message: Message,
        request: Request,
        origin: Origin,
        forwarding: bytes,
    ) -> _Check:
        services, matched = self._services, self._matched
        enforced = self._catalog.contracts[endpoint.contract]
        call = Call(matched.method, matched.path, matched.query, message)
        call.sent_as, call.two_faced = matched.sent_as, matched.two_faced
        call.scheme = "https" if b"-Proto: https" in forwarding else "http"
        if endpoint.needs_caller and enforced.identity:
            call.caller = await enforced.identity.identify(request.fields, origin)
        judgement = Judgement(endpoint, call, values, enforced.settings, services.now())
        errand = None
        if endpoint.watched and (
            services.sample >= 1 or endpoint.mode > Mode.FLAG or random.random() < services.sample
        ):
            headers = enforced.probe_headers.for_caller(request.fields, forwarding)
            errand = Errand(headers, endpoint.contract.probes.timeout, enforced.metrics.probed)
        timed = kept_subjects(judgement.case) if endpoint.keeps_records else []
        return _Check(
            enforced,
            judgement,
            errand,
            Clockwork(services, self._catalog, judgement.case, timed) if timed else None,
        )

    async def _enter(self) -> None:
        claim, matched, store = self._claim, self._matched, self._services.store
        unchecked: set[Key] = set()
        if matched.is_write:
            for segments in matched.readings:
                claim.touches |= meeting.path_tokens(matched.method, segments)
            for subject, variables in self._catalog.instances(matched.readings):
                if key := meeting.key_of(subject, variables):
                    claim.touches.add(meeting.instance_token(key))
                    self._lag = max(self._lag, subject.machine.lag if subject.machine else 0.0)
                    if subject.has_records and not any(
                        subject in kept_subjects(c.judgement.case) for c in self._checks
                    ):
                        unchecked.add(key)
        for check in self._checks:
            endpoint = check.judgement.endpoint
            if endpoint.is_write:
                meeting.add_writes(claim, check.judgement.case)
            claim.reentrant |= endpoint.reentrant
            claim.lagging |= endpoint.within > 0
        if claim.touches or any(check.errand or check.clockwork for check in self._checks):
            await store.traffic.enter(claim)
            self._entered = True
        for key in unchecked:
            with contextlib.suppress(StoreUnavailable):
                await store.records.unsettle(key)

    async def _look_before(self, check: _Check) -> None:
        urgency = Urgency.GATE if check.judgement.endpoint.gates else Urgency.OPTIONAL
        try:
            if check.clockwork:
                await check.clockwork.take()
            await self._services.drive(check.judgement.before(), check.errand, urgency)
        except Exception as error:
            self._fail(check, error)

    async def _refuse(self) -> Problem | None:
        problem = None
        for check, report in await self._reports():
            if refusal := check.judgement.refusal:
                problem = problem or refusal_problem(refusal, report, check.enforced)
        self._checks.clear()
        if problem:
            self._claim.touches = set()  # it never reached the service
        return problem

    # After the call

    async def replied(
        self, reply: Message | None, timing: Timing, finished: bool = True, delivered: bool = True
    ) -> Problem | None:
        """Call this before the end of the reply leaves. Returns what must replace a held reply."""
        self._concluding = True
        if self._made:
            self._made.reply = reply
        self._doubt = None if finished else _STILL_STREAMING
        if not delivered:
            self._claim.touches = set()
        for check in self._checks:
            try:
                if not check.faulty:
                    check.judgement.replied(reply, timing)
                    if reply and check.judgement.endpoint.is_write and check.judgement.endpoint.binds_late:
                        meeting.add_writes(self._claim, check.judgement.case)
                    meeting.add_watches(self._claim, check.judgement.case)
            except Exception as error:
                self._fail(check, error)
        if self._entered:
            await self._services.store.traffic.await_verdict(self._claim)
        for check in self._checks:
            if check.clockwork and not check.faulty:
                await check.clockwork.take()
        takes_time = any(check.errand or check.judgement.conversation for check in self._checks)
        if self.holds_reply or not takes_time:
            return await self._conclude(reply, timing)
        task = asyncio.create_task(self._conclude(reply, timing))
        self._services.background.add(task)
        task.add_done_callback(self._services.background.discard)
        return None

    async def _conclude(self, reply: Message | None, timing: Timing) -> Problem | None:
        linger = 0.0
        try:
            await _each(self._look_after, self._checks)
            problems = [replacement_problem(r, check.enforced) for check, r in await self._reports() if r.violations]
            if reply is None or reply.status in (502, 504) or self._doubt is not None:
                linger = UNANSWERED_LINGER
            for check in self._checks:
                if check.faulty or check.judgement.may_yet_change:
                    linger = max(linger, timing.replied + check.judgement.endpoint.within - self._services.now())
            return next(filter(None, problems), None)
        finally:
            self._leave(linger)

    async def _look_after(self, check: _Check) -> None:
        try:
            if not check.faulty:
                await self._services.drive(check.judgement.after(), check.errand, Urgency.PATIENT)
        except Exception as error:
            self._fail(check, error)

    async def _reports(self) -> list[tuple[_Check, Report]]:
        reports = []
        for check in self._checks:
            try:
                if not check.faulty:
                    reports.append((check, await self._report(check)))
            except Exception as error:
                self._fail(check, error)
        return reports

    async def _report(self, check: _Check) -> Report:
        judgement, services = check.judgement, self._services
        disturbance = self._doubt
        if disturbance is None and self._entered and (check.clockwork or judgement.rests_on_state):
            if not self._concluding:
                meeting.add_watches(self._claim, judgement.case)
            if judgement.met_no_instance:
                meeting.watch_creations(self._claim, judgement.case)
            disturbance = await services.store.traffic.disturbance(self._claim)
        report = judgement.report(disturbance, reply_held=self.holds_reply)
        if check.clockwork:
            blamed = any(
                v.blame is Blame.PROVIDER and v.kind not in (Kind.LATENCY, Kind.SCHEMA) for v in report.violations
            )
            await check.clockwork.put(disturbance is not None or judgement.may_yet_change, blamed)
        services.telemetry.record(report)
        return report

    # The end

    def close(self, unanswered: bool) -> None:
        """Every path ends here. `unanswered` says that the service may have got the call, but gave no reply."""
        if not self._concluding:
            self._leave(max(UNANSWERED_LINGER if unanswered else 0.0, 0.0 if self.is_checked else self._lag))

    def _leave(self, linger: float) -> None:
        if self._made:
            self._made.is_over = True
        if self._serving and self._services.ties:
            self._services.ties.close(self._serving)
        if self._entered:
            self._services.store.traffic.leave(self._claim, linger)
        if self._counted:
            self._services.telemetry.metrics.pending -= 1

    def _fail(self, check: _Check, error: Exception) -> None:
        check.faulty = True
        self._record_fault(check.judgement.endpoint, error)

    def _record_fault(self, endpoint: Endpoint, error: Exception) -> None:
        self._gate_failed |= endpoint.gates and self._catalog.contracts[endpoint.contract].settings.fail_closed
        report = Report(endpoint.contract.name, endpoint.name)
        report.verdicts = {(name, Kind.POSTCONDITION): FAULT for name in endpoint.whole_charge.requirements}
        self._services.telemetry.fault(endpoint.contract.name, error)
        self._services.telemetry.record(report)


async def _each(action: Callable[[_Check], Awaitable[None]], checks: list[_Check]) -> None:
    if len(checks) == 1:
        await action(checks[0])
    elif checks:
        await asyncio.gather(*map(action, checks))
