"""`partner`: did the service call its partners as the rule's `calls` says?"""

from collections.abc import Iterator

from monitor.engine.admission import Admission
from monitor.engine.checks.expected_calls import ExpectedCalls
from monitor.engine.context import Context
from monitor.engine.findings import Basis, Finding, any_failed
from monitor.engine.messages.exchange import PartnerCall
from monitor.engine.probing import SansIO
from monitor.engine.questions.repeat import may_be_repeat
from monitor.language.scope import Clock
from monitor.language.unknown import Reason, Truth, Unknown, both, either
from monitor.model.checks import Kind, Mode
from monitor.model.rules import Rule

FIRST_PAUSE = 0.01
MAX_PAUSE = 0.2
_OUTCOME_UNCLEAR = Unknown(Reason.UNCLEAR_REPLY, "calls are missing, and the reply is neither success nor refusal")

Alternatives = list[ExpectedCalls]
"""Those of the transitions of one machine that may fire, or of one operation. Meeting one of them is enough."""


class PartnerCheck:
    """Follows the calls that the service makes while it serves one exchange, and judges them at its end."""

    def __init__(self, context: Context, admission: Admission) -> None:
        self._context = context
        self._expected: list[Alternatives] = []
        self._broken: list[Alternatives] = []
        """Those for whose sake a call was blocked."""
        for rules in _alternative_rules(context, admission):
            if all(map(self._expects_calls, rules)):
                self._expected.append([ExpectedCalls(rule, context.before.with_clock(rules[rule])) for rule in rules])
        named = {call.partner for expected in self._all_expected() for call in expected.expectation.calls}
        for partner in sorted(named - context.settings.partners):
            self.lose_track(Unknown(Reason.UNTIED_CALL, f"`{partner}` is not reached through --partner"))

    def _expects_calls(self, rule: Rule) -> bool:
        return rule.calls is not None and self._context.endpoint.attribution(rule).mode is not Mode.OFF

    def _all_expected(self) -> list[ExpectedCalls]:
        return [expected for alternatives in self._expected for expected in alternatives]

    def lose_track(self, reason: Unknown) -> None:
        self._context.exchange.partner_calls_unknown = reason

    def concerns(self, made: PartnerCall) -> bool:
        """Whether the call would bear on the verdict if it belonged to this exchange."""
        return any(each.counts(made) or each.avoids_forbidden([made]) is not True for each in self._all_expected())

    def admits(self, made: PartnerCall) -> bool:
        """Records the call, and says whether it may go on to the partner."""
        exchange = self._context.exchange
        exchange.partner_calls.append(made)
        broken = []
        if exchange.partner_calls_unknown is None:
            broken = [each for each in self._expected if all(self._blocks(expected, made) for expected in each)]
        self._broken += broken
        made.was_blocked = bool(broken)
        return not broken

    def _blocks(self, expected: ExpectedCalls, made: PartnerCall) -> bool:
        """A call that is not listed at all passes, since it may undo an earlier one."""
        if self._context.endpoint.attribution(expected.rule).mode < Mode.BLOCK:
            return False
        if expected.avoids_forbidden([made]) is False:
            return True
        so_far = list(filter(expected.is_listed, self._context.exchange.effective_calls))
        return expected.is_listed(made) and expected.follows_pattern(so_far, to_the_end=False) is False

    def judge(self) -> SansIO[list[Finding]]:
        """It waits, as long as `within` allows, for calls that are still missing or unanswered."""
        context, observer = self._context, self._context.observer
        deadline = context.exchange.timing.replied + context.endpoint.within
        pause = FIRST_PAUSE
        while True:
            findings = list(map(self._finding, self._expected))
            if observer.now >= deadline or not self._may_change(findings):
                self._expected = []  # later calls are no longer held back
                return findings
            yield from observer.pause(min(pause, MAX_PAUSE, deadline - observer.now))
            pause *= 2

    def _may_change(self, findings: list[Finding]) -> bool:
        calls = self._context.exchange.partner_calls
        is_call_under_way = any(made.reply is None and not made.is_over for made in calls)
        return is_call_under_way or (any_failed(findings) and not self._broken)

    def _finding(self, alternatives: Alternatives) -> Finding:
        endpoint, first = self._context.endpoint, alternatives[0]
        truth = self._is_met(alternatives)
        cause = first.cause(self._context.exchange.partner_calls) if truth is False else None
        reads_state = any(each.resources for expected in alternatives for each in expected.expectation.expressions)
        basis = Basis.EARLIER_STATE if reads_state or endpoint.transitions else Basis.MESSAGES
        return Finding(Kind.PARTNER, endpoint.attribution(first.rule), truth, cause, basis)

    def _is_met(self, alternatives: Alternatives) -> Truth:
        exchange = self._context.exchange
        if alternatives in self._broken:
            return False
        if exchange.partner_calls_unknown is not None:
            return exchange.partner_calls_unknown
        truth: Truth = False
        for expected in alternatives:
            truth = either(truth, self._is_met_for_reply(expected))
        return truth

    def _is_met_for_reply(self, expected: ExpectedCalls) -> Truth:
        exchange, reply_class = self._context.exchange, self._context.reply_class
        if reply_class.is_error:
            return expected.is_met(exchange, succeeded=False)
        as_success = expected.is_met(exchange, succeeded=True)
        if as_success is not False or reply_class.is_2xx_success or reply_class.fits(expected.rule):
            return as_success
        return both(expected.is_met(exchange, succeeded=False), _OUTCOME_UNCLEAR)


def _alternative_rules(context: Context, admission: Admission) -> Iterator[dict[Rule, Clock]]:
    """A repeat owes no calls, so nothing is expected of a machine for which the call may be one."""
    for arcs in admission.arcs.values():
        if arcs and not may_be_repeat(arcs):
            yield {arc.transition: admission.clock_of(arc) for arc in arcs}
    for operation in context.endpoint.operations:
        yield {operation: admission.clock_of(operation)}
