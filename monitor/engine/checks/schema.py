"""`schema`: does a request or a reply fit its OpenAPI or WADL description? The sender is to blame."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from monitor.engine.checks.schema_bodies import body_faults, unreadable
from monitor.engine.checks.schema_faults import Fault, Location, missing, not_checked, schema_faults
from monitor.engine.context import Context
from monitor.engine.evidence.conditions import FailedCondition
from monitor.engine.findings import Basis, Finding, all_passed, failures
from monitor.engine.messages import parameters
from monitor.engine.messages.cookies import sent_cookies
from monitor.engine.messages.forms import parse_query
from monitor.engine.messages.media_types import FORM, MULTIPART, media_type_of, was_asked_for
from monitor.engine.messages.message import Message
from monitor.engine.messages.parameters import MISSING, Sent
from monitor.language.unknown import Unknown
from monitor.model.checks import Attribution, Kind
from monitor.model.interface import Deviation, Interface, Parameter, ReplyShape
from monitor.model.rules import Rule

MAX_FAULTS = 50
"""Of one message. The same fault in each item of a list counts once."""
_PART_OF_LOCATION = {"header": "headers", "form": "body"}
_FORMAT_SUFFIX = re.compile(r"\.(json|api|xml|csv|html|ya?ml)$")


@dataclass(slots=True)
class _Result:
    """Of one message against one interface."""

    findings: list[Finding] = field(default_factory=list)
    accepted: set[tuple[str, str]] = field(default_factory=set)
    undeclared_status: int | None = None


def check_request(context: Context) -> list[Finding]:
    return _check(context, _check_request_against)


def check_reply(context: Context) -> list[Finding]:
    return _check(context, _check_reply_against)


def _check(context: Context, check_against: Callable[[Context, Rule, Interface], _Result]) -> list[Finding]:
    """A file may describe one method and path several times. Fitting one is enough, or else the nearest counts."""
    results = []
    for rule in _applicable(context):
        assert rule.interface
        results.append(check_against(context, rule, rule.interface))
        if all_passed(results[-1].findings):
            break
    best = results[-1] if len(results) == 1 else min(reversed(results), key=lambda each: len(failures(each.findings)))
    context.drift.accepted |= best.accepted
    context.drift.undeclared_status = best.undeclared_status
    return best.findings


def _applicable(context: Context) -> list[Rule]:
    """`/bulbs/;id=5` has the same normal form as `/bulbs`, so only its parameters tell the two apart."""
    rules = context.endpoint.interfaces
    if len(rules) == 1:
        return rules

    def takes_matrix(rule: Rule) -> bool:
        return rule.interface is not None and any(each.style == "matrix" for each in rule.interface.parameters)

    return [rule for rule in rules if takes_matrix(rule) == (";" in context.exchange.call.path)] or rules


# From faults to findings


def _result(context: Context, rule: Rule, attribution: Attribution, faults: list[Fault | Unknown]) -> _Result:
    result = _Result()
    accepted = context.endpoint.contract.schemas.accepted
    seen: set[tuple[Deviation, str]] = set()
    for fault in faults:
        if isinstance(fault, Unknown):
            result.findings.append(Finding(Kind.SCHEMA, attribution, fault))
            continue
        location, names = fault.location, (rule.name, str(rule.route), context.endpoint.name)
        entry = Deviation(rule.name, location.direction, location.pointer_to_any_item, fault.keyword)
        if any(each.covers(names, location.direction, location.pointer, fault.keyword) for each in accepted):
            result.accepted.add((location.direction, fault.keyword))
        elif (entry, location.part) not in seen and len(seen) < MAX_FAULTS:
            seen.add((entry, location.part))
            result.findings.append(Finding(Kind.SCHEMA, attribution, False, _cause(fault, entry), Basis.MESSAGES))
    result.findings = result.findings or [Finding(Kind.SCHEMA, attribution, True)]
    return result


def _cause(fault: Fault, entry: Deviation) -> FailedCondition:
    location = fault.location
    summary = f"the {'request' if location.direction == 'request' else 'reply'} does not fit its schema"
    values = {} if fault.value is MISSING else {str(location): fault.value}
    condition = f"{location} {fault.problem}"
    return FailedCondition(summary, condition, values=values, pointer=location.pointer, accepted_by=entry.as_written())


# The request


def _check_request_against(context: Context, rule: Rule, interface: Interface) -> _Result:
    if not interface.checks_request:
        return _Result()
    faults = list(_request_faults(context, interface))
    return _result(context, rule, context.endpoint.request_schema_attributions[rule], faults)


def _request_faults(context: Context, interface: Interface) -> Iterator[Fault | Unknown]:
    for location, declared in interface.parameters_by_location.items():
        sent = _sent_in(context, location)
        if isinstance(sent, Unknown):
            yield sent
        elif sent is not None:
            part = Location("request", _PART_OF_LOCATION.get(location, location))
            for parameter in declared.values():
                yield from _parameter_faults(parameter, sent, declared, part)
    request = context.exchange.call.message
    if request.content == b"":
        if interface.needs_body:
            yield missing(Location("request", "body"))
    elif interface.content:
        yield from body_faults(request, interface.content, "request")
    if interface.request_has_gap:
        yield not_checked("a part of the request's description")


def _sent_in(context: Context, location: str) -> Sent | Unknown | None:
    call = context.exchange.call
    match location:
        case "path":
            return context.variables
        case "query":
            return parse_query(call.query)
        case "matrix":
            return parameters.matrix_parameters(call.path)
        case "cookie":
            return sent_cookies(call.message)
        case "header":
            return call.message.headers
    return _form_fields(call.message)


def _form_fields(request: Message) -> Sent | Unknown | None:
    """None for a body of another type, to which a form's parameters do not apply."""
    if media_type_of(request.content_headers[0]) not in (FORM, MULTIPART, ""):
        return None
    if isinstance(request.body, Unknown):
        return unreadable(request)
    return request.body if isinstance(request.body, dict) else {}


