"""The judging of one exchange at one endpoint, from the first probe to the report.

judgement = Judgement(...)
refusal = drive(judgement.before())     # look, and decide whether the call may pass
judgement.replied(reply, timing)        # unless it was refused
drive(judgement.after())                # look again
report = judgement.report(disturbance)
"""

from dataclasses import dataclass, replace
from functools import cache

from monitor.engine import bodies
from monitor.engine.admission import Admission, admit, allowed_calls, is_identified
from monitor.engine.case import MOST_CONFIRMATIONS, UNSTABLE, Case, Settings, doubted
from monitor.engine.dossier import Dossier, curl_command, sightings
from monitor.engine.evidence import Evidence
from monitor.engine.exchange import Call, Message, Timing
from monitor.engine.links import judge_links
from monitor.engine.looking import Dialogue, agree, existence
from monitor.engine.masking import Masker
from monitor.engine.moves import TooManyMoves
from monitor.engine.partners import Conversation
from monitor.engine.postcondition import MOVED, judge_success
from monitor.engine.refusals import judge_refusal, refusal_status
from monitor.engine.schemas import check_reply, check_request
from monitor.engine.unguarded import judge_unguarded
from monitor.engine.verdicts import Action, Basis, Finding, Report, state_names, violation_of
from monitor.language.expression import Resources, distinct
from monitor.language.unknown import Reason, Unknown
from monitor.model.checks import Blame, Charge, Kind, merged
from monitor.model.endpoint import Endpoint
from monitor.model.rules import Rule

_REDIRECTED = Unknown(Reason.UNCLEAR_REPLY, "a redirect that `status` does not list is neither success nor refusal")
_TWO_FACED = Unknown(Reason.AMBIGUOUS_REQUEST, "the service may have taken this spelling for another call")
_ABOUT_THE_CALL = (Kind.PRECONDITION, Kind.ACTOR, Kind.UNGUARDED, Kind.LATENCY)
_MOST_EXTRA_PROBES = 16


@dataclass(frozen=True, slots=True)
class Refusal:
    """The gate's decision that a call must not reach the service."""

    status: int
    requirements: tuple[str, ...]
    doubt: Unknown | None = None
    """Set when the call is refused because it could not be checked."""
    allowed: tuple[str, ...] = ()


