"""When a violation may come from a gap in the contract, say which key would close it."""

import re
from http import HTTPStatus

from monitor.engine.context import Context
from monitor.engine.evidence.differences import slight_difference
from monitor.engine.evidence.masking import Masker
from monitor.engine.excuses.rulings import differs_for_a_repeat, rests_on_state
from monitor.engine.findings import Basis, Finding
from monitor.language.values import Evaluated, Value
from monitor.model.checks import Kind

MAX_NAMED = 3
_FLAGS_OF_SUCCESS = ("ok", "success", "accepted")
_FIELDS_OF_FAILURE = ("error", "errors")
_SELECTS_DATA = re.compile(r"tenant|account|org(ani[sz]ation)?(-|$)|workspace|project|realm|namespace|user(-id)?$")
_ASKS_FOR_DRY_RUN = re.compile(r"dry[_-]?run|validate[_-]?only|check[_-]?only|preview|simulate", re.IGNORECASE)
_FLAG_IN_QUERY = re.compile(r"[a-z][a-zA-Z-]{1,24}")
_NAMES_VERSION = re.compile(r"_?(lock_?|resource_?|row_?)?(version|rev|revision|etag)", re.IGNORECASE)
# A probe carries the first two anyway. The others belong to one request, and would be wrong on another.
_NEVER_LACKING = re.compile(r"authorization|cookie|.*(csrf|xsrf|signature|websocket).*")


def hint_for(context: Context, failure: Finding, masker: Masker) -> str | None:
    """The more telling signs come first."""
    return (
        _refusal_in_a_success(context, failure)
        or _repeated_key(context, failure)
        or _dry_run(context, failure)
        or _other_call_at_this_path(context, failure)
        or _outcome_in_a_redirect(context, failure)
        or _stale_version(context, failure)
        or _normalised_value(failure, masker)
        or _header_that_probes_lack(context, failure, masker)
        or _unlisted_write(context, failure)
    )


def _repeated_key(context: Context, failure: Finding) -> str | None:
    header = context.clues.repeated_header
    if header is None or not (differs_for_a_repeat(failure) or failure.kind is Kind.REFUSAL):
        return None
    return (
        f"an earlier call had the same {header}; "
        f'if the service replays such calls, add `idempotency_key: request.headers["{header}"]`'
    )


def _dry_run(context: Context, failure: Finding) -> str | None:
    if failure.kind not in (Kind.POSTCONDITION, Kind.UNGUARDED) or context.endpoint.when:
        return None
    for part in ("request.query", "request.body"):
        fields = context.exchange.given(part)
        for name, value in fields.items() if isinstance(fields, dict) else ():
            if _ASKS_FOR_DRY_RUN.fullmatch(str(name)) and value not in (None, False, "false", "0"):
                condition = _is_not_set(f'{part}["{name}"]' if "-" in name else f"{part}.{name}", value)
                return f"the call asked for a dry run; to leave those out, add `when: {condition}`"
    return None


def _other_call_at_this_path(context: Context, failure: Finding) -> str | None:
    """To S3, `DELETE /photos?cors` is another call than `DELETE /photos`."""
    endpoint = context.endpoint
    if not rests_on_state(failure) or endpoint.when:
        return None
    known = {name for name, _ in endpoint.selector}
    for part in context.exchange.call.query.split("&"):
        if _FLAG_IN_QUERY.fullmatch(part) and part not in known:
            request = f"{endpoint.route}{'&' if known else '?'}{part}"
            return f"the call had `?{part}`; if that makes it another call, add an operation with `request: {request}`"
    return None


def _is_not_set(flag: str, value: Value) -> str:
    """Other calls may send the flag too, as false."""
    if value is True:
        return f"{flag} != true"
    return f'{flag} != "{value}"' if value in ("true", "True", "1") else f"not has({flag})"