def _parameter_faults(
    parameter: Parameter, sent: Sent, declared: dict[str, Parameter], part: Location
) -> list[Fault | Unknown]:
    value = parameters.value_of(parameter, sent, declared)
    if value is MISSING:
        return [missing(part.below(parameter.name))] if parameter.required else []
    faults = list(schema_faults(parameter.schema, value, part.below(parameter.name))) if parameter.schema else []
    if faults and part.part == "path" and isinstance(value, str) and _FORMAT_SUFFIX.search(value):
        # Rails and Django REST Framework serve /orders/1.json too, and their descriptions leave that out.
        plain = {parameter.variable or parameter.name: _FORMAT_SUFFIX.sub("", value)}
        return _parameter_faults(parameter, plain, declared, part) and faults
    return faults


# The reply


def _check_reply_against(context: Context, rule: Rule, interface: Interface) -> _Result:
    """Few files list every status. So an undeclared one is only counted, and a success is held to the declared one."""
    if not interface.replies:
        return _Result()
    status, attribution = context.status, context.endpoint.attribution(rule)
    declared, default = interface.declared_reply(status), interface.replies.get("default")
    is_undeclared = declared is None and default is None
    if is_undeclared and context.endpoint.contract.schemas.exact_statuses:
        fault = Fault(Location("response", "status"), "status", f"is not one of {', '.join(interface.replies)}", status)
        return _result(context, rule, attribution, [fault])
    shapes = [declared] if declared else [*filter(None, [default]), *(interface.successes if status < 300 else ())]
    result = _Result()
    if shapes:
        faults = min((list(_reply_faults(context, shape, shape in (declared, default))) for shape in shapes), key=len)
        negotiated = [each for each in faults if _was_negotiated(context, each)]
        result = _result(context, rule, attribution, [each for each in faults if each not in negotiated])
        if negotiated:
            result.accepted.add(("response", "contentType"))
            result.findings = failures(result.findings)  # the body has not been looked at
    result.undeclared_status = status if is_undeclared else None
    return result


def _was_negotiated(context: Context, fault: Fault | Unknown) -> bool:
    """A browser asks for HTML, and many frameworks then answer with a page that no description has."""
    if isinstance(fault, Unknown) or fault.keyword != "contentType":
        return False
    return was_asked_for(str(fault.value), context.exchange.call.message.headers.get("accept", ""))


def _reply_faults(context: Context, shape: ReplyShape, is_for_this_status: bool) -> Iterator[Fault | Unknown]:
    reply = context.exchange.reply
    assert reply
    if shape.has_gap:
        yield not_checked("this reply")
    for header in shape.headers:
        yield from _parameter_faults(header, reply.headers, {}, Location("response", "headers"))
    has_no_body = context.exchange.call.method == "HEAD" or reply.status in (204, 205, 304)
    if has_no_body or not shape.content:
        return
    if reply.content != b"":
        yield from body_faults(reply, shape.content, "response")
    elif is_for_this_status and shape.needs_body:
        yield missing(Location("response", "body"))
