"""Hold the calls that a service made to its partners against those that its rule expects.

Only partners that the rule names count, and of their reads only those that it lists.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

from monitor.engine import patterns
from monitor.engine.admission import Admission
from monitor.engine.case import Case
from monitor.engine.evidence import Evidence
from monitor.engine.exchange import PartnerCall
from monitor.engine.looking import Dialogue
from monitor.engine.verdicts import Basis, Finding
from monitor.language.expression import Expression
from monitor.language.unknown import Reason, Truth, Unknown, both, either
from monitor.language.values import Value
from monitor.model.calls import Expectation, Expected, Order
from monitor.model.checks import Kind, Mode
from monitor.model.rules import READ_METHODS, Rule

_MOST_PATTERNS = 2000
_MOST_ITEMS = 200
_TOO_MANY = Unknown(Reason.BAD_VALUE, "the calls can be matched in too many ways")
_NO_LIST = Unknown(Reason.BAD_VALUE, f"`each` needs a list of at most {_MOST_ITEMS} items")
_Names = dict[str, Value]


@dataclass(frozen=True)
class _Slot:
    """An expected call with the items that it is for. Slots that nothing could tell apart are equal."""

    call: Expected
    names: str

    def __str__(self) -> str:
        return str(self.call)


class _Match:
    """One rule's expectation, unfolded against the state before the call."""

    def __init__(self, case: Case, rule: Rule, expectation: Expectation) -> None:
        self.case, self.rule, self.expectation = case, rule, expectation
        self.doubt: Unknown | None = None
        self.forbidden: list[_Slot] = []
        self._names: dict[_Slot, _Names] = {}
        self._listed = [each.call for each in expectation.walk() if each.call and not each.never]
        self.pattern = self._unfolded(expectation, {})

    def _value(self, expression: Expression, names: _Names, is_test: bool = True) -> Value:
        scope = replace(self.case.before, locals=names)
        return expression.test(scope) if is_test else expression.evaluate(scope)

    def _unfolded(self, expectation: Expectation, names: _Names) -> patterns.Pattern:
        applies = self._value(expectation.condition, names) if expectation.condition else True
        if applies is not True:
            self.doubt = applies if isinstance(applies, Unknown) else self.doubt
            return patterns.EMPTY
        if expectation.each:
            name, source = expectation.each
            items, once = self._value(source, names, is_test=False), replace(expectation, each=None, condition=None)
            if not isinstance(items, list) or len(items) > _MOST_ITEMS:
                self.doubt, items = items if isinstance(items, Unknown) else _NO_LIST, []
            return patterns.Group(Order.ANY_ORDER, tuple(self._unfolded(once, names | {name: i}) for i in items))
        pattern: patterns.Pattern
        if call := expectation.call:
            pattern = slot = _Slot(call, repr(names) if call.where or call.reply else "")
            self._names[slot] = names
            if expectation.never:
                self.forbidden.append(slot)
                return patterns.EMPTY
        else:
            pattern = patterns.Group(expectation.order, tuple(self._unfolded(m, names) for m in expectation.members))
        counts = expectation.least, expectation.most
        return pattern if counts == (1, 1) else patterns.Repeat(pattern, *counts)

    def _names_for(self, slot: _Slot, made: PartnerCall) -> _Names | None:
        variables = slot.call.match(made.partner, made.call.method, made.call.path)
        return None if variables is None else self._names[slot] | {"call": made.as_value() | {"params": variables}}

    def _fits(self, slot: _Slot, made: PartnerCall, with_reply: bool) -> Truth:
        if (names := self._names_for(slot, made)) is None:
            return False
        truth: Truth = True
        for expression in filter(None, (slot.call.where, slot.call.reply if with_reply else None)):
            truth = both(truth, self._value(expression, names))
        return truth

    def is_listed(self, made: PartnerCall) -> bool:
        return any(call.match(made.partner, made.call.method, made.call.path) is not None for call in self._listed)

    def counted(self, calls: list[PartnerCall]) -> list[PartnerCall]:
        named = {call.partner for call in self._listed}
        return [m for m in calls if self.is_listed(m) or (m.partner in named and m.call.method not in READ_METHODS)]

    def allows_none_forbidden(self, calls: list[PartnerCall]) -> Truth:
        truth: Truth = True
        for fits in (self._fits(slot, made, with_reply=False) for slot in self.forbidden for made in calls):
            truth = both(truth, fits if isinstance(fits, Unknown) else not fits)
        return truth

    def follows(self, calls: list[PartnerCall], to_the_end: bool) -> Truth:
        if self.doubt is not None:
            return self.doubt
        doubts: list[Unknown] = []
        remaining: set[patterns.Pattern] = {self.pattern}
        for made in calls:
            verdicts = {slot: self._fits(slot, made, to_the_end) for slot in self._names}
            doubts += (verdict for verdict in verdicts.values() if isinstance(verdict, Unknown))
            fitting: set[Hashable] = {slot for slot, verdict in verdicts.items() if verdict is not False}
            onward = (left for pattern in remaining for left in patterns.after(pattern, fitting.__contains__))
            remaining = set()
            for left in onward:
                remaining.add(left)
                if len(remaining) > _MOST_PATTERNS:
                    return _TOO_MANY
        fits = any(map(patterns.is_complete, remaining)) if to_the_end else bool(remaining)
        return doubts[0] if fits and doubts else fits

    def verdict(self, succeeded: bool) -> Truth:
        """A service that gives up may stop half way, and undo what it did."""
        calls = self.case.exchange.partner_calls
        in_order = (
            self.follows(self.counted(self.case.exchange.effective_calls), to_the_end=True) if succeeded else True
        )
        return both(self.allows_none_forbidden(calls), in_order)

    def evidence(self) -> Evidence:
        calls = self.case.exchange.partner_calls
        clause = "; never ".join([patterns.shown(self.pattern), *dict.fromkeys(map(str, self.forbidden))])
        unmet = dict.fromkeys(
            str(expression)
            for made in calls
            if not any(self._fits(slot, made, with_reply=True) is not False for slot in self._names)
            for slot in self._names
            if (names := self._names_for(slot, made)) is not None
            for expression in filter(None, (slot.call.where, slot.call.reply))
            if self._value(expression, names) is False
        )
        values = {"observed": [made.described for made in calls], **({"unmet": list(unmet)} if unmet else {})}
        return Evidence(f"`{self.rule.name}` did not call its partners as expected", clause, values=values)