def _outcome_in_a_redirect(context: Context, failure: Finding) -> str | None:
    is_taken_for_success = failure.kind in (Kind.POSTCONDITION, Kind.UNGUARDED)
    status = context.reply_class.status
    if not is_taken_for_success or status not in (301, 302, 303) or context.endpoint.success_conditions:
        return None
    return (
        "a redirect may lead to an error or login page; if so, tell a success by its target, "
        f'as in `succeeds: not response.headers.location.contains("login")`, and add `may_refuse: {status}`'
    )


def _stale_version(context: Context, failure: Finding) -> str | None:
    if failure.kind is not Kind.REFUSAL or context.reply_class.status != HTTPStatus.CONFLICT:
        return None
    message = context.exchange.call.message
    in_body = isinstance(message.body, dict) and any(_NAMES_VERSION.fullmatch(str(name)) for name in message.body)
    if not (in_body or "if-match" in message.headers):
        return None
    return "the call named a version; if the service refuses a stale one, add `may_refuse: 409`"


def _normalised_value(failure: Finding, masker: Masker) -> str | None:
    if failure.cause is None or failure.kind is Kind.SIDE_EFFECT:
        return None
    for left, right in failure.cause.unequal_values(masker):
        if difference := slight_difference(left, right):
            return f"the values differ only in {difference.what}; if the service may do that, compare {difference.cure}"
    return None


def _unlisted_write(context: Context, failure: Finding) -> str | None:
    """It does not name the write, since a client may get to read it."""
    if context.clues.unlisted_write is None or not rests_on_state(failure):
        return None
    return (
        "a write that the contract does not list ran at the same time; "
        "if it can change this instance without naming it, add an operation for it with `touches`"
    )


def _refusal_in_a_success(context: Context, failure: Finding) -> str | None:
    reply = context.exchange.reply
    is_taken_for_success = failure.kind in (Kind.POSTCONDITION, Kind.UNGUARDED) and context.reply_class.is_2xx_success
    if not is_taken_for_success or context.endpoint.success_conditions or reply is None:
        return None
    condition = _unmet_sign_of_success(reply.body)
    if condition is None:
        return None
    return f"the reply's body says that the call failed; if that is a refusal, add `succeeds: {condition}`"


def _unmet_sign_of_success(body: Evaluated) -> str | None:
    if not isinstance(body, dict):
        return None
    for name in _FLAGS_OF_SUCCESS:
        if body.get(name) is False:
            return f"response.body.{name} != false"
    for name in _FIELDS_OF_FAILURE:
        failure = body.get(name)
        if not failure:
            continue
        # A success may have the field too, with an empty value.
        if isinstance(failure, str | list | dict):
            return f"size(default(response.body.{name}, [])) == 0"
        return f"response.body.{name} in [null, false, 0]"
    return None


def _header_that_probes_lack(context: Context, failure: Finding, masker: Masker) -> str | None:
    if failure.basis is not Basis.STATE:
        return None
    lacking = _lacking_headers(context, masker)
    if not lacking:
        return None
    if not context.endpoint.probes.read_set:
        tenants = [name for name in lacking if _SELECTS_DATA.search(name.lower())]
        return (
            f"if each {tenants[0]} has instances of its own, add `scope: {{header: {tenants[0]}}}`" if tenants else None
        )
    return (
        f"the call had {' and '.join(lacking[:MAX_NAMED])}, and the probes did not; "
        "if the service needs that to find the instance, add it to `probes.forward_headers`, or to `scope`"
    )


def _lacking_headers(context: Context, masker: Masker) -> list[str]:
    """Those of the call's headers that may say who calls, or whose data is meant."""
    probes = context.endpoint.contract.probes
    scope = [source.name for source in context.endpoint.contract.scope]
    carried = {name.lower() for name in (*probes.forward_headers, *dict(probes.headers), *scope)}
    lacking = []
    for raw_name, _ in context.exchange.call.message.fields:
        name = raw_name.decode("latin-1")[:100]
        if name.lower() in carried or _NEVER_LACKING.fullmatch(name.lower()):
            continue
        is_credential = probes.as_caller and masker.is_secret_parameter(name)
        if is_credential or _SELECTS_DATA.search(name.lower()):
            lacking.append(name)
    return list(dict.fromkeys(lacking))
