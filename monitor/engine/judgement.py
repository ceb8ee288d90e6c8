"""The engine's phases for one call under one contract. `proxy/pipeline.py` runs them in this order:

judgement = Judgement(...)
drive(judgement.identify())                 # only where it takes probes to tell what the call acts on
drive(judgement.probe_before())
rejection = drive(judgement.admit())
judgement.forward()                         # these three are left out for a call that is rejected
judgement.classify_reply(reply, timing)
drive(judgement.probe_and_judge())
judgement.excuse(conflict)
report = judgement.report()
"""

from monitor.engine.admission import Admission
from monitor.engine.checks import schema
from monitor.engine.checks.latency import check_latency
from monitor.engine.checks.legality import check_legality, in_any_state, undecided_legality
from monitor.engine.checks.links import check_links
from monitor.engine.checks.partner import PartnerCheck
from monitor.engine.context import Context
from monitor.engine.excuses.failures import AnyFailure, ErrorReply, RecordedFailure
from monitor.engine.excuses.rulings import MOVED, rests_on_state
from monitor.engine.excuses.table import excuse, ruling_on
from monitor.engine.experience import Experience
from monitor.engine.findings import Assessment, Finding, all_passed, any_failed, failures
from monitor.engine.messages.exchange import Call, Timing
from monitor.engine.messages.message import Message
from monitor.engine.outcomes import judge_outcome
from monitor.engine.probing import MAX_CONFIRMATIONS, SansIO, Snapshot, agree, existence
from monitor.engine.questions.instance import Variables, is_still_named
from monitor.engine.questions.repeat import EarlierCall
from monitor.engine.questions.rule import Selection
from monitor.engine.rejection import Rejection, rejection_of
from monitor.engine.reporting import report_of
from monitor.engine.reports import Report, state_names
from monitor.engine.settings import Settings
from monitor.engine.tracking.reachability import TooManyReachable
from monitor.language.expression import Resources, distinct
from monitor.language.scope import Scope
from monitor.language.unknown import Reason, Truth, Unknown
from monitor.model.checks import Blame, Kind

MAX_EXTRA_PROBES = 16
_NO_REPLY = Unknown(Reason.NO_REPLY, "the service gave no reply")
_RENAMED = Unknown(Reason.UNSTABLE_STATE, "what `bind` had read changed while the call waited")


