"""One contract's share of a request: its judgement, with the probes and the records that it needs."""

import contextlib
from collections.abc import Awaitable, Iterable
from typing import TypeVar

from monitor.engine.judgement import Judgement
from monitor.engine.probing import SansIO
from monitor.engine.questions.conflicts import Take
from monitor.engine.questions.repeat import EarlierCall, IdempotencyKey, created_by
from monitor.engine.reports import Report
from monitor.language.unknown import Reason, Truth, Unknown
from monitor.model.checks import Blame, Kind
from monitor.proxy import idempotency
from monitor.proxy.catalog import Catalog
from monitor.proxy.driver import Services, Wait, sleep
from monitor.proxy.probe_budget import ProbeBudget
from monitor.proxy.recent import UnlistedWrite
from monitor.proxy.records import RecordScope
from monitor.proxy.shared_probes import Look, SharedProbes, look_of
from monitor.recording.entries import Entry
from monitor.store.interface import StoreUnavailable
from monitor.upstream.prober import Priority, ProbeContext

T = TypeVar("T")
FAULT = Unknown(Reason.INTERNAL_ERROR, "the monitor failed while checking; see the `internal_error` log line")
# A slow or misshapen reply says nothing about the state in which the service left the instance.
_HARMLESS_TO_STATE = (Kind.LATENCY, Kind.SCHEMA)


class ContractCheck:
    """Drives one `Judgement` with real probes and the store."""

    def __init__(
        self, services: Services, catalog: Catalog, judgement: Judgement, probe_context: ProbeContext | None
    ) -> None:
        self.judgement = judgement
        self.endpoint = judgement.endpoint
        self.enforced = catalog.contracts[judgement.endpoint.contract]
        self.conflict: Truth = False
        self.broke_state = False
        """Whether the service has been blamed for the state in which it left the instance."""
        self.follows_lagging_write: Truth = False
        self.shared: SharedProbes | None = None
        """Where the request has several checks."""
        self.earlier_look: Look | None = None
        self.budgeted: int | None = None
        """The probes that --probe-share has set aside for it."""
        self._services = services
        self._priority_before = Priority.BLOCKING if self.endpoint.may_reject else Priority.OPTIONAL
        self._probe_context = probe_context
        """None if there is nothing to probe, or --sample left the call out."""
        self._records = RecordScope(services, catalog, judgement) if judgement.endpoint.recorded_entities else None

    @property
    def probes_taken(self) -> list[Entry]:
        """Empty unless traffic is recorded."""
        return self._probe_context.taken if self._probe_context else []

    @property
    def reads_state(self) -> bool:
        return self._probe_context is not None or self._records is not None

    @property
    def takes_time(self) -> bool:
        """Whether judging the reply waits for probes, or for calls to partners."""
        return self._probe_context is not None or self.judgement.partner_check is not None

    @property
    def depends_on_other_writes(self) -> bool:
        if self.judgement.context.reply_is_streaming:
            return False  # that leaves the state in doubt already
        return self._records is not None or self.judgement.has_failure_on_state

    def identify(self) -> Awaitable[None]:
        return self._drive_before_call(self.judgement.identify())

    def _drive_before_call(self, steps: SansIO[T], look: Look | None = None) -> Awaitable[T]:
        return self._services.drive(steps, self._probe_context, self._priority_before, sleep, self.shared, look)

    def last_look(self) -> Look | None:
        """If it was taken after the call, and the call has no more to do."""
        context = self.judgement.context
        latest = context.observer.latest
        is_after = latest is not None and context.forwarded and latest.started >= context.exchange.timing.replied
        return look_of(context.observer, self._probe_context) if is_after and self._probe_context else None

    def settle_budget(self, budget: ProbeBudget) -> None:
        if self.budgeted is not None and self._probe_context:
            budget.charge(self.endpoint.label, self._probe_context.sent - self.budgeted)

    async def probe_before(self) -> None:
        if self.judgement.context.idempotency_key:
            await self._recall_key(self.judgement.context.idempotency_key)
        if self._records:
            await self._records.take()
        await self._drive_before_call(self.judgement.probe_before(), self.earlier_look)

    async def _recall_key(self, key: IdempotencyKey) -> None:
        context = self.judgement.context
        try:
            context.earlier_call = await idempotency.recall(self._services, self.endpoint.contract, key)
        except StoreUnavailable:
            if not context.settings.fail_closed:  # a retry must not be rejected because the store is down
                context.earlier_call = EarlierCall(surely_succeeded=False)

    async def remember_key(self) -> None:
        """Before the reply leaves, since the repeat may follow at once."""
        context = self.judgement.context
        key, reply_class = context.idempotency_key, context.reply_class
        if (
            key is None
            or reply_class.is_client_error
            or (context.earlier_call and context.earlier_call.surely_succeeded)
        ):
            return
        succeeded = reply_class.is_plain_success(self.endpoint)
        call = EarlierCall(succeeded, created_by(self.endpoint, context.variables))
        with contextlib.suppress(StoreUnavailable):
            await idempotency.remember(self._services, self.endpoint.contract, key, call)

    def admit(self) -> Awaitable[object]:
        return self._drive_before_call(self.judgement.admit())

    def admit_again(self) -> Awaitable[None]:
        return self._services.drive(self.judgement.admit_again(), self._probe_context, self._priority_before)

    async def probe_and_judge(self, wait: Wait) -> None:
        services, probes, reply = self._services, self._probe_context, self.judgement.context.exchange.reply
        if probes and reply:
            await services.prober.note_reply(probes, reply)
        await services.drive(self.judgement.probe_and_judge(), probes, Priority.BACKGROUND, wait, self.shared)
        if probes and reply:
            services.prober.note_end(probes, reply)

    def note_other_writes(self, own: UnlistedWrite | None) -> None:
        context = self.judgement.context
        if write := self._services.recent.write_since(context.began, besides=own):
            context.clues.unlisted_write = write.method, write.path

    def records_to_take(self) -> Iterable[Take]:
        return self._records.to_take() if self._records else ()

    async def take_records(self) -> None:
        if self._records:
            await self._records.take()

    def drive_in_background(self, steps: SansIO[None], wait: Wait) -> Awaitable[None]:
        """It shares no probe: one that another check has sent may be older than the last write of a race."""
        return self._services.drive(steps, self._probe_context, Priority.BACKGROUND, wait)

    def take_note_of(self, report: Report) -> None:
        for violation in report.violations:
            self.broke_state |= violation.blame is Blame.PROVIDER and violation.kind not in _HARMLESS_TO_STATE
            if violation.blame is Blame.PROVIDER and self._services.probe_budget:
                self._services.probe_budget.note_failure(self.endpoint.label, self._services.now())

    async def put_records(self) -> None:
        if self._records is None:
            return
        judgement = self.judgement
        met_other_write = self.conflict is not False or self.follows_lagging_write is not False
        in_doubt = met_other_write or judgement.context.reply_is_streaming or judgement.may_yet_take_effect
        await self._records.put(in_doubt, self.broke_state)
