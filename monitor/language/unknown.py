"""The third truth value, and every reason for it."""

from dataclasses import dataclass
from enum import StrEnum


class Reason(StrEnum):
    """Why a verdict is inconclusive. The values are metric labels."""

    PROBE_TIMEOUT = "probe_timeout"
    PROBE_FAILED = "probe_failed"
    PROBE_STATUS = "probe_status"
    PROBE_BUDGET = "probe_budget"
    BREAKER_OPEN = "breaker_open"
    CALLER_QUOTA = "caller_quota"
    CREDENTIALS_REFUSED = "credentials_refused"
    CREDENTIALS_SPENT = "credentials_spent"
    CACHED_ANSWER = "cached_answer"
    SAMPLED_OUT = "sampled_out"
    TOO_MANY_ITEMS = "too_many_items"
    BODY_TOO_LARGE = "body_too_large"
    BUFFER_FULL = "buffer_full"
    BODY_UNREADABLE = "body_unreadable"
    SCHEMA_UNUSABLE = "schema_unusable"
    BAD_VALUE = "bad_value"
    INSTANCE_UNKNOWN = "instance_unknown"
    STATE_UNKNOWN = "state_unknown"
    NOT_COVERED = "not_covered"
    NOT_RECORDED = "not_recorded"
    AMBIGUOUS_REQUEST = "ambiguous_request"
    POSSIBLE_REPEAT = "possible_repeat"
    NO_REPLY = "no_reply"
    NO_BASELINE = "no_baseline"
    UNCLEAR_REPLY = "unclear_reply"
    CONCURRENT_WRITE = "concurrent_write"
    TOO_MANY_WRITES = "too_many_writes"
    OWN_MOVE = "own_move"
    UNSTABLE_STATE = "unstable_state"
    UNSEEN_CALL = "unseen_call"
    CLOCK_UNKNOWN = "clock_unknown"
    CLOCK_SKEW = "clock_skew"
    IDENTITY_UNAVAILABLE = "identity_unavailable"
    TOKEN_LEEWAY = "token_leeway"
    STORE_UNAVAILABLE = "store_unavailable"
    UNTIED_CALL = "untied_call"
    INTERNAL_ERROR = "internal_error"


@dataclass(frozen=True, slots=True)
class Unknown:
    reason: Reason
    detail: str = ""
    by_client: bool = False
    """The caller could have brought this about, so it must not get a call past a blocking check."""

    def __bool__(self) -> bool:
        raise TypeError("an unknown is neither true nor false")


Truth = bool | Unknown

DEPENDS_ON_REQUEST = Unknown(Reason.BAD_VALUE, "it depends on the request")
"""Stands in for the request when the question is whether any request would do."""


def graver(first: Unknown | None, second: Unknown) -> Unknown:
    """Of two unknowns, the one to pass on: the first, unless only the second is the caller's doing."""
    return second if first is None or (second.by_client and not first.by_client) else first


def both(left: Truth, right: Truth) -> Truth:
    if left is False or right is True:
        return left
    if right is False or left is True:
        return right
    return graver(left, right)


def either(left: Truth, right: Truth) -> Truth:
    if left is True or right is False:
        return left
    if right is True or left is False:
        return right
    return graver(left, right)


def negate(truth: Truth) -> Truth:
    return truth if isinstance(truth, Unknown) else not truth
