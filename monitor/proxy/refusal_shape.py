"""Word a rejection as the contract's `refusal` says. What is filled in stays data, whatever the body's format."""

import html
import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from urllib.parse import quote_plus

from monitor.engine.messages.json_body import json_text
from monitor.engine.messages.media_types import FORM, is_json, media_type_of
from monitor.language.values import Value
from monitor.model.contract import REFUSAL_REFERENCE, RefusalShape
from monitor.proxy.problems import Problem

_Facts = Mapping[str, str | int]


def shaped(problem: Problem, shape: RefusalShape) -> Problem:
    facts = _facts_of(problem)
    headers = {name.lower(): (name, _filled(value, facts, str)) for name, value in shape.headers}
    _, content_type = headers.pop("content-type", ("", _default_type(shape.body) or problem.content_type))
    fields = [field for field in problem.fields if field[0].decode().lower() not in headers]
    fields += [(name.encode(), _header_value(value)) for name, value in headers.values()]
    content = None if shape.body is None else _content(shape.body, facts, content_type).encode(errors="replace")
    return replace(problem, fields=fields, content=content, content_type=_header_value(content_type).decode())


def _facts_of(problem: Problem) -> _Facts:
    """A rejection that is no violation has no id, and the reason for it as its kind."""
    kind = problem.members.get("kind") or problem.members.get("reason") or problem.title.lower().replace(" ", "_")
    return {
        "detail": problem.detail,
        "kind": str(kind),
        "status": problem.status,
        "id": str(problem.members.get("id", "")),
    }


def _default_type(body: Value) -> str | None:
    if not isinstance(body, str):
        return None if body is None else "application/json"
    by_first = {"<": "application/xml", "{": "application/json", "[": "application/json"}
    return by_first.get(body.lstrip()[:1], "text/plain; charset=utf-8")


def _content(body: Value, facts: _Facts, content_type: str) -> str:
    if isinstance(body, str):
        return _filled(body, facts, _escape_for(media_type_of(content_type)))
    return json_text(_filled_data(body, facts))


def _escape_for(media_type: str) -> Callable[[str], str]:
    if is_json(media_type):
        return lambda text: json.dumps(text)[1:-1]
    if media_type.endswith(("xml", "html")):
        return html.escape
    return quote_plus if media_type == FORM else str


def _filled(text: str, facts: _Facts, escape: Callable[[str], str]) -> str:
    return REFUSAL_REFERENCE.sub(lambda reference: escape(str(facts[reference[1]])), text)


def _filled_data(data: Value, facts: _Facts) -> Value:
    if isinstance(data, dict):
        return {name: _filled_data(value, facts) for name, value in data.items()}
    if isinstance(data, list):
        return [_filled_data(item, facts) for item in data]
    if not isinstance(data, str):
        return data
    whole = REFUSAL_REFERENCE.fullmatch(data)
    return facts[whole[1]] if whole else _filled(data, facts, str)  # so that a lone ${status} is a number


def _header_value(text: str) -> bytes:
    return "".join(char if char.isprintable() else " " for char in text).encode("ascii", "replace")
