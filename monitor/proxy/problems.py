"""The replies that the monitor gives in place of the service's: RFC 9457 problem details."""

import json
from dataclasses import dataclass, field
from http import HTTPStatus

from monitor.engine.rejection import Rejection
from monitor.engine.reports import Action, Report, Violation
from monitor.language.unknown import Unknown
from monitor.language.values import Json
from monitor.model.checks import Blame, Kind
from monitor.model.contract import TokenActors
from monitor.proxy.catalog import Enforced
from monitor.proxy.contract_check import FAULT, ContractCheck
from monitor.wire.buffers import NO_ROOM
from monitor.wire.messages import Field

RETRY_SOON: Field = (b"Retry-After", b"1")


@dataclass
class Problem:
    """A reply of the monitor's own."""

    status: int
    detail: str
    members: dict[str, Json] = field(default_factory=dict)
    """Further members of the JSON body."""
    fields: list[Field] = field(default_factory=list)
    content_type: str = "application/problem+json"
    content: bytes | None = None
    """In place of the problem details, if the contract has `refusal`."""

    @property
    def title(self) -> str:
        return HTTPStatus(self.status).phrase

    def body(self) -> bytes:
        if self.content is not None:
            return self.content
        document = {"type": "about:blank", "title": self.title, "status": self.status, "detail": self.detail}
        return json.dumps(document | self.members).encode() + b"\n"


def of_queue_timeout() -> Problem:
    detail = "Other writes to this instance took longer than --queue-timeout. The call was not forwarded."
    return Problem(503, detail, fields=[RETRY_SOON])


def of_internal_error() -> Problem:
    return Problem(503, f"The call could not be checked: {FAULT.detail}.", {"reason": FAULT.reason}, [RETRY_SOON])


def of_full_buffers() -> Problem:
    return Problem(503, f"The call could not be checked: {NO_ROOM.detail}.", {"reason": NO_ROOM.reason}, [RETRY_SOON])


def of_forbidden_partner_call() -> Problem:
    return Problem(409, "The contract forbids this call to a partner. It was not forwarded.")


def of_rejection(reports: list[tuple[ContractCheck, Report]]) -> Problem | None:
    """For the first contract that rejects the call."""
    for check, report in reports:
        rejection = check.judgement.rejection
        if rejection is None:
            continue
        if rejection.unknown is not None:
            return _of_unchecked_call(rejection, rejection.unknown, report, check.enforced)
        return _of_illegal_call(rejection, report, check.enforced)
    return None


def _of_unchecked_call(rejection: Rejection, unknown: Unknown, report: Report, enforced: Enforced) -> Problem:
    is_private = enforced.probe_headers.has_own_credentials and not unknown.by_client
    detail = f"The call could not be checked: {unknown.reason if is_private else unknown.detail}."
    members: dict[str, Json] = {
        "contract": report.contract,
        "operation": report.operation,
        "reason": unknown.reason,
        "requirements": rejection.requirements,
    }
    return Problem(rejection.status, detail, members, [RETRY_SOON] if rejection.status == 503 else [])


def _of_illegal_call(rejection: Rejection, report: Report, enforced: Enforced) -> Problem:
    blocked = [violation for violation in report.violations if violation.action is Action.BLOCKED]
    on_actor = [violation for violation in blocked if violation.kind is Kind.ACTOR]
    problem = _of_violations(rejection.status, on_actor or blocked, report, enforced)
    if "state" in problem.members:  # the legal calls give the state away just as well
        problem.members["allowed"] = rejection.allowed
    if rejection.status == 401 and isinstance(enforced.derived.contract.actors, TokenActors):
        problem.fields.append((b"WWW-Authenticate", b"Bearer"))
    return problem


def of_broken_promise(reports: list[tuple[ContractCheck, Report]]) -> Problem | None:
    """In `strict` mode, what the client gets instead of a reply that broke a promise."""
    for check, report in reports:
        broken = [each for each in report.violations if each.action is Action.BLOCKED and each.blame is Blame.PROVIDER]
        if broken:
            problem = _of_violations(502, broken, report, check.enforced)
            # A call that the service only refused left no trace, and the client may try it again.
            problem.members["applied"] = any(violation.kind is not Kind.REFUSAL for violation in report.violations)
            return problem
    return None


def _of_violations(status: int, violations: list[Violation], report: Report, enforced: Enforced) -> Problem:
    """The values that failed stay in the log, which the id leads to: a probe may have read what the caller cannot."""
    first = violations[0]
    requirements = list(dict.fromkeys(name for violation in violations for name in violation.requirements))
    members: dict[str, Json] = {
        "id": first.id,
        "contract": report.contract,
        "operation": report.operation,
        "kind": first.kind,
        "blame": first.blame,
        "requirements": requirements,
    }
    if first.kind is Kind.SCHEMA and first.blame is Blame.CLIENT:
        members["pointer"] = first.context["pointer"]
        return Problem(status, f"The request does not fit its schema: {first.clause}.", members)
    summary = first.summary
    if not enforced.probe_headers.has_own_credentials:
        members["state"] = first.state
    elif first.kind is not Kind.ACTOR:
        summary = f"`{report.operation}` breaks the contract"
    if "hint" in first.context:
        members["hint"] = first.context["hint"]
    texts = [enforced.derived.contract.requirements.get(name) for name in requirements]
    return Problem(status, " ".join([f"{summary[:1].upper()}{summary[1:]}.", *filter(None, texts)]), members)
