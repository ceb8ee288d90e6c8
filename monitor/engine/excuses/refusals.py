"""The rows that excuse a refusal by its status or by the call itself."""

from monitor.engine.excuses.failures import ErrorReply, RefusalStatus, RefusedLegalCall, SideEffect, WrongRefusalStatus
from monitor.engine.findings import any_failed
from monitor.engine.probing import existence
from monitor.language.unknown import Truth, both, negate
from monitor.model.checks import Mode
from monitor.model.entities import MachineBinding
from monitor.model.routing import is_regular

OWN_REASONS = frozenset({400, 401, 402, 403, 406, 411, 412, 413, 415, 422, 423, 428, 429})
"""Statuses for what a contract does not describe: syntax, credentials, payment, locks, size and rate."""
_ABOUT_TRANSPORT = frozenset({408, 414, 416, 417, 421, 425, 426, 431})


def request_was_malformed(failure: ErrorReply) -> bool:
    """A service may turn down a request that breaks its schema in any way that it likes."""
    return any_failed(failure.request_schema_findings)


def service_has_own_reasons(failure: RefusalStatus) -> bool:
    """A 401 for an expired token says nothing about the contract.

    But where a rule gives 400 or 422 as its only `status`, the contract has said just when that status is due.
    """
    status, rules = failure.context.status, failure.context.endpoint.rules
    is_described = status in (400, 422) and any(rule.statuses == {status} for rule in rules)
    return status in _ABOUT_TRANSPORT or (status in OWN_REASONS and not is_described)


def service_asks_to_retry(failure: RefusalStatus) -> bool:
    """A 503 with `Retry-After` is the service shedding load on purpose. One without it is a failure."""
    reply = failure.context.exchange.reply
    return reply is not None and reply.status == 503 and "retry-after" in reply.headers


def contract_allows_refusal(failure: RefusalStatus) -> bool:
    """`may_refuse` lists the status. A reply that only `succeeds` shows to be a refusal also counts as a 409."""
    context = failure.context
    allowed = context.endpoint.allowed_refusals(failure.admission.rules_in_play(context.endpoint))
    return context.status in allowed or (context.reply_class.succeeds is False and 409 in allowed)


def precondition_is_off(failure: RefusalStatus) -> bool:
    """A `requires` in mode `off` was not checked, so it may be the reason for a 4xx."""
    if not failure.context.reply_class.is_client_error:
        return False
    endpoint = failure.context.endpoint
    modes = (endpoint.attribution(rule, clause).mode for rule in endpoint.operations for clause in rule.requires)
    return Mode.OFF in modes


def id_need_not_exist(failure: RefusalStatus) -> bool:
    """A contract that asks nothing of the state does not claim that every id in a request exists."""
    endpoint = failure.context.endpoint
    names_an_id = bool(endpoint.variables.known_before)
    return failure.context.status in (404, 410) and names_an_id and not endpoint.asks_of_state


def creation_is_a_duplicate(failure: RefusalStatus) -> bool:
    """The service picks the id of a new user, so no probe can show that another has the same address."""
    endpoint = failure.context.endpoint
    return failure.context.status == 409 and endpoint.variables.need_reply and not endpoint.asks_of_state


def call_is_no_longer_legal(failure: RefusedLegalCall) -> Truth:
    """The state may have changed before the call arrived. If the call itself changed it, that is a side effect."""
    return negate(both(failure.admission.is_legal, failure.is_still_legal))


def path_is_oddly_spelled(failure: RefusedLegalCall) -> bool:
    """The monitor takes /orders//1 for /orders/1, but a service need not."""
    context = failure.context
    if context.endpoint.contract.exact_paths or not context.reply_class.is_client_error:
        return False
    return not is_regular(context.exchange.call.path, context.endpoint.route.template)


def name_is_taken(failure: RefusedLegalCall) -> bool:
    """A creation under a name of the caller's choice may be refused because that instance exists."""
    if not failure.context.reply_class.is_client_error:
        return False
    creations = [binding for binding, arcs in failure.admission.arcs.items() if not any(arc.sources for arc in arcs)]
    return any(_may_exist(failure, binding) for binding in creations)


def _may_exist(failure: RefusedLegalCall, binding: MachineBinding) -> bool:
    machine, after = binding.machine, failure.after
    if not failure.context.names(machine.key):
        return False
    exists = existence(after)
    probed = [resource for resource in machine.state_resources if resource in after.observations]
    return any(exists.get(resource, True) for resource in probed)


def call_was_never_weighed(failure: WrongRefusalStatus) -> bool:
    """A rate limiter or a gateway answered, so the service never chose a status for this call."""
    return failure.status in (429, 502, 503, 504) or failure.status in _ABOUT_TRANSPORT


def gateway_gave_up(failure: SideEffect) -> bool:
    """A 502 or a 504 is no refusal by the service, which may have carried out the call."""
    return failure.reply_class.leaves_outcome_open
