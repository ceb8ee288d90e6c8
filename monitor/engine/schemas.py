"""Hold a request or a reply against its interface. The sender is to blame."""

import json
from collections.abc import Iterator
from itertools import islice
from typing import Any

from monitor.engine import bodies, parameters
from monitor.engine.case import Case
from monitor.engine.evidence import Evidence
from monitor.engine.exchange import Message
from monitor.engine.verdicts import Basis, Finding
from monitor.language.unknown import Reason, Unknown
from monitor.language.values import Value
from monitor.model.checks import Kind
from monitor.model.interface import Content, Interface, Parameter, Schema

Fault = Evidence | Unknown
_MOST_FAULTS = 5
_SOURCES = {"header": "request.headers", "form": "request.body"}


def check_request(case: Case) -> list[Finding]:
    return _findings(case, by_client=True)


def check_reply(case: Case) -> list[Finding]:
    return _findings(case, by_client=False)


def _findings(case: Case, by_client: bool) -> list[Finding]:
    """Where a file describes one method and path several times, fitting any of them is enough."""
    results = []
    for rule in case.endpoint.interfaces:
        interface = rule.interface
        assert interface
        if not (interface.checks_request if by_client else interface.replies):
            return []
        charge = case.endpoint.schema_charge(rule, by_client)
        faults = list(islice((_request_faults if by_client else _reply_faults)(case, interface), _MOST_FAULTS))
        if not faults:
            return [Finding(Kind.SCHEMA, charge, True)]
        results.append(
            [
                Finding(Kind.SCHEMA, charge, fault)
                if isinstance(fault, Unknown)
                else Finding(Kind.SCHEMA, charge, False, fault, Basis.MESSAGES)
                for fault in faults
            ]
        )
    return min(results, key=lambda findings: sum(finding.truth is False for finding in findings), default=[])


def _request_faults(case: Case, interface: Interface) -> Iterator[Fault]:
    call = case.exchange.call
    found: dict[str, Value] = {}
    for parameter in interface.parameters:
        location = "matrix" if parameter.style == "matrix" else parameter.location
        if location not in found:
            found[location] = _sent(case, location)
        if isinstance(found[location], Unknown):
            yield found[location]
        elif found[location] is not None:
            yield from _parameter_faults(parameter, found[location], _SOURCES.get(location, f"request.{location}"))
    if call.message.content == b"":
        if interface.needs_body:
            yield _fault("request.body", "", "is missing", None)
    elif interface.content:
        yield from _body_faults(call.message, interface.content, "request")


def _sent(case: Case, location: str) -> Value:
    call = case.exchange.call
    match location:
        case "path":
            return case.variables
        case "query":
            return bodies.parameters(call.query)
        case "matrix":
            return parameters.matrix(call.path)
        case "cookie":
            return parameters.cookies(call.message.headers.get("cookie", ""))
        case "header":
            return call.message.headers
    is_form = call.message.headers.get("content-type", bodies.FORM).lower().startswith(bodies.FORM)
    if not is_form:
        return None
    return body if isinstance(body := call.message.body, dict | Unknown) else {}


def _reply_faults(case: Case, interface: Interface) -> Iterator[Fault]:
    reply, replies = case.exchange.reply, interface.replies
    assert reply
    status = reply.status
    shape = replies.get(str(status)) or replies.get(f"{status // 100}XX") or replies.get("default")
    if shape is None:
        yield _fault("response.status", "", f"is not one of {', '.join(replies)}", status)
        return
    for header in shape.headers:
        yield from _parameter_faults(header, reply.headers, "response.headers")
    if shape.content and case.exchange.call.method != "HEAD" and status not in (204, 304):
        if reply.content != b"":
            yield from _body_faults(reply, shape.content, "response")
        elif all(schema and "json" in media for media, schema in shape.content.items()):
            yield _fault("response.body", "", "is missing", None)


def _parameter_faults(parameter: Parameter, found: parameters.Found, where: str) -> Iterator[Fault]:
    value = parameters.value_of(parameter, found)
    if value is parameters.MISSING:
        if parameter.required:
            yield _fault(where, _pointer([parameter.name]), "is missing", None)
    elif parameter.schema:
        yield from _schema_faults(parameter.schema, value, where, [parameter.name])


def _body_faults(message: Message, content: Content, side: str) -> Iterator[Fault]:
    media = message.label(b"content-type").partition(";")[0].strip().lower()
    key = (
        media if media in content else next((k for k in (media.partition("/")[0] + "/*", "*/*") if k in content), None)
    )
    if key is None:
        yield _fault(f"{side}.headers", "/Content-Type", f"is not one of {', '.join(content)}", media or None)
        return
    schema, is_form = content[key], media in (bodies.FORM, "multipart/form-data")
    if schema is None or not (is_form or media.endswith(("/json", "+json"))):
        return
    body = message.body
    if not isinstance(body, Unknown):
        is_map = is_form and isinstance(body, dict)
        yield from _schema_faults(schema, parameters.typed_map(body, schema) if is_map else body, f"{side}.body", [])
    elif body.detail.endswith(bodies.NOT_JSON):
        yield _fault(f"{side}.body", "", bodies.NOT_JSON, None)
    elif not (media == "multipart/form-data" and body.reason is Reason.BODY_TOO_LARGE):  # an upload may be any size
        yield body


def _schema_faults(schema: Schema, value: Value, where: str, path: list[str]) -> Iterator[Fault]:
    try:
        errors = () if schema.validator.is_valid(value) else islice(schema.validator.iter_errors(value), _MOST_FAULTS)
        faults = [_described(error, where, path) for error in errors]
    except ValueError:  # half a surrogate pair
        yield Unknown(Reason.BODY_UNREADABLE, "a text is not valid Unicode", by_client=where.startswith("request"))
    else:
        yield from faults


def _described(error: Any, where: str, path: list[str]) -> Evidence:
    """The library's own message quotes the value, which may be a secret."""
    pointer, kind = _pointer([*path, *error.instance_path]), type(error.kind).__name__
    if kind == "Required":
        return _fault(where, pointer + _pointer([error.kind.property]), "is missing", None)
    if kind in ("AdditionalProperties", "UnevaluatedProperties"):
        return _fault(where, pointer + _pointer(error.kind.unexpected[:1]), "is not allowed", None)
    if kind == "FalseSchema":
        return _fault(where, pointer, "is not allowed", error.instance)
    known = (
        getattr(error.kind, name, None) for name in ("limit", "types", "options", "pattern", "format", "multiple_of")
    )
    bound = next((json.dumps(value, default=float)[:200] for value in known if value is not None), "")
    return _fault(where, pointer, f"breaks `{error.schema_path[-1]}` {bound}".rstrip(), error.instance)


def _pointer(path: list[str]) -> str:
    return "".join("/" + str(step).replace("~", "~0").replace("/", "~1") for step in path)


def _fault(where: str, pointer: str, problem: str, value: Value) -> Evidence:
    summary = f"the {'request' if where.startswith('request') else 'reply'} does not fit its schema"
    values = {} if value is None else {where + pointer: value}
    return Evidence(summary, f"{where}{pointer} {problem}", values=values, pointer=pointer)
