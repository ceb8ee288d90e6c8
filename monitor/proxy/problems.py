"""The replies that the monitor gives in place of the service's: RFC 9457 problem details."""

import json
from dataclasses import dataclass, field
from http import HTTPStatus

from monitor.engine.judgement import Refusal
from monitor.engine.verdicts import Action, Report, Violation
from monitor.language.values import Value
from monitor.model.checks import Blame, Kind
from monitor.model.contract import TokenActors
from monitor.proxy.catalog import Enforced
from monitor.wire.messages import Field

RETRY_SOON: Field = (b"Retry-After", b"1")


@dataclass
class Problem:
    status: int
    detail: str
    members: dict[str, Value] = field(default_factory=dict)
    fields: list[Field] = field(default_factory=list)

    @property
    def title(self) -> str:
        return HTTPStatus(self.status).phrase

    def body(self) -> bytes:
        document = {"type": "about:blank", "title": self.title, "status": self.status, "detail": self.detail}
        return json.dumps(document | self.members).encode() + b"\n"


def _violation_problem(status: int, violations: list[Violation], report: Report, enforced: Enforced) -> Problem:
    """The values that failed stay in the log, which the id leads to: a probe may have read what the caller cannot."""
    first = violations[0]
    requirements = list(dict.fromkeys(name for violation in violations for name in violation.requirements))
    discreet = enforced.probe_headers.has_own_credentials and first.kind is not Kind.ACTOR
    texts = [enforced.derived.contract.requirements.get(name) for name in requirements]
    summary = f"`{report.operation}` breaks the contract" if discreet else first.summary
    detail = " ".join([f"{summary[:1].upper()}{summary[1:]}.", *filter(None, texts)])
    members: dict[str, Value] = {"id": first.id, "contract": report.contract, "operation": report.operation}
    members |= {"kind": first.kind, "blame": first.blame, "requirements": requirements}
    if first.kind is Kind.SCHEMA and first.blame is Blame.CLIENT:
        return Problem(
            status,
            f"The request does not fit its schema: {first.clause}.",
            members | {"pointer": first.context["pointer"]},
        )
    if not enforced.probe_headers.has_own_credentials:
        members["state"] = first.state
    return Problem(status, detail, members)


def refusal_problem(refusal: Refusal, report: Report, enforced: Enforced) -> Problem:
    if refusal.doubt is not None:
        own_business = enforced.probe_headers.has_own_credentials and not refusal.doubt.by_client
        detail = f"The call could not be checked: {refusal.doubt.reason if own_business else refusal.doubt.detail}."
        members = {"contract": report.contract, "operation": report.operation, "reason": refusal.doubt.reason}
        retry = [RETRY_SOON] if refusal.status == 503 else []
        return Problem(refusal.status, detail, {**members, "requirements": refusal.requirements}, retry)
    blocked = [violation for violation in report.violations if violation.action is Action.BLOCKED]
    problem = _violation_problem(
        refusal.status, [v for v in blocked if v.kind is Kind.ACTOR] or blocked, report, enforced
    )
    if "state" in problem.members:
        problem.members["allowed"] = refusal.allowed
    if refusal.status == 401 and isinstance(enforced.derived.contract.actors, TokenActors):
        problem.fields.append((b"WWW-Authenticate", b"Bearer"))
    return problem


def replacement_problem(report: Report, enforced: Enforced) -> Problem | None:
    """In `strict` mode, what the client gets instead of a reply that broke a promise."""
    broken = [v for v in report.violations if v.action is Action.BLOCKED and v.blame is Blame.PROVIDER]
    if not broken:
        return None
    problem = _violation_problem(502, broken, report, enforced)
    # A call that the service only refused left no trace, and the client may try it again.
    problem.members["applied"] = any(violation.kind is not Kind.REFUSAL for violation in report.violations)
    return problem
