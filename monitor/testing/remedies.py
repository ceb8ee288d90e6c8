"""What to tell the user about a call that did not go through: the cause, and then what to add."""

import json

from monitor.analysis.world import leaves
from monitor.engine.evidence.masking import Masker
from monitor.engine.reports import Violation
from monitor.language.nodes import all_of
from monitor.model.checks import Kind
from monitor.model.rules import READ_METHODS
from monitor.testing.instances import Outcome, PlannedCall
from monitor.testing.subjects import route_of

NO_REQUEST = "no request was found that names the instance and meets the guard; give an `example` or a `bind`"
_NEEDS_CREDENTIALS = "give credentials that may do this, with --header or --credential"
_BY_STATUS = {
    401: _NEEDS_CREDENTIALS,
    403: _NEEDS_CREDENTIALS,
    404: "if the call needs something that is already there, name that with --set NAME=VALUE",
    415: "name the body's type, as in `example: {headers: {Content-Type: text/plain}}`",
    429: "lift the rate limit for the test's credentials",
}


def after_refusal(planned: PlannedCall, outcome: Outcome) -> list[str]:
    status = outcome.reply.status or 0
    cause = f"the service answered {outcome.shown}"
    return [cause] if status >= 500 else [cause, _BY_STATUS.get(status) or _example_to_add(planned)]


def after_objection(planned: PlannedCall, objection: Violation) -> list[str]:
    """The monitor found the call illegal, so the service's answer to it shows nothing."""
    if objection.kind is Kind.SCHEMA:
        fields = ", ".join(objection.values) or objection.summary
        return [f"no value was found that fits the schema of {fields}", _example_to_add(planned)]
    return [f"the call that was found was illegal: {objection.summary}", _example_to_add(planned)]


def _example_to_add(planned: PlannedCall) -> str:
    """What was sent, and a blank for each further field that the rule reads."""
    rule, payload = planned.rule, planned.payload
    part, sent = ("query", payload.query) if route_of(rule).method in READ_METHODS else ("body", payload.body)
    read = leaves(all_of(clause.expression.node for clause in rule.clauses))
    blanks = {leaf.path[0]: "..." for leaf in read if leaf.given == f"request.{part}" and leaf.path}
    fields = blanks | sent if isinstance(sent, dict) else sent or blanks or {"...": "..."}
    verb = "correct its" if rule.example else "add an"
    return f"{verb} `example: {{{part}: {json.dumps(Masker().value(fields), ensure_ascii=False)}}}`"
