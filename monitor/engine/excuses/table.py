"""When a failed check is excused. Whatever this table does not excuse is a violation.

1. A check that fails describes what it saw, as one of the types in `failures.py`, and asks here.
2. The rows for that type are tried from top to bottom. The first that holds decides.
3. A row that holds gives its ruling: the check passes, is not counted at all, or is inconclusive for a reason.
4. If the monitor cannot tell whether a row holds, the check is inconclusive for whatever kept it from telling.
5. The last column narrows a row to some failures. Another write can explain a wrong state, but not a wrong role.
6. What survives its own rows still goes through those for `AnyFailure`, unless the monitor rejected the call.

docs/verdicts.md explains the rows in this order, each with an example.
"""

from monitor.engine.excuses import drafts, refusals, repeats, uncertainty
from monitor.engine.excuses import failures as f
from monitor.engine.excuses import internal_transitions as internal
from monitor.engine.excuses.rulings import (
    AMBIGUOUS_ROUTE,
    CONCURRENT_WRITE,
    EARLIER_WRITE,
    GATEWAY_GAVE_UP,
    MASKED,
    MOVED,
    NOT_COUNTED,
    NOT_COVERED,
    ODD_SPELLING,
    PASS,
    POSSIBLE_REPEAT,
    STILL_STREAMING,
    TENTATIVE,
    TOKEN_LEEWAY,
    UNSEEN_CALL,
    UNSTABLE,
    Excuse,
    Ruling,
    Table,
    blames_provider,
    differs_for_a_repeat,
    is_about_outcome,
    is_promise,
    reads_masked_value,
    rests_on_first_snapshot,
    rests_on_last_snapshot,
    rests_on_state,
)
from monitor.engine.findings import Finding

# fmt: off
EXCUSES: Table = (
    #      The failure            is excused if                        and is then       but only if it

    # `refusal`: the service refused a call.
    Excuse(f.ErrorReply,          refusals.request_was_malformed,      NOT_COUNTED),
    Excuse(f.RefusalStatus,       refusals.service_has_own_reasons,    NOT_COUNTED),
    Excuse(f.RefusalStatus,       refusals.service_asks_to_retry,      NOT_COUNTED),
    Excuse(f.RefusalStatus,       refusals.contract_allows_refusal,    NOT_COUNTED),
    Excuse(f.RefusalStatus,       refusals.precondition_is_off,        NOT_COUNTED),
    Excuse(f.RefusalStatus,       refusals.id_need_not_exist,          NOT_COUNTED),
    Excuse(f.RefusalStatus,       refusals.creation_is_a_duplicate,    NOT_COUNTED),
    Excuse(f.RefusalStatus,       repeats.repeat_may_be_refused,       NOT_COUNTED),
    Excuse(f.RefusedLegalCall,    refusals.call_is_no_longer_legal,    NOT_COUNTED),
    Excuse(f.RefusedLegalCall,    refusals.path_is_oddly_spelled,      ODD_SPELLING),
    Excuse(f.RefusedLegalCall,    internal.moved_away_and_back,        MOVED),
    Excuse(f.RefusedLegalCall,    refusals.name_is_taken,              NOT_COUNTED),
    Excuse(f.WrongRefusalStatus,  refusals.call_was_never_weighed,     NOT_COUNTED),

    # `side_effect`: something changed although the service refused.
    Excuse(f.StateChanged,        internal.state_moved_meanwhile,      PASS),
    Excuse(f.ValueChanged,        internal.value_moved_meanwhile,      PASS),
    Excuse(f.SideEffect,          refusals.gateway_gave_up,            GATEWAY_GAVE_UP),

    # `unguarded`, and the `precondition` or `actor` with it: the service accepted a call that looked illegal.
    Excuse(f.AcceptedWrongCaller, uncertainty.token_has_just_expired,  TOKEN_LEEWAY),
    Excuse(f.AcceptedIllegalCall, internal.call_became_legal,          MOVED,            rests_on_state),

    # `postcondition` and `invariant`: the service accepted a call, and a promise does not hold.
    Excuse(f.MissedTarget,        internal.moved_on_from_target,       PASS),
    Excuse(f.BrokenEnsures,       internal.ensures_was_overtaken,      MOVED,            rests_on_last_snapshot),
    Excuse(f.NoStepFits,          internal.moved_before_the_call,      MOVED,            rests_on_state),
    Excuse(f.BrokenOperation,     internal.operation_was_overtaken,    MOVED),
    Excuse(f.BrokenAlways,        uncertainty.instance_is_gone,        PASS),
    Excuse(f.PolledFailure,       uncertainty.unstable_after_call,     UNSTABLE,         rests_on_last_snapshot),
    Excuse(f.BrokenPromise,       uncertainty.call_may_be_illegal,     NOT_COUNTED,      is_promise),
    Excuse(f.WrongLinks,          internal.links_fit_earlier_state,    MOVED),

    # `deadline`: an instance left a state too early.
    Excuse(f.EarlyTransition,     uncertainty.call_may_be_unseen,      UNSEEN_CALL),

    # Every kind: any failure of a call that was forwarded.
    Excuse(f.AnyFailure,          internal.too_many_to_follow,         MOVED,            rests_on_state),
    Excuse(f.AnyFailure,          uncertainty.unstable_before_call,    UNSTABLE,         rests_on_state),
    Excuse(f.AnyFailure,          uncertainty.reply_is_streaming,      STILL_STREAMING,  rests_on_state),
    Excuse(f.AnyFailure,          uncertainty.another_write_conflicts, CONCURRENT_WRITE, rests_on_state),
    Excuse(f.AnyFailure,          uncertainty.earlier_write_may_lag,   EARLIER_WRITE,    rests_on_first_snapshot),
    Excuse(f.AnyFailure,          repeats.first_call_may_be_unseen,    POSSIBLE_REPEAT,  differs_for_a_repeat),
    Excuse(f.AnyFailure,          drafts.state_is_not_covered,         NOT_COVERED,      is_about_outcome),
    Excuse(f.AnyFailure,          drafts.transition_is_tentative,      TENTATIVE,        is_about_outcome),
    Excuse(f.AnyFailure,          uncertainty.route_is_ambiguous,      AMBIGUOUS_ROUTE),
    Excuse(f.AnyFailure,          uncertainty.service_may_misread,     AMBIGUOUS_ROUTE,  blames_provider),
    Excuse(f.RecordedFailure,     uncertainty.secrets_are_masked,      MASKED,           reads_masked_value),
)
# fmt: on


def excuse(failure: object, findings: list[Finding]) -> list[Finding]:
    """The findings, with the ruling in place of each failure that a row excuses."""
    for row in EXCUSES:
        if row.failure is not type(failure) or not any(map(row.covers, findings)):
            continue
        ruling = row.ruling_on(failure)
        if ruling is not None:
            findings = row.apply(ruling, findings)
    return findings


def ruling_on(failure: object) -> Ruling | None:
    """For a check that must know the ruling before it has findings, as when it decides whether to probe."""
    for row in EXCUSES:
        ruling = row.ruling_on(failure) if row.failure is type(failure) else None
        if ruling is not None:
            return ruling
    return None