class Conversation:
    """Of each machine, one of the transitions that may fire must be followed; and each operation."""

    def __init__(self, case: Case, admission: Admission) -> None:
        self.case, endpoint = case, case.endpoint
        options: list[list[Rule | None]] = [
            [arc.transition if not arc.repeat else None for arc in arcs] for arcs in admission.arcs.values()
        ]
        options += ([operation] for operation in endpoint.operations)
        self._groups = [
            [_Match(case, rule, rule.calls) for rule in dict.fromkeys(rules) if rule and rule.calls]
            for rules in options
            if rules and all(rule and rule.calls and endpoint.charge(rule).mode is not Mode.OFF for rule in rules)
        ]
        self._blocked: list[list[_Match]] = []
        named = {call.partner for group in self._groups for match in group for call in match.expectation.calls}
        for partner in sorted(named - case.settings.partners):
            self.lose_track(Unknown(Reason.UNTIED_CALL, f"`{partner}` is not reached through --partner"))

    def lose_track(self, doubt: Unknown) -> None:
        self.case.exchange.partner_doubt = doubt

    def concerns(self, made: PartnerCall) -> bool:
        matches = (match for group in self._groups for match in group)
        return any(match.counted([made]) or match.allows_none_forbidden([made]) is not True for match in matches)

    def admits(self, made: PartnerCall) -> bool:
        """Records the call. A call that is not listed at all passes, since it may undo an earlier one."""
        exchange, endpoint = self.case.exchange, self.case.endpoint
        exchange.partner_calls.append(made)

        def forbids(match: _Match) -> bool:
            listed = [each for each in exchange.effective_calls if match.is_listed(each)]
            is_astray = match.is_listed(made) and match.follows(listed, to_the_end=False) is False
            return endpoint.charge(match.rule).mode >= Mode.BLOCK and (
                is_astray or match.allows_none_forbidden([made]) is False
            )

        broken = [group for group in self._groups if exchange.partner_doubt is None and all(map(forbids, group))]
        self._blocked += broken
        made.was_blocked = bool(broken)
        return not broken

    def _findings(self, succeeded: bool) -> Iterator[Finding]:
        for group in self._groups:
            truth: Truth = False
            for match in group if group not in self._blocked else ():
                truth = either(truth, match.verdict(succeeded))
            if (doubt := self.case.exchange.partner_doubt) is not None and group not in self._blocked:
                truth = doubt
            reads_state = any(expression.resources for match in group for expression in match.expectation.expressions)
            basis = Basis.EARLIER_STATE if reads_state or self.case.endpoint.transitions else Basis.MESSAGES
            evidence = group[0].evidence() if truth is False else None
            yield Finding(Kind.PARTNER, self.case.endpoint.charge(group[0].rule), truth, evidence, basis)

    def judge(self) -> Dialogue[list[Finding]]:
        """It waits, as long as `within` allows, for calls that are still missing."""
        case = self.case
        succeeded, pause = 200 <= case.status < 300, 0.005
        end = case.exchange.timing.replied + case.endpoint.within
        while True:
            findings = list(self._findings(succeeded))
            unanswered = any(made.reply is None and not made.is_over for made in case.exchange.partner_calls)
            is_open = unanswered or (any(finding.truth is False for finding in findings) and not self._blocked)
            if not is_open or case.observer.now >= end:
                self._groups = []
                return findings
            yield from case.observer.pause(min(pause := pause * 2, 0.2, end - case.observer.now))