class Judgement:
    """Gathers the findings on one call, phase by phase, and makes the report."""

    def __init__(
        self, selection: Selection, call: Call, settings: Settings, now: float, experience: Experience | None = None
    ) -> None:
        self.endpoint = selection.endpoint
        self.context = Context(selection, call, settings, now, experience or Experience())
        self.admission = Admission()
        self.rejection: Rejection | None = None
        self.partner_check: PartnerCheck | None = None
        self._on_schemas: list[Finding] = []
        self._on_behaviour: list[Finding] = []
        self._outcome: Assessment | None = None
        self._admission_was_unstable = self._search_was_abandoned = False

    # Before the call

    def identify(self) -> SansIO[None]:
        if self.context.undecided is None:
            yield from self.context.bind_from_state(self.endpoint.variables.known_before)
            yield from self.context.observer.find_items(self.endpoint.access.found_by_probing)

    def probe_before(self) -> SansIO[None]:
        context = self.context
        if context.undecided is not None:
            return
        context.plan_probes()
        context.before = yield from context.observer.probe(self._first_probes)
        if self.endpoint.variables.bound_from_state and not is_still_named(self.endpoint, context.before):
            yield from self._identify_again()

    def _identify_again(self) -> SansIO[None]:
        """The call has waited for its lock, and acts on another instance by now. A record taken is the wrong one."""
        context, sources = self.context, self.endpoint.variables
        if not self.endpoint.recorded_entities:
            kept = {name: value for name, value in context.variables.items() if name not in sources.bound_from_state}
            context.bind(Variables(kept, context.observer.unbound))
            yield from self.identify()
            context.before = yield from context.observer.probe(self._first_probes)
        if not is_still_named(self.endpoint, context.before):
            context.undecided = _RENAMED

    @property
    def _first_probes(self) -> Resources:
        context, first_round = self.context, self.context.planned.first_round
        probes = first_round.with_key if context.idempotency_key else first_round.usual
        is_suspect = context.experience.suspects.include(self.endpoint, context.began)
        return distinct([probes, first_round.for_effects]) if is_suspect else probes

    def admit(self) -> SansIO[Rejection | None]:
        context, endpoint = self.context, self.endpoint
        if context.undecided is not None:
            self.admission = undecided_legality(endpoint, context.undecided)
        elif endpoint.rules:
            self.admission = check_legality(context, context.before, context.before.now)
            if context.earlier_call:
                self._admit_as_repeat(context.earlier_call)
        if self.admission.is_legal is False:
            yield from self._confirm_illegal()
        self._on_behaviour = self.admission.findings
        if endpoint.interfaces:
            self._on_schemas = schema.check_request(context)
        if endpoint.may_reject and not (self.admission.is_legal is True and all_passed(self._on_schemas)):
            self.rejection = rejection_of(context, self.admission, self._on_schemas)
        is_first_call = not context.is_repeat and context.undecided is None
        if endpoint.clauses.expectations and self.admission.is_legal is not False and is_first_call:
            self.partner_check = PartnerCheck(context, self.admission)
        return self.rejection

    def _admit_as_repeat(self, earlier: EarlierCall) -> None:
        """If the earlier call may have failed, this one is taken for a repeat only where it is illegal otherwise."""
        if earlier.surely_succeeded or self.admission.is_legal is False:
            as_repeat = in_any_state(self.admission)
            if as_repeat.is_legal is not False:
                self.admission, self.context.is_repeat = as_repeat, True

    def admit_again(self) -> SansIO[None]:
        """For a rejection that may rest on stale reads. It is lifted only if the call is now seen to be legal."""
        context = self.context
        snapshot = yield from context.observer.probe(self._first_probes)
        if check_legality(context, snapshot, snapshot.now).is_legal is True:
            context.before, self.rejection, self._admission_was_unstable = snapshot, None, False
            yield from self.admit()

    def _confirm_illegal(self) -> SansIO[None]:
        """The first snapshot may have been torn. Probe again, the whole state this time, until two agree."""
        context = self.context
        plan = distinct([self._first_probes, self._probes_to_describe_violation()])
        if not any(each.attribution.enforces(each.kind) for each in failures(self.admission.findings)):
            plan = distinct([plan, context.planned.first_round.for_effects])  # the service must now refuse it
        for _ in range(MAX_CONFIRMATIONS):
            earlier = context.before
            snapshot = yield from context.observer.probe(plan)
            admission = check_legality(context, snapshot, snapshot.now)
            if isinstance(admission.is_legal, Unknown) and self.endpoint.may_reject:
                return  # a call that was seen to be illegal does not pass because a probe then failed
            context.before, self.admission = snapshot, admission
            if admission.is_legal is not False or agree(earlier, snapshot, self.endpoint.machines):
                return
        self._admission_was_unstable = True

    def _probes_to_describe_violation(self) -> Resources:
        """The instance's state, and what a rejection needs in order to list the calls that are legal instead."""
        endpoint = self.endpoint
        neighbours = endpoint.neighbours if endpoint.may_reject else []
        for_other_calls = distinct(other.probes.before for other in neighbours)[:MAX_EXTRA_PROBES]
        return self.context.observer.addressable(distinct([endpoint.probes.whole_state, for_other_calls]))

    def forward(self) -> None:
        self.context.forwarded = True

    # After the call

    def classify_reply(self, reply: Message | None, timing: Timing, is_complete: bool = True) -> None:
        """`reply` is None when the service gave none."""
        self.context.receive(reply, timing, is_complete, self.admission.arcs)

    def probe_and_judge(self) -> SansIO[None]:
        context = self.context
        if context.reply_class.is_missing:
            self._give_up(_NO_REPLY)
            return
        if context.reply_class.is_error and ruling_on(ErrorReply(self._on_schemas)) is not None:
            return
        if self.endpoint.interfaces:
            self._on_schemas += schema.check_reply(context)
        if context.undecided is not None:
            self._give_up(context.undecided)
        elif self.endpoint.rules:
            yield from self._judge_behaviour()

    def _judge_behaviour(self) -> SansIO[None]:
        context = self.context
        if self.endpoint.variables.bound_from_state and context.reply_class.is_accepted:
            yield from context.bind_from_state(self.endpoint.variables.bound)
        context.plan_probes()
        self._admit_again_if_timed()
        # This comes first, since the probes carry the trace too: calls that they cause must not count.
        on_partners = (yield from self.partner_check.judge()) if self.partner_check else []
        try:
            self._outcome = yield from judge_outcome(context, self.admission)
        except TooManyReachable:
            self._outcome = Assessment([], context.observer.latest or context.before)
            self._search_was_abandoned = True
            self._give_up(MOVED)
            return
        on_latency = check_latency(context, self.admission) if self.endpoint.limits_latency else []
        self._on_behaviour = self._outcome.findings + on_latency + on_partners
        for binding in self.endpoint.linked:
            if context.reply_class.is_2xx_success and not any_failed(self._on_behaviour):
                self._on_behaviour += yield from check_links(context, binding, self._outcome.after)

    def _admit_again_if_timed(self) -> None:
        """The clock ran on while the call was on its way, so it may have arrived in time after all."""
        context = self.context
        if self.admission.is_legal is True or context.is_repeat:
            return
        if context.clocks.records or any(machine.timed_arcs for machine in self.endpoint.machines):
            self.admission = check_legality(context, context.before, context.exchange.timing.replied)
            self._on_behaviour = self.admission.findings

    def _give_up(self, reason: Unknown) -> None:
        """What the call did stays unknown. What is known of the call itself stands."""
        kind = Kind.POSTCONDITION if self.endpoint.rules else Kind.SCHEMA
        self._on_behaviour = [*self._on_behaviour, Finding(kind, self.endpoint.whole_attribution, reason)]

    def excuse(self, conflict: Truth = False, follows_lagging_write: Truth = False) -> None:
        """`conflict` says whether another write overlapped. Nothing excuses a call that the monitor rejected."""
        if self.rejection is None and any_failed(self._on_schemas + self._on_behaviour):
            doubts = self._admission_was_unstable, self._search_was_abandoned, follows_lagging_write
            self._apply_excuses(AnyFailure(self.context, self.admission, self.assessment.after, conflict, *doubts))
            if self.context.settings.secrets_are_masked:  # finding a mask takes all the evidence, so `run` does not ask
                self._apply_excuses(RecordedFailure(self.context.settings))

    def _apply_excuses(self, failure: object) -> None:
        self._on_schemas = excuse(failure, self._on_schemas)
        self._on_behaviour = excuse(failure, self._on_behaviour)

    def report(self, reply_is_held: bool = False) -> Report:
        """A reply that is held can still be replaced."""
        stopped = set()
        if self.rejection:
            stopped.add(Blame.CLIENT)
        if reply_is_held:
            stopped.add(Blame.PROVIDER)
        context, assessment = self.context, self.assessment
        report = report_of(context, assessment, stopped)
        if self.endpoint.rules:
            watch, masker = context.experience.missing_fields, context.settings.masker
            report.missing_fields = watch.observe(self.endpoint, self._snapshots_with_fields(assessment.after), masker)
        return report

    def _snapshots_with_fields(self, after: Snapshot) -> list[Scope]:
        """An error need not have the fields of a success, nor a request that the service has turned down."""
        before = self.context.before
        if self.context.reply_class.is_accepted:
            return [before, after]
        given = before.given
        return [before.with_givens(lambda name: given(name) if self.rejection and name != "response.body" else None)]

    # What the proxy needs to know

    @property
    def assessment(self) -> Assessment:
        """Every finding so far, with the last snapshot."""
        findings = self._on_schemas + self._on_behaviour
        if self._outcome is None:
            return Assessment(findings, self.context.before)
        return Assessment(findings, self._outcome.after, self._outcome.taken, self._outcome.possible)

    @property
    def has_failure_on_state(self) -> bool:
        """Whether a conflicting write would change the report."""
        return any_failed(self._on_behaviour) and any(map(rests_on_state, failures(self._on_behaviour)))

    @property
    def accepted_without_instance(self) -> bool:
        """Whether the service accepted a call on an instance that the probes found in no state, or not at all."""
        before = self.context.before
        if self.admission.is_legal is not False or not self.context.reply_class.is_accepted:
            return False
        return not state_names(self.endpoint.machines, before) or not any(existence(before).values())

    @property
    def may_yet_take_effect(self) -> bool:
        """Whether the call may have done something that the last snapshot does not show yet."""
        context = self.context
        if not context.forwarded or context.reply_class.is_client_error:
            return False
        if context.reply_class.leaves_outcome_open or context.undecided is not None:
            return True
        if context.is_repeat:
            return False
        last = self._outcome.after if self._outcome else context.before
        is_within_time = last.started < context.exchange.timing.replied + self.endpoint.within
        return is_within_time and not self._was_seen_to_take_effect()

    def _was_seen_to_take_effect(self) -> bool:
        promises = [finding for finding in self._on_behaviour if finding.kind is Kind.POSTCONDITION]
        are_kept = all(finding.truth is True and not finding.tentative for finding in promises)
        return bool(promises) and are_kept and self.admission.is_legal is True