class Judgement:
    def __init__(self, endpoint: Endpoint, call: Call, values: list[str], settings: Settings, now: float) -> None:
        self.endpoint = endpoint
        self.case = Case(endpoint, call, values, settings, now)
        self.refusal: Refusal | None = None
        self.conversation: Conversation | None = None
        self._began = now
        self._admission = Admission()
        self._findings: list[Finding] = []
        self._shapes: list[Finding] = []
        """The findings on schemas."""
        self._doubt: Unknown | None = None

    def before(self) -> Dialogue[Refusal | None]:
        case = self.case
        case.before = yield from case.observer.look(self.endpoint.before)
        self._admission = admit(case, case.before.now)
        if self._admission.truth is False:
            yield from self._confirm_illegal()
        case.after = case.before
        self._findings = self._admission.findings
        self._shapes = check_request(case) if self.endpoint.interfaces else []
        if self.endpoint.gates and (self._admission.truth is not True or not self._is_well_formed):
            self.refusal = self._gate()
        if self.endpoint.expectations and self._admission.truth is not False:
            self.conversation = Conversation(case, self._admission)
        return self.refusal

    @property
    def _is_well_formed(self) -> bool:
        return all(finding.truth is True for finding in self._shapes)

    def _confirm_illegal(self) -> Dialogue[None]:
        """Look again, at the whole state this time: the first look may have been torn by a move."""
        case = self.case
        plan = distinct([self.endpoint.before, self._whole()])
        for _ in range(MOST_CONFIRMATIONS):
            first, case.before = case.before, (yield from case.observer.look(plan))
            second = admit(case, case.before.now)
            if isinstance(second.truth, Unknown) and self.endpoint.gates:
                case.before = first  # a call that was seen to be illegal does not pass because a probe then failed
                return
            self._admission = second
            if second.truth is not False or agree(first, case.before, case.machines):
                return
        self._doubt = UNSTABLE

    def _whole(self) -> Resources:
        endpoint, variables = self.endpoint, self.case.variables
        others = distinct(other.before for other in endpoint.neighbours) if endpoint.gates else ()
        wanted = distinct([endpoint.whole, others[:_MOST_EXTRA_PROBES]])
        return tuple(r for r in wanted if all(name in variables for name in r.template.variables))

    def _gate(self) -> Refusal | None:
        case = self.case
        enforced = [finding for finding in self._shapes + self._findings if finding.charge.enforces(finding.kind)]
        if failures := [finding for finding in enforced if finding.truth is False]:
            if by_actor := [finding for finding in failures if finding.kind is Kind.ACTOR]:
                status = 403 if is_identified(case) else 401
            elif failures[0].kind is Kind.SCHEMA:
                return Refusal(400, failures[0].charge.requirements)
            else:
                exists = existence(case.before)
                nothing_there = exists and len(exists) == len(case.before.observations) and not any(exists.values())
                stated = (clause.otherwise for clause in self._admission.unmet if clause.otherwise)
                status = next(stated, 404 if nothing_there else 409)
            charge = merged(finding.charge for finding in by_actor or failures)
            masker = self.masker
            return Refusal(status, charge.requirements, allowed=tuple(map(masker.target, allowed_calls(case))))
        for finding in enforced:
            if isinstance(doubt := finding.truth, Unknown):
                if doubt.by_client:
                    status = 413 if doubt.reason is Reason.BODY_TOO_LARGE else 400
                    return Refusal(status, finding.charge.requirements, doubt)
                # A flood of calls can use up the probe budget, so that must not open the gate either.
                if case.settings.fail_closed or doubt.reason is Reason.PROBE_BUDGET:
                    return Refusal(503, finding.charge.requirements, doubt)
        return None

    def replied(self, reply: Message | None, timing: Timing) -> None:
        """`reply` is None when the service gave none."""
        exchange = self.case.exchange
        exchange.reply, exchange.timing = reply, timing
        self.case.observer.now = timing.replied
        if self.endpoint.binds_late:
            self.case.bind_from_reply()

    def after(self) -> Dialogue[None]:
        case = self.case
        if case.exchange.reply is None:
            self.abandon(Unknown(Reason.NO_REPLY, "the service gave no reply"))
            return
        # A service may turn a malformed request down in any way that it likes.
        excused = case.status >= 400 and any(finding.truth is False for finding in self._shapes)
        if self.endpoint.interfaces and not excused:
            self._shapes += check_reply(case)
        if excused or not self.endpoint.rules:
            return
        if self._admission.truth is not True and (case.records or any(m.timed_arcs for m in case.machines)):
            # The clock ran on while the call was on its way.
            self._admission = admit(case, case.exchange.timing.replied)
            self._findings = self._admission.findings
        # First, since the probes carry the trace too, and what the service asks on their account does not count.
        calls = (yield from self.conversation.judge()) if self.conversation else []
        try:
            self._findings = (yield from self._judge_reply()) + self._judge_latency() + calls
            for part in self.endpoint.linked if 200 <= case.status < 300 else ():
                if all(finding.truth is not False for finding in self._findings):
                    self._findings += yield from judge_links(case, part)
        except TooManyMoves:
            self._findings = doubted(self._findings, MOVED, Basis.EARLIER_STATE)
            self.abandon(MOVED)

    def abandon(self, doubt: Unknown) -> None:
        """Give up on what the call did. What is known of the call itself stands."""
        kind = Kind.POSTCONDITION if self.endpoint.rules else Kind.SCHEMA
        self._findings = [*self._findings, Finding(kind, self.endpoint.whole_charge, doubt)]

    def _rules_in_play(self) -> list[Rule]:
        transitions = (arc.transition for arcs in self._admission.arcs.values() for arc in arcs)
        return [*dict.fromkeys(transitions), *self.endpoint.operations]

    def _judge_reply(self) -> Dialogue[list[Finding]]:
        case, admission, endpoint = self.case, self._admission, self.endpoint
        status = case.status
        if admission.truth is False:
            if 200 <= status < 300 or (status < 400 and any(status in rule.statuses for rule in endpoint.rules)):
                return (yield from judge_unguarded(case, admission))
            failures = [finding for finding in admission.findings if finding.truth is False]
            if status < 400:
                return admission.findings
            guarded = [Finding(Kind.UNGUARDED, finding.charge, True) for finding in failures]
            charge = merged(finding.charge for finding in failures)
            guarded += refusal_status(case, admission, failures)
            return admission.findings + guarded + (yield from judge_refusal(case, admission, self._known(charge)))
        charge = merged(map(endpoint.charge, self._rules_in_play()))
        expected = any(arc.succeeds_with(status) for arcs in admission.arcs.values() for arc in arcs)
        if expected or 200 <= status < 300 or any(status in rule.statuses for rule in endpoint.operations):
            findings = yield from judge_success(case, admission)
            return [*admission.findings, Finding(Kind.REFUSAL, charge, True), *findings]
        if status >= 400:
            return admission.findings + (yield from judge_refusal(case, admission, charge))
        return admission.findings + [Finding(Kind.POSTCONDITION, charge, _REDIRECTED)] * endpoint.is_write

    def _known(self, charge: Charge) -> Charge:
        """A side effect counts against whole rules, not against the clause that made the call illegal."""
        charges = [self.endpoint.charge(rule) for rule in self.endpoint.rules]
        return merged([c for c in charges if set(c.requirements) & set(charge.requirements)] or charges)

    def _judge_latency(self) -> list[Finding]:
        waited = self.case.exchange.timing.waited
        findings = []
        for rule in self._rules_in_play():
            if rule.latency is not None:
                evidence = None
                if waited > rule.latency:
                    limit, took = (
                        f"latency <= {rule.latency * 1000:g}ms",
                        {"latency": f"{waited * 1000:.0f}ms"},
                    )
                    evidence = Evidence(f"`{rule.name}` took too long to answer", limit, values=took)
                findings.append(
                    Finding(Kind.LATENCY, self.endpoint.charge(rule), not evidence, evidence, Basis.MESSAGES)
                )
        return findings

    @property
    def rests_on_state(self) -> bool:
        """Whether the report depends on knowing if another write met this exchange."""
        return any(finding.truth is False and finding.basis is not Basis.MESSAGES for finding in self._findings)

    @property
    def met_no_instance(self) -> bool:
        """Whether the service accepted a call on an instance that the probes found in no state, or not at all."""
        case = self.case
        if self._admission.truth is not False or case.exchange.reply is None or case.status >= 400:
            return False
        return not state_names(case.machines, case.before) or not any(existence(case.before).values())

    @property
    def may_yet_change(self) -> bool:
        """Whether the call may have done something that the last look does not show yet."""
        case = self.case
        if not case.forwarded:
            return False
        if case.exchange.reply is None or case.status in (502, 504):
            return True
        if case.after.started >= case.exchange.timing.replied + self.endpoint.within or 400 <= case.status < 500:
            return False
        promises = [finding for finding in self._findings if finding.kind is Kind.POSTCONDITION]
        kept = all(finding.truth is True and not finding.tentative for finding in promises)
        return not (promises and kept and self._admission.truth is True)

    def report(self, disturbance: Unknown | None = None, reply_held: bool = False) -> Report:
        """`disturbance` says why the state may not have held still. A held reply can still be replaced."""
        case, endpoint = self.case, self.endpoint
        findings = self._shapes + self._findings
        if self.refusal is None:
            for doubt in (self._doubt, disturbance):
                findings = findings if doubt is None else doubted(findings, doubt, Basis.EARLIER_STATE)
            if case.exchange.call.two_faced:
                findings = doubted(findings, _TWO_FACED)
            elif case.exchange.call.sent_as or (";" in case.exchange.call.path and endpoint.rules):
                findings = [doubted([f], _TWO_FACED)[0] if f.blame is Blame.PROVIDER else f for f in findings]
        report = Report(endpoint.contract.name, endpoint.name, call=case.exchange.call, began=self._began, case=case)
        for part, step in case.taken.items():
            fired = dict.fromkeys(arc.transition.name for arc in step.arcs if not arc.repeat)
            report.fired += [(part.machine.name, name) for name in fired]
        if failures := report.tally(findings):
            self._describe(failures, report, reply_held)
        return report

    @property
    def masker(self) -> Masker:
        case = self.case
        headers = case.exchange.call.message.headers
        forwarded = (headers.get(name.lower(), "") for name in self.endpoint.contract.probes.forward_headers)
        query = bodies.parameters(case.exchange.call.query)
        return case.settings.masker.knowing_named({**query, **headers, **case.variables}).knowing(forwarded)

    def _describe(self, failures: list[list[Finding]], report: Report, reply_held: bool) -> None:
        case, masker = self.case, self.masker
        call, reply = case.exchange.call, case.exchange.reply
        keys = [name for subject in self.endpoint.subjects for name in subject.key]
        instance = {name: case.variables[name] for name in keys if name in case.variables}
        met = state_names(case.machines, case.before)
        for group in failures:
            finding = group[0]
            can_act = self.refusal is not None if finding.blame is Blame.CLIENT else reply_held
            held_back = finding.kind is Kind.PARTNER and any(made.was_blocked for made in case.exchange.partner_calls)
            action = (
                Action.BLOCKED if held_back or (can_act and finding.charge.enforces(finding.kind)) else Action.FLAGGED
            )
            state = met if finding.kind in _ABOUT_THE_CALL else state_names(case.machines, case.after)
            violation = violation_of(group, action, instance, state, case.observer.now, masker)
            context = {
                "method": call.method,
                "path": masker.target(call.path, call.query),
                "state_before": met,
            }
            traced = {"trace_id": call.trace_id} if call.trace_id else {}
            report.violations.append(
                replace(violation, context=violation.context | context | {"status": reply and reply.status} | traced)
            )
        report.dossier = cache(lambda: self._dossier(masker))

    def _dossier(self, masker: Masker) -> Dossier:
        case = self.case
        masker = masker.knowing_within(case.exchange.call.message.body)
        after = sightings(case.after, masker) if case.after is not case.before else []
        return Dossier(sightings(case.before, masker), after, curl_command(case.exchange.call, masker))
