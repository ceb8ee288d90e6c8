"""The form of a row in the table of excuses, and what its last two columns can hold."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, Generic, TypeVar

from monitor.engine.evidence.masking import MASK, Masker
from monitor.engine.findings import Basis, Finding
from monitor.language.unknown import Reason, Truth, Unknown
from monitor.model.checks import Blame, Kind

F = TypeVar("F")


class Dismissal(Enum):
    """A ruling that leaves nothing in doubt."""

    PASS = auto()
    NOT_COUNTED = auto()


Ruling = Dismissal | Unknown

PASS = Dismissal.PASS
NOT_COUNTED = Dismissal.NOT_COUNTED
AMBIGUOUS_ROUTE = Unknown(Reason.AMBIGUOUS_REQUEST, "the service may have taken this spelling for another call")
CONCURRENT_WRITE = Unknown(Reason.CONCURRENT_WRITE, "another write to the same instance ran at the same time")
EARLIER_WRITE = Unknown(Reason.CONCURRENT_WRITE, "an earlier write may not have shown yet when the call was judged")
GATEWAY_GAVE_UP = Unknown(Reason.UNCLEAR_REPLY, "a 502 or 504 does not say whether the call was applied")
MOVED = Unknown(Reason.OWN_MOVE, "the service may have moved the instance by itself meanwhile")
MASKED = Unknown(Reason.NOT_RECORDED, "the clause reads a secret, which the recording does not hold")
NOT_COVERED = Unknown(Reason.NOT_COVERED, "the contract does not say what the call does in this state")
ODD_SPELLING = Unknown(Reason.AMBIGUOUS_REQUEST, "the service may not know this spelling of the call")
POSSIBLE_REPEAT = Unknown(Reason.POSSIBLE_REPEAT, "nothing changed, and the idempotency key may have been used before")
STILL_STREAMING = Unknown(Reason.UNCLEAR_REPLY, "the reply was still streaming when the state was checked")
TENTATIVE = Unknown(Reason.NOT_COVERED, "the service did something that a `tentative` transition does not foresee")
TOKEN_LEEWAY = Unknown(Reason.TOKEN_LEEWAY, "the service accepted a token that had just expired; set its `leeway`")
UNSEEN_CALL = Unknown(Reason.UNSEEN_CALL, "a call through another replica could explain the move")
UNSTABLE = Unknown(Reason.UNSTABLE_STATE, "the state changed between every two rounds of probes")


def rests_on_state(finding: Finding) -> bool:
    return finding.basis >= Basis.EARLIER_STATE


def rests_on_last_snapshot(finding: Finding) -> bool:
    return finding.basis >= Basis.STATE


def rests_on_first_snapshot(finding: Finding) -> bool:
    return rests_on_state(finding) and not finding.holds_from_any_state


def differs_for_a_repeat(finding: Finding) -> bool:
    """A replayed reply is as right as the first, but for its status."""
    if finding.kind in (Kind.PRECONDITION, Kind.UNGUARDED, Kind.POSTCONDITION):
        return rests_on_state(finding) or finding.is_about_status
    return finding.kind is Kind.PARTNER


def blames_provider(finding: Finding) -> bool:
    return finding.blame is Blame.PROVIDER


def is_about_outcome(finding: Finding) -> bool:
    return finding.kind in (Kind.REFUSAL, Kind.SIDE_EFFECT, Kind.POSTCONDITION)


def reads_masked_value(finding: Finding) -> bool:
    """A mask is equal wherever its secret was, but it has another length, type and pattern."""
    return finding.cause is not None and MASK in repr(finding.cause.render(Masker()))


def is_promise(finding: Finding) -> bool:
    """An invariant is not the promise of one call: it must hold whatever was called."""
    return finding.kind is not Kind.INVARIANT


@dataclass(frozen=True)
class Excuse(Generic[F]):
    """One row: a type of failure, the condition that excuses it, and what the check then counts as."""

    failure: type[F]
    holds: Callable[[F], Truth]
    ruling: Ruling
    only_if: Callable[[Finding], bool] | None = None

    def covers(self, finding: Finding) -> bool:
        return finding.truth is False and (self.only_if is None or self.only_if(finding))

    def ruling_on(self, failure: F) -> Ruling | None:
        truth = self.holds(failure)
        if isinstance(truth, Unknown):
            return truth
        return self.ruling if truth else None

    def apply(self, ruling: Ruling, findings: list[Finding]) -> list[Finding]:
        kept = []
        for finding in findings:
            if not self.covers(finding):
                kept.append(finding)
            elif isinstance(ruling, Unknown):
                kept.append(replace(finding, truth=ruling))
            elif ruling is PASS:
                kept.append(replace(finding, truth=True))
        return kept


Table = tuple[Excuse[Any], ...]
