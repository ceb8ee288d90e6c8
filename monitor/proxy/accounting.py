"""How a request ended: the reply to one that failed, and the counts for every one."""

from monitor.proxy.catalog import Enforced
from monitor.proxy.context import RequestContext
from monitor.proxy.problems import RETRY_SOON, Problem
from monitor.telemetry.metrics import UNMATCHED, ContractMetrics, RequestOutcome
from monitor.wire.messages import Closed, WireError


def answer_wire_error(context: RequestContext, error: WireError) -> None:
    client_is_gone = isinstance(error, Closed) and error.status == 400
    if client_is_gone:
        context.outcome = RequestOutcome.CLIENT_ERROR
        context.relay.hang_up()
        return
    sentence = f"{error.detail[:1].upper()}{error.detail[1:]}."
    problem = Problem(error.status, sentence, fields=[RETRY_SOON] if error.status == 503 else [])
    if error.status in (502, 504):
        context.answer(problem, RequestOutcome.UPSTREAM_ERROR)
        _log_upstream_error(context, error)
    else:
        reject(context, problem, RequestOutcome.CLIENT_ERROR)


def reject(context: RequestContext, problem: Problem, outcome: RequestOutcome) -> None:
    """The service never hears of the call, so this log is the only trace of it."""
    context.refuse(problem, outcome)
    is_logged_as_violation = "id" in problem.members
    enforced = context.nearest_contract
    if is_logged_as_violation or enforced is None:
        return
    matched, masker = context.matched, enforced.settings.masker
    operation = matched.endpoints[0].endpoint.name if matched.endpoints else UNMATCHED
    topic = {"contract": enforced.derived.contract.name, "operation": operation, "status": problem.status}
    call = {"method": matched.method, "path": masker.target(matched.target.path)} if matched.method else {}
    context.services.telemetry.sampled_log.warning("rejected", topic, detail=masker.text(problem.detail), **call)


def _log_upstream_error(context: RequestContext, error: WireError) -> None:
    topic: dict[str, object] = {"status": error.status}
    detail = error.detail
    if partner := context.services.partner:
        topic["partner"] = partner
        detail = detail.replace("the service", f"the partner `{partner}`")
    context.services.telemetry.sampled_log.notice("upstream_error", topic, "warning", detail=detail)


def answer_fault(context: RequestContext, error: Exception) -> None:
    any_contract = next((contract.name for contract in context.catalog.contracts), "")
    context.services.telemetry.fault(any_contract, error)
    problem = Problem(500, "The monitor failed; see the `internal_error` line in its log.")
    context.answer(problem, RequestOutcome.CLIENT_ERROR)


def count(context: RequestContext) -> None:
    """A request is counted with each contract that it matches, or else as unmatched with the nearest."""
    catalog, matched = context.catalog, context.matched
    counted = None
    for selection in matched.endpoints:
        endpoint = selection.endpoint
        if endpoint.contract is not counted:  # a request that failed early may still have several candidates
            counted = endpoint.contract
            metrics = catalog.contracts[counted].metrics
            _count_in(metrics, endpoint.name, context)
            metrics.activity.note_matched()
    if not matched.endpoints and (nearest := catalog.nearest_to(matched.target.path)):
        _count_in(nearest.metrics, UNMATCHED, context)
        if matched.method:  # or else the request could not be parsed
            _note_unmatched(context, nearest)


def _note_unmatched(context: RequestContext, nearest: Enforced) -> None:
    activity, matched = nearest.metrics.activity, context.matched
    if activity.note_unmatched(matched.method, matched.target.path, matched.is_write):
        context.services.telemetry.log.warning(
            "mostly_unmatched",
            contract=nearest.derived.contract.name,
            commonest=[call for call, _ in activity.commonest_unmatched(5)],
            detail="most requests match no operation; if these should, mend the contract's paths or `base_path`",
        )


def _count_in(metrics: ContractMetrics, operation: str, context: RequestContext) -> None:
    metrics.requests[operation, context.outcome] += 1
    metrics.overhead.observe(context.overhead)
    if context.own_status >= 500 and context.outcome is not RequestOutcome.REPLACED:
        metrics.own_errors[(str(context.own_status),)] += 1
    if context.outcome is RequestOutcome.UPSTREAM_ERROR:
        metrics.activity.upstream.add(True)
    elif context.relay.waited is not None:
        metrics.activity.upstream.add(False)
    if context.relay.waited is not None:
        metrics.upstream_duration.observe(context.relay.waited)
