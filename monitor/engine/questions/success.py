"""Did a call succeed? Its status says so, unless the contract says otherwise with `status` or `succeeds`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce

from monitor.language.scope import Scope
from monitor.language.unknown import Truth, both, either
from monitor.model.endpoint import Endpoint
from monitor.model.entities import MachineBinding
from monitor.model.rules import Rule
from monitor.model.steps import Arc


@dataclass(frozen=True)
class ReplyClass:
    """What a reply says of its call. The checks ask here, and do not compare statuses for themselves."""

    status: int | None
    """None if there is no reply."""
    succeeds: Truth = True
    """What the contract's `succeeds` makes of the reply. If false, it is judged like a 409."""
    ruled_out: frozenset[Rule] = frozenset()
    """The rules whose own `succeeds` is false, where several share the call."""

    @cached_property
    def is_missing(self) -> bool:
        return self.status is None

    @cached_property
    def is_2xx_success(self) -> bool:
        return self.succeeds is True and self.status is not None and 200 <= self.status < 300

    @cached_property
    def is_error(self) -> bool:
        if self.succeeds is not True:
            return self.succeeds is False
        return self.status is not None and self.status >= 400

    @cached_property
    def is_accepted(self) -> bool:
        """The service answered, and not with an error. It may be a redirect, or `succeeds` may be unknown."""
        return not self.is_missing and not self.is_error

    @cached_property
    def is_client_error(self) -> bool:
        """The service turned the call down on purpose."""
        if self.succeeds is not True:
            return self.succeeds is False
        return self.status is not None and 400 <= self.status < 500

    @cached_property
    def leaves_outcome_open(self) -> bool:
        """The service may be carrying out the call even now: a gateway gave up on it, or nothing came back."""
        return self.status in (None, 502, 504)

    def fits(self, rule: Rule | Arc) -> bool:
        """Whether the rule counts this reply as its success."""
        if self.succeeds is not True or (rule.transition if isinstance(rule, Arc) else rule) in self.ruled_out:
            return False
        return self.status is not None and rule.succeeds_with(self.status)

    def is_success_of_legal_call(self, endpoint: Endpoint, arcs: Iterable[Arc]) -> bool:
        """`arcs` are those that may have fired. A 2xx that none lists is still a success, with the wrong status."""
        return self.is_2xx_success or any(map(self.fits, arcs)) or self._is_listed_by(endpoint.operations)

    def is_plain_success(self, endpoint: Endpoint) -> bool:
        """Whatever the call was. An error is the right answer to an illegal one, even if a rule lists that status."""
        return self.is_2xx_success or (self.is_accepted and self._is_listed_by(endpoint.rules))

    def _is_listed_by(self, rules: Iterable[Rule]) -> bool:
        return self.succeeds is True and any(self.status in rule.statuses for rule in rules)


NO_REPLY = ReplyClass(None)


@cache  # a status has three digits
def class_of(status: int) -> ReplyClass:
    return ReplyClass(status)


def classify(endpoint: Endpoint, status: int, arcs: Mapping[MachineBinding, Sequence[Arc]], scope: Scope) -> ReplyClass:
    """Every operation must count the reply a success, and for each machine one of the arcs that may have fired."""
    if not endpoint.success_conditions:
        return class_of(status)
    truths = {
        rule: condition.test(scope)
        for rule, condition in endpoint.success_conditions.items()
        if status < 300 or status in rule.statuses  # any other error is a refusal, and any other redirect unclear
    }
    succeeds: Truth = True
    for operation in endpoint.operations:
        succeeds = both(succeeds, truths.get(operation, True))
    for binding in endpoint.machine_bindings:
        candidates = arcs.get(binding) or binding.arcs  # an illegal call is taken for any of them
        if candidates:
            succeeds = both(succeeds, reduce(either, (truths.get(arc.transition, True) for arc in candidates)))
    return ReplyClass(status, succeeds, frozenset(rule for rule, truth in truths.items() if truth is False))


def success_status(endpoint: Endpoint, rules: Iterable[Rule]) -> int:
    """The status with which to answer a call that succeeds by these rules."""
    listed = [status for rule in rules for status in rule.statuses]
    if listed:
        return min(listed)
    described = [status for rule in endpoint.interfaces if rule.interface for status in rule.interface.replies]
    return min((int(status) for status in described if status.isdigit() and int(status) < 300), default=200)
