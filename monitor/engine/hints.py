"""When a violation may come from a gap in the contract, say which key would close it."""

import re

from monitor.engine.context import Context
from monitor.engine.evidence.masking import Masker
from monitor.engine.findings import Basis, Finding
from monitor.language.values import Evaluated
from monitor.model.checks import Kind

MAX_NAMED = 3
_FLAGS_OF_SUCCESS = ("ok", "success", "accepted")
_FIELDS_OF_FAILURE = ("error", "errors")
_SELECTS_DATA = re.compile(r"tenant|account|org(ani[sz]ation)?(-|$)|workspace|project|realm|namespace|user(-id)?$")
# A probe carries the first two anyway. The others belong to one request, and would be wrong on another.
_NEVER_LACKING = re.compile(r"authorization|cookie|.*(csrf|xsrf|signature|websocket).*")


def hint_for(context: Context, failure: Finding, masker: Masker) -> str | None:
    return _refusal_in_a_success(context, failure) or _header_that_probes_lack(context, failure, masker)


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
    return (
        f"the call had {' and '.join(lacking[:MAX_NAMED])}, and the probes did not; "
        "if the service needs that to find the instance, add it to `probes.forward_headers`"
    )


def _lacking_headers(context: Context, masker: Masker) -> list[str]:
    """Those of the call's headers that may say who calls, or whose data is meant."""
    probes = context.endpoint.contract.probes
    carried = {name.lower() for name in (*probes.forward_headers, *dict(probes.headers))}
    lacking = []
    for raw_name, _ in context.exchange.call.message.fields:
        name = raw_name.decode("latin-1")[:100]
        if name.lower() in carried or _NEVER_LACKING.fullmatch(name.lower()):
            continue
        is_credential = probes.as_caller and masker.is_secret_parameter(name)
        if is_credential or _SELECTS_DATA.search(name.lower()):
            lacking.append(name)
    return list(dict.fromkeys(lacking))
